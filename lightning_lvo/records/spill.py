"""Collects vectors that arrive in chunks and may not fit in memory."""

import tempfile
import weakref
from collections.abc import Iterable
from itertools import chain

import numpy as np

#: More than this goes to a temporary file.
MAX_BYTES_IN_MEMORY = 2**29


def stacked(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """Return one or more ``chunks`` as one float32 array. A large one is mapped from a temporary file."""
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


class SpilledArrays:
    """Keeps arrays of different shapes in a temporary file, and reads one at a time, so that none stays in memory."""

    def __init__(self, arrays: Iterable[np.ndarray]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._starts = []
        for array in arrays:
            self._starts.append(self._file.tell())
            np.save(self._file, array)

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, position: int) -> np.ndarray:
        self._file.seek(self._starts[position])
        return np.asarray(np.load(self._file))
