"""Turns columns of numbers and categories into features on one scale."""

from collections import Counter
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank, read_number, uses_decimal_commas
from lightning_lvo.records.tables import Table

_MISSING = ("nan", "na", "n/a", "#n/a", "null", "none", "?", "-", "<na>")
_MAX_CATEGORIES = 50
# One wild value must not flatten the rest of its column, nor decide its own row's neighbors alone.
_CLIPPED_SHARE = 0.005


def _scaled(values: np.ndarray) -> np.ndarray:
    """Return the values with unit variance, shape (n_rows, 1). A missing value becomes the median."""
    known = values[np.isfinite(values)]
    low, middle, high = np.quantile(known, [_CLIPPED_SHARE, 0.5, 1 - _CLIPPED_SHARE])
    margin = (high - low) / 2  # A value that is merely large may explain a large target.
    values = np.where(np.isfinite(values), values, middle).clip(low - margin, high + margin)
    scaled: np.ndarray = (values - values.mean()) / (values.std() or 1)
    return scaled[:, None]


def _one_hot(cells: list[str]) -> np.ndarray | None:
    """Return a 0/1 column for each category, or None if most rows have a value of their own, as with names."""
    counts = Counter(cells)
    if 2 * len(counts) > len(cells):
        return None
    codes = {value: code for code, (value, _) in enumerate(counts.most_common(_MAX_CATEGORIES))}
    table: np.ndarray = np.eye(len(codes) + 1)[[codes.get(cell, -1) for cell in cells], :-1]
    return table


def _as_text(cell: Any) -> str:
    text = "" if is_blank(cell) else str(cell).strip().casefold()
    return "" if text in _MISSING else text


def _looks_numeric(cell: str) -> bool:
    """Return whether the cell is an amount in any notation. A date or a time is not."""
    digits = cell.strip("$€£+-()")
    return digits[:1].isdigit() and not set(digits) & set("-/:")


def column_features(table: Table, name: str) -> np.ndarray | None:
    """Return the features of one column, shape (n_rows, width), or None if it holds nothing of use."""
    cells = list(map(_as_text, table.column(name)))
    if len(set(cells)) < 2:
        return None
    has_decimal_comma = uses_decimal_commas(cells)
    numbers = [read_number(cell, has_decimal_comma) if cell else np.nan for cell in cells]
    unread = [row for row, number in enumerate(numbers) if number is None]
    if not unread:
        values = np.array(numbers, dtype=np.float64)
        return _scaled(values) if np.isfinite(values).any() else None
    looks_numeric = sum(map(_looks_numeric, cells))
    if len(set(cells)) > _MAX_CATEGORIES and looks_numeric > 0.9 * sum(map(bool, cells)):
        raise RecordError(
            f"{table.where(unread[0], name)}: {cells[unread[0]][:40]!r} is not a plain number, among numbers. Fix the "
            "cell, or name the columns to use with --columns."
        )
    return _one_hot(cells)
