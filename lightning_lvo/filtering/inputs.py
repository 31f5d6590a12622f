"""Turns what users pass in into clean arrays. Nothing here writes to its arguments."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.exceptions import warn
from lightning_lvo.tasks import Labels
from lightning_lvo.tasks.values import as_array, has_masked_values, is_missing

# Columns are on different scales if this few of them hold this share of the variance.
_FEW_COLUMNS, _NEARLY_ALL = 3, 0.995


def as_features(features: Any) -> Tensor:
    """Return ``features`` as an (n, d) tensor, which shares the input's memory where it can."""
    if not isinstance(features, Tensor):
        if hasattr(features, "toarray"):
            raise ValueError("`features` is a sparse matrix. Pass a dense one: `features.toarray()`.")
        if has_masked_values(features):
            raise ValueError("`features` has masked values. Fill them in, or leave their rows out.")
        try:
            array = np.asarray(features)
            if array.dtype not in (np.float16, np.float32, np.float64, np.uint8, np.int8):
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


def row_features(features: Any, labels: Labels) -> Tensor:
    """Return ``features`` as a tensor with one row for each of ``labels``."""
    table = as_features(features)
    if len(table) != len(labels.codes):
        raise ValueError(
            f"`features` has {len(table)} rows but `labels` has {len(labels.codes)}. Give one label for each row, "
            "and -1 where there is none."
        )
    return table


def task_of_features(features: Any, labels: Any) -> str | None:
    """Return the task if each sample has many vectors: a table of them for its tokens, or a feature map."""
    is_list = isinstance(features, (list, tuple)) or str(getattr(features, "dtype", "")) == "object"
    first = next(iter(features), None) if is_list else None
    n_axes = len(getattr(first, "shape", ())) if is_list else len(getattr(features, "shape", ())) - 1
    if n_axes == 3:
        label: Any = next((one for one in labels if one is not None), None)
        return "detection" if isinstance(label, Mapping) else "segmentation" if np.ndim(label) > 1 else None
    if n_axes != 2:
        return None
    has_rows = np.ndim(next(iter(labels))) > 0 if is_list else getattr(labels, "shape", None) == features.shape[:2]
    return "token" if has_rows else None


def token_features(features: Any, labels: Labels) -> Tensor:
    """Return one vector for each token that has a label, from a table of ``features`` for each sequence."""
    if len(features) != len(labels.codes):
        raise ValueError(
            f"`features` has {len(features)} sequences but `labels` has {len(labels.codes)}. They must match."
        )
    parts = []
    for row, (sequence, code) in enumerate(zip(features, labels.codes.tolist(), strict=True)):
        if code < 0:
            continue
        has_tag = [tag is not None for tag in labels.classes[code]]
        if np.ndim(sequence) != 2 or len(sequence) != len(has_tag):
            raise ValueError(
                f"Sequence {row} has {len(has_tag)} tags, but its features have the shape {tuple(np.shape(sequence))}. "
                "Give one vector for each token, and -100 for a token without a label."
            )
        table = as_features(sequence)
        parts.append(table if all(has_tag) else table[has_tag])
    return torch.cat(parts)


def warn_of_unscaled_columns(features: Any) -> None:
    """Warn if a few columns hold nearly all the variance, because those then decide every distance alone."""
    if (
        not isinstance(features, Tensor) or features.is_cuda
    ):  # Those come from a network, and the GPU may have no room for a copy.
        return
    n_largest = min(_FEW_COLUMNS, features.shape[1] // 3)
    sample = features[:: max(1, len(features) // 2000)].double()
    variances, columns = sample.var(0, correction=0).sort(descending=True)
    n_varying = int((variances > 0).sum())
    if 0 < 3 * n_largest <= n_varying and variances[:n_largest].sum() > _NEARLY_ALL * variances.sum():
        warn(
            f"Column {int(columns[0])} of `features` is on a far larger scale than most others, which may then count "
            "for nothing. If the columns are in different units, standardize them first.",
            stacklevel=3,
        )


def pandas_index(features: Any, labels: Any) -> Any:
    """Return the pandas index of the labels, or else that of the features. None if neither has one."""
    indexes = [one.index for one in (labels, features) if hasattr(one, "iloc")]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]) and set(indexes[0]) == set(indexes[1]):
        warn(
            "`features` and `labels` have the same pandas index in another order, and are paired by position. To pair "
            "them by index, pass `labels.loc[features.index]`.",
            stacklevel=3,
        )
    return indexes[0] if indexes else None


@dataclass(frozen=True)
class Groups:
    """The source of each of n rows, such as its video or its patient.

    Attributes:
        values: The ids as the user gave them.
        codes: The first row of each row's group.
    """

    values: np.ndarray
    codes: np.ndarray


def first_of_each(ids: np.ndarray) -> np.ndarray:
    """Return, for each row, the first row that has the same one of ``ids``."""
    _, first, inverse = np.unique(ids, return_index=True, return_inverse=True)
    rows: np.ndarray = first[inverse]
    return rows


def as_groups(groups: Any, length: int) -> Groups | None:
    """Check that ``groups`` has an id for each of ``length`` rows. A row with None or NaN is a group of its own."""
    if groups is None:
        return None
    values = np.ravel(as_array(groups))
    if values.shape != (length,):
        raise ValueError(f"`groups` has {values.size} ids, but there are {length} samples. Give one for each.")
    firsts: dict[Any, int] = {}
    codes = [row if is_missing(value) else firsts.setdefault(value, row) for row, value in enumerate(values.tolist())]
    if len(set(codes)) < 2:
        raise ValueError("`groups` puts every sample in one group, which leaves nothing to judge it by. Leave it out.")
    is_one_kind = values.dtype == object and len(set(map(type, values))) == 1
    return Groups(np.array(values.tolist()) if is_one_kind else values.copy(), np.array(codes, dtype=np.int64))


def as_mask(trusted: Any, length: int) -> np.ndarray:
    """Return ``trusted``, which holds row numbers or booleans, as one boolean for each of ``length`` rows."""
    mask = np.zeros(length, dtype=bool)
    if trusted is None:
        return mask
    rows = np.array(as_array(sorted(trusted) if isinstance(trusted, (set, frozenset)) else trusted).tolist())
    if rows.dtype == bool:
        if rows.shape != (length,):
            raise ValueError(f"`trusted` has {rows.size} booleans, but there are {length} samples. Give one for each.")
    elif rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= length):
        raise ValueError(f"`trusted` must hold row numbers from 0 to {length - 1}, or one boolean for each sample.")
    if rows.size:
        mask[rows] = True
    return mask
