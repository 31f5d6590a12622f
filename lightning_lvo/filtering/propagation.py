"""Label propagation (LGC): products with P = (I - alpha S)^-1, and P's diagonal."""

import math
import warnings
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from lightning_lvo.filtering.blocks import blocks
from lightning_lvo.filtering.graph import Graph

# Columns solved at once: wider blocks are no faster per column and take more memory.
COLUMNS = 64
# Change in a row, relative to its own size, at which an exact solve stops.
_EXACT_TOLERANCE = 1e-6
_MAX_STEPS = 5000
# What is left of a row after its own vote is subtracted is rounding error below this share of that vote.
ROUNDING = 1e-10
# A point whose two-step return probability is above this may sit in a clique; 0.05 is usual.
_TIGHT = 0.12


def _chebyshev(graph: Graph, seeds: Tensor, alpha: float) -> Iterator[Tensor]:
    """Ever better values of (P - I) @ seeds. S's spectrum lies in [-1, 1], which fixes the coefficients.

    Leaving out the identity spares a weakly connected point the cancellation against its own seed.
    """
    first = graph.multiply(seeds).mul_(alpha)
    previous, current, omega = torch.zeros_like(first), first.clone(), 2.0
    while True:
        yield current
        omega = 1 / (1 - alpha**2 * omega / 4)
        previous.lerp_(first, omega).add_(graph.multiply(current), alpha=omega * alpha)
        previous, current = current, previous


def _steps(alpha: float, tolerance: float) -> int:
    return math.ceil(math.log(tolerance) / math.log(alpha / (1 + math.sqrt(1 - alpha**2))))


def spread(graph: Graph, seeds: Tensor, alpha: float, tolerance: float) -> Tensor:
    """(P - I) @ seeds for (m, c) seeds, within ``tolerance`` of the largest values. Linear in the seeds."""
    return next(islice(_chebyshev(graph, seeds, alpha), _steps(alpha, tolerance), None))


def spread_exactly(graph: Graph, seeds: Tensor, alpha: float) -> Tensor:
    """(P - I) @ seeds, accurate in every row, also in those far from all seeds, whose values are tiny."""
    checks = islice(_chebyshev(graph, seeds, alpha), _steps(alpha, _EXACT_TOLERANCE), None, 5)
    last = next(checks).clone()
    for current in islice(checks, _MAX_STEPS // 5):
        if (last.sub_(current).abs_().amax(1) <= _EXACT_TOLERANCE * current.amax(1)).all():
            break
        last.copy_(current)
    else:
        warnings.warn(f"Label propagation did not converge in {_MAX_STEPS} steps. Lower `alpha`.", stacklevel=2)
        current = last
    return current.clamp_(min=0)


def seed_matrix(graph: Graph, points: Tensor, columns: Tensor, weights: Tensor | float, width: int) -> Tensor:
    """An (m, width) label matrix, Y, with ``weights`` added at (``points``, ``columns``)."""
    seeds = graph.affinity.new_zeros(len(graph) * width)
    values = torch.as_tensor(weights, dtype=seeds.dtype, device=seeds.device).expand(len(points))
    return seeds.index_add_(0, points * width + columns, values).view(-1, width)


def column_blocks(
    graph: Graph, points: Tensor, columns: Tensor, weights: Tensor, width: int
) -> Iterator[tuple[int, Tensor]]:
    """The label matrix a few columns at a time, each block with its first column's number."""
    for start in range(0, width, COLUMNS):
        inside = (columns >= start) & (columns < start + COLUMNS)
        size = min(COLUMNS, width - start)
        yield start, seed_matrix(graph, points[inside], columns[inside] - start, weights[inside], size)


def submatrix(graph: Graph, points: Tensor, alpha: float) -> Tensor:
    """The (l, l) rows and columns of P at ``points``."""
    columns = torch.arange(len(points), device=points.device)
    parts = column_blocks(graph, points, columns, torch.ones_like(columns), len(points))
    return torch.cat([(spread_exactly(graph, seeds, alpha) + seeds)[points] for _, seeds in parts], 1)


def strongest_classes(graph: Graph, points: Tensor, given: Tensor, weights: Tensor, alpha: float, count: int) -> Tensor:
    """LGC's (m, count) strongest classes at each point, strongest first; -1 where none arrives."""
    votes = graph.affinity.new_zeros(len(graph), count)
    classes = given.new_full((len(graph), count), -1)
    for start, seeds in column_blocks(graph, points, given, weights, int(given.max()) + 1):
        numbers = torch.arange(start, start + seeds.shape[1], device=given.device).expand(len(graph), -1)
        votes, kept = torch.cat([votes, spread_exactly(graph, seeds, alpha).add_(seeds)], 1).topk(count)
        classes = torch.cat([classes, numbers], 1).gather(1, kept)
    return torch.where(votes > 0, classes, -1)


def probed_diagonal(graph: Graph, points: Tensor, alpha: float, tolerance: float, groups: int) -> Tensor:
    """diag(P - I) at distinct ``points``, by propagating from ``groups`` groups of them.

    Exact with a group for each point. Otherwise the rest of a point's group adds to its value, so the least of two
    random groupings is taken.
    """
    count, generator = len(points), torch.Generator().manual_seed(0)
    diagonal = graph.affinity.new_full((count,), math.inf)
    width, repeats = (count, 1) if count <= groups else (groups // 2, 2)
    for _ in range(repeats):
        group = torch.randperm(count, generator=generator, device="cpu").to(points.device) % width
        for start, seeds in column_blocks(graph, points, group, torch.ones_like(group), width):
            inside = (group >= start) & (group < start + COLUMNS)
            values = spread(graph, seeds, alpha, tolerance)[points[inside], group[inside] - start]
            diagonal[inside] = diagonal[inside].minimum(values)
    return diagonal


def estimated_diagonal(graph: Graph, alpha: float) -> Tensor:
    """diag(P - I) from the walks that return in two steps, and in cliques three; exact for an isolated clique."""
    two = torch.segment_reduce(graph.affinity.square(), "sum", lengths=graph.ends.diff())
    three = torch.zeros_like(two)
    tight, k = (two > _TIGHT).nonzero()[:, 0], graph.neighbors.shape[1]
    offsets = torch.arange(k, device=two.device)
    for part in blocks(len(tight), k**3, two.device):
        near = graph.neighbors[tight[part]]
        to_near = graph.affinity[graph.ends[tight[part], None] + offsets]
        onward = graph.affinity[graph.ends[near][..., None] + offsets]
        back = ((graph.neighbors[near][..., None] == near[:, None, None]) * to_near[:, None, None]).sum(3)
        three[tight[part]] = ((onward * back).sum(2) * to_near).sum(1)
    returning = alpha**2 * two / (1 - alpha * three / two.clamp(min=_TIGHT))
    return returning / (1 - returning)
