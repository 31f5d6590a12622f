"""Leave-one-out label propagation for the noise model: what all the other labels say at each label."""

import torch
from torch import Tensor

from lightning_lvo.filtering.blocks import blocks
from lightning_lvo.filtering.claims import Claims
from lightning_lvo.filtering.lgc.graph import Graph
from lightning_lvo.filtering.lgc.propagation import (
    COLUMNS,
    ROUNDING,
    estimated_diagonal,
    probed_diagonal,
    seed_matrix,
    spread,
    strongest_classes,
)

# With more classes than COLUMNS, each label is weighed against the strongest classes near it only.
N_CANDIDATES = 10
# Among many labels the votes are large and a rough solve serves; among few they are small beside a label's own.
_DENSE_TOLERANCE, _SPARSE_TOLERANCE = 2e-2, 1e-5
_DIAGONAL_GROUPS = 128


def is_sparse(n_claims: int, n_points: int) -> bool:
    """Whether most points have no label. The graph must then be in float64."""
    return n_claims < n_points / 2


def _classes_nearby(graph: Graph, claims: Claims) -> Tensor:
    """(l, N_CANDIDATES) the most frequent classes among each claim's neighbors; -1 where there are fewer."""
    class_at = claims.class_at(len(graph))
    k = graph.neighbors.shape[1]
    earlier = torch.ones(k, k, dtype=torch.bool, device=class_at.device).tril(-1)
    parts = []
    for rows in blocks(len(claims), k * k, class_at.device):
        near = class_at[graph.neighbors[claims.points[rows]]]
        same = near[:, :, None] == near[:, None, :]
        counts = same.sum(2) * (~(same & earlier).any(2) & (near >= 0))
        counts, order = counts.sort(descending=True, stable=True)
        parts.append(torch.where(counts > 0, near.gather(1, order), -1)[:, :N_CANDIDATES])
    return torch.cat(parts)


class Votes:
    """The operator Y -> (P - diag P) Y, read at each claim's candidate classes.

    Attributes:
        candidates: (l, K) classes: all of them if there are few; else the given one, those nearby, and last an
            arbitrary one that stands for all the rest.
        valid: (l, K) False for that last one, and where a row has fewer candidates.
        offsets: (l, K) the log of the number of classes that each candidate stands for.
        own: (l, 1) the column of the given class.
    """

    def __init__(self, graph: Graph, claims: Claims, alpha: float) -> None:
        self.graph = graph
        self.claims = claims
        self.alpha = alpha
        sparse = is_sparse(len(claims), len(graph))
        given = claims.given[:, None]
        self.tolerance = _SPARSE_TOLERANCE if sparse else _DENSE_TOLERANCE
        if sparse:
            distinct, of_claim = claims.points.unique_consecutive(return_inverse=True)
            self.diagonal = probed_diagonal(graph, distinct, alpha, self.tolerance, _DIAGONAL_GROUPS)[of_claim]
        else:
            self.diagonal = estimated_diagonal(graph, alpha)[claims.points]
        self.all_classes = claims.n_classes <= COLUMNS
        if self.all_classes:
            self.candidates = torch.arange(claims.n_classes, device=given.device).expand(len(claims), -1)
            self.valid = self.candidates >= 0
            self.own = given
            self.offsets = torch.zeros_like(self.candidates).float()
            return
        if sparse:
            near = strongest_classes(graph, claims.points, claims.given, claims.leads, alpha, N_CANDIDATES)
            near = near[claims.points]
        else:
            near = _classes_nearby(graph, claims)
        candidates = torch.cat([given, torch.where(near == given, -1, near), torch.full_like(given, -1)], 1)
        self.candidates = candidates.clamp(min=0)
        self.valid = candidates >= 0
        self.own = torch.zeros_like(given)
        turns = torch.arange(len(claims), device=given.device) % (claims.n_classes - 1)
        self.candidates[:, -1] = (claims.given + 1 + turns) % claims.n_classes
        self.offsets = self.valid.float().log()
        self.offsets[:, -1] = (claims.n_classes - self.valid.sum(1)).log()

    def _propagate(self, columns: Tensor, width: int, weights: Tensor) -> Tensor:
        """(l, width) leave-one-out votes, with each claim voting in its one of ``columns``."""
        seeds = seed_matrix(self.graph, self.claims.points, columns, weights, width)
        votes = spread(self.graph, seeds, self.alpha, self.tolerance).index_select(0, self.claims.points)
        own_vote = (self.diagonal * weights)[:, None]
        votes.scatter_add_(1, columns[:, None], -own_vote)
        votes.clamp_(min=0)
        total = votes.sum(1, keepdim=True)
        votes /= torch.where(total > ROUNDING * own_vote, total, torch.inf)
        return votes.float()

    def __call__(self, weights: Tensor) -> Tensor:
        """(l, K) each candidate's share of the votes, for (l,) label weights; zeros where no other label arrives."""
        if self.all_classes:
            return self._propagate(self.claims.given, self.claims.n_classes, weights)
        # A count-min sketch: classes share columns, in two different ways, and the smaller share is the closer one.
        width = COLUMNS // 2
        classes = torch.arange(self.claims.n_classes, device=weights.device)
        readings, backgrounds = [], []
        for column in (classes % width, (classes + classes // width) % width):
            shares = self._propagate(column[self.claims.given], width, weights)
            readings.append(shares.gather(1, column[self.candidates]) * self.valid)
            backgrounds.append((shares.sum(1, keepdim=True) - shares.amax(1, keepdim=True)) / (width - 1))
        # A share below that of an average column is the other classes', and must not set a candidate above the rest.
        return torch.minimum(*readings).maximum(torch.maximum(*backgrounds))
