"""Turns users' values into those of NumPy and Python, without importing torch."""

from typing import Any

import numpy as np

#: What to do about labels that are nested, where the task needs them flat.
FOR_PIXELS_OR_BOXES = "A label for each pixel or box needs feature maps, and `task='segmentation'` or `'detection'`."


def is_tensor(value: Any) -> bool:
    """Return whether ``value`` is a torch tensor."""
    return hasattr(value, "detach") and hasattr(value, "new_tensor")


def has_masked_values(values: Any) -> bool:
    """Return whether ``values`` is a NumPy masked array in which some values are masked.

    NumPy's ``is_masked`` is not enough, since it is also true for pandas' nullable arrays.
    """
    return isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)


def plain(label: Any) -> Any:
    """Return a tensor or NumPy label as a number, a string or a list. A list of one value becomes that value."""
    label = label.tolist() if hasattr(label, "tolist") else label
    while isinstance(label, list) and len(label) == 1:
        label = label[0]
    return label


def as_array(values: Any) -> np.ndarray:
    """Return a tensor, list or pandas column as an array with exact values. Masked values become missing."""
    if has_masked_values(values):
        fits_a_float = values.dtype.kind in "biuf" and not (np.abs(values.compressed()) >= 2**53).any()
        return np.array(values.tolist(), dtype=np.float64 if fits_a_float else object)
    if is_tensor(values):
        values = values.detach().cpu()
        return np.asarray(values.double() if values.is_floating_point() else values)
    if isinstance(values, (list, tuple)):
        # As objects: NumPy would turn a NaN among strings into "nan", and round large ids beside one.
        return np.array([v.tolist() if hasattr(v, "tolist") else v for v in values], dtype=object)
    if hasattr(values, "to_numpy") and not isinstance(getattr(values, "dtype", None), np.dtype):
        return np.asarray(values.astype(object)) if hasattr(values, "astype") else np.asarray(values)
    return np.asarray(values)


def is_missing(value: Any) -> bool:
    """Return whether ``value`` is None, NaN or pandas' NA."""
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value.
        return True


def as_tuples(label: list[Any]) -> tuple[Any, ...]:
    """Return a label that was stored as JSON, with tuples in place of its lists."""
    return tuple(as_tuples(part) if isinstance(part, list) else part for part in label)
