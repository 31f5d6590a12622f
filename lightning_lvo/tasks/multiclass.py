"""One class for each sample. A label's code is its position among the sorted classes."""

from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from lightning_lvo.common.class_names import ClassLookup
from lightning_lvo.exceptions import warn
from lightning_lvo.tasks.base import UNLABELED, Labels, Result, Task
from lightning_lvo.tasks.values import FOR_PIXELS_OR_BOXES, as_array, is_missing, is_tensor, plain

# A longer vector is not taken for a one-hot label.
_MAX_CLASSES = 50_000
_ROUNDING = 0.021


def are_probabilities(rows: np.ndarray) -> np.ndarray:
    """Return whether each row is a distribution over classes, allowing for float16 and for rounded tables."""
    return np.asarray((rows >= 0).all(1) & (np.abs(rows.sum(1) - 1) <= _ROUNDING))


def _from_rows(rows: np.ndarray) -> np.ndarray:
    """Return the most probable class of each one-hot or soft row. A row of zeros or NaN, or a tie, has none."""
    try:
        rows = np.nan_to_num(rows.astype(np.float64) if rows.dtype.kind not in "biuf" else rows)
    except (TypeError, ValueError):
        raise ValueError("Rows of labels must be numbers. For lists of tags, pass `task='multilabel'`.") from None
    broken = rows.any(1) & ~are_probabilities(rows)
    if broken.any():
        raise ValueError(
            f"Row {broken.argmax()} of the labels is neither one-hot nor probabilities that add up to 1. For another "
            "kind of label, set `task` to 'multilabel', 'regression' or 'token'."
        )
    is_clear = (rows == rows.max(1, keepdims=True)).sum(1) == 1
    return np.where(is_clear, rows.argmax(1), UNLABELED)


def _with_class(old: np.ndarray, value: int) -> np.ndarray:
    """Return the one-hot or soft row ``old``, with its largest probability swapped to the class ``value``."""
    row = old.flatten()
    if value < 0 or not row.any():
        return np.asarray(np.arange(old.size) == value).reshape(old.shape)
    top = int(row.argmax())
    row[[top, value]] = row[[value, top]]
    return row.reshape(old.shape)


