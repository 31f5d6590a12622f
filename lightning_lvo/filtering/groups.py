"""Keeps the rows of one source from vouching for each other.

Near copies that share a label become one point, which the leave-one-out vote then leaves out whole. The user's
``groups`` may hold any rows, so they are dealt into folds, and no label hears another of its own fold.
"""

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.inputs import first_of_each
from lightning_lvo.filtering.search.copies import find_copies, linked
from lightning_lvo.filtering.search.points import Points

# A cluster with more than this share of its label's rows is that class itself, not one of its sources.
_MOST_OF_A_CLASS = 0.2
# Near copies that disagree more than this were labeled one by one, and are evidence for each other.
_LEAST_AGREEMENT = 0.85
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


def _sources_among(copies: Tensor, points: Points, codes: Tensor, groups: Tensor | None) -> tuple[Tensor, Tensor]:
    alone = torch.arange(len(copies), device=copies.device)
    if groups is not None:
        _, parts = (copies * len(groups) + groups[points.first_row]).unique(return_inverse=True)
        copies = torch.zeros_like(copies).scatter_reduce_(0, parts, alone, "amin", include_self=False)[parts]
    rows = (points.of_row >= 0).nonzero()[:, 0]
    rows = rows[torch.bincount(copies)[copies[points.of_row[rows]]] > 1]
    if not len(rows):
        return alone, alone

    clusters = copies[points.of_row[rows]]
    classes = codes[rows] + 1  # The unlabeled rows count as a class.
    n_classes = int(codes.max()) + 2
    pairs, of_row, counts = (clusters * n_classes + classes).unique(return_inverse=True, return_counts=True)
    too_large = counts > _MOST_OF_A_CLASS * torch.bincount(codes + 1)[pairs % n_classes]
    is_source = torch.bincount(pairs[too_large] // n_classes, minlength=len(copies)) == 0
    labeled = torch.bincount(clusters[classes > 0], minlength=len(copies))
    dissents = (classes > 0) & (counts[of_row] < _LEAST_AGREEMENT * labeled[clusters])
    stays = torch.bincount(points.of_row[rows[dissents]], minlength=len(copies)) > 0

    sources = torch.where(is_source[copies], copies, alone)
    first_to_merge = alone.scatter_reduce(0, sources[~stays], alone[~stays], "amin", include_self=False)
    return sources, torch.where(stays, alone, first_to_merge[sources])


def _with_tight_groups(copies: Tensor, groups: Tensor, neighbors: Tensor) -> Tensor:
    """``copies``, and each of the (m,) ``groups`` whole if its points are mostly each other's neighbors."""
    sizes = torch.bincount(groups)
    room = (sizes[groups] - 1).clamp(1, neighbors.shape[1])
    filled = torch.bincount(groups, (groups[neighbors] == groups[:, None]).sum(1) / room)
    is_tight = (filled > _TIGHT * sizes)[groups] & (sizes[groups] <= _GROWTH * neighbors.shape[1])
    points = torch.arange(len(copies), device=copies.device)
    first_points = torch.zeros_like(sizes).scatter_reduce_(0, groups, points, "amin", include_self=False)[groups]
    return linked(len(copies), torch.cat([points, points[is_tight]]), torch.cat([copies, first_points[is_tight]]))


def _is_made_of_copies(sources: Tensor, agrees: Tensor) -> bool:
    """Whether copies are everywhere, so that many will be too loose to show a gap. ``agrees`` is (m, k)."""
    share = float((torch.bincount(sources)[sources] > 1).float().mean())
    nearest, farthest = (float((~agrees[:, column]).float().mean()) for column in (0, -1))
    return share > _MANY_COPIES or (share > _SOME_COPIES and nearest < _VOUCHING * farthest)


def _with_loose_copies(sources: Tensor, neighbors: Tensor, lengths: Tensor, agrees: Tensor) -> Tensor:
    """``sources``, joined by mutual neighbors that share a label and lie about as close as the known copies do."""
    usual = lengths[sources[neighbors] == sources[:, None]][:_SAMPLE].quantile(_USUAL_SPAN)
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


def find_sources(
    points: Points, neighbors: Tensor, lengths: Tensor, codes: Tensor, groups: Tensor | None
) -> tuple[Tensor, Tensor]:
    """(m,) twice: the lowest point of each point's source, and the point that it merges into."""
    copies = find_copies(points.search, neighbors, lengths)
    if groups is not None:
        copies = _with_tight_groups(copies, groups[points.first_row], neighbors)
    sources, targets = _sources_among(copies, points, codes, groups)
    class_at = codes[points.first_row]
    agrees = (class_at[neighbors] == class_at[:, None]) & (class_at[:, None] >= 0)
    if not _is_made_of_copies(sources, agrees):
        return sources, targets
    if groups is not None:
        agrees &= groups[points.first_row][neighbors] == groups[points.first_row, None]
    return _sources_among(_with_loose_copies(sources, neighbors, lengths, agrees), points, codes, groups)


def group_of_rows(points: Points, sources: Tensor) -> np.ndarray:
    """(n,) the first row of each row's source. A row without a point is a group of its own."""
    of_row = points.of_row.cpu().numpy()
    return first_of_each(np.where(of_row >= 0, sources.cpu().numpy()[of_row], -1 - np.arange(len(of_row))))


def folds_of(points: Points, groups: Tensor | None) -> Tensor | None:
    """(m,) a fold for each point, the same within a group; None if no group has several points."""
    if groups is None:
        return None
    distinct, of_point = groups[points.first_row].unique(return_inverse=True)
    if len(distinct) in (1, len(of_point)):
        return None
    # Dealing in the order of the points keeps the result independent of the groups' names.
    numbers = torch.arange(len(of_point), device=groups.device)
    first_points = numbers[: len(distinct)].scatter_reduce(0, of_point, numbers, "amin", include_self=False)
    return first_points.argsort().argsort()[of_point] % _FOLDS
