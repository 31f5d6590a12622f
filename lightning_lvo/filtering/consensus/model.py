"""Fits the consensus, in rounds that predict each row from the others, weigh its answers, and judge the annotators."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lightning_lvo.filtering.classes.matrix import Predictions
from lightning_lvo.filtering.classes.model import LINEAR_SCALE, VOTE_FLOOR
from lightning_lvo.filtering.classes.view_stats import kappa
from lightning_lvo.filtering.classes.vote_weights import fit_coefficients
from lightning_lvo.filtering.consensus.annotators import Answers, confusions
from lightning_lvo.filtering.graph.neighborhood import GraphBuilder, on_best_device
from lightning_lvo.filtering.graph.neighbors import Runner
from lightning_lvo.filtering.graph.regressor import Geometry, Regressor
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.report import GRAPH_NEIGHBORS
from lightning_lvo.filtering.runtime.blocks import sums_by
from lightning_lvo.filtering.runtime.memory import available_bytes, require_memory
from lightning_lvo.filtering.runtime.shards import deal, features_at, n_shards
from lightning_lvo.tasks import MULTICLASS, Labels
from lightning_lvo.tasks.annotations import Annotations

_ROUNDS = 8
# Tables of rows by classes, and of annotators by pairs of classes, that exist at once.
_ROW_TABLES, _ANNOTATOR_TABLES = 12, 5
_FITTED_ROWS = 6000
# The share of each predicted class that counts as sure.
_SURE_SHARE = 0.5
# Predictions that agree with the majority this often, and this far beyond chance, count as much as an annotator.
_RELIABLE_AGREEMENT, _RELIABLE_KAPPA = 0.75, 0.5


@dataclass(frozen=True)
class Consensus:
    """For n rows, a annotators and c classes.

    Attributes:
        posterior: (n, c) the probability of each true class.
        prior: (n, c) the same from the features and the other rows alone.
        counts: (a, c, c) each annotator's answers, by true class and answer.
        neighbors: (n, k) rows, -1 where there are fewer.
        search: The kind of search, in words.
        seconds: The time of each stage.
        informative: Whether the features clearly predict the majority.
    """

    posterior: Tensor
    prior: Tensor
    counts: Tensor
    neighbors: np.ndarray
    search: str
    seconds: dict[str, float]
    informative: bool


def _require_memory(annotations: Annotations) -> None:
    n_annotators, n_classes = len(annotations.annotator_ids), len(annotations.classes)
    needed = 4 * n_classes * (_ROW_TABLES * annotations.n_rows + _ANNOTATOR_TABLES * n_annotators * n_classes)
    if needed > available_bytes():
        raise MemoryError(
            f"A consensus of {n_annotators:,} annotators on {annotations.n_rows:,} rows in {n_classes:,} classes needs "
            f"about {needed / 2**30:,.1f} GB. Check that the answers are classes, or take random parts one at a time."
        )


def fit_consensus(
    features: Tensor, annotations: Annotations, groups: np.ndarray | None, options: Options, runner: Runner
) -> Consensus:
    """Return the consensus of ``annotations`` on the rows of ``features``.

    No row is predicted from its own one of the (n,) ``groups``, and ``runner`` carries out the neighbor search. A large
    set gets a graph for each shard, while the annotators are judged on all rows.
    """
    _require_memory(annotations)
    labels = Labels(annotations.majority(), annotations.classes, MULTICLASS)
    shards = deal(labels, n_shards(labels, options), groups)
    require_memory(len(shards[0]), features.shape[1], len(annotations.classes), options)
    return on_best_device(partial(_fit, annotations, labels.codes, shards, groups), features, options, runner)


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


def _evidence(regressors: list[tuple[Tensor, Regressor]], posterior: Tensor) -> Tensor:
    """Return the log of the graph's vote and the linear vote on ``posterior``, shape (2, n, c)."""
    evidence = posterior.new_zeros(2, *posterior.shape)
    for rows, regressor in regressors:
        evidence[0, rows] = regressor.by_graph(posterior[rows])[1].clamp(min=0)
        evidence[1, rows] = regressor.by_ridge(posterior[rows]).clamp(-1, 2) * LINEAR_SCALE
    evidence[0].add_(VOTE_FLOOR / posterior.shape[1]).log_()
    return evidence


def _fit(
    annotations: Annotations,
    majority: np.ndarray,
    shards: list[np.ndarray],
    groups: np.ndarray | None,
    features: Tensor,
    builder: GraphBuilder,
) -> Consensus:
    neighbors = np.full((len(features), GRAPH_NEIGHBORS), -1, dtype=np.int32)
    regressors, search = [], "none"
    for rows in shards:
        part = features if len(shards) == 1 else features_at(features, rows)
        geometry = Geometry.of(builder, part, majority[rows], None if groups is None else groups[rows])
        if geometry is not None:
            nearest = geometry.neighbor_rows()[:, :GRAPH_NEIGHBORS]
            neighbors[rows, : nearest.shape[1]] = np.append(rows, -1)[nearest]
            search = geometry.near.search
            with builder.stage("judge"):
                weights = builder.tensor(majority[rows] >= 0).float()
                regressors.append((builder.tensor(rows), Regressor(geometry, weights)))

    with builder.stage("judge"):
        answers = Answers.of(annotations, builder.device)
        answered = np.flatnonzero(majority >= 0)
        fitted = builder.tensor(np.random.default_rng(0).permutation(answered)[:_FITTED_ROWS])
        posterior = answers.shares()
        coefficients = least = posterior.new_zeros(3)
        given = builder.tensor(majority)
        votes = _evidence(regressors, posterior)
        reliability = reliability_of(votes[1], given)
        counts = first_counts(answers, votes[1], given, reliability)
        for number in range(_ROUNDS):
            if number:
                votes = _evidence(regressors, posterior)
                counts = answers.counts(with_lone_answers(posterior, answers, reliability))
            sizes = (posterior[fitted].sum(0) + 1).log()
            offsets = sizes.expand_as(posterior)
            evidence = torch.cat([votes, -offsets[None]])
            likelihood = answers.log_likelihood(confusions(counts))
            noise = likelihood[fitted].softmax(1)
            coefficients, _ = fit_coefficients(evidence[:, fitted], offsets[fitted], noise, coefficients, least)
            logits = torch.tensordot(coefficients, evidence, 1) + offsets
            posterior = (logits + likelihood).softmax(1)
        counts = answers.counts(posterior).cpu()
    return Consensus(
        posterior.cpu(), logits.softmax(1).cpu(), counts, neighbors, search, builder.seconds, reliability > 0
    )
