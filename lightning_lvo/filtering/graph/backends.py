"""Brute-force nearest neighbors on FAISS's GPU code, its CPU code, or torch; and the choice between them."""

import importlib
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor

from lightning_lvo.filtering.graph import faiss_gpu

_Job = TypeVar("_Job")
_FAISS_SETTINGS = threading.Lock()
# Distances that the torch search holds at once: 16 MB on a CPU, 256 MB on a GPU.
_CPU_DISTANCES, _GPU_DISTANCES = 2**22, 2**26


def _has_faiss() -> bool:
    try:
        return hasattr(importlib.import_module("faiss"), "knn")
    except Exception:  # A wheel that does not fit NumPy or CUDA fails in many ways.
        return False


def unavailable_reason(backend: str, device: torch.device, n_neighbors: int) -> str | None:
    """Return why ``backend`` cannot search features on ``device``, or None if it can."""
    if backend == "torch":
        return None
    if backend == "faiss-gpu" and not torch.cuda.is_available():  # Merely importing FAISS is a risk on macOS.
        return "torch finds no CUDA device"
    if not _has_faiss():
        return "FAISS is not installed, or fails to import"
    return faiss_gpu.unavailable_reason(device, n_neighbors + 1) if backend == "faiss-gpu" else None


def choose_backend(requested: str, device: torch.device, n_neighbors: int) -> tuple[str, torch.device]:
    """Return the backend for features on ``device``, and the device to compute on. ``requested`` may be "auto".

    Raises:
        RuntimeError: If the requested backend cannot run here.
    """
    backend = "faiss-gpu" if requested == "auto" else requested
    reason = unavailable_reason(backend, device, n_neighbors)
    if reason is None:
        needs_move = backend == "faiss-gpu" and device.type != "cuda"
        return backend, torch.device("cuda", torch.cuda.current_device()) if needs_move else device
    if requested == "faiss-gpu":
        raise RuntimeError(
            f"backend='faiss-gpu' cannot run: {reason}. It needs a CUDA GPU and the faiss-gpu package; "
            "backend='auto' uses what is there."
        )
    if requested == "faiss-cpu":
        raise RuntimeError("backend='faiss-cpu' needs FAISS: run `pip install faiss-cpu`, or use backend='auto'.")
    # On macOS, FAISS and torch each bring an OpenMP runtime, and the two can crash together.
    is_faiss_best = sys.platform != "darwin" and device.type != "cuda" and _has_faiss()
    return "faiss-cpu" if is_faiss_best else "torch", device


def in_words(backend: str, device: torch.device, n_neighbors: int) -> str:
    """Describe the backend for the log. On a machine with a GPU, add where it runs and why it is not faiss-gpu."""
    if backend == "faiss-gpu" or not torch.cuda.is_available():
        return backend
    reason = unavailable_reason("faiss-gpu", device, n_neighbors)
    return f"{backend} on {device}" + (f" (not faiss-gpu: {reason})" if reason else "")


def _torch_nearest(queries: Tensor, base: Tensor, k: int) -> Tensor:
    norms = base.square().sum(1)
    step = max(1, (_GPU_DISTANCES if base.is_cuda else _CPU_DISTANCES) // len(base))
    found = [torch.addmm(norms, part, base.T, alpha=-2).topk(k, largest=False).indices for part in queries.split(step)]
    return torch.cat(found)


def nearest(backend: str, queries: Tensor, base: Tensor, k: int) -> Tensor:
    """Return the (q, k) positions in ``base`` that are closest to each query, nearest first. Needs k <= len(base)."""
    if backend == "torch":
        return _torch_nearest(queries, base, k)
    if backend == "faiss-gpu":
        return faiss_gpu.nearest(queries, base, k)
    import faiss

    return torch.from_numpy(faiss.knn(queries.cpu().numpy(), base.cpu().numpy(), k)[1]).to(queries.device)


def run_jobs(backend: str, work: Callable[[_Job], None], jobs: Iterable[_Job]) -> None:
    """Call ``work`` on each job. FAISS's CPU code spreads one search poorly over cores, so threads take whole jobs."""
    if backend == "faiss-gpu":
        torch.cuda.empty_cache()  # FAISS allocates outside torch's cache, which holds what training has freed.
    if backend != "faiss-cpu":
        for job in jobs:
            work(job)
        return
    import faiss

    # OpenMP keeps the thread count per calling thread, so the user's own FAISS calls are not affected.
    pool = ThreadPoolExecutor(torch.get_num_threads(), initializer=faiss.omp_set_num_threads, initargs=(1,))
    with _FAISS_SETTINGS:
        # Below this size FAISS computes distances pair by pair, three times slower than its matrix product here.
        threshold = faiss.cvar.distance_compute_blas_threshold
        faiss.cvar.distance_compute_blas_threshold = 1
        try:
            list(pool.map(work, jobs))
        finally:
            pool.shutdown(cancel_futures=True)
            faiss.cvar.distance_compute_blas_threshold = threshold
