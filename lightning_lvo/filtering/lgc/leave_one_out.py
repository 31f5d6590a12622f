"""The paper's Algorithm 1 (LGC_LVOf): remove the label with the least support, again and again."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_lvo.filtering.lgc.graph import Graph
from lightning_lvo.filtering.lgc.propagation import ROUNDING, column_blocks, probed_diagonal, spread, submatrix

# The submatrix takes one solve for each label, so it is formed only up to this many labels, and labels x points.
_MAX_EXACT_LABELS, _MAX_EXACT_WORK = 2000, 2e8
# Without it, this share of the labels may go between two solves: few enough that they rarely affect each other.
_BATCH_SHARE = 0.01
# Points x columns spent on P's diagonal, and the least number of columns. Its error is about 1 / columns.
_DIAGONAL_WORK, _MIN_DIAGONAL_GROUPS = 16_000_000, 128
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Suspicion:
    """For each of l labels: the paper's -Q, the strongest other class, and that class's share of the votes."""

    scores: Tensor
    suggested: Tensor
    confidence: Tensor

    def keeping(self, rows: Tensor, earlier: "Suspicion") -> "Suspicion":
        """These values, but at ``rows`` those of ``earlier``."""
        pairs = zip(vars(self).values(), vars(earlier).values(), strict=True)
        return Suspicion(*(now.index_put((rows,), before[rows]) for now, before in pairs))


def _suspicion(own: Tensor, total: Tensor, rival: Tensor, rival_votes: Tensor) -> Suspicion:
    """Normalize F's rows. One that no other label reaches raises no suspicion."""
    reached = total > 0
    scores = torch.where(reached, 1 - own / total, 0).clamp_(0, 1)
    return Suspicion(scores, rival, torch.where(reached, rival_votes / total, 0).clamp_(0, 1))


def _read_votes(votes: Tensor, given: Tensor) -> Suspicion:
    rival_votes, rival = votes.scatter(1, given[:, None], -1).max(1)
    return _suspicion(votes.gather(1, given[:, None])[:, 0], votes.sum(1), rival, rival_votes)


def remove_one_by_one(
    propagation: Tensor, given: Tensor, trusted: Tensor, budget: int, threshold: float
) -> tuple[Tensor, Suspicion]:
    """Algorithm 1 on ``propagation``, the (l, l) submatrix of P. Returns the removed labels, in order."""
    influence = propagation.T.clone(memory_format=torch.contiguous_format).fill_diagonal_(0)
    votes = influence.new_zeros(int(given.max()) + 1, len(given)).index_add_(0, given, influence).T  # F = P Y
    labeled = torch.ones_like(trusted)
    removed = given.new_zeros(0)
    suspicion = _read_votes(votes, given)
    while len(removed) < budget:
        score, worst = torch.where(labeled & ~trusted, suspicion.scores, 0).max(0)
        if score <= 0 or score < threshold:
            break
        labeled[worst] = False
        removed = torch.cat([removed, worst[None]])
        # Summing the class again equals subtracting the label's column, without the rounding error left behind.
        votes[:, given[worst]] = influence[labeled & (given == given[worst])].sum(0)
        suspicion = _read_votes(votes, given).keeping(removed, suspicion)
    return removed, suspicion


def _solve(graph: Graph, points: Tensor, given: Tensor, weights: Tensor, diagonal: Tensor, alpha: float) -> Suspicion:
    """The suspicion from F = P Y - diag(P) Y, a few classes at a time."""
    own, total, rival_votes = (torch.zeros_like(weights) for _ in range(3))
    rival = (given == 0).long()
    for start, seeds in column_blocks(graph, points, given, weights, int(given.max()) + 1):
        votes = spread(graph, seeds, alpha, _TOLERANCE)[points]
        inside = ((given >= start) & (given < start + seeds.shape[1])).nonzero()[:, 0]
        at = (inside, given[inside] - start)
        twins = seeds[points].index_put_(at, -weights[inside], accumulate=True)
        votes[at] -= (diagonal * weights)[inside]
        votes = (votes + twins).clamp(min=0)
        total += votes.sum(1)
        own[inside] = votes[at]
        votes[at] = 0
        strongest, column = votes.max(1)
        rival = torch.where(strongest > rival_votes, column + start, rival)
        rival_votes = rival_votes.maximum(strongest)
    return _suspicion(own, torch.where(total > ROUNDING * diagonal * weights, total, 0), rival, rival_votes)


def _independent(graph: Graph, points: Tensor, given: Tensor) -> Tensor:
    """Which labels of a batch, sorted worst first, have no worse one of another class as a neighbor.

    Removing such a neighbor raises a label's support, so the label waits for the next solve.
    """
    ranks = torch.arange(len(points), device=points.device)
    rank_at = ranks.new_full((len(graph),), len(points)).scatter_reduce_(0, points, ranks, "amin")
    near = rank_at[torch.cat([points[:, None], graph.neighbors[points]], 1)].minimum(ranks[:, None])
    return (given[near] == given[:, None]).all(1)


def remove_in_batches(
    graph: Graph,
    points: Tensor,
    given: Tensor,
    weights: Tensor,
    trusted: Tensor,
    alpha: float,
    budget: int,
    threshold: float,
) -> tuple[Tensor, Suspicion]:
    """Algorithm 1 without the submatrix: solve, remove a batch of the least supported labels, and repeat."""
    distinct, of_label = points.unique(return_inverse=True)
    groups = max(_MIN_DIAGONAL_GROUPS, _DIAGONAL_WORK // len(graph))
    diagonal = probed_diagonal(graph, distinct, alpha, _TOLERANCE, groups)[of_label]
    labeled = torch.ones_like(trusted)
    removed = given.new_zeros(0)
    suspicion = _solve(graph, points, given, weights, diagonal, alpha)
    while len(removed) < budget:
        size = min(budget - len(removed), max(1, int(_BATCH_SHARE * len(given))))
        scores, batch = torch.where(labeled & ~trusted, suspicion.scores, 0).sort(descending=True, stable=True)
        batch = batch[:size][(scores[:size] > 0) & (scores[:size] >= threshold)]
        if not len(batch):
            break
        batch = batch[_independent(graph, points[batch], given[batch])]
        labeled[batch] = False
        removed = torch.cat([removed, batch])
        suspicion = _solve(graph, points, given, weights * labeled, diagonal, alpha).keeping(removed, suspicion)
    return removed, suspicion


def remove_labels(
    graph: Graph, points: Tensor, given: Tensor, trusted: Tensor, alpha: float, budget: int, threshold: float
) -> tuple[Tensor, Suspicion]:
    """Run Algorithm 1 in the form that suits the number of labels. Labels at one point share one vote."""
    distinct, of_label, copies = points.unique(return_inverse=True, return_counts=True)
    weights = 1 / copies[of_label].to(graph.affinity.dtype)
    if len(points) > _MAX_EXACT_LABELS or len(distinct) * len(graph) > _MAX_EXACT_WORK:
        return remove_in_batches(graph, points, given, weights, trusted, alpha, budget, threshold)
    propagation = submatrix(graph, distinct, alpha)[of_label][:, of_label] * weights
    return remove_one_by_one(propagation, given, trusted, budget, threshold)
