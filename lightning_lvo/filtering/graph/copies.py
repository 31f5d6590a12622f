"""Finds near copies, which are points that lie far closer to each other than to anything else."""

import math

import torch
from torch import Tensor

from lightning_lvo.filtering.runtime.blocks import maxima_by, sums_by

# A point's copies are at most this share as far from it as the next point.
_CLOSE = 0.6
# Among scattered points, a gap that wide comes with a probability of exp(-this).
_SURPRISE = 12.0
# Points that the local dimension, and the distance from a large group to the rest, are measured on.
_SAMPLE = 4096
# Each round doubles how far a point sees along the graph.
_ROUNDS = 6


def linked(count: int, first: Tensor, second: Tensor) -> Tensor:
    """Return the connected components of ``count`` points, as the lowest point in each point's component.

    The edges join ``first[i]`` and ``second[i]``.
    """
    roots = torch.arange(count, device=first.device)
    while (roots[first] != roots[second]).any():
        lower = roots[first].minimum(roots[second])
        roots = roots.scatter_reduce(0, roots[torch.cat([first, second])], lower.repeat(2), "amin")
        while (roots[roots] != roots).any():
            roots = roots[roots]
    return roots


def _before_a_gap(lengths: Tensor) -> Tensor:
    """Return whether each neighbor comes before a jump in the distances that chance does not explain, as (m, k - 1)."""
    gaps = lengths.float().clamp(min=1e-30).log().diff()
    # Where points are scattered in D dimensions, the j-th gap times j D is exponential, with the median log 2.
    scaled = gaps * torch.arange(1, lengths.shape[1], device=lengths.device)
    usual = scaled[:_SAMPLE].median() / math.log(2)
    is_jump = (gaps > -math.log(_CLOSE)) & (scaled > _SURPRISE * usual)
    return is_jump.flip(1).cumsum(1).flip(1) > 0


def _closed_sets(neighbors: Tensor) -> Tensor:
    """Find the sets of points whose neighbors all lie inside. Return the lowest point of each one's set, or -1."""
    lowest = torch.arange(len(neighbors), dtype=neighbors.dtype, device=neighbors.device)
    for _ in range(_ROUNDS):
        theirs = lowest.index_select(0, neighbors.flatten()).view_as(neighbors)
        lowest = lowest.minimum(theirs.amin(1))
        lowest = lowest.index_select(0, lowest)
    inside = torch.arange(len(neighbors), device=neighbors.device)
    while len(inside):
        near = neighbors[inside]
        theirs = lowest.index_select(0, near.flatten()).view_as(near)
        stays = (theirs.amin(1) == lowest[inside]) & (theirs.amax(1) == lowest[inside])
        if stays.all():
            break
        lowest[inside[~stays]] = -1
        inside = inside[stays]
    return lowest.long()


def _large_groups(points: Tensor, neighbors: Tensor, lengths: Tensor, has_gap: Tensor) -> tuple[Tensor, Tensor]:
    """Find the groups that have more copies than a point has neighbors, and so show no jump in the distances.

    Return their members, and the lowest point of each member's group.
    """
    sets = _closed_sets(neighbors)
    members = (sets >= 0).nonzero()[:, 0]
    roots, of_member, sizes = sets[members].unique(return_inverse=True, return_counts=True)
    if not len(roots):
        return members, members
    spacing = sums_by(of_member, lengths[members].mean(1)) / sizes
    with_gap = sums_by(of_member, has_gap[members].float())  # Two small groups side by side are closed too.
    outside = torch.cat(
        [
            torch.cdist(points[part], points[:_SAMPLE]).masked_fill_(part[:, None] == sets[:_SAMPLE], torch.inf).amin(1)
            for part in roots.split(1024)
        ]
    )
    is_group = (spacing < _CLOSE * outside) & (2 * with_gap < sizes) & (2 * sizes < len(points))
    # A lone point beside a group has all its neighbors there too.
    is_member = is_group[of_member] & (_CLOSE * lengths[members, -1] < spacing[of_member])
    return members[is_member], roots[of_member[is_member]]


def find_copies(points: Tensor, neighbors: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lowest point among each point's near copies and itself, as two arrays of shape (m,).

    The first counts only copies that come before a jump in the distances. The second adds the large groups, which may
    also be tight classes. ``neighbors`` and their ``lengths`` have the shape (m, k).
    """
    if neighbors.shape[1] < 3:
        alone = torch.arange(len(points), device=points.device)
        return alone, alone
    first, column = _before_a_gap(lengths).nonzero().T
    second = neighbors[first, column].long()
    # A lone point beside a group sees a gap behind it too, but lies outside what the group's own points span.
    spans = maxima_by(first, lengths[first, column], len(points))
    is_within = _CLOSE * lengths[first, column] <= spans[second]
    members, roots = _large_groups(points, neighbors, lengths, spans > 0)
    first = first[is_within]
    second = second[is_within]
    with_large = linked(len(points), torch.cat([first, members]), torch.cat([second, roots]))
    return linked(len(points), first, second), with_large
