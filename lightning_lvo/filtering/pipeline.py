"""The method from top to bottom, on checked input: points, neighbors, groups, graph, judge, verdict."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.claims import Claims, gather_claims
from lightning_lvo.filtering.groups import are_parts_of_classes, find_sources, folds_of, group_of_rows
from lightning_lvo.filtering.inputs import Labels
from lightning_lvo.filtering.lgc.graph import Graph, build_graph, edge_lengths, gaussian_weights, local_weights
from lightning_lvo.filtering.lgc.judge import at_needed_precision, by_algorithm_1
from lightning_lvo.filtering.lgc.propagation import strongest_classes
from lightning_lvo.filtering.memory import on_best_device
from lightning_lvo.filtering.noise.graph_vote import Votes, is_sparse
from lightning_lvo.filtering.noise.judge import by_noise_model
from lightning_lvo.filtering.noise.model import Outset, labels_predict_each_other
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.outliers import as_scores, remoteness, unclaimedness
from lightning_lvo.filtering.ruling import Ruling
from lightning_lvo.filtering.search.metric import choose_metric
from lightning_lvo.filtering.search.neighbors import Runner, find_neighbors, run_share
from lightning_lvo.filtering.search.points import Points, place, scan
from lightning_lvo.filtering.stopwatch import Stopwatch
from lightning_lvo.filtering.verdict import Verdict

# The share of true neighbors that an IVF search aims for. The noise model pools many votes and can spare a few;
# Algorithm 1 and LGC are asked for by name, and stay closer to the exact graph.
_NOISE_MODEL_RECALL, _PAPER_RECALL = 0.9, 0.99
# While merging leaves this share of the points, copies crowd out too few neighbors to be worth a second search.
_FEW_COPIES = 0.95


@dataclass(frozen=True)
class Hints:
    """What else is known of the n rows.

    Attributes:
        groups: Their sources, as codes.
        doubts: The scores of an earlier judgment.
        focus: Which of them to judge. The others only vote, and their noise says nothing of these rows' noise.
    """

    groups: np.ndarray | None = None
    doubts: np.ndarray | None = None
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


def judge(
    features: Tensor,
    labels: Labels,
    trusted: np.ndarray,
    options: Options,
    runner: Runner = run_share,
    hints: Hints | None = None,
) -> Verdict:
    """Judge every label. ``runner`` carries out the neighbor search, and may share it with other processes."""
    work = partial(_judge, labels, trusted, options, runner, hints or Hints())
    return on_best_device(work, features, len(labels.classes), options)


def _judge(
    labels: Labels,
    trusted: np.ndarray,
    options: Options,
    runner: Runner,
    hints: Hints,
    features: Tensor,
    backend: str,
    device: torch.device,
) -> Verdict:
    watch = Stopwatch(device)
    paper = not options.uses_noise_model
    n_classes = len(labels.classes)
    search = partial(_search, options, _PAPER_RECALL if paper else _NOISE_MODEL_RECALL, backend, runner)
    with watch.stage("prepare"):
        points = _points(features, labels, options, not paper, device)
        codes = torch.tensor(labels.codes, device=device)
    if len(codes[(codes >= 0) & (points.of_row >= 0)].unique()) < 2:
        return Verdict.acquittal(len(features), n_classes, informative=n_classes < 2)
    with watch.stage("search"):
        near = search(points, None)
    with watch.stage("groups"):
        known = None if hints.groups is None else torch.tensor(hints.groups, device=device)
        sources, targets = find_sources(points, near.neighbors, near.lengths, codes, known)
        groups = group_of_rows(points, sources) if hints.groups is None else hints.groups
        merged = near if paper else _without_copies(near, targets, known, search)

    def ruled(among: _Neighborhood) -> tuple[_Neighborhood, Claims, Graph, Ruling]:
        with watch.stage("graph"):
            claims = gather_claims(among.points.of_row, codes, torch.tensor(trusted, device=device), n_classes)
            graph = _graph(among, claims, options.sigma, paper)
        with watch.stage("judge"):
            return among, claims, graph, _ruling(graph, among, claims, options, hints)

    judged, claims, graph, ruling = ruled(merged)
    if not paper and known is None and are_parts_of_classes(sources, claims, ruling):
        judged, claims, graph, ruling = ruled(near)
    with watch.stage("judge"):
        verdict = Verdict.of(ruling, claims, _neighbor_rows(graph, judged.points, claims), n_classes)
        outlier_scores = _outlier_scores(judged, claims, ruling)
    return replace(verdict, groups=groups, outlier_scores=outlier_scores, search=judged.search, seconds=watch.seconds)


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


def _graph(near: _Neighborhood, claims: Claims, sigma: float | None, paper: bool) -> Graph:
    lengths = near.lengths.double() if paper or is_sparse(len(claims), len(near.lengths)) else near.lengths
    if paper or sigma is not None:
        return build_graph(near.neighbors, gaussian_weights(lengths, sigma and sigma / near.points.unit))
    return build_graph(near.neighbors, local_weights(lengths, near.neighbors))


def _ruling(graph: Graph, near: _Neighborhood, claims: Claims, options: Options, hints: Hints) -> Ruling:
    if options.uses_noise_model:
        folds = None if near.folds is None else near.folds[claims.points]
        outset = Outset(folds, claims.highest(hints.doubts), claims.highest(hints.focus))
        return by_noise_model(graph, near.points.full, claims, options, outset)
    graph = at_needed_precision(graph, claims)
    informative = labels_predict_each_other(Votes(graph, claims, options.alpha), claims)
    return by_algorithm_1(graph, claims, options, informative)


def _outlier_scores(near: _Neighborhood, claims: Claims, ruling: Ruling) -> np.ndarray:
    of_row = near.points.of_row
    excess = remoteness(near.points, near.neighbors, near.lengths)[of_row]
    if ruling.forecast is not None and claims.n_classes > 2:  # Between two classes, none is a border.
        excess[claims.rows] = excess[claims.rows].maximum(unclaimedness(ruling.forecast.agreement))
    return (as_scores(excess) * (of_row >= 0)).cpu().numpy()


def _neighbor_rows(graph: Graph, points: Points, claims: Claims) -> np.ndarray:
    """(n, k) the rows nearest to each row, one for each point; first an identical row that outvotes it."""
    speaker = points.first_row.int()
    leading = claims.leads[claims.of_rows]
    speaker.scatter_reduce_(
        0, claims.points[claims.of_rows[leading]], claims.rows[leading].int(), "amin", include_self=False
    )
    near = speaker.index_select(0, graph.neighbors.flatten()).view_as(graph.neighbors)
    rows = near.index_select(0, points.of_row.clamp(min=0))
    outvoted = claims.rows[~leading & (claims.leader[claims.of_rows] >= 0)]
    rows[outvoted] = torch.cat([speaker[points.of_row[outvoted], None], rows[outvoted, :-1]], 1)
    rows[points.of_row < 0] = -1
    return rows.cpu().numpy()


def classify(features: Tensor, labels: Labels, options: Options) -> np.ndarray:
    """(n,) LGC's class code for every row; -1 where no label arrives."""
    return on_best_device(partial(_classify, labels, options), features, len(labels.classes), options)


def _classify(labels: Labels, options: Options, features: Tensor, backend: str, device: torch.device) -> np.ndarray:
    with Stopwatch(device).stage("classify"):
        points = _points(features, labels, options, False, device)
        given = torch.tensor(labels.codes, device=device)
        claims = gather_claims(points.of_row, given, torch.zeros_like(given, dtype=torch.bool), len(labels.classes))
        if not len(claims):
            return labels.codes
        graph = _graph(_search(options, _PAPER_RECALL, backend, run_share, points, None), claims, options.sigma, True)
        rows_at = torch.bincount(claims.points[claims.of_rows])[claims.points].double()
        best = strongest_classes(graph, claims.points, claims.given, claims.copies / rows_at, options.alpha, 1)
        codes = torch.where(best >= 0, claims.codes[best], -1)[points.of_row, 0].cpu().numpy()
    return np.where(points.of_row.cpu().numpy() >= 0, codes, labels.codes)
