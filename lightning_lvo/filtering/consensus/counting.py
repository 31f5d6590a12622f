"""Counts each annotator's answers against the others', and against the features as far as those are reliable."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lightning_lvo.filtering.classes.matrix import Predictions
from lightning_lvo.filtering.classes.view_stats import kappa
from lightning_lvo.filtering.consensus.annotators import Answers
from lightning_lvo.filtering.runtime.blocks import sums_by

# The share of each predicted class that counts as sure.
_SURE_SHARE = 0.5
# Predictions that agree with the majority this often, and this far beyond chance, count as much as an annotator.
_RELIABLE_AGREEMENT, _RELIABLE_KAPPA = 0.75, 0.5


def _ranked(votes: Tensor, majority: Tensor) -> Predictions:
    candidates = torch.arange(votes.shape[1], device=votes.device).expand_as(votes)
    return Predictions(votes.softmax(1), candidates, majority, votes.shape[1])


def reliability_of(votes: Tensor, majority: Tensor) -> float:
    """Return how far the (n, c) ``votes`` can be relied on, from 0 to 1. It is 0 unless they clearly predict
    ``majority``.
    """
    ranked = _ranked(votes[majority >= 0], majority[majority >= 0])
    if not ranked.beat_chance():
        return 0.0
    predicted, given = ranked.classes.cpu().numpy(), ranked.given.cpu().numpy()
    agreement = float((predicted == given).mean())
    return min(1.0, agreement / _RELIABLE_AGREEMENT, kappa(predicted, given) / _RELIABLE_KAPPA) ** 2


def first_counts(answers: Answers, votes: Tensor, majority: Tensor, reliability: float) -> Tensor:
    """Return the (a, c, c) counts of the first round.

    Each answer is counted against the row's other answers, and against the (n, c) ``votes`` where those are sure.
    Counted against the majority, a lone answer would only ever confirm itself. Here it does so only as far as the votes
    lack ``reliability``, since weak features would otherwise pass for bad annotators.
    """
    n_rows, n_annotators, n_classes = answers.shape
    ranked = _ranked(votes, majority)
    is_sure = (ranked.confidence_rank < _SURE_SHARE).float()
    n_answers = torch.bincount(answers.rows, minlength=n_rows)
    by_votes = is_sure * reliability
    by_itself = is_sure * (1 - reliability) * (n_answers == 1)
    n_judges = n_answers - 1 + by_votes + by_itself
    weights = torch.where(n_judges > 0, 1 / n_judges, 0)

    judges = answers.shares() * n_answers[:, None] + by_votes[:, None] * one_hot(ranked.classes, n_classes)
    counts = answers.counts(judges * weights[:, None])
    left_out = (weights * (1 - by_itself))[answers.rows]
    own = sums_by(answers.annotators * n_classes + answers.codes, left_out, n_annotators * n_classes)
    return (counts - torch.diag_embed(own.view(n_annotators, n_classes))).clamp(min=0)


def with_lone_answers(posterior: Tensor, answers: Answers, reliability: float) -> Tensor:
    """Return the (n, c) ``posterior``, moved toward a row's only answer as far as the features lack ``reliability``."""
    if reliability == 1:
        return posterior
    is_lone = torch.bincount(answers.rows, minlength=len(posterior)) == 1
    return posterior.lerp(answers.shares(), (1 - reliability) * is_lone[:, None].to(posterior))
