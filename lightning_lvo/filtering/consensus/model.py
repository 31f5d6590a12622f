"""Fits the consensus, in rounds that predict each row from the others, weigh its answers, and judge the annotators."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from lightning_lvo.filtering.classes.matrix import Predictions
from lightning_lvo.filtering.classes.model import LINEAR_SCALE, VOTE_FLOOR
from lightning_lvo.filtering.classes.view_stats import kappa
from lightning_lvo.filtering.classes.vote_weights import fit_coefficients
from lightning_lvo.filtering.consensus.annotators import Answers, Tally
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
# This many tables of rows by classes exist at once, and as many with a line for each annotator's distinct answers.
_TABLES = 12
_FITTED_ROWS = 6000
# The share of each predicted class that counts as sure.
_SURE_SHARE = 0.5
# Predictions that agree with the majority this often, and this far beyond chance, count as much as an annotator.
_RELIABLE_AGREEMENT, _RELIABLE_KAPPA = 0.75, 0.5


@dataclass(frozen=True)
class Consensus:
    """The consensus on n rows in c classes.

    Attributes:
        posterior: (n, c) the probability of each true class.
        prior: (n, c) the same from the features and the other rows alone.
        tally: Each annotator's answers, by true class and answer.
        neighbors: (n, k) rows, -1 where there are fewer.
        search: The kind of search, in words.
        seconds: The time of each stage.
        informative: Whether the features clearly predict the majority.
    """

    posterior: Tensor
    prior: Tensor
    tally: Tally
    neighbors: np.ndarray
    search: str
    seconds: dict[str, float]
    informative: bool


def _require_memory(annotations: Annotations) -> None:
    n_annotators, n_classes = len(annotations.annotator_ids), len(annotations.classes)
    n_pairs = min(len(annotations.rows), n_annotators * n_classes)
    needed = 4 * n_classes * _TABLES * (annotations.n_rows + n_pairs)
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


def _reliability(votes: Tensor, majority: Tensor) -> float:
    """Return how far to rely on the (n, c) ``votes``, from 0 to 1. It is 0 unless they clearly predict ``majority``."""
    ranked = _ranked(votes[majority >= 0], majority[majority >= 0])
    if not ranked.beat_chance():
        return 0.0
    predicted, given = ranked.classes.cpu().numpy(), ranked.given.cpu().numpy()
    agreement = float((predicted == given).mean())
    return min(1.0, agreement / _RELIABLE_AGREEMENT, kappa(predicted, given) / _RELIABLE_KAPPA) ** 2


def _first_tally(answers: Answers, is_credible: Tensor, votes: Tensor, majority: Tensor, reliability: float) -> Tally:
    """Return the tally of the first round.

    Each answer is counted against the row's other credible answers, and against the (n, c) ``votes`` where those are
    sure. Counted against the majority, a lone answer would only ever confirm itself. Here it does so only as far as the
    votes lack ``reliability``, since weak features would otherwise pass for bad annotators.
    """
    ranked = _ranked(votes, majority)
    is_sure = (ranked.confidence_rank < _SURE_SHARE).float()
    judges = answers.votes(is_credible)
    by_itself = is_sure * (1 - reliability) * (judges.sum(1) == 1)
    judges.scatter_add_(1, ranked.classes[:, None], is_sure[:, None] * reliability)
    left_out = is_credible * (1 - by_itself[answers.rows])
    n_judges = judges.sum(1)[answers.rows] - left_out
    weights = torch.where(n_judges > 0.5, 1 / n_judges, 0)

    tally = answers.tally(judges, weights)
    own = sums_by(answers.pair_of, weights * left_out)
    tally.counts.scatter_add_(1, tally.answers[:, None], -own[:, None]).clamp_(min=0)
    return tally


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
        posterior, prior, tally, reliability = _run_rounds(
            annotations, Answers(annotations, builder.device), regressors
        )
    return Consensus(posterior.cpu(), prior.cpu(), tally.cpu(), neighbors, search, builder.seconds, reliability > 0)


def _run_rounds(
    annotations: Annotations, answers: Answers, regressors: list[tuple[Tensor, Regressor]]
) -> tuple[Tensor, Tensor, Tally, float]:
    """Return the posterior and the prior of each row's class, the annotators' tally, and the features' reliability."""
    posterior = normalize(answers.votes(torch.ones_like(answers.rows)), p=1)
    votes = _evidence(regressors, posterior)
    is_credible = answers.are_credible(votes[1])
    credible = answers.votes(is_credible)
    if not is_credible.all():
        posterior = normalize(credible, p=1)
        votes = _evidence(regressors, posterior)
    kept = is_credible.cpu().numpy()
    majority = replace(annotations, rows=annotations.rows[kept], codes=annotations.codes[kept]).majority()
    fitted = np.random.default_rng(0).permutation(np.flatnonzero(majority >= 0))[:_FITTED_ROWS]
    given = answers.rows.new_tensor(majority)
    reliability = _reliability(votes[1], given)
    tally = _first_tally(answers, is_credible, votes[1], given, reliability)
    # A lone answer keeps confirming itself as far as it did in the first round.
    lone_share = (1 - reliability) * (credible.sum(1, keepdim=True) == 1)

    coefficients = least = posterior.new_zeros(3)
    for number in range(_ROUNDS):
        if number:
            votes = _evidence(regressors, posterior)
            tally = answers.tally(posterior.lerp(credible, lone_share))
        offsets = (posterior[fitted].sum(0) + 1).log().expand_as(posterior)
        evidence = torch.cat([votes, -offsets[None]])
        likelihood = answers.log_likelihood(tally)
        noise = likelihood[fitted].softmax(1)
        coefficients, _ = fit_coefficients(evidence[:, fitted], offsets[fitted], noise, coefficients, least)
        logits = torch.tensordot(coefficients, evidence, 1) + offsets
        posterior = (logits + likelihood).softmax(1)
    return posterior, logits.softmax(1), answers.tally(posterior), reliability
