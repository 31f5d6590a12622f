"""Works out the task from the labels' values, where they allow only one reading."""

from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from lightning_lvo.tasks.base import IGNORED
from lightning_lvo.tasks.entry_task import rows_of
from lightning_lvo.tasks.multiclass import are_probabilities
from lightning_lvo.tasks.values import as_array, is_missing

_ROWS_AT_ONCE = 4096


def _has_fractions(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool((np.isfinite(values) & (values != values.round())).any())


def _of_rows(rows: np.ndarray) -> str | None:
    """Return the task for a 2-D array of numbers, or None if several tasks could use it."""
    rows = rows[~np.isnan(rows).all(1)]
    if (are_probabilities(rows) | ~rows.any(1)).all():
        return "multiclass"
    if np.isin(np.nan_to_num(rows), (0, 1, -1)).all():  # NaN and -1 are unknown tags.
        return "multilabel"
    return "regression" if _has_fractions(rows) else "token" if (rows == IGNORED).any() else None


def _of_lists(lists: list[Any]) -> str | None:
    if any(np.ndim(next(iter(one), 0)) for one in lists):
        return "multiclass"  # That task's reader refuses nested lists with a clear message.
    has_numbers = all(isinstance(next(iter(one), 0), (Real, np.bool_, type(None))) for one in lists)
    lengths = set(map(len, lists))
    if has_numbers and len(lengths) == 1 and not isinstance(lists[0], (set, frozenset)):
        rows = np.array(lists, dtype=np.float64)
        if lengths != {1}:
            return _of_rows(rows)
        return "regression" if _has_fractions(rows) else "multiclass"
    if any(len(set(one)) < len(one) for one in lists):  # A sample has a tag once, and a sequence many times.
        return "token"
    return "multiclass" if lengths == {1} else "multilabel"


def _of_some(rows: list[Any]) -> str | None:
    if set(map(type, rows)) <= {int, bool, str, type(None)}:
        return "multiclass"
    lists = [row for row in rows if isinstance(row, (list, tuple, set, frozenset)) or np.ndim(row)]
    if lists:
        return _of_lists(lists)
    numbers = [row for row in rows if isinstance(row, (float, np.floating)) and not is_missing(row)]
    return "regression" if _has_fractions(np.array(numbers)) else "multiclass"


def infer_task(labels: Any) -> str:
    """Return the name of the task for ``labels``. Labels that can be read as one class for each sample are."""
    if len(getattr(labels, "shape", ())) == 1 and (values := as_array(labels)).dtype != object:
        return "regression" if _has_fractions(values) else "multiclass"
    if not hasattr(labels, "tocsr") and not isinstance(labels, (list, tuple)) and not np.ndim(labels):
        return "multiclass"
    rows = rows_of(labels)
    found = set()
    while some := list(islice(rows, _ROWS_AT_ONCE)):
        found.add(_of_some(some))
    name = next((name for name in ("regression", "token", None, "multilabel") if name in found), "multiclass")
    if name is None:
        raise ValueError(
            "Each label is a row of whole numbers, which may be tags, outputs or tokens. Set `task` to 'multilabel', "
            "'regression' or 'token'."
        )
    return name
