"""What users pass in, turned into clean arrays. Nothing here writes to its arguments."""

import warnings
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

UNLABELED = -1


@dataclass(frozen=True)
class Labels:
    """Labels as positions in ``classes``.

    Attributes:
        codes: (n,) int64, -1 where unlabeled.
        classes: (c,) the user's own label values, sorted.
    """

    codes: np.ndarray
    classes: np.ndarray


def as_features(features: Any) -> Tensor:
    """An (n, d) tensor that shares the input's memory where it can."""
    if not isinstance(features, Tensor):
        if hasattr(features, "toarray"):
            raise ValueError("`features` is a sparse matrix. Pass a dense one: `features.toarray()`.")
        try:
            array = np.asarray(features)
            if array.dtype not in (np.float16, np.float32, np.float64, np.uint8):
                array = array.astype(np.float64, casting="unsafe" if array.dtype == object else "same_kind")
        except (TypeError, ValueError) as error:
            raise ValueError(f"`features` must be a table of real numbers, one row per sample: {error}") from None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # It is only read.
            features = torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
    if features.ndim != 2 or 0 in features.shape:
        raise ValueError(
            f"`features` must have the shape (samples, width), with neither of them 0, but got "
            f"{tuple(features.shape)}. Flatten each sample: `features.reshape(len(features), -1)`."
        )
    if features.is_complex() or features.layout != torch.strided:
        raise ValueError("`features` must be a dense tensor of real numbers. Convert it first.")
    result: Tensor = features.detach()
    return result if result.is_cuda else result.cpu()  # Other accelerators lack float64.


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return np.asarray(values.double() if values.is_floating_point() else values)
    if isinstance(values, (list, tuple)):
        # As objects: NumPy would turn a NaN among strings into "nan", and round large ids beside one.
        return np.array([v.tolist() if hasattr(v, "tolist") else v for v in values], dtype=object)
    if hasattr(values, "to_numpy") and not isinstance(getattr(values, "dtype", None), np.dtype):
        return np.asarray(values.astype(object)) if hasattr(values, "astype") else np.asarray(values)
    return np.asarray(values)


def _from_one_hot(rows: np.ndarray) -> np.ndarray:
    ones = rows == 1
    broken = ~(ones | (rows == 0)).all(1) | (ones.sum(1) > 1)
    if broken.any():
        raise ValueError(
            f"Row {broken.argmax()} of the labels is not one-hot. Multi-label, soft and regression targets are not "
            "supported: give each sample one class."
        )
    return np.where(ones.any(1), ones.argmax(1), UNLABELED)


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value.
        return True


