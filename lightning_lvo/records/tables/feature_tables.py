"""Features saved as a CSV or Parquet table, for the ``find`` command."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import is_id_name, is_label_name
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import as_integer, split_rows
from lightning_lvo.common.text import decodings
from lightning_lvo.records.tables.columns import is_parquet, read_columns
from lightning_lvo.records.tables.label_files import LABEL_HEADINGS, is_row_numbers

# Text takes ten times the room of the numbers; anything larger belongs in a binary file.
_MAX_MEGABYTES = 512
_INDEX_HEADINGS = ("", "unnamed: 0", "index")
_NO_FEATURES = (*_INDEX_HEADINGS, *LABEL_HEADINGS, "id", "path")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")


def _is_feature(name: str, names: Collection[str]) -> bool:
    """``y`` is the label unless another column is."""
    is_y_the_label = name == "y" and not set(LABEL_HEADINGS) & set(names) and "x" not in names
    return not (name in _NO_FEATURES or is_y_the_label or is_id_name(name) or (name != "y" and is_label_name(name)))


def read_number(cell: str, has_decimal_comma: bool) -> float | None:
    """None if the cell is no number."""
    cell = cell.strip().replace("\N{MINUS SIGN}", "-")
    try:
        return None if "_" in cell else float(cell.replace(",", ".") if has_decimal_comma else cell)
    except ValueError:
        return None


def uses_decimal_commas(cells: Iterable[str]) -> bool:
    """If all cells with a comma look like 1,234, it may separate thousands, and they are refused."""
    return not all(_THOUSANDS.fullmatch(cell.strip()) for cell in cells if "," in cell)


def _delimiter(text: str) -> str:
    sample = text.strip()[-100_000:].rpartition("\n")[2].rpartition("\r")[2]
    return next((mark for mark in (";", "\t", ",") if mark in sample), " ")


def _header_and_body(path: Path, rows: list[tuple[int, list[str]]], n_samples: int | None) -> tuple[list[str], Any]:
    """The header, which is empty if there is none. Lines above it are a title."""
    width = max((sum(bool(cell.strip()) for cell in cells) for _, cells in rows[-50:]), default=0)
    start = next((at for at, (_, cells) in enumerate(rows) if 2 * sum(bool(c.strip()) for c in cells) > width), None)
    if start is None:
        raise RecordError(f"{path} holds no features. Save one row of numbers for each sample.")
    first = [cell.strip().casefold() for cell in rows[start][1]]
    names = [cell for cell in first if cell]
    # pandas numbers columns that have no names.
    is_numbered = len(names) > 1 and names == list(map(str, range(len(names)))) and len(rows) - start != n_samples
    has_header = is_numbered or 2 * sum(read_number(cell, True) is None for cell in names) >= len(names)
    if not has_header and not set(names) & set(_NO_FEATURES):
        return [], rows[start:]
    return first, [row for row in rows[start + 1 :] if row[1] != rows[start][1]]


def _from_text(path: Path, n_samples: int | None) -> tuple[np.ndarray, list[int | None] | None]:
    text = next(decodings(path, _MAX_MEGABYTES))
    rows = list(split_rows(path, text, _delimiter(text)))
    header, body = _header_and_body(path, rows, n_samples)
    if not body:
        raise RecordError(f"{path} holds a header but no features. Save one row of numbers for each sample.")
    width = len(header) or max(at + 1 for at, cell in enumerate(body[0][1]) if cell.strip())
    columns = [at for at in range(width) if not header or _is_feature(header[at], header)]
    has_decimal_comma = uses_decimal_commas(cell for _, cells in body[:1000] for cell in cells)
    features = np.empty((len(body), len(columns)))
    for row, (line, cells) in enumerate(body):
        if any(cell.strip() for cell in cells[width:]):
            raise RecordError(f"{path}, line {line}: more cells than the first row has. Check the delimiter.")
        cells = cells + [""] * (width - len(cells))
        numbers = [read_number(cells[at], has_decimal_comma) for at in columns]
        if None in numbers:
            at = columns[numbers.index(None)]
            raise RecordError(
                f"{path}, line {line}, column {at + 1}: {cells[at][:40]!r} is not a number. Fix the cell."
            )
        features[row] = numbers
    named = [at for at, name in enumerate(header) if name == "index" or (at == 0 and name in _INDEX_HEADINGS)]
    return features, [as_integer(cells[named[-1]]) for _, cells in body] if named else None


def _from_parquet(path: Path) -> tuple[np.ndarray, list[int | None] | None]:
    columns = read_columns(path)
    candidates = {name: column for name, column in columns.items() if _is_feature(name, columns)}
    # Beside an embedding, texts and lists of token ids are no features.
    embeddings = {
        name: column
        for name, column in candidates.items()
        if re.search(r"list<\w+: (half)?(float|double)", str(column.type))
    }
    parts = []
    for name, column in (embeddings or candidates).items():
        try:
            values = column.to_numpy()
            parts.append((np.stack(values) if values.dtype == object else values[:, None]).astype(np.float64))
        except (TypeError, ValueError):
            raise RecordError(
                f"{path}: the column {name!r} does not hold numbers. Leave it out, or use `scan`."
            ) from None
    if not parts:
        raise RecordError(f"{path} holds no features. Save columns of numbers, or one column of vectors.")
    vectors = [part for part in parts if part.ndim == 2 and part.shape[1] > 1]
    index = columns.get("index", columns.get(""))
    numbers = None if index is None else [as_integer(str(value)) for value in index.to_pylist()]
    return np.hstack(vectors or [part.reshape(len(part), -1) for part in parts]), numbers


def read_feature_table(path: Path, n_samples: int | None = None) -> np.ndarray:
    """(n, d) features, in the order of the table's index if it has one. ``n_samples`` is n, if it is known."""
    features, numbers = _from_parquet(path) if is_parquet(path) else _from_text(path, n_samples)
    if numbers is not None and is_row_numbers(path, numbers, len(features)):
        return features[np.argsort(np.array(numbers))]
    return features
