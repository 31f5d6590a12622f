"""From Algorithm 1's removals to a ruling on each row."""

import torch
from torch import Tensor

from lightning_lvo.filtering.claims import Claims
from lightning_lvo.filtering.lgc.batches import in_float32, remove_in_batches
from lightning_lvo.filtering.lgc.graph import Graph
from lightning_lvo.filtering.lgc.leave_one_out import Suspicion, remove_one_by_one
from lightning_lvo.filtering.lgc.propagation import submatrix
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.ruling import Ruling, Tally

# The submatrix takes one solve for each label, so it is formed only up to this many labels, and labels x points.
_MAX_EXACT_LABELS, _MAX_EXACT_WORK = 2000, 2e8
# From this many labels, if most points have one, every label hears enough others for float32.
_LEAST_ROUGH_LABELS = 2001


def at_needed_precision(graph: Graph, claims: Claims) -> Graph:
    """The paper's float64 graph, or one in float32 where that is as good."""
    is_rough = len(claims) >= _LEAST_ROUGH_LABELS and 2 * len(claims) >= len(graph)
    return in_float32(graph) if is_rough else graph


def _remove_labels(
    graph: Graph, points: Tensor, given: Tensor, trusted: Tensor, alpha: float, budget: int, threshold: float
) -> tuple[Tensor, Suspicion]:
    """Run Algorithm 1 in the form that suits the number of labels. Labels at one point share one vote."""
    distinct, of_label, copies = points.unique(return_inverse=True, return_counts=True)
    weights = 1 / copies[of_label].to(graph.affinity.dtype)
    if len(points) > _MAX_EXACT_LABELS or len(distinct) * len(graph) > _MAX_EXACT_WORK:
        return remove_in_batches(graph, points, given, weights, trusted, alpha, budget, threshold)
    propagation = submatrix(graph, distinct, alpha)[of_label][:, of_label] * weights
    return remove_one_by_one(propagation, given, trusted, budget, threshold)


def by_algorithm_1(graph: Graph, claims: Claims, options: Options, informative: bool) -> Ruling:
    """Judge every label by the paper's filter."""
    points = claims.points[claims.of_rows]
    given = claims.given[claims.of_rows]
    trusted = claims.trusted[claims.of_rows]
    budget = options.most_removals(len(given))
    removed, suspicion = _remove_labels(graph, points, given, trusted, options.alpha, budget, options.threshold or 0.0)
    true = given.clone()
    true[removed] = suspicion.suggested[removed]
    return Ruling(
        flagged=removed,
        scores=suspicion.scores * ~trusted,
        suggested=suspicion.suggested,
        confidence=suspicion.confidence,
        tally=Tally(true, given, torch.ones_like(given)),
        informative=informative,
    )
