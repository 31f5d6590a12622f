"""Arrays saved by NumPy or torch. No file can run code by being read."""

import pickle
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.tables import open_table
from lightning_lvo.records.tables.base import as_vector

FEATURE_NAMES = ("features", "embeddings", "x")
LABEL_NAMES = ("labels", "label", "targets", "y")
_SUFFIXES = (".npy", ".npz", ".pt", ".pth")


def is_array_file(path: Path) -> bool:
    """Return whether the file's name has the ending of a NumPy or torch file."""
    return path.suffix.lower() in _SUFFIXES


def _from_torch(path: Path) -> Any:
    import torch  # Nothing else in `records` needs it.

    def plain(value: Any) -> Any:
        if isinstance(value, torch.Tensor):
            return (value.float() if value.dtype == torch.bfloat16 else value).detach().numpy()
        return value

    stored = torch.load(path, map_location="cpu", weights_only=True)
    if isinstance(stored, (list, tuple)) and stored and isinstance(stored[0], torch.Tensor):
        is_pair = len(stored) == 2 and stored[0].ndim == 2
        stored = dict(zip("xy", stored, strict=True)) if is_pair else torch.stack(list(stored))
    return {name: plain(value) for name, value in stored.items()} if isinstance(stored, Mapping) else plain(stored)


def _stored(path: Path) -> Any:
    suffix = path.suffix.lower()
    if suffix in (".pt", ".pth"):
        return _from_torch(path)
    if suffix == ".npz":
        with path.open("rb") as file:
            if not zipfile.is_zipfile(file):
                raise ValueError
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    return np.load(path, mmap_mode="r", allow_pickle=False)


def read_array(path: Path, names: tuple[str, ...], dimensions: int) -> np.ndarray:
    """Return the array in a NumPy or torch file.

    Of several arrays, it is the one with the first of ``names``, or else the only one with that many ``dimensions``.
    """
    try:
        stored = _stored(path)
    except OSError as error:
        raise RecordError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from None
    except (ValueError, EOFError, RuntimeError, KeyError, pickle.UnpicklingError, zipfile.BadZipFile, zlib.error):
        kind = path.suffix if is_array_file(path) else ".npy"
        raise RecordError(
            f"{path} is not a whole {kind} file of numbers or strings. Save plain arrays or tensors, without "
            "other Python objects."
        ) from None
    if not isinstance(stored, dict):
        return np.asarray(stored)
    arrays = {str(name).casefold(): value for name, value in stored.items() if isinstance(value, (np.ndarray, list))}
    fitting = [name for name in names if name in arrays] or [
        name for name in arrays if np.ndim(arrays[name]) == dimensions
    ]
    if not fitting or (len(fitting) > 1 and fitting[0] not in names):
        raise RecordError(f"{path} holds the arrays {list(stored)[:8]}. Name the one to use {names[0]!r}.")
    return np.asarray(arrays[fitting[0]])


def read_vectors(path: Path) -> np.ndarray:
    """Return the features in an array's file, or in a table's one column of vectors, shape (n_samples, n_features)."""
    if is_array_file(path):
        return read_array(path, FEATURE_NAMES, 2)
    table = open_table(path)
    vectors = {name: as_vector(table.column(name, 1)[0]) for name in table.names}
    names = [name for name, vector in vectors.items() if vector and isinstance(vector[0], float)]
    if len(names) != 1:
        raise RecordError(f"{path} must be a .npy file, or Parquet with one column of vectors. Or pass an array.")
    return table.vectors(names[0])
