"""Label propagation (LGC): products with P = (I - alpha S)^-1, and P's diagonal."""

import math
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.graph.affinity import Graph
from lightning_lvo.filtering.runtime.blocks import COLUMNS

# Change in a row, relative to its own size, at which an exact solve stops.
_EXACT_TOLERANCE = 1e-6
_MAX_STEPS = 5000
_PREDICTION_TOLERANCE = 1e-4
# What is left of a row after its own vote is subtracted is rounding error below this share of that vote.
ROUNDING = 1e-10
# The estimate of P's diagonal is within about a quarter of itself, and walks this long settle into any clique.
_PROJECTIONS, _LONGEST_WALK = 32, 12


def _chebyshev(graph: Graph, seeds: Tensor, alpha: float) -> Iterator[Tensor]:
    """Yield ever better values of (P - I) @ seeds. S's spectrum lies in [-1, 1], which fixes the coefficients.

    The identity is left out because a weakly connected point's votes would be lost when its own seed is subtracted.
    """
    first = graph.multiply(seeds).mul_(alpha)
    previous = torch.zeros_like(first)
    current = first.clone()
    omega = 2.0
    while True:
        yield current
        omega = 1 / (1 - alpha**2 * omega / 4)
        previous.lerp_(first, omega)  # In place: the solves take most of the judge's time.
        previous.add_(graph.multiply(current), alpha=omega * alpha)
        previous, current = current, previous


def _steps(alpha: float, tolerance: float) -> int:
    return math.ceil(math.log(tolerance) / math.log(alpha / (1 + math.sqrt(1 - alpha**2))))


def spread(graph: Graph, seeds: Tensor, alpha: float, tolerance: float) -> Tensor:
    """Return (P - I) @ seeds within ``tolerance`` of the largest values. It is linear in the seeds."""
    return next(islice(_chebyshev(graph, seeds, alpha), _steps(alpha, tolerance), None))


