"""The method from top to bottom, on checked input: points, neighbors, groups, graph, scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.groups import are_parts_of_classes, find_sources, folds_of, group_of_rows
from lightning_lvo.filtering.label_scores import LabelScores
from lightning_lvo.filtering.lgc.graph import Graph, build_graph, edge_lengths, gaussian_weights, local_weights
from lightning_lvo.filtering.lgc.propagation import strongest_classes
from lightning_lvo.filtering.memory import on_best_device
from lightning_lvo.filtering.noise.graph_vote import is_sparse
from lightning_lvo.filtering.noise.model import LabelContext
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.outliers import as_scores, disagreement_excess, distance_excess
from lightning_lvo.filtering.patterns import find_patterns
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.filtering.search.metric import choose_metric
from lightning_lvo.filtering.search.neighbors import Runner, find_neighbors, run_share
from lightning_lvo.filtering.search.points import Points, place, scan
from lightning_lvo.filtering.stopwatch import Stopwatch
from lightning_lvo.filtering.unique_labels import UniqueLabels, unique_labels
from lightning_lvo.tasks import Labels

# The share of true neighbors that an IVF search aims for. The noise model pools many votes and can spare a few;
# Algorithm 1 and LGC are asked for by name, and stay closer to the exact graph.
_NOISE_MODEL_RECALL, _PAPER_RECALL = 0.9, 0.99
# While merging leaves this share of the points, copies crowd out too few neighbors to be worth a second search.
_FEW_COPIES = 0.95


@dataclass(frozen=True)
class DetectionContext:
    """What else is known of the n rows.

    Attributes:
        groups: Their sources, as codes.
        prior_scores: The scores of an earlier pass.
        focus: Which of them to judge. The others only vote, and their noise says nothing of these rows' noise.
    """

    groups: np.ndarray | None = None
    prior_scores: np.ndarray | None = None
    focus: np.ndarray | None = None


@dataclass(frozen=True)
class _Neighborhood:
    """Points, their (m, k) nearest ``neighbors`` at these ``lengths``, and the ``search`` that found them, in words."""

    points: Points
    neighbors: Tensor
    lengths: Tensor
    search: str
    folds: Tensor | None = None


_Search = Callable[[Points, Tensor | None], _Neighborhood]


def detect(
    features: Tensor,
    labels: Labels,
    trusted: np.ndarray,
    options: Options,
    runner: Runner = run_share,
    context: DetectionContext | None = None,
) -> DetectionResult:
    """Judge every label. ``runner`` carries out the neighbor search, and may share it with other processes."""
    work = partial(_detect, labels, trusted, options, runner, context or DetectionContext())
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
    search = partial(_search, options, _PAPER_RECALL if paper else _NOISE_MODEL_RECALL, backend, runner)
    with watch.stage("prepare"):
        points = _points(features, labels, options, not paper, device)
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

    def scored_among(among: _Neighborhood) -> tuple[_Neighborhood, UniqueLabels, Graph, LabelScores]:
        with watch.stage("graph"):
            unique = unique_labels(among.points.of_row, codes, torch.tensor(trusted, device=device), n_classes)
            graph = _graph(among, unique, options.sigma, paper)
        with watch.stage("judge"):
            scored = labels.task.score(
                graph, among.points.full, unique, options, _label_context(among, unique, context)
            )
        return among, unique, graph, scored

    judged, unique, graph, scored = scored_among(merged)
    if not paper and known is None and are_parts_of_classes(sources, unique, scored):
        judged, unique, graph, scored = scored_among(near)
    with watch.stage("judge"):
        detection = DetectionResult.of(scored, unique, _neighbor_rows(graph, judged.points, unique), n_classes)
        outlier_scores = _outlier_scores(judged, unique, scored)
        patterns = find_patterns(near.points, near.neighbors, codes, torch.tensor(trusted, device=device), n_classes)
    detection = replace(detection, patterns=patterns)
    return replace(detection, groups=groups, outlier_scores=outlier_scores, search=judged.search, seconds=watch.seconds)


def _points(features: Tensor, labels: Labels, options: Options, reduce: bool, device: torch.device) -> Points:
    hashes, peaks = scan(features)
    metric = options.metric
    if metric == "auto" and options.sigma is not None:
        metric = "cosine"  # A width has meaning in one metric only.
    elif metric == "auto":
        metric = choose_metric(features, hashes, peaks, torch.tensor(labels.codes, device=features.device))
    return place(features, hashes, peaks, metric, reduce, device)


def _search(
    options: Options, recall: float, backend: str, runner: Runner, points: Points, folds: Tensor | None
) -> _Neighborhood:
    neighbors, kind = find_neighbors(points.search, options.n_neighbors, options.search, recall, backend, runner, folds)
    return _Neighborhood(points, neighbors, edge_lengths(points.search, neighbors), kind, folds)


def _without_copies(near: _Neighborhood, targets: Tensor, groups: Tensor | None, search: _Search) -> _Neighborhood:
    """The neighborhood once each point has merged into its one of ``targets``, and no group is its own neighbor."""
    sizes = torch.bincount(targets)
    is_crowded = 2 * int(sizes.max()) > near.neighbors.shape[1] or (sizes > 0).sum() < _FEW_COPIES * len(targets)
    if groups is None and not is_crowded:
        return replace(near, points=near.points.pointing_to(targets))  # The copies stay in the graph, without labels.
    merged = near.points.merged(targets)
    return search(merged, folds_of(merged, groups))


def _graph(near: _Neighborhood, unique: UniqueLabels, sigma: float | None, paper: bool) -> Graph:
    lengths = near.lengths.double() if paper or is_sparse(len(unique), len(near.lengths)) else near.lengths
    if paper or sigma is not None:
        return build_graph(near.neighbors, gaussian_weights(lengths, sigma and sigma / near.points.unit))
    return build_graph(near.neighbors, local_weights(lengths, near.neighbors))


def _label_context(near: _Neighborhood, unique: UniqueLabels, context: DetectionContext) -> LabelContext:
    folds = None if near.folds is None else near.folds[unique.points]
    return LabelContext(folds, unique.highest(context.prior_scores), unique.highest(context.focus))


def _outlier_scores(near: _Neighborhood, unique: UniqueLabels, scored: LabelScores) -> np.ndarray:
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
        points = _points(features, labels, options, False, device)
        given = torch.tensor(labels.codes, device=device)
        unique = unique_labels(points.of_row, given, torch.zeros_like(given, dtype=torch.bool), len(labels.classes))
        if not len(unique):
            return labels.codes
        graph = _graph(_search(options, _PAPER_RECALL, backend, run_share, points, None), unique, options.sigma, True)
        rows_at = torch.bincount(unique.points[unique.of_rows])[unique.points].double()
        best = strongest_classes(graph, unique.points, unique.given, unique.copies / rows_at, options.alpha, 1)
        codes = torch.where(best >= 0, unique.codes[best], -1)[points.of_row, 0].cpu().numpy()
    return np.where(points.of_row.cpu().numpy() >= 0, codes, labels.codes)
