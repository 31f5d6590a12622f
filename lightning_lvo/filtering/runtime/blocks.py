"""The sizes that keep temporary arrays small, slices of that size, and sums and maxima by group."""

from collections.abc import Iterator

import torch

# Values per block: on a CPU few enough to stay in cache, on a GPU enough to fill it.
_CPU_BLOCK, _GPU_BLOCK = 2**19, 2**25
#: The number of classes that are propagated at once. Wider blocks are no faster per column and take more memory.
COLUMNS = 64
#: With more classes than ``COLUMNS``, each label is weighed against only this many classes that are strong near it.
N_CANDIDATES = 10
#: The most principal axes that are kept for the ridge regression, whose cost grows with their square, and for search.
MAX_AXES, MAX_SEARCH_AXES = 256, 128


def blocks(length: int, width: int, device: torch.device) -> Iterator[slice]:
    """Yield slices over ``length`` rows, each small enough for work of ``width`` values per row on ``device``."""
    step = max(1, (_CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK) // max(1, width))
    return (slice(start, min(length, start + step)) for start in range(0, length, step))


def sums_by(groups: torch.Tensor, values: torch.Tensor, length: int = 0) -> torch.Tensor:
    """Return the sum of ``values`` in each group, for at least ``length`` groups.

    This is ``torch.bincount`` with weights, which CUDA refuses under ``deterministic=True``.
    """
    length = max(length, int(groups.max()) + 1 if len(groups) else 0)
    return values.new_zeros(length).index_add_(0, groups, values)


def maxima_by(groups: torch.Tensor, values: torch.Tensor, length: int, least: int = 0) -> torch.Tensor:
    """Return the highest of ``values`` in each of ``length`` groups, or ``least`` if that is higher."""
    return values.new_full((length,), least).scatter_reduce_(0, groups, values, "amax")