def _from_objects(values: np.ndarray, markers: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the values that are labels, and those labels as an array of one type."""
    present = np.array(
        [not (is_missing(v) or v in markers or (isinstance(v, str) and not v.strip())) for v in values], dtype=bool
    )
    kept = values[present].tolist()
    if all(isinstance(v, str) for v in kept) or all(isinstance(v, (Real, np.bool_)) for v in kept):
        exact = [int(v) if isinstance(v, float) and v.is_integer() else v for v in kept]
        return present, np.array(exact, dtype=None if exact else np.int64)
    kinds = ", ".join(sorted({type(v).__name__ for v in kept}))
    cure = FOR_PIXELS_OR_BOXES if "list" in kinds else "Convert them."
    raise ValueError(f"Labels must be all integers or all strings, one per sample, but got {kinds}. {cure}")


def _warn_of_a_lost_class(labels: Labels, raw: np.ndarray) -> None:
    if len(labels.classes) == 1 and {"-1", "-1.0"} & set(map(str, raw[labels.codes < 0][:100].tolist())):
        warn(
            f"The label -1 means unlabeled, which leaves the one class {labels.classes[0]} and nothing to flag. If -1 "
            "is a class, pass `unlabeled=None` to the function or to LVODataset, or `--unlabeled ''` to `find`.",
            stacklevel=4,
        )


class Multiclass(Task):
    """One class for each sample, given as integers, strings, one-hot rows or rows of probabilities."""

    name = "multiclass"

    def read(self, labels: Any, markers: tuple[Any, ...] = (UNLABELED,)) -> Labels:
        values = as_array(labels)
        if values.ndim == 2:
            is_column = values.shape[1] == 1
            values = values[:, 0] if is_column else _from_rows(values)
            markers = markers if is_column else (UNLABELED,)
        if values.ndim != 1:
            raise ValueError(
                f"Labels must be one class per sample, or one-hot rows, but have the shape {values.shape}. "
                f"{FOR_PIXELS_OR_BOXES}"
            )
        raw = values
        present = np.ones(len(values), dtype=bool)
        if values.dtype.kind in "OT":
            present, values = _from_objects(values.astype(object), markers)
        if values.dtype.kind in "US":
            values = values.astype(str)
            has_label = ~np.isin(values, [str(marker) for marker in markers]) & (np.char.strip(values) != "")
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
                    f"The label of row {np.flatnonzero(present)[broken.argmax()]} is {values[broken][0]}, which is "
                    "not a class. Use integers or strings, or pass `task='regression'`."
                )
            values = values.astype(np.int64)
        codes = np.full(len(present), UNLABELED, dtype=np.int64)
        classes, codes[present] = np.unique(values, return_inverse=True)
        encoded = Labels(codes, classes, self)
        _warn_of_a_lost_class(encoded, raw)
        return encoded

    def as_label(self, value: Any) -> Any:
        """Return a part of an item as a hashable class, ``UNLABELED`` if it is empty, or None if it is no class."""
        if is_tensor(value) or isinstance(value, np.ndarray):
            size = int(np.prod(value.shape))
            if size > _MAX_CLASSES or size != max(value.shape, default=1):
                return None
        value = plain(value)
        if isinstance(value, list):
            if not value or not all(isinstance(entry, (int, float)) and entry in (0, 1) for entry in value):
                return None
            return None if sum(value) > 1 else value.index(1) if any(value) else -1
        if value is None or (isinstance(value, float) and value != value):
            return -1
        is_class = isinstance(value, (int, str)) or (isinstance(value, float) and value.is_integer())
        return value if is_class else None

    def output_widths(self, classes: np.ndarray) -> set[int]:
        widths = {len(classes), *([1] if len(classes) == 2 else [])}
        return widths | ({int(classes[-1]) + 1} if classes.dtype.kind in "iu" else set())

    def with_class_names(self, labels: Labels, names: dict[Any, str]) -> tuple[Labels, list[str] | None]:
        if labels.classes.dtype.kind not in "iu" or not set(labels.classes.tolist()) <= set(names):
            return labels, None
        classes = np.array(sorted(map(int, names)))  # A correction may use a named class that no sample has.
        codes = np.where(labels.codes >= 0, np.searchsorted(classes, labels.classes)[labels.codes], UNLABELED)
        return Labels(codes, classes, self), [str(names[value]) for value in classes.tolist()]

    def codes_among(self, classes: np.ndarray, more_classes: np.ndarray) -> np.ndarray:
        return np.searchsorted(more_classes, classes)

    def class_targets(self, codes: np.ndarray, classes: np.ndarray) -> list[Any]:
        return list(self.decode(codes, classes).tolist())

    def in_form_of(self, old: Any, value: Any) -> Any:
        if isinstance(old, (list, tuple)):
            return type(old)(self.in_form_of(np.array(old), value).tolist())
        if isinstance(value, str):
            return np.full(old.shape, value) if isinstance(old, np.ndarray) else value
        if is_tensor(old) or isinstance(old, (np.ndarray, np.number, np.bool_)):
            size = int(np.prod(old.shape))
            content = np.full(old.shape, value) if size == 1 else _with_class(as_array(old), value)
            if is_tensor(old):
                return old.new_tensor(content) if old.dtype.is_signed or value >= 0 else old.long().new_tensor(content)
            typed = content.astype(old.dtype if old.dtype.kind in "if" or value >= 0 else np.int64)
            return typed if isinstance(old, np.ndarray) else typed[()]
        return type(old)(value) if isinstance(old, float) or (isinstance(old, bool) and value >= 0) else value

    def strata(self, codes: np.ndarray) -> np.ndarray:
        return codes

    def decode(self, codes: np.ndarray, classes: np.ndarray) -> np.ndarray:
        values: np.ndarray = classes.astype(object if classes.dtype.kind == "U" else np.int64)[codes]
        values[codes < 0] = UNLABELED
        return values

    def cells(self, codes: np.ndarray, classes: Sequence[Any], blank: Any) -> list[Any]:
        table = [*classes, blank]
        return [table[code] for code in codes.tolist()]

    def shown(self, codes: np.ndarray, classes: Sequence[Any], names: Sequence[str] | None) -> list[str]:
        return self.cells(codes, names or list(map(str, classes)), "")

    def describe(self, n_classes: int) -> str:
        return f"{n_classes:,} classes"

    def cell_reader(self, classes: list[Any], names: Sequence[str] | None) -> Callable[[str, str], int]:
        return ClassLookup(classes, names).code

    def folder_names(self, classes: Sequence[Any], names: Sequence[str] | None) -> list[str]:
        width = max(len(str(value)) for value in classes)
        # Zeros in front keep numbers in their order, since ImageFolder sorts its classes as text.
        return list(names or (str(value).zfill(width) if isinstance(value, int) else value for value in classes))

    def label_studio_writer(self, names: Sequence[str] | None, classes: Sequence[Any]) -> Callable[[int], Result]:
        return lambda code: ("choices", self.shown(np.array([code]), classes, names))
