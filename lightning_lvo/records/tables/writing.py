"""Writes columns to a new table, in the format that the ending of its name stands for."""

import csv
import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.common.sheets import spelled_out, without_formula
from lightning_lvo.exceptions import warn
from lightning_lvo.records.tables import HeaderRule, Table, read_table
from lightning_lvo.records.tables.arrow import save_dataset
from lightning_lvo.records.tables.base import format_of, needing
from lightning_lvo.records.tables.text_files import DelimitedTable, Text, write_text

_MAX_SHEET_ROWS = 1_048_575
# A spreadsheet keeps 15 digits of a number.
_LONGEST_IN_SHEET = 10**15


def _rows(output: Path, columns: Mapping[str, Any]) -> list[tuple[Any, ...]]:
    lists = {name: cells.to_pylist() if hasattr(cells, "to_pylist") else cells for name, cells in columns.items()}
    for name, cells in lists.items():
        if any(map(_holds_bytes, cells)):
            raise RecordError(f"{output} cannot hold the binary column {name!r}. Give -o a name that ends in .parquet.")
    return list(zip(*lists.values(), strict=True))


def _holds_bytes(cell: Any) -> bool:
    parts = cell.values() if isinstance(cell, dict) else cell[:1] if isinstance(cell, list) else ()
    return isinstance(cell, bytes) or any(map(_holds_bytes, parts))


def as_text(cell: Any) -> str:
    """Return a cell as it is written where a format has no type for it. A list or a record becomes JSON."""
    if isinstance(cell, (list, dict)):
        return json.dumps(cell, default=str, ensure_ascii=False)
    return "" if cell is None else str(cell)


def _arrow_table(output: Path, columns: Mapping[str, Any], schema: Any) -> Any:
    pyarrow = needing("pyarrow", output)

    def as_array(cells: Any) -> Any:
        try:
            return cells if hasattr(cells, "to_pylist") else pyarrow.array(cells)
        except (pyarrow.ArrowException, OverflowError):  # The cells have several types, as -1 among class names has.
            return pyarrow.array([None if cell is None else as_text(cell) for cell in cells])

    arrays = {name: as_array(cells) for name, cells in columns.items()}
    return pyarrow.table(arrays, metadata=None if schema is None else schema.metadata)


def _in_sheet(cell: Any) -> Any:
    """Return a value that a sheet can hold without loss: the cell itself, or else its text."""
    if isinstance(cell, float):
        return cell if math.isfinite(cell) else None if math.isnan(cell) else as_text(cell)
    is_short = isinstance(cell, int) and abs(cell) < _LONGEST_IN_SHEET
    # A sheet's dates start in 1900, and have no time zone and no microseconds.
    is_plain_date = getattr(cell, "year", 0) > 1900 and not (getattr(cell, "tzinfo", 0) or "." in str(cell))
    return cell if cell is None or is_short or is_plain_date else as_text(cell)


def _write_workbook(output: Path, names: list[str], rows: list[tuple[Any, ...]]) -> None:
    if len(rows) > _MAX_SHEET_ROWS:
        raise RecordError(
            f"A sheet holds {_MAX_SHEET_ROWS:,} rows, not {len(rows):,}. Give -o a .csv or .parquet name."
        )
    book = needing("openpyxl", output).Workbook()
    illegal = needing("openpyxl.cell.cell", output).ILLEGAL_CHARACTERS_RE
    for line, cells in enumerate([names, *rows], 1):
        for column, value in enumerate(map(_in_sheet, cells), 1):
            cell = book.active.cell(line, column)
            cell.value = spelled_out(value) if isinstance(value, str) and illegal.search(value) else value
            if isinstance(value, str):  # Text stays text, even if it starts like a formula.
                cell.data_type = "s"
    with replacing(output) as file:
        book.save(file)


def _in_json(cell: Any) -> Any:
    """Return the cell with null for NaN, and with text for an infinite number. JSON has neither."""
    if isinstance(cell, (list, tuple)):
        return list(map(_in_json, cell))
    if isinstance(cell, dict):
        return {key: _in_json(value) for key, value in cell.items()}
    return _in_sheet(cell) if isinstance(cell, float) else cell


def _dialect(output: Path) -> dict[str, Any]:
    return {"delimiter": "\t" if format_of(output) == "tsv" else ","}


def _write_delimited(output: Path, names: list[str], rows: list[tuple[Any, ...]]) -> None:
    text, guarded = io.StringIO(newline=""), set()
    writer = csv.writer(text, **_dialect(output))
    for cells in [names, *rows]:
        plain = list(map(as_text, cells))
        safe = list(map(without_formula, plain))
        if safe != plain:
            guarded |= {name for name, old, new in zip(names, plain, safe, strict=True) if old != new}
        writer.writerow(safe)
    if guarded:
        warn(
            f"Some texts in the column(s) {sorted(guarded)[:5]} start like a formula, so they are written "
            "with an apostrophe in front. A .parquet, .jsonl or .xlsx file would hold them as they are."
        )
    write_text(output, text.getvalue().encode(errors="backslashreplace"))


def write_columns(output: Path, columns: Mapping[str, Any], schema: Any = None) -> None:
    """Write ``columns``, which are lists or Arrow arrays. A name with no known ending becomes a saved dataset.

    ``schema`` is the Arrow schema that they came with, if any. Parquet files and datasets keep its metadata.
    """
    kind = format_of(output)
    if kind is None:
        save_dataset(needing("datasets", output).Dataset(_arrow_table(output, columns, schema)), output)
    elif kind == "parquet":
        with replacing(output) as file:
            needing("pyarrow.parquet", output).write_table(_arrow_table(output, columns, schema), file)
    elif kind == "xlsx":
        _write_workbook(output, list(columns), _rows(output, columns))
    elif kind == "jsonl":
        objects = (dict(zip(columns, _in_json(cells), strict=True)) for cells in _rows(output, columns))
        write_text(output, "".join(json.dumps(one, default=str) + "\n" for one in objects).encode())
    elif kind == "conll":
        raise RecordError(f"Only a CoNLL file can be written as {output.name}. Give -o another ending, such as .jsonl.")
    else:
        _write_delimited(output, list(columns), _rows(output, columns))


def read_written(path: Path, names: list[str]) -> Table:
    """Return the table that :func:`write_columns` wrote with the columns ``names``, with no guess at its layout."""
    rule = HeaderRule.of_names(names)
    is_delimited = format_of(path) in ("csv", "tsv")
    return DelimitedTable(Text(path, "utf-8"), rule, _dialect(path)) if is_delimited else read_table(path, rule)
