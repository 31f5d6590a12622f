"""The symmetric k-nearest-neighbor graph and its normalized affinity matrix, the paper's S."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_lvo.filtering.runtime.blocks import blocks

# The paper's bandwidth is the mean distance to the 10th neighbor; its figures need a third of that.
_BANDWIDTH_NEIGHBOR, _BANDWIDTH_SHARE = 10, 1 / 3
# An edge as long as the neighborhoods are wide keeps exp(-3), or 5%, of the weight; 2 to 5 detect alike.
_LOCAL_DECAY = 3.0
# exp(-x) stays a normal number up to here, so that even an outlier keeps its edges.
_MAX_EXPONENT = {torch.float32: 40.0, torch.float64: 600.0}


@dataclass(frozen=True)
class Graph:
    """The normalized affinity matrix S = D^-1/2 W D^-1/2 of m points and e edges, stored in compressed rows.

    Attributes:
        ends: (m + 1,) where each point's edges start and end.
        targets: (e,) the point at the other end of each edge.
        affinity: (e,) the entries of S.
        degrees: (m,) the row sums of W.
        neighbors: (m, k) each point's own nearest neighbors, which are the first k of its edges.
    """

    ends: Tensor
    targets: Tensor
    affinity: Tensor
    degrees: Tensor
    neighbors: Tensor

    def __len__(self) -> int:
        return len(self.degrees)

    def returns(self) -> Tensor:
        """Return the diagonal of S @ S, shape (m,): how much of a point's vote is back at it after two steps."""
        return torch.segment_reduce(self.affinity.square(), "sum", lengths=self.ends.diff())

    def multiply(self, values: Tensor) -> Tensor:
        """Return S @ values, for ``values`` of shape (m, c)."""
        # This kernel computes the sparse product, in float32 several times faster than torch's sparse tensors do.
        return torch.nn.functional.embedding_bag(
            self.targets, values, self.ends, mode="sum", per_sample_weights=self.affinity, include_last_offset=True
        )


def edge_lengths(points: Tensor, neighbors: Tensor) -> Tensor:
    """Return the (m, k) distances from ``points`` to their ``neighbors``.

    They are computed again from differences, because those of a search lose precision between close points.
    """
    lengths = points.new_empty(neighbors.shape)
    for rows in blocks(len(points), neighbors.shape[1] * points.shape[1], points.device):
        others = points.index_select(0, neighbors[rows].flatten()).unflatten(0, neighbors[rows].shape)
        lengths[rows] = torch.linalg.vector_norm(others.sub_(points[rows, None]), dim=2)
    return lengths


def _decayed(exponent: Tensor) -> Tensor:
    return torch.exp(-exponent.clamp(max=_MAX_EXPONENT[exponent.dtype]))


def gaussian_weights(lengths: Tensor, sigma: float | None) -> Tensor:
    """Return the paper's weights, exp(-d^2 / 2 sigma^2), for the (m, k) ``lengths``, which also set a missing sigma."""
    if sigma is None:
        sigma = float(lengths[:, :_BANDWIDTH_NEIGHBOR][:, -1].mean()) * _BANDWIDTH_SHARE or 1.0
    return _decayed((lengths / sigma) ** 2 / 2)


def local_weights(lengths: Tensor, neighbors: Tensor) -> Tensor:
    """Return (m, k) weights from a kernel that is as wide as the neighborhoods at each edge's two ends.

    A label in a sparse region then gets as many votes as one in a dense region.
    """
    reach = lengths[:, :_BANDWIDTH_NEIGHBOR][:, -1].clamp(min=1e-15)
    relative_square = (lengths / reach[:, None]) * (lengths / reach[neighbors])
    return _decayed(_LOCAL_DECAY * relative_square)


def build_graph(neighbors: Tensor, weights: Tensor) -> Graph:
    """Return the graph that joins two points if either has the other among its (m, k) ``neighbors``.

    The (m, k) ``weights`` must not depend on an edge's direction.
    """
    count, k = neighbors.shape
    points = torch.arange(count, dtype=torch.int32, device=neighbors.device)
    one_way = torch.empty_like(neighbors, dtype=torch.bool)
    for rows in blocks(count, k * k, neighbors.device):
        theirs = neighbors.index_select(0, neighbors[rows].flatten()).view(-1, k, k)
        theirs -= points[rows, None, None]
        one_way[rows] = theirs.abs_().amin(2) > 0  # Faster than testing for equality.
    # Each point's own k edges come first, and then those that only the other end lists, which alone need sorting.
    back = one_way.flatten().nonzero()[:, 0]
    owners, order = neighbors.flatten().index_select(0, back).sort(stable=True)
    back = back.index_select(0, order)
    sizes = torch.bincount(owners, minlength=count) + k
    ends = torch.nn.functional.pad(sizes.cumsum(0), (1, 0))
    own_places = (ends[:-1, None] + torch.arange(k, device=ends.device)).flatten()
    back_places = torch.arange(len(back), device=ends.device) + (owners.long() + 1) * k

    def in_rows(own: Tensor, others: Tensor) -> Tensor:
        edges = own.new_empty(count * k + len(back))
        return edges.index_copy_(0, own_places, own.flatten()).index_copy_(0, back_places, others)

    targets = in_rows(neighbors, (back // k).to(neighbors.dtype))
    weights = in_rows(weights, weights.flatten().index_select(0, back))
    degrees = torch.segment_reduce(weights, "sum", lengths=sizes)
    scale = degrees.rsqrt()
    weights *= in_rows(scale[:, None].expand(-1, k), scale.index_select(0, owners))
    weights *= scale.index_select(0, targets)
    return Graph(ends.int(), targets, weights, degrees, neighbors)


def is_sparse(n_labels: int, n_points: int) -> bool:
    """Return whether most points have no label. Votes are then so small that the graph must be in float64."""
    return n_labels < n_points / 2
