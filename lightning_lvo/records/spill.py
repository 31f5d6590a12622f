"""Vectors that arrive in chunks and may not fit in memory."""

import tempfile
from collections.abc import Iterable
from itertools import chain

import numpy as np

#: More than this goes to a temporary file.
MAX_BYTES_IN_MEMORY = 2**29


def stacked(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """(n, d) float32 from at least one chunk. A large one is memory-mapped, and its file goes when it does."""
    remaining = (np.ascontiguousarray(chunk, dtype=np.float32) for chunk in chunks)
    kept: list[np.ndarray] = []
    n_bytes = 0
    for chunk in remaining:
        kept.append(chunk)
        n_bytes += chunk.nbytes
        if n_bytes > MAX_BYTES_IN_MEMORY:
            break
    else:
        return np.concatenate(kept)
    with tempfile.TemporaryFile() as file:
        for chunk in chain((kept.pop(0) for _ in range(len(kept))), remaining):
            file.write(chunk.data)
        file.flush()
        return np.memmap(file, dtype=np.float32, mode="r").reshape(-1, chunk.shape[1])
