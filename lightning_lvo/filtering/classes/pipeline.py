"""Judges class labels from start to end: points, neighbors, sources, the graph, and the scores."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.classes.graph_vote import Votes
from lightning_lvo.filtering.classes.model import fit_noise_model, labels_predict_each_other
from lightning_lvo.filtering.classes.patterns import find_patterns
from lightning_lvo.filtering.classes.scoring import posterior_result
from lightning_lvo.filtering.classes.view_stats import kappa
from lightning_lvo.filtering.graph.affinity import Graph
from lightning_lvo.filtering.graph.groups import find_sources, group_of_rows
from lightning_lvo.filtering.graph.neighborhood import DetectionContext, GraphBuilder, Neighborhood, on_best_device
from lightning_lvo.filtering.graph.neighbors import Runner, run_share
from lightning_lvo.filtering.graph.outliers import outlier_scores
from lightning_lvo.filtering.graph.points import Points
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels, unique_labels
from lightning_lvo.filtering.lgc.propagation import leading_class, strongest_classes
from lightning_lvo.filtering.lgc.scoring import at_needed_precision, by_algorithm_1
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.filtering.runtime.memory import require_memory
from lightning_lvo.tasks import Labels

# While merging leaves this share of the points, copies crowd out too few neighbors to be worth a second search.
_FEW_COPIES = 0.95
# Sources whose labels the others predict with this Cohen's kappa are always judged as wholes.
_GOOD_KAPPA = 0.7


def detect_classes(
    features: Tensor, labels: Labels, trusted: np.ndarray, options: Options, runner: Runner, context: DetectionContext
) -> DetectionResult:
    """Judge every class label on one graph. The arguments are those of ``detection.detect``."""
    require_memory(len(features), features.shape[1], len(labels.classes), options)
    return on_best_device(partial(_detect, labels, trusted, context), features, options, runner)


def _detect(
    labels: Labels, trusted_rows: np.ndarray, context: DetectionContext, features: Tensor, builder: GraphBuilder
) -> DetectionResult:
    n_classes = len(labels.classes)
    points = builder.points(features, labels.codes)
    codes, trusted = builder.tensor(labels.codes), builder.tensor(trusted_rows)
    if len(codes[(codes >= 0) & (points.of_row >= 0)].unique()) < 2:
        return DetectionResult.empty(len(features), n_classes, informative=n_classes < 2)
    near = builder.search(points)
    with builder.stage("groups"):
        known = None if context.groups is None else builder.tensor(context.groups)
        sources = find_sources(points, near.neighbors, near.lengths, codes, known)
        groups = group_of_rows(points, sources.of_point) if context.groups is None else context.groups

    def judge(among: Neighborhood, has_copies: bool) -> DetectionResult:
        unique = unique_labels(among.points.of_row, codes, trusted, n_classes)
        return _judge(builder, among, unique, labels.codes, context, has_copies)

    merged = near if builder.follows_paper else _without_copies(builder, near, sources.targets, context.groups)
    result = judge(merged, sources.are_common)
    if merged is not near and sources.are_common and known is None and not _judges_sources(result, labels.codes):
        result = judge(near, has_copies=False)
    patterns = find_patterns(points, near.neighbors, codes, trusted, n_classes)
    return replace(result, patterns=patterns, groups=groups, seconds=builder.seconds)


def _without_copies(
    builder: GraphBuilder, near: Neighborhood, targets: Tensor, groups: np.ndarray | None
) -> Neighborhood:
    """Return the neighborhood after each point has merged into its target. No group is its own neighbor in it."""
    sizes = torch.bincount(targets)
    is_crowded = 2 * int(sizes.max()) > near.neighbors.shape[1] or (sizes > 0).sum() < _FEW_COPIES * len(targets)
    if groups is None and not is_crowded:
        return replace(near, points=near.points.pointing_to(targets))  # The copies stay in the graph, without labels.
    return builder.search(near.points.merged(targets), groups)


def _judges_sources(result: DetectionResult, codes: np.ndarray) -> bool:
    """Return whether the sources, each left out in ``result``, predict each other well enough to judge their labels.

    If not, each class consists of parts that say little about each other, such as speakers or objects seen from all
    sides. A whole part would then be flagged for being unlike the rest, so only its own rows can judge its labels.
    """
    heard = (codes >= 0) & (result.predicted >= 0)
    if not result.informative or not heard.any():
        return False
    pooled = kappa(result.predicted[heard], codes[heard])
    nearest = codes[result.neighbors[heard, 0]]
    # Wrong labels mislead the single nearest source more than a vote of many. Where that source does better, each
    # class is only locally predictable, and the vote's mistakes are its own.
    by_nearest = kappa(nearest[nearest >= 0], codes[heard][nearest >= 0]) if (nearest >= 0).any() else 0
    return pooled >= min(_GOOD_KAPPA, by_nearest)


def _judge(
    builder: GraphBuilder,
    near: Neighborhood,
    labels: UniqueLabels,
    codes: np.ndarray,
    context: DetectionContext,
    has_copies: bool,
) -> DetectionResult:
    """Score the labels on the graph of ``near``: by the noise model, or by Algorithm 1 if the options ask for it."""
    options = builder.options
    graph = builder.graph(near, len(labels))
    with builder.stage("judge"):
        agreement = None
        if builder.follows_paper:
            rough = at_needed_precision(graph, labels)
            informative = labels_predict_each_other(Votes(rough, labels, options.alpha))
            result = replace(by_algorithm_1(rough, labels, options), informative=informative)
        else:
            posterior = fit_noise_model(Votes(graph, labels, options.alpha), near, context, not has_copies)
            result = posterior_result(posterior, graph, labels, options.noise_rate)
            # With two classes, labels that disagree mark their border, and so are no sign of an outlier.
            if posterior.loo is not None and labels.n_classes > 2:
                agreement = posterior.loo.agreement[labels.of_rows]
        if (codes < 0).any() and result.informative:
            _predict_unlabeled(result, codes, graph, near.points, labels, options.alpha)
        outliers = outlier_scores(near, labels.rows, agreement)
        return replace(result, neighbors=_neighbor_rows(near, labels), outlier_scores=outliers, search=near.search)


def _predict_unlabeled(
    detection: DetectionResult, codes: np.ndarray, graph: Graph, points: Points, unique: UniqueLabels, alpha: float
) -> None:
    """Fill in ``detection``'s prediction for the rows without a label. Each label votes with the weight 1 - score."""
    doubts = detection.scores.copy()
    doubts[detection.flagged] = 1
    trust = 1 - cast(Tensor, unique.highest(doubts))
    classes, shares = leading_class(graph, unique.points, unique.given, trust, alpha)
    rows = np.flatnonzero((codes < 0) & (points.of_row >= 0).cpu().numpy())
    at = points.of_row[torch.from_numpy(rows).to(points.of_row.device)]
    detection.predicted[rows] = torch.where(shares[at] > 0, unique.codes[classes[at]], -1).cpu().numpy()
    detection.predicted_probability[rows] = shares[at].cpu().numpy()


