"""Runs Algorithm 1 in the form that suits the number of labels, and turns its removals into a result for each row."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_lvo.filtering.graph.affinity import Graph
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels
from lightning_lvo.filtering.lgc.batches import in_float32, remove_in_batches
from lightning_lvo.filtering.lgc.leave_one_out import LOOScores, remove_one_by_one
from lightning_lvo.filtering.lgc.propagation import submatrix
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.result import DetectionResult

# The submatrix takes one solve for each label, so it is formed only up to this many labels, and labels x points.
_MAX_EXACT_LABELS, _MAX_EXACT_WORK = 2000, 2e8
# From this many labels, if most points have one, every label hears enough others for float32.
_MIN_ROUGH_LABELS = 2001


def at_needed_precision(graph: Graph, labels: UniqueLabels) -> Graph:
    """Return the paper's float64 ``graph``, or a float32 copy if the labels are so many that it is as good."""
    is_rough = len(labels) >= _MIN_ROUGH_LABELS and 2 * len(labels) >= len(graph)
    return in_float32(graph) if is_rough else graph


def _remove_labels(
    graph: Graph, points: Tensor, given: Tensor, trusted: Tensor, alpha: float, budget: int, threshold: float
) -> tuple[Tensor, LOOScores]:
    """Run Algorithm 1 in the form that suits the number of labels. Labels at one point share one vote."""
    distinct, of_label, copies = points.unique(return_inverse=True, return_counts=True)
    weights = 1 / copies[of_label].to(graph.affinity.dtype)
    if len(points) > _MAX_EXACT_LABELS or len(distinct) * len(graph) > _MAX_EXACT_WORK:
        return remove_in_batches(graph, points, given, weights, trusted, alpha, budget, threshold)
    propagation = submatrix(graph, distinct, alpha)[of_label][:, of_label] * weights
    return remove_one_by_one(propagation, given, trusted, budget, threshold)


def by_algorithm_1(graph: Graph, labels: UniqueLabels, options: Options) -> DetectionResult:
    """Return the labels that the paper's filter removes under the ``options``, and the scores of all rows."""
    points = labels.points[labels.of_rows]
    given = labels.given[labels.of_rows]
    trusted = labels.trusted[labels.of_rows]
    budget = options.most_removals(len(given))
    removed, loo_scores = _remove_labels(graph, points, given, trusted, options.alpha, budget, options.threshold or 0.0)
    true = given.clone()
    true[removed] = loo_scores.suggested[removed]
    return replace(
        labels.result(true, given, torch.ones_like(given)),
        flagged=labels.rows[removed].cpu().numpy(),
        scores=labels.on_all_rows(loo_scores.scores * ~trusted, 0.0),
        suggested=labels.as_codes(loo_scores.suggested),
        confidence=labels.on_all_rows(loo_scores.confidence, 0.0),
    )
