"""FAISS's brute-force GPU search, called on torch's own memory.

``faiss.contrib.torch_utils`` offers this too, but importing it patches FAISS for the whole process.
"""

import subprocess
import sys
from functools import cache
from typing import Any

import torch
from torch import Tensor

# FAISS aborts the process above this k.
MAX_K = 2048
# FAISS would reserve up to 1.5 GB, which training needs.
_SCRATCH_BYTES = 256 * 2**20
# The scratch does not bound FAISS's tiles of distances; the size of a call does. Two such tiles fill half of it.
_DISTANCES_PER_CALL = 2**24
_RESOURCES: dict[int, Any] = {}
_TRIAL = (
    "import faiss, numpy; x = numpy.eye(8, dtype='float32'); r = faiss.StandardGpuResources(); r.noTempMemory(); "
    "assert faiss.knn_gpu(r, x, x, 2, device={index})[1][3, 0] == 3"
)


@cache
def _survives_a_search(index: int) -> bool:
    """Try a search in a child process, since a wheel that lacks the GPU's architecture aborts without an exception."""
    try:
        trial = subprocess.run([sys.executable, "-c", _TRIAL.format(index=index)], capture_output=True, timeout=120)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return trial.returncode == 0


def unavailable_reason(device: torch.device, k: int) -> str | None:
    """Return why a search for ``k`` neighbors cannot run on the GPU, or None if it can."""
    import faiss

    if not hasattr(faiss, "StandardGpuResources") or faiss.get_num_gpus() == 0:
        return "the installed FAISS has no GPU support, or finds no GPU"
    if k > MAX_K:
        return f"FAISS finds at most {MAX_K - 1} neighbors on a GPU"
    if not _survives_a_search(device.index if device.type == "cuda" else torch.cuda.current_device()):
        return "a trial search failed; the FAISS wheel may not support this GPU"
    return None


def _new_resources() -> Any:
    import faiss

    resources = faiss.StandardGpuResources()
    resources.setTempMemory(_SCRATCH_BYTES)
    resources.setPinnedMemory(0)  # It only serves copies from the host.
    return resources


def _search(resources: Any, queries: Tensor, base: Tensor, k: int) -> Tensor:
    import faiss

    index = base.device.index
    distances = queries.new_empty(len(queries), k)
    positions = queries.new_empty(len(queries), k, dtype=torch.int64)
    call = faiss.GpuDistanceParams()
    call.metric, call.k, call.dims, call.device = faiss.METRIC_L2, k, base.shape[1], index
    call.vectors, call.numVectors = faiss.cast_integer_to_float_ptr(base.data_ptr()), len(base)
    call.queries, call.numQueries = faiss.cast_integer_to_float_ptr(queries.data_ptr()), len(queries)
    call.vectorsRowMajor = call.queriesRowMajor = True
    call.vectorType = call.queryType = faiss.DistanceDataType_F32
    call.outDistances = faiss.cast_integer_to_float_ptr(distances.data_ptr())
    call.outIndices = faiss.cast_integer_to_idx_t_ptr(positions.data_ptr())
    call.outIndicesType = faiss.IndicesDataType_I64
    call.use_cuvs = False
    with torch.cuda.device(index):
        # On torch's stream, the search is ordered after the work that wrote its input and before what reads it.
        stream = faiss.cast_integer_to_cudastream_t(torch.cuda.current_stream().cuda_stream)
        resources.setDefaultStream(index, stream)
        faiss.bfKnn(resources, call)
    return positions


def nearest(queries: Tensor, base: Tensor, k: int) -> Tensor:
    """Return the (q, k) positions in ``base`` that are closest to each query. Both are float32 on one CUDA device."""
    # Resources whose first allocation failed crash the process when used again, so they are put back only on success.
    resources = _RESOURCES.pop(base.device.index, None) or _new_resources()
    base = base.contiguous()
    parts = queries.contiguous().split(max(1, _DISTANCES_PER_CALL // len(base)))
    found = torch.cat([_search(resources, part, base, k) for part in parts])
    _RESOURCES[base.device.index] = resources
    return found