def _neighbor_rows(near: Neighborhood, unique: UniqueLabels) -> np.ndarray:
    """Return the (n, k) rows nearest to each row, one for each point. An identical row that outvotes it is first."""
    representatives = near.points.first_row.int()
    leading = unique.is_majority[unique.of_rows]
    at = unique.points[unique.of_rows[leading]]
    representatives.scatter_reduce_(0, at, unique.rows[leading].int(), "amin", include_self=False)
    rows = near.neighbor_rows(representatives)
    outvoted = unique.rows[~leading & (unique.majority_label[unique.of_rows] >= 0)]
    rows[outvoted] = torch.cat([representatives[near.points.of_row[outvoted], None], rows[outvoted, :-1]], 1)
    return rows.cpu().numpy()


def classify(features: Tensor, labels: Labels, options: Options) -> np.ndarray:
    """Return the class code that label propagation gives each row, shape (n,). It is -1 where no label arrives."""
    require_memory(len(features), features.shape[1], len(labels.classes), options)
    return on_best_device(partial(_classify, labels), features, options, run_share)


def _classify(labels: Labels, features: Tensor, builder: GraphBuilder) -> np.ndarray:
    builder.follows_paper = True
    points = builder.points(features, labels.codes)
    given = builder.tensor(labels.codes)
    unique = unique_labels(points.of_row, given, torch.zeros_like(given, dtype=torch.bool), len(labels.classes))
    if not len(unique):
        return labels.codes
    graph = builder.graph(builder.search(points), len(unique))
    rows_at = torch.bincount(unique.points[unique.of_rows])[unique.points].double()
    best = strongest_classes(graph, unique.points, unique.given, unique.copies / rows_at, builder.options.alpha, 1)
    codes = torch.where(best >= 0, unique.codes[best], -1)[points.of_row, 0].cpu().numpy()
    return np.where(points.of_row.cpu().numpy() >= 0, codes, labels.codes)
