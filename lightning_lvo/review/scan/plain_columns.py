"""Turns columns of numbers and categories into features on one scale."""

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank, read_number, uses_decimal_commas
from lightning_lvo.records.tables import Table

_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "?", "-", "<na>")
# Up to this many categories get a 0/1 column each. More get random vectors of this width, which are as distinct.
_MAX_WIDTH = 128
# A column with more different amounts than this holds numbers, whatever else stands in it.
_MANY_AMOUNTS = 50
# One wild value must not flatten the rest of its column, nor decide its own row's neighbors alone.
_CLIPPED_SHARE = 0.005


def _scaled(values: np.ndarray) -> np.ndarray:
    """Return the values with unit variance. A missing one becomes the median, and is marked in a second column."""
    is_known = np.isfinite(values)
    known = values[is_known]
    low, middle, high = np.quantile(known, [_CLIPPED_SHARE, 0.5, 1 - _CLIPPED_SHARE])
    if low == high:  # The rare values are all that the column says.
        low, high = known.min(), known.max()
    margin = (high - low) / 2  # A value that is merely large may explain a large target.
    values = np.where(is_known, values, middle).clip(low - margin, high + margin)
    scaled = (values - values.mean()) / (values.std() or 1)
    return np.column_stack([scaled] if is_known.all() else [scaled, ~is_known])


def _categories(cells: list[str]) -> np.ndarray | None:
    """Return a distinct vector for each category, or None if most rows have a value of their own, as with names."""
    codes: dict[str, int] = {}
    rows = [codes.setdefault(cell, len(codes)) for cell in cells]
    if 2 * len(codes) > len(cells):
        return None
    if len(codes) <= _MAX_WIDTH:
        return np.eye(len(codes), dtype=np.float32)[rows]
    vectors = np.random.default_rng(len(codes)).standard_normal((len(codes), _MAX_WIDTH), dtype=np.float32)
    unit_vectors: np.ndarray = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return unit_vectors[rows]


def looks_numeric(cell: str) -> bool:
    """Return whether the cell is an amount in any notation. A date or a time is not."""
    digits = cell.strip("$€£+-()")
    return digits[:1].isdigit() and not set(digits) & set("-/:")


def column_features(table: Table, name: str) -> np.ndarray | None:
    """Return the features of one column, shape (n_rows, width), or None if its values are mostly a row's own."""
    cells = ["" if is_blank(cell) else str(cell).strip() for cell in table.column(name)]
    cells = [cell.casefold() if len(cell) > 1 else cell for cell in cells]  # 'A' and 'a' often differ.
    has_decimal_comma = uses_decimal_commas(cells)
    numbers = [np.nan if cell in _MISSING else read_number(cell, has_decimal_comma) for cell in cells]
    if None not in numbers and np.isfinite(values := np.array(numbers, dtype=np.float64)).any():
        return _scaled(values)
    filled = [cell for cell in cells if cell not in _MISSING]
    if None in numbers and len(set(filled)) > _MANY_AMOUNTS and sum(map(looks_numeric, filled)) > 0.9 * len(filled):
        row = numbers.index(None)
        raise RecordError(
            f"{table.where(row, name)}: {cells[row][:40]!r} is not a plain number, among numbers. Fix the cell, or "
            "name the columns to use with --columns."
        )
    return _categories(cells)
