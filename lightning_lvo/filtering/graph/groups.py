"""Keeps the rows of one source, such as the frames of one video, from voting for each other's labels.

Near copies that share a label become one point, which the leave-one-out vote then leaves out whole. The user's
``groups`` may hold any rows, so they are dealt into folds, and no label gets a vote from its own fold.

A clustering of the m points is an array of shape (m,) that holds the lowest point of each point's cluster.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.graph.copies import find_copies, linked
from lightning_lvo.filtering.graph.points import Points
from lightning_lvo.filtering.inputs import first_of_each
from lightning_lvo.filtering.runtime.blocks import sums_by

# A cluster with more than this share of its label's rows is that class itself, not one of its sources.
_MAX_OF_A_CLASS = 0.2
# Near copies that disagree more than this were labeled one by one, and are evidence for each other.
_MIN_AGREEMENT = 0.85
# So were those of which less than this share has a label: a source's label would have reached them all.
_MIN_LABELED = 0.25
# Data is made of copies if this share of the points has some. A smaller share will do if the nearest neighbor
# disagrees with a label this much less often than the farthest, which wrong labels drawn one by one never do.
_MANY_COPIES, _SOME_COPIES, _VOUCHING = 0.25, 0.02, 0.35
# Loose copies are joined at these multiples of what most known copies span, as long as the source stays within a
# multiple of the largest known one. Beyond that size it has run into its class.
_REACHES, _USUAL_SPAN, _GROWTH = (0.4, 0.55, 0.75, 1.0, 1.4), 0.9, 2
_SAMPLE = 100_000
# A small group of the user's is one of copies if its own points fill this share of the neighbors that they could.
_TIGHT = 0.3
# Each label is judged without the other labels of its fold. More folds keep more labels and take more time.
_FOLDS = 8


@dataclass(frozen=True)
class Sources:
    """The sources of m points.

    Attributes:
        of_point: (m,) the lowest point of each point's source.
        targets: (m,) the point that each merges into. It is the point itself unless it shares its source's label.
        are_common: Whether the data is made of copies that share their labels.
    """

    of_point: Tensor
    targets: Tensor
    are_common: bool


def _census(clusters: Tensor, points: Points, codes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows in clusters of several points, and how many rows of its cluster have each one's label."""
    rows = (points.of_row >= 0).nonzero()[:, 0]
    rows = rows[torch.bincount(clusters)[clusters[points.of_row[rows]]] > 1]
    pairs = clusters[points.of_row[rows]] * (int(codes.max()) + 2) + codes[rows] + 1
    _, of_row, counts = pairs.unique(return_inverse=True, return_counts=True)
    return rows, counts[of_row]


def _unless_a_class(clusters: Tensor, otherwise: Tensor, points: Points, codes: Tensor) -> Tensor:
    """Return ``clusters``, but take ``otherwise`` within each cluster that is too large a part of its class to be a
    source.
    """
    rows, alike = _census(clusters, points, codes)
    classes = codes[rows] + 1
    too_large = rows[alike / torch.bincount(codes + 1)[classes] > _MAX_OF_A_CLASS]
    is_class = torch.bincount(clusters[points.of_row[too_large]], minlength=len(clusters)) > 0
    return torch.where(is_class[clusters], otherwise, clusters)


def _first_with(ids: Tensor, eligible: Tensor) -> Tensor:
    """Cluster the ``eligible`` points by their ``ids``, and leave every other point on its own."""
    alone = torch.arange(len(ids), device=ids.device)
    _, of_point = ids.unique(return_inverse=True)
    firsts = alone.scatter_reduce(0, of_point[eligible], alone[eligible], "amin", include_self=False)
    return torch.where(eligible, firsts[of_point], alone)


def _merge_targets(sources: Tensor, points: Points, codes: Tensor) -> Tensor:
    """Return the point that each point merges into. One whose label its source does not share stays on its own."""
    rows, alike = _census(sources, points, codes)
    is_labeled = codes[rows] >= 0
    of_rows = sources[points.of_row[rows]]
    labeled = torch.bincount(of_rows[is_labeled], minlength=len(sources))
    dissenters = rows[is_labeled & (alike < _MIN_AGREEMENT * labeled[of_rows])]
    is_sparse = (labeled > 1) & (labeled < _MIN_LABELED * torch.bincount(of_rows, minlength=len(sources)))
    is_shared = torch.bincount(points.of_row[dissenters], minlength=len(sources)) == 0
    return _first_with(sources, is_shared & ~is_sparse[sources])


