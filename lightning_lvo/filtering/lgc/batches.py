"""Algorithm 1 without the submatrix of P: solve, remove a batch of the least supported labels, and repeat."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_lvo.filtering.graph.affinity import Graph
from lightning_lvo.filtering.lgc.leave_one_out import LOOScores, normalized
from lightning_lvo.filtering.lgc.propagation import ROUNDING, column_blocks, diagonal_at, spread
from lightning_lvo.filtering.runtime.blocks import COLUMNS
from lightning_lvo.filtering.runtime.progress import progress

# Points x columns spent on P's diagonal, and the least number of columns. Its error is about 1 / columns.
_DIAGONAL_WORK, _MIN_DIAGONAL_GROUPS = 16_000_000, 128
# Among few labels the votes are small beside a label's own, and need the finer tolerance and float64.
_FINE_TOLERANCE, _ROUGH_TOLERANCE = 1e-5, 1e-3
# This share of the labels may always go between two solves: few enough that they rarely affect each other.
_BATCH_SHARE = 0.01
# Among many labels, so may this share of those that are still to go: the worst are far from the cut.
_ROUGH_SHARE = 0.3
# There, a label waits only for a worse neighbor with at least this entry of S: a weaker one barely sways it.
_SWAYING_AFFINITY = 0.2
# A far outlier's row of S is scaled up to this, which float32 can hold. Its votes are normalized, and so the same.
_FAINTEST = 1e-10


class _Solver:
    """Scores the l labels at ``points``. ``diagonal`` holds the diagonal of P - I at those points."""

    def __init__(self, graph: Graph, points: Tensor, alpha: float) -> None:
        self.graph = graph
        self.points = points
        self.alpha = alpha
        self.is_rough = graph.affinity.dtype == torch.float32
        self.tolerance = _ROUGH_TOLERANCE if self.is_rough else _FINE_TOLERANCE
        groups = max(_MIN_DIAGONAL_GROUPS, _DIAGONAL_WORK // len(graph))
        self.diagonal = diagonal_at(graph, points, alpha, self.tolerance, groups)

    def loo_scores(self, given: Tensor, weights: Tensor) -> LOOScores:
        """Return the scores of the ``given`` labels from F = P Y - diag(P) Y, solved for a few classes at a time."""
        own, total, rival_votes = (torch.zeros_like(weights) for _ in range(3))
        rival = (given == 0).long()
        own_vote = self.diagonal * weights
        for start, seeds in column_blocks(self.graph, self.points, given, weights, int(given.max()) + 1):
            inside = ((given >= start) & (given < start + seeds.shape[1])).nonzero()[:, 0]
            at = (inside, given[inside] - start)
            votes = spread(self.graph, seeds, self.alpha, self.tolerance).index_select(0, self.points)
            twins = seeds.index_select(0, self.points)  # The other labels at the same point.
            twins[at] -= weights[inside]
            votes[at] -= own_vote[inside]
            votes = (votes + twins).clamp(min=0)
            total += votes.sum(1)
            own[inside] = votes[at]
            votes[at] = 0
            strongest, column = votes.max(1)
            rival = torch.where(strongest > rival_votes, column + start, rival)
            rival_votes = rival_votes.maximum(strongest)
        return normalized(own, torch.where(total > ROUNDING * own_vote, total, 0), rival, rival_votes)

    def independent(self, batch: Tensor, given: Tensor) -> Tensor:
        """Return the labels of ``batch``, which is sorted worst first, that have no worse neighbor of another class in
        it.

        Removing such a neighbor raises a label's support, so the label waits for the next solve.
        """
        graph = self.graph
        points = self.points[batch]
        ranks = torch.arange(len(batch), device=batch.device)
        rank_at = ranks.new_full((len(graph),), len(batch)).scatter_reduce_(0, points, ranks, "amin")
        neighbors = graph.neighbors[points].long()
        if self.is_rough:
            edges = graph.ends[points, None] + torch.arange(neighbors.shape[1], device=batch.device)
            neighbors = torch.where(graph.affinity[edges] >= _SWAYING_AFFINITY, neighbors, points[:, None])
        worse = rank_at[torch.cat([points[:, None], neighbors], 1)].minimum(ranks[:, None])
        return batch[(given[batch][worse] == given[batch, None]).all(1)]


def in_float32(graph: Graph) -> Graph:
    """Return ``graph`` in float32, which makes the solves fast and rough."""
    sizes = graph.ends.diff()
    strongest = torch.segment_reduce(graph.affinity, "max", lengths=sizes)
    boost = (_FAINTEST / strongest).clamp(min=1).repeat_interleave(sizes)
    return replace(graph, affinity=(graph.affinity * boost).float())


def _shared_columns(given: Tensor, turn: int) -> Tensor:
    """Give each label one of a few columns, by its class. Classes that share a column change with every ``turn``."""
    order = torch.randperm(int(given.max()) + 1, generator=torch.Generator().manual_seed(turn), device="cpu")
    return order.to(given.device)[given] % COLUMNS


def remove_in_batches(
    graph: Graph,
    points: Tensor,
    given: Tensor,
    weights: Tensor,
    trusted: Tensor,
    alpha: float,
    budget: int,
    threshold: float,
) -> tuple[Tensor, LOOScores]:
    """Run Algorithm 1 in batches. Return the removed labels in order, and the scores of all labels.

    Args:
        graph: The graph. One in float32 asks for rough solves and large batches.
        points: (l,) each label's point.
        given: (l,) its class.
        weights: (l,) the weight of its vote.
        trusted: (l,) whether it must stay.
        alpha: How far labels propagate.
        budget: The most labels to remove.
        threshold: The lowest score at which a label is removed.
    """
    solver = _Solver(graph, points, alpha)
    labeled = torch.ones_like(trusted)
    removed = given.new_zeros(0)
    # The order needs only each label's own support, which classes that share a column barely raise.
    shares_columns = solver.is_rough and int(given.max()) >= COLUMNS

    def solve(earlier: LOOScores | None) -> LOOScores:
        columns = _shared_columns(given, len(removed)) if shares_columns else given
        loo_scores = solver.loo_scores(columns, weights * labeled)
        return loo_scores if earlier is None else loo_scores.keeping(removed, earlier)

    loo_scores = solve(None)
    with progress("removing labels", min(budget, int((loo_scores.scores >= threshold).sum()))) as advance:
        while len(removed) < budget:
            scores = torch.where(labeled & ~trusted, loo_scores.scores, 0)
            waiting = min(budget - len(removed), int(((scores > 0) & (scores >= threshold)).sum()))
            if not waiting:
                break
            size = max(1, int(_BATCH_SHARE * len(given)), int(_ROUGH_SHARE * waiting * solver.is_rough))
            batch = solver.independent(scores.argsort(descending=True, stable=True)[: min(size, waiting)], given)
            labeled[batch] = False
            removed = torch.cat([removed, batch])
            advance(len(batch))
            loo_scores = solve(loo_scores)
    if shares_columns:
        named = solver.loo_scores(given, weights * labeled)
        loo_scores = replace(named, scores=loo_scores.scores)
    return removed, loo_scores