def _from_objects(values: np.ndarray, markers: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Which values are labels, and those as an array of one type."""
    present = np.array([not (_is_missing(v) or v in markers) for v in values], dtype=bool)
    kept = values[present].tolist()
    if all(isinstance(v, str) for v in kept) or all(isinstance(v, (Real, np.bool_)) for v in kept):
        exact = [int(v) if isinstance(v, float) and v.is_integer() else v for v in kept]
        return present, np.array(exact, dtype=None if exact else np.int64)
    kinds = ", ".join(sorted({type(v).__name__ for v in kept}))
    raise ValueError(f"Labels must be all integers or all strings, one per sample, but got {kinds}. Convert them.")


def _warn_of_a_lost_class(labels: Labels, raw: np.ndarray) -> None:
    if len(labels.classes) == 1 and {"-1", "-1.0"} & set(map(str, raw[labels.codes < 0][:100].tolist())):
        warnings.warn(
            f"The label -1 means unlabeled, which leaves the one class {labels.classes[0]} and nothing to flag. If -1 "
            "is a class, pass `unlabeled=None` to the function or to LVODataset, or `--unlabeled ''` to `find`.",
            stacklevel=4,
        )


def as_labels(labels: Any, markers: tuple[Any, ...] = (UNLABELED,)) -> Labels:
    """Encode integers, strings, a column or one-hot rows. NaN, ``None`` and the ``markers`` mean no label."""
    values = _as_array(labels)
    if values.ndim == 2:
        is_column = values.shape[1] == 1
        values = values[:, 0] if is_column else _from_one_hot(values)
        markers = markers if is_column else (UNLABELED,)
    if values.ndim != 1:
        raise ValueError(f"Labels must be one class per sample, or one-hot rows, but have the shape {values.shape}.")
    raw = values
    present = np.ones(len(values), dtype=bool)
    if values.dtype.kind in "OT":
        present, values = _from_objects(values.astype(object), markers)
    if values.dtype.kind in "US":
        values = values.astype(str)
        has_label = ~np.isin(values, [str(marker) for marker in markers])
    elif values.dtype.kind in "biuf":
        has_label = values == values
        for marker in markers:
            has_label &= values != marker if isinstance(marker, (Integral, float)) else True
    else:
        raise ValueError(f"Labels must be 64-bit integers or strings, but got {values.dtype}. Convert them.")
    present[present] = has_label
    values = values[has_label]
    if not len(values):
        raise ValueError("There are no labels: every sample is unlabeled (-1, NaN or None). Label at least two.")
    if values.dtype.kind == "f":
        broken = ~np.isfinite(values) | (values != values.round())
        if broken.any():
            raise ValueError(
                f"The label of row {np.flatnonzero(present)[broken.argmax()]} is {values[broken][0]}, which is not a "
                "class. Regression targets and soft labels are not supported: use integers or strings."
            )
        values = values.astype(np.int64)
    codes = np.full(len(present), UNLABELED, dtype=np.int64)
    classes, codes[present] = np.unique(values, return_inverse=True)
    encoded = Labels(codes, classes)
    _warn_of_a_lost_class(encoded, raw)
    return encoded


@dataclass(frozen=True)
class Groups:
    """Known sources: (n,) ``values`` as the user gave them, and as ``codes``, the first row of each one's group."""

    values: np.ndarray
    codes: np.ndarray


def first_of_each(ids: np.ndarray) -> np.ndarray:
    """(n,) for each row, the first row with the same id."""
    _, first, inverse = np.unique(ids, return_index=True, return_inverse=True)
    rows: np.ndarray = first[inverse]
    return rows


def as_groups(groups: Any, length: int) -> Groups | None:
    """One source id for each row. A row whose id is None or NaN is a group of its own."""
    if groups is None:
        return None
    values = np.ravel(_as_array(groups))
    if values.shape != (length,):
        raise ValueError(f"`groups` has {values.size} ids, but there are {length} samples. Give one for each.")
    firsts: dict[Any, int] = {}
    codes = [row if _is_missing(value) else firsts.setdefault(value, row) for row, value in enumerate(values.tolist())]
    if len(set(codes)) < 2:
        raise ValueError("`groups` puts every sample in one group, which leaves nothing to judge it by. Leave it out.")
    is_one_kind = values.dtype == object and len(set(map(type, values))) == 1
    return Groups(np.array(values.tolist()) if is_one_kind else values.copy(), np.array(codes, dtype=np.int64))


def as_mask(trusted: Any, length: int) -> np.ndarray:
    """``trusted``, given as row numbers or as booleans, as an (n,) mask."""
    mask = np.zeros(length, dtype=bool)
    if trusted is None:
        return mask
    rows = np.array(_as_array(sorted(trusted) if isinstance(trusted, (set, frozenset)) else trusted).tolist())
    if rows.dtype == bool:
        if rows.shape != (length,):
            raise ValueError(f"`trusted` has {rows.size} booleans, but there are {length} samples. Give one for each.")
    elif rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= length):
        raise ValueError(f"`trusted` must hold row numbers from 0 to {length - 1}, or one boolean for each sample.")
    if rows.size:
        mask[rows] = True
    return mask