def _with_tight_groups(copies: Tensor, groups: Tensor, neighbors: Tensor) -> Tensor:
    """Split the clusters of ``copies`` by ``groups``, and join each group whose points are mostly each other's
    neighbors.
    """
    sizes = torch.bincount(groups)
    room = (sizes[groups] - 1).clamp(1, neighbors.shape[1])
    filled = sums_by(groups, (groups[neighbors] == groups[:, None]).sum(1) / room)
    is_tight = (filled > _TIGHT * sizes)[groups] & (sizes[groups] <= _GROWTH * neighbors.shape[1])
    points = torch.arange(len(copies), device=copies.device)
    joined = linked(len(copies), points.repeat(2), torch.cat([copies, _first_with(groups, is_tight)]))
    return _first_with(joined * len(sizes) + groups, torch.ones_like(is_tight))


def _are_labeled_one_by_one(sources: Tensor, neighbors: Tensor, class_at: Tensor) -> bool:
    """Return whether near copies disagree nearly as often as other neighbors do, so that none took another's label."""
    ends = class_at[neighbors[:, [0, -1]]]
    has_copy = (sources[neighbors[:, 0]] == sources) & (class_at >= 0) & (ends >= 0).all(1)
    nearest, farthest = (ends != class_at[:, None])[has_copy].sum(0)
    return bool(nearest > _VOUCHING * farthest)


def _are_common(sources: Tensor, agrees: Tensor) -> bool:
    """Return whether copies are so common that many will be too loose to show a jump in the distances.

    ``agrees`` has the shape (m, k), and says whether each neighbor has the point's label.
    """
    share = float((torch.bincount(sources)[sources] > 1).float().mean())
    nearest, farthest = (float((~agrees[:, column]).float().mean()) for column in (0, -1))
    return share > _MANY_COPIES or (share > _SOME_COPIES and nearest < _VOUCHING * farthest)


def _with_loose_copies(sources: Tensor, neighbors: Tensor, lengths: Tensor, agrees: Tensor) -> Tensor:
    """Grow ``sources`` by the mutual neighbors that share a label and lie about as close as the known copies do."""
    spans = lengths[sources[neighbors] == sources[:, None]][:_SAMPLE]
    if not len(spans):
        return sources
    usual = spans.quantile(_USUAL_SPAN)
    first, column = agrees.nonzero().T
    second = neighbors[first, column].long()
    is_mutual = (neighbors[second] == first[:, None]).any(1)
    most = _GROWTH * max(int(torch.bincount(sources).max()), neighbors.shape[1] // 3)
    points = torch.arange(len(sources), device=sources.device)
    for reach in _REACHES:
        is_link = is_mutual & (lengths[first, column] <= reach * usual)
        joined = linked(len(sources), torch.cat([points, first[is_link]]), torch.cat([sources, second[is_link]]))
        sources = torch.where(torch.bincount(joined)[joined] <= most, joined, sources)
    return sources


def find_sources(points: Points, neighbors: Tensor, lengths: Tensor, codes: Tensor, groups: Tensor | None) -> Sources:
    """Return the sources of the points, as their distances and the user's groups show them.

    Args:
        points: The distinct rows.
        neighbors: (m, k) their nearest neighbors.
        lengths: (m, k) the distances to those.
        codes: (n,) each row's class, or -1.
        groups: (n,) the user's groups, if any. No source reaches across two of them.
    """
    alone = torch.arange(len(neighbors), device=neighbors.device)
    small, with_large = find_copies(points.search, neighbors, lengths)
    sources = _unless_a_class(with_large, _unless_a_class(small, alone, points, codes), points, codes)
    class_at = codes[points.first_row]
    agrees = (class_at[neighbors] == class_at[:, None]) & (class_at[:, None] >= 0)
    if groups is not None:
        group_at = groups[points.first_row]
        sources = _unless_a_class(_with_tight_groups(sources, group_at, neighbors), alone, points, codes)
    if _are_labeled_one_by_one(sources, neighbors, class_at):
        return Sources(sources, alone, are_common=False)
    if are_common := _are_common(sources, agrees):
        if groups is not None:
            agrees &= group_at[neighbors] == group_at[:, None]
        sources = _unless_a_class(_with_loose_copies(sources, neighbors, lengths, agrees), sources, points, codes)
    return Sources(sources, _merge_targets(sources, points, codes), are_common)


def group_of_rows(points: Points, sources: Tensor) -> np.ndarray:
    """Return the first row of each row's source, shape (n,). A row without a point is a group of its own."""
    of_row = points.of_row.cpu().numpy()
    return first_of_each(np.where(of_row >= 0, sources.cpu().numpy()[of_row], -1 - np.arange(len(of_row))))


def folds_of(points: Points, groups: Tensor) -> Tensor | None:
    """Deal the (n,) ``groups`` into folds and return each point's fold, or None if no group has several points."""
    distinct, of_point = groups[points.first_row].unique(return_inverse=True)
    if len(distinct) in (1, len(of_point)):
        return None
    # Dealing in the order of the points keeps the result independent of the groups' names.
    numbers = torch.arange(len(of_point), device=groups.device)
    first_points = numbers[: len(distinct)].scatter_reduce(0, of_point, numbers, "amin", include_self=False)
    return first_points.argsort().argsort()[of_point] % _FOLDS