def spread_exactly(graph: Graph, seeds: Tensor, alpha: float) -> Tensor:
    """Return (P - I) @ seeds, accurate also in the rows far from all seeds, whose values are tiny."""
    checks = islice(_chebyshev(graph, seeds, alpha), _steps(alpha, _EXACT_TOLERANCE), None, 5)
    last = next(checks).clone()
    for current in islice(checks, _MAX_STEPS // 5):
        change = (last - current).abs().amax(1)
        if (change <= _EXACT_TOLERANCE * current.amax(1)).all():
            break
        last.copy_(current)
    else:
        warn(f"Label propagation did not converge in {_MAX_STEPS} steps. Lower `alpha`.")
        current = last
    return current.clamp_(min=0)


def seed_matrix(graph: Graph, points: Tensor, columns: Tensor, weights: Tensor | float, width: int) -> Tensor:
    """Return the label matrix Y, shape (m, width), with ``weights`` added at (``points``, ``columns``)."""
    seeds = graph.affinity.new_zeros(len(graph) * width)
    values = torch.as_tensor(weights, dtype=seeds.dtype, device=seeds.device).expand(len(points))
    return seeds.index_add_(0, points * width + columns, values).view(-1, width)


def column_blocks(
    graph: Graph, points: Tensor, columns: Tensor, weights: Tensor, width: int
) -> Iterator[tuple[int, Tensor]]:
    """Yield the label matrix of ``seed_matrix`` a few columns at a time, each block after its first column's number."""
    for start in range(0, width, COLUMNS):
        inside = (columns >= start) & (columns < start + COLUMNS)
        size = min(COLUMNS, width - start)
        yield start, seed_matrix(graph, points[inside], columns[inside] - start, weights[inside], size)


def submatrix(graph: Graph, points: Tensor, alpha: float) -> Tensor:
    """Return the rows and columns of P at the l ``points``, shape (l, l)."""
    columns = torch.arange(len(points), device=points.device)
    parts = column_blocks(graph, points, columns, torch.ones_like(columns), len(points))
    return torch.cat([(spread_exactly(graph, seeds, alpha) + seeds)[points] for _, seeds in parts], 1)


def strongest_classes(graph: Graph, points: Tensor, given: Tensor, weights: Tensor, alpha: float, count: int) -> Tensor:
    """Return the ``count`` classes with the most votes at each point, strongest first, and -1 where none arrives.

    The labels lie at ``points``, have the classes ``given``, and vote with ``weights``.
    """
    votes = graph.affinity.new_zeros(len(graph), count)
    classes = given.new_full((len(graph), count), -1)
    for start, seeds in column_blocks(graph, points, given, weights, int(given.max()) + 1):
        numbers = torch.arange(start, start + seeds.shape[1], device=given.device).expand(len(graph), -1)
        votes, kept = torch.cat([votes, spread_exactly(graph, seeds, alpha).add_(seeds)], 1).topk(count)
        classes = torch.cat([classes, numbers], 1).gather(1, kept)
    return torch.where(votes > 0, classes, -1)


def leading_class(graph: Graph, points: Tensor, given: Tensor, weights: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
    """Return the strongest class at each point and its share of the votes, which is 0 where none arrives.

    The labels are as in ``strongest_classes``. Each class's votes add up to its share of the labels, so that a class in
    a dense region does not take over.
    """
    best, total = graph.affinity.new_zeros(2, len(graph))
    classes = given.new_zeros(len(graph))
    for start, seeds in column_blocks(graph, points, given, weights, int(given.max()) + 1):
        votes = spread(graph, seeds, alpha, _PREDICTION_TOLERANCE).clamp_(min=0).add_(seeds)
        votes *= (seeds.sum(0) / votes.sum(0)).nan_to_num()
        strongest, column = votes.max(1)
        classes = torch.where(strongest > best, column + start, classes)
        best = best.maximum(strongest)
        total = total + votes.sum(1)
    return classes, (best / total).nan_to_num()


def probed_diagonal(graph: Graph, points: Tensor, alpha: float, tolerance: float, groups: int) -> Tensor:
    """Return the diagonal of P - I at distinct ``points``, measured by propagating from ``groups`` groups of them.

    It is exact with a group for each point. Otherwise the rest of a point's group adds to its value, so the lower
    result of two random groupings is taken.
    """
    count = len(points)
    generator = torch.Generator().manual_seed(0)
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
    """Return an estimate of the diagonal of P - I, the sum over t of alpha^t (S^t)_ii, at the cost of one narrow solve.

    (S^2t)_ii is the squared length of row i of S^t, which a random projection keeps. Odd terms lie between their
    neighbors, and the terms beyond the last fall no faster than it did.
    """
    generator = torch.Generator().manual_seed(0)
    signs = torch.randint(2, (len(graph), _PROJECTIONS), generator=generator, dtype=torch.int8, device="cpu") * 2 - 1
    walks = graph.multiply(signs.to(graph.affinity))
    returns = graph.returns()
    diagonal = alpha**2 * returns
    for length in range(4, _LONGEST_WALK + 1, 2):
        walks = graph.multiply(walks)
        shorter = returns
        returns = torch.linalg.vector_norm(walks, dim=1) ** 2 / _PROJECTIONS
        diagonal += alpha ** (length - 1) * (shorter * returns).sqrt() + alpha**length * returns
    two_step_decay = (returns / shorter).nan_to_num().clamp(max=1)
    decay = alpha * two_step_decay.sqrt()
    return diagonal + alpha**_LONGEST_WALK * returns * decay / (1 - decay)


def diagonal_at(graph: Graph, points: Tensor, alpha: float, tolerance: float, groups: int) -> Tensor:
    """Return the diagonal of P - I at ``points``: estimated on a float32 graph, and probed on a float64 one."""
    if graph.affinity.dtype == torch.float32:
        return estimated_diagonal(graph, alpha)[points]
    distinct, inverse = points.unique(return_inverse=True)
    return probed_diagonal(graph, distinct, alpha, tolerance, groups)[inverse]
