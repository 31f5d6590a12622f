"""Leave-one-out label propagation for the noise model: what all the other labels say at each label."""

import torch
from torch import Tensor

from lightning_lvo.filtering.graph.affinity import Graph, is_sparse
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels
from lightning_lvo.filtering.lgc.propagation import ROUNDING, diagonal_at, seed_matrix, spread, strongest_classes
from lightning_lvo.filtering.runtime.blocks import COLUMNS, N_CANDIDATES, blocks

# Among many labels the votes are large and a rough solve serves; among few they are small beside a label's own.
_DENSE_TOLERANCE, _SPARSE_TOLERANCE = 2e-2, 1e-5
_DIAGONAL_GROUPS = 128


def _classes_nearby(graph: Graph, labels: UniqueLabels) -> Tensor:
    """Return the most frequent classes among each label's neighbors as (l, N_CANDIDATES), padded with -1."""
    class_at = labels.class_at(len(graph))
    k = graph.neighbors.shape[1]
    earlier = torch.ones(k, k, dtype=torch.bool, device=class_at.device).tril(-1)
    parts = []
    for rows in blocks(len(labels), k * k, class_at.device):
        near = class_at[graph.neighbors[labels.points[rows]]]
        same = near[:, :, None] == near[:, None, :]
        counts = same.sum(2) * (~(same & earlier).any(2) & (near >= 0))
        counts, order = counts.sort(descending=True, stable=True)
        parts.append(torch.where(counts > 0, near.gather(1, order), -1)[:, :N_CANDIDATES])
    return torch.cat(parts)


class Votes:
    """The operator Y -> (P - diag P) Y, read at each label's candidate classes.

    Attributes:
        candidates: (l, K) classes: all of them if there are few; else the given one, those nearby, and last an
            arbitrary one that stands for all the rest.
        valid: (l, K) False for that last one, and where a row has fewer candidates.
        offsets: (l, K) the log of the number of classes that each candidate stands for.
        own: (l, 1) the column of the given class.
    """

    def __init__(self, graph: Graph, labels: UniqueLabels, alpha: float) -> None:
        self.graph = graph
        self.labels = labels
        self.alpha = alpha
        sparse = is_sparse(len(labels), len(graph))
        given = labels.given[:, None]
        self.tolerance = _SPARSE_TOLERANCE if sparse else _DENSE_TOLERANCE
        self.diagonal = diagonal_at(graph, labels.points, alpha, self.tolerance, _DIAGONAL_GROUPS)
        self.all_classes = labels.n_classes <= COLUMNS
        if self.all_classes:
            self.candidates = torch.arange(labels.n_classes, device=given.device).expand(len(labels), -1)
            self.valid = self.candidates >= 0
            self.own = given
            self.offsets = torch.zeros_like(self.candidates).float()
            return
        if sparse:
            near = strongest_classes(graph, labels.points, labels.given, labels.is_majority, alpha, N_CANDIDATES)
            near = near[labels.points]
        else:
            near = _classes_nearby(graph, labels)
        candidates = torch.cat([given, torch.where(near == given, -1, near), torch.full_like(given, -1)], 1)
        self.candidates = candidates.clamp(min=0)
        self.valid = candidates >= 0
        self.own = torch.zeros_like(given)
        turns = torch.arange(len(labels), device=given.device) % (labels.n_classes - 1)
        self.candidates[:, -1] = (labels.given + 1 + turns) % labels.n_classes
        self.offsets = self.valid.float().log()
        self.offsets[:, -1] = (labels.n_classes - self.valid.sum(1)).log()

    def _propagate(self, columns: Tensor, width: int, weights: Tensor) -> Tensor:
        """Return the (l, width) shares of the leave-one-out votes when each label votes in its one of ``columns``."""
        seeds = seed_matrix(self.graph, self.labels.points, columns, weights, width)
        votes = spread(self.graph, seeds, self.alpha, self.tolerance).index_select(0, self.labels.points)
        own_vote = (self.diagonal * weights)[:, None]
        votes.scatter_add_(1, columns[:, None], -own_vote)
        votes.clamp_(min=0)
        total = votes.sum(1, keepdim=True)
        votes /= torch.where(total > ROUNDING * own_vote, total, torch.inf)
        return votes.float()

    def of_neighbors(self, weights: Tensor) -> Tensor:
        """Return each class's share of the votes of each label's direct neighbors, shape (l, c).

        It needs ``all_classes``. A row is all zeros where no neighbor has a label.
        """
        labels = self.labels
        seeds = seed_matrix(self.graph, labels.points, labels.given, weights, labels.n_classes)
        votes = self.graph.multiply(seeds).index_select(0, labels.points)
        return (votes / votes.sum(1, keepdim=True)).nan_to_num_().float()

    def __call__(self, weights: Tensor) -> Tensor:
        """Return each candidate's share of the votes, shape (l, K), when the labels vote with the (l,) ``weights``.

        A row is all zeros where no other label arrives.
        """
        if self.all_classes:
            return self._propagate(self.labels.given, self.labels.n_classes, weights)
        # A count-min sketch: classes share columns, in two different ways, and the smaller share is the closer one.
        width = COLUMNS // 2
        classes = torch.arange(self.labels.n_classes, device=weights.device)
        readings, backgrounds = [], []
        for column in (classes % width, (classes + classes // width) % width):
            shares = self._propagate(column[self.labels.given], width, weights)
            readings.append(shares.gather(1, column[self.candidates]) * self.valid)
            backgrounds.append((shares.sum(1, keepdim=True) - shares.amax(1, keepdim=True)) / (width - 1))
        # A share below that of an average column is the other classes', and must not set a candidate above the rest.
        return torch.minimum(*readings).maximum(torch.maximum(*backgrounds))
