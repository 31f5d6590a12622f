"""Finds errors of a whole batch of data. Such labels agree with their neighbors, so no single one looks wrong."""

import torch
from torch import Tensor

from lightning_lvo.filtering.graph.points import Points
from lightning_lvo.filtering.result import Pattern
from lightning_lvo.filtering.runtime.blocks import blocks

# Fewer rows than this show no pattern.
_MIN_ROWS = 15
# A cluster is on its own if this share of its rows' neighbors is inside it.
_CLOSED = 0.8
# With more classes, one mean for each is too costly, and too rough.
_MAX_CLASSES = 100
# The rows of another split are compared with this many training rows, by the vote of this many.
_MAX_COMPARED, _VOTERS = 10_000, 5


def _nearest_mean(coordinates: Tensor, codes: Tensor, n_classes: int) -> Tensor:
    sums = coordinates.new_zeros(n_classes + 1, coordinates.shape[1]).index_add_(0, codes + 1, coordinates)[1:]
    sizes = torch.bincount(codes + 1, minlength=n_classes + 1)[1:]
    means = sums / sizes.clamp(min=1)[:, None]
    offsets = torch.where(sizes > 0, means.square().sum(1) / 2, torch.inf)
    parts = blocks(len(codes), coordinates.shape[1], coordinates.device)
    return torch.cat([(coordinates[rows] @ means.T - offsets).argmax(1) for rows in parts])


def _swapped_clusters(coordinates: Tensor, neighbors: Tensor, codes: Tensor, n_classes: int) -> list[Pattern]:
    """Find the pairs and longer cycles of classes in which each has a closed cluster that lies nearer to the next's
    mean.

    One such cluster alone is common in clean data, where it is merely an unusual part of its class.
    """
    nearest = _nearest_mean(coordinates, codes, n_classes)
    is_astray = (codes >= 0) & (nearest != codes)
    if 4 * is_astray.sum() > (codes >= 0).sum():  # The means do not describe these classes.
        return []
    pairs = torch.where(is_astray, codes * n_classes + nearest, -1)
    astray = is_astray.nonzero()[:, 0]
    is_enclosed = (pairs[neighbors[astray]] == pairs[astray, None]).float().mean(1) >= _CLOSED
    enclosed = torch.bincount(pairs[astray[is_enclosed]], minlength=n_classes**2)
    is_cluster = (enclosed >= _MIN_ROWS) & (2 * enclosed > torch.bincount(pairs[astray], minlength=n_classes**2))
    looks_like = is_cluster.view(n_classes, n_classes).cpu()
    is_swap = looks_like & looks_like.T
    patterns = [Pattern("swapped cluster", *pair) for pair in is_swap.triu().nonzero().tolist()]

    leads_to = looks_like & ~is_swap
    for _ in range(n_classes.bit_length()):
        leads_to = leads_to | (leads_to.float() @ leads_to.float() > 0)
    in_one_cycle = leads_to & leads_to.T
    for first, second in (looks_like & ~is_swap & in_one_cycle).nonzero().tolist():
        if not in_one_cycle[first, :first].any():  # Each cycle is named once, by its lowest class.
            patterns.append(Pattern("rotated clusters", first, second))
    return patterns


def _mostly_mislabeled(neighbors: Tensor, codes: Tensor, trusted: Tensor, n_classes: int) -> list[Pattern]:
    """Find the classes whose trusted rows lie among each other, and among untrusted rows of one other label."""
    rows = (trusted & (codes >= 0)).nonzero()[:, 0]
    near = neighbors[rows].long()
    pairs = codes[rows, None] * n_classes + codes[near]

    def counts(among: Tensor) -> Tensor:
        return torch.bincount(pairs[among & (codes[near] >= 0)], minlength=n_classes**2).view(n_classes, n_classes)

    checked, unchecked = counts(trusted[near]), counts(~trusted[near])
    most, other = unchecked.max(1)
    is_pure = (checked.diagonal() >= _MIN_ROWS) & (checked.diagonal() >= _CLOSED * checked.sum(1))
    is_outvoted = is_pure & (most > unchecked.diagonal())
    return [Pattern("mostly mislabeled", code, int(other[code])) for code in is_outvoted.nonzero()[:, 0].tolist()]


def find_patterns(points: Points, neighbors: Tensor, codes: Tensor, trusted: Tensor, n_classes: int) -> list[Pattern]:
    """Return the errors of whole batches, given the points' (m, k) ``neighbors`` and the rows' labels and trust."""
    if n_classes > _MAX_CLASSES:
        return []
    codes, trusted = codes[points.first_row], trusted[points.first_row]
    swapped = _swapped_clusters(points.search, neighbors, codes, n_classes)
    return swapped + _mostly_mislabeled(neighbors, codes, trusted, n_classes)


def renumbered_classes(vectors: Tensor, codes: Tensor, known_vectors: Tensor, known_codes: Tensor) -> dict[int, int]:
    """Return a map from each class of a split to the class of the ``known`` rows that it seems to be, where they
    differ.

    A pair counts if most rows of the one are predicted as the other, and make up most of those predictions.
    """
    generator = torch.Generator().manual_seed(0)

    def sample(table: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        rows = (labels >= 0).nonzero()[:, 0]
        rows = rows[torch.randperm(len(rows), generator=generator)[:_MAX_COMPARED]]
        return torch.nn.functional.normalize(table[rows].float() - known_vectors.mean(0)), labels[rows]

    (queries, given), (base, voters) = sample(vectors, codes), sample(known_vectors, known_codes)
    votes = [voters[(part @ base.T).topk(min(_VOTERS, len(base))).indices] for part in queries.split(1024)]
    predicted = torch.cat(votes).mode(1).values
    pairs, counts = torch.stack([given, predicted], 1).unique(dim=0, return_counts=True)
    sizes = torch.maximum(torch.bincount(given)[pairs[:, 0]], torch.bincount(predicted)[pairs[:, 1]])
    is_clear = (pairs[:, 0] != pairs[:, 1]) & (counts - counts.sqrt() > sizes / 2)
    return dict(pairs[is_clear].tolist())
