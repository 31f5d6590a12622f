"""Refuses a job that cannot fit in memory, and moves work to the CPU when the GPU is full."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import psutil
import torch

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.runtime.blocks import COLUMNS, MAX_AXES, MAX_SEARCH_AXES, N_CANDIDATES

_Result = TypeVar("_Result")
_CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
# cuSOLVER that cannot make its handle reports an internal error.
_OUT_OF_MEMORY = ("out of memory", "cudamalloc", "_status_alloc_failed", "cusolver_status_internal_error")
# Bytes for each sample and neighbor while the graph is sorted, and for each sample and class in the noise model.
_PER_NEIGHBOR, _PER_CANDIDATE = 70, 60


def estimate_bytes(n_rows: int, width: int, n_classes: int, options: Options) -> int:
    """Return the filter's peak memory in bytes, beyond features with ``n_rows`` rows of ``width`` columns."""
    kept = min(width, MAX_AXES) + min(width, MAX_SEARCH_AXES) if options.uses_noise_model else width
    candidates = n_classes if n_classes <= COLUMNS else N_CANDIDATES + COLUMNS // 4
    per_row = 4 * kept + _PER_NEIGHBOR * min(options.n_neighbors, n_rows) + _PER_CANDIDATE * candidates
    return n_rows * per_row + 8 * n_classes**2


def available_bytes() -> int:
    """Return how many more bytes this process can get."""
    available = int(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:  # Inside a container, psutil reports the host's memory.
        try:
            available = min(available, int(path.read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return available


def require_memory(n_rows: int, width: int, n_classes: int, options: Options, extra_bytes: int = 0) -> None:
    """Raise a MemoryError that says what to change if the filter will not fit, before any work is done.

    The features have ``n_rows`` rows of ``width`` columns. ``extra_bytes`` is what the caller needs beside the filter.
    """
    if 2 * n_rows * min(options.n_neighbors, n_rows) >= 2**31:
        raise MemoryError(
            f"{n_rows:,} samples with {options.n_neighbors} neighbors each need about "
            f"{estimate_bytes(n_rows, width, n_classes, options) / 2**30:,.1f} GB and more edges than a graph "
            "can hold. Filter random parts of the data one at a time, or lower `n_neighbors`."
        )
    needed = estimate_bytes(n_rows, width, n_classes, options) + extra_bytes
    available = available_bytes()
    if needed > available:
        raise MemoryError(
            f"Filtering {n_rows:,} samples of width {width:,} in {n_classes:,} classes needs about "
            f"{needed / 2**30:,.1f} GB, but {available / 2**30:,.1f} GB are available. Filter random parts of the "
            f"data one at a time, lower `n_neighbors` (now {options.n_neighbors}), use narrower features, or use a "
            "machine with more memory."
        )


def is_out_of_memory(error: Exception) -> bool:
    """Return whether ``error`` says that a GPU library ran out of memory. Only torch's allocator has its own type."""
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in _OUT_OF_MEMORY)


def falling_back_to_cpu(work: Callable[[str, torch.device], _Result], backend: str, device: torch.device) -> _Result:
    """Return ``work(backend, device)``. If the GPU runs out of memory, warn and do the work again on the CPU."""
    try:
        return work(backend, device)
    except RuntimeError as error:
        if device.type != "cuda" or not is_out_of_memory(error):
            raise
    torch.cuda.empty_cache()
    warn("The GPU ran out of memory, so the label filter continues on the CPU.")
    return work("faiss-cpu" if backend == "faiss-gpu" else backend, torch.device("cpu"))


def allocate(shape: tuple[int, int], device: torch.device) -> torch.Tensor:
    """Return an empty float32 table. It is on ``device`` if that is a CUDA device with room for it, else on the CPU."""
    home = device if device.type == "cuda" else torch.device("cpu")
    return falling_back_to_cpu(lambda _, where: torch.empty(shape, dtype=torch.float32, device=where), "torch", home)
