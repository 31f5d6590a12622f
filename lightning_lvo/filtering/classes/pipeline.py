"""The method for classes from top to bottom, on checked input: points, neighbors, groups, graph, scores."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.classes.graph_vote import Votes
from lightning_lvo.filtering.classes.model import LabelContext, labels_predict_each_other
from lightning_lvo.filtering.classes.patterns import find_patterns
from lightning_lvo.filtering.classes.scoring import by_noise_model
from lightning_lvo.filtering.graph.groups import are_parts_of_classes, find_sources, folds_of, group_of_rows
from lightning_lvo.filtering.graph.neighborhood import (
    NOISE_MODEL_RECALL,
    PAPER_RECALL,
    DetectionContext,
    Neighborhood,
    graph_of,
    neighborhood_of,
    points_of,
)
from lightning_lvo.filtering.graph.neighbors import Runner, run_share
from lightning_lvo.filtering.graph.outliers import as_scores, disagreement_excess, distance_excess
from lightning_lvo.filtering.graph.points import Points
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels, unique_labels
from lightning_lvo.filtering.label_scores import LabelScores
from lightning_lvo.filtering.lgc.graph import Graph
from lightning_lvo.filtering.lgc.propagation import leading_class, strongest_classes
from lightning_lvo.filtering.lgc.scoring import at_needed_precision, by_algorithm_1
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.filtering.runtime.memory import on_best_device
from lightning_lvo.filtering.runtime.stopwatch import Stopwatch
from lightning_lvo.tasks import Labels

# While merging leaves this share of the points, copies crowd out too few neighbors to be worth a second search.
_FEW_COPIES = 0.95


_Search = Callable[[Points, Tensor | None], Neighborhood]


def detect_classes(
    features: Tensor, labels: Labels, trusted: np.ndarray, options: Options, runner: Runner, context: DetectionContext
) -> DetectionResult:
    """Judge every label on one graph."""
    work = partial(_detect, labels, trusted, options, runner, context)
    return on_best_device(work, features, len(labels.classes), options)


def _detect(
    labels: Labels,
    trusted: np.ndarray,
    options: Options,
    runner: Runner,
    context: DetectionContext,
    features: Tensor,
    backend: str,
    device: torch.device,
) -> DetectionResult:
    watch = Stopwatch(device)
    paper = not options.uses_noise_model
    n_classes = len(labels.classes)
    search = partial(neighborhood_of, options, PAPER_RECALL if paper else NOISE_MODEL_RECALL, backend, runner)
    with watch.stage("prepare"):
        points = points_of(features, labels.codes, options, not paper, device)
        codes = torch.tensor(labels.codes, device=device)
    if len(codes[(codes >= 0) & (points.of_row >= 0)].unique()) < 2:
        return DetectionResult.empty(len(features), n_classes, informative=n_classes < 2)
    with watch.stage("search"):
        near = search(points, None)
    with watch.stage("groups"):
        known = None if context.groups is None else torch.tensor(context.groups, device=device)
        sources, targets = find_sources(points, near.neighbors, near.lengths, codes, known)
        groups = group_of_rows(points, sources) if context.groups is None else context.groups
        merged = near if paper else _without_copies(near, targets, known, search)

    def scored_among(among: Neighborhood) -> tuple[Neighborhood, UniqueLabels, Graph, LabelScores]:
        with watch.stage("graph"):
            unique = unique_labels(among.points.of_row, codes, torch.tensor(trusted, device=device), n_classes)
            graph = graph_of(among, len(unique), options.sigma, paper)
        with watch.stage("judge"):
            scored = _scores(graph, among.points.full, unique, options, _label_context(among, unique, context))
        return among, unique, graph, scored

    judged, unique, graph, scored = scored_among(merged)
    if not paper and known is None and are_parts_of_classes(sources, unique, scored):
        judged, unique, graph, scored = scored_among(near)
    with watch.stage("judge"):
        detection = DetectionResult.of(scored, unique, _neighbor_rows(graph, judged.points, unique), n_classes)
        outlier_scores = _outlier_scores(judged, unique, scored)
        patterns = find_patterns(near.points, near.neighbors, codes, torch.tensor(trusted, device=device), n_classes)
        if (labels.codes < 0).any() and scored.informative:
            _predict_unlabeled(detection, labels.codes, graph, judged.points, unique, options.alpha)
    detection = replace(detection, patterns=patterns)
    return replace(detection, groups=groups, outlier_scores=outlier_scores, search=judged.search, seconds=watch.seconds)


def _without_copies(near: Neighborhood, targets: Tensor, groups: Tensor | None, search: _Search) -> Neighborhood:
    """The neighborhood once each point has merged into its one of ``targets``, and no group is its own neighbor."""
    sizes = torch.bincount(targets)
    is_crowded = 2 * int(sizes.max()) > near.neighbors.shape[1] or (sizes > 0).sum() < _FEW_COPIES * len(targets)
    if groups is None and not is_crowded:
        return replace(near, points=near.points.pointing_to(targets))  # The copies stay in the graph, without labels.
    merged = near.points.merged(targets)
    return search(merged, folds_of(merged, groups))


def _scores(
    graph: Graph, coordinates: Tensor, labels: UniqueLabels, options: Options, context: LabelContext
) -> LabelScores:
    if options.uses_noise_model:
        return by_noise_model(graph, coordinates, labels, options, context)
    graph = at_needed_precision(graph, labels)
    informative = labels_predict_each_other(Votes(graph, labels, options.alpha), labels)
    return by_algorithm_1(graph, labels, options, informative)


def _label_context(near: Neighborhood, unique: UniqueLabels, context: DetectionContext) -> LabelContext:
    folds = None if near.folds is None else near.folds[unique.points]
    return LabelContext(folds, unique.highest(context.prior_scores), unique.highest(context.focus), context.are_tokens)


def _predict_unlabeled(
    detection: DetectionResult, codes: np.ndarray, graph: Graph, points: Points, unique: UniqueLabels, alpha: float
) -> None:
    """Fill in the prediction of the rows that have no label. A label votes as far as it is believed."""
    doubts = detection.scores.copy()
    doubts[detection.flagged] = 1
    trust = 1 - cast(Tensor, unique.highest(doubts))
    classes, shares = leading_class(graph, unique.points, unique.given, trust, alpha)
    rows = np.flatnonzero((codes < 0) & (points.of_row >= 0).cpu().numpy())
    at = points.of_row[torch.from_numpy(rows).to(points.of_row.device)]
    detection.predicted[rows] = torch.where(shares[at] > 0, unique.codes[classes[at]], -1).cpu().numpy()
    detection.predicted_probability[rows] = shares[at].cpu().numpy()


def _outlier_scores(near: Neighborhood, unique: UniqueLabels, scored: LabelScores) -> np.ndarray:
    of_row = near.points.of_row
    excess = distance_excess(near.points, near.neighbors, near.lengths)[of_row]
    if scored.loo is not None and unique.n_classes > 2:  # Between two classes, none is a border.
        excess[unique.rows] = excess[unique.rows].maximum(disagreement_excess(scored.loo.agreement))
    return (as_scores(excess) * (of_row >= 0)).cpu().numpy()


def _neighbor_rows(graph: Graph, points: Points, unique: UniqueLabels) -> np.ndarray:
    """(n, k) the rows nearest to each row, one for each point; first an identical row that outvotes it."""
    representative = points.first_row.int()
    leading = unique.is_majority[unique.of_rows]
    representative.scatter_reduce_(
        0, unique.points[unique.of_rows[leading]], unique.rows[leading].int(), "amin", include_self=False
    )
    near = representative.index_select(0, graph.neighbors.flatten()).view_as(graph.neighbors)
    rows = near.index_select(0, points.of_row.clamp(min=0))
    outvoted = unique.rows[~leading & (unique.majority_label[unique.of_rows] >= 0)]
    rows[outvoted] = torch.cat([representative[points.of_row[outvoted], None], rows[outvoted, :-1]], 1)
    rows[points.of_row < 0] = -1
    return rows.cpu().numpy()


def classify(features: Tensor, labels: Labels, options: Options) -> np.ndarray:
    """(n,) LGC's class code for every row; -1 where no label arrives."""
    return on_best_device(partial(_classify, labels, options), features, len(labels.classes), options)


def _classify(labels: Labels, options: Options, features: Tensor, backend: str, device: torch.device) -> np.ndarray:
    with Stopwatch(device).stage("classify"):
        points = points_of(features, labels.codes, options, False, device)
        given = torch.tensor(labels.codes, device=device)
        unique = unique_labels(points.of_row, given, torch.zeros_like(given, dtype=torch.bool), len(labels.classes))
        if not len(unique):
            return labels.codes
        graph = graph_of(
            neighborhood_of(options, PAPER_RECALL, backend, run_share, points, None), len(unique), options.sigma, True
        )
        rows_at = torch.bincount(unique.points[unique.of_rows])[unique.points].double()
        best = strongest_classes(graph, unique.points, unique.given, unique.copies / rows_at, options.alpha, 1)
        codes = torch.where(best >= 0, unique.codes[best], -1)[points.of_row, 0].cpu().numpy()
    return np.where(points.of_row.cpu().numpy() >= 0, codes, labels.codes)
