"""Writes columns to a new table, in the format that the ending of its name stands for."""

import csv
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.common.sheets import spelled_out
from lightning_lvo.records.tables.arrow import save_dataset
from lightning_lvo.records.tables.base import format_of, needing
from lightning_lvo.records.tables.text_files import write_text
from lightning_lvo.records.tables.workbook import set_cell

_MAX_SHEET_ROWS = 1_048_575


def _rows(output: Path, columns: Mapping[str, Any]) -> list[tuple[Any, ...]]:
    lists = {name: cells.to_pylist() if hasattr(cells, "to_pylist") else cells for name, cells in columns.items()}
    for name, cells in lists.items():
        parts = (part for cell in cells[:100] for part in (cell.values() if isinstance(cell, dict) else [cell]))
        if any(isinstance(part, bytes) for part in parts):
            raise RecordError(f"{output} cannot hold the binary column {name!r}. Give -o a name that ends in .parquet.")
    return list(zip(*lists.values(), strict=True))


def _flat(cell: Any) -> Any:
    return json.dumps(cell, default=str) if isinstance(cell, (list, dict)) else cell


def _arrow_table(output: Path, columns: Mapping[str, Any]) -> Any:
    pyarrow = needing("pyarrow", output)

    def as_array(cells: Any) -> Any:
        try:
            return cells if hasattr(cells, "to_pylist") else pyarrow.array(cells)
        except pyarrow.ArrowException:  # Cells of several types, such as -1 among class names.
            return pyarrow.array([None if cell is None else str(cell) for cell in cells])

    return pyarrow.table({name: as_array(cells) for name, cells in columns.items()})


def _write_workbook(output: Path, names: list[str], rows: list[tuple[Any, ...]]) -> None:
    if len(rows) > _MAX_SHEET_ROWS:
        raise RecordError(
            f"A sheet holds {_MAX_SHEET_ROWS:,} rows, not {len(rows):,}. Give -o a .csv or .parquet name."
        )
    book = needing("openpyxl", output).Workbook()
    illegal = needing("openpyxl.cell.cell", output).ILLEGAL_CHARACTERS_RE
    for line, cells in enumerate([names, *rows], 1):
        for column, cell in enumerate(map(_flat, cells), 1):
            is_illegal = isinstance(cell, str) and illegal.search(cell)
            set_cell(book.active.cell(line, column), spelled_out(cell) if is_illegal else cell)
    with replacing(output) as file:
        book.save(file)


def write_columns(output: Path, columns: Mapping[str, Any]) -> None:
    """Write ``columns``, which are lists or Arrow arrays. A name with no known ending becomes a saved dataset."""
    kind = format_of(output)
    if kind is None:
        save_dataset(needing("datasets", output).Dataset(_arrow_table(output, columns)), output)
    elif kind == "parquet":
        with replacing(output) as file:
            needing("pyarrow.parquet", output).write_table(_arrow_table(output, columns), file)
    elif kind == "xlsx":
        _write_workbook(output, list(columns), _rows(output, columns))
    elif kind == "jsonl":
        objects = (dict(zip(columns, cells, strict=True)) for cells in _rows(output, columns))
        write_text(output, "".join(json.dumps(one, default=str) + "\n" for one in objects).encode())
    else:
        text = io.StringIO(newline="")
        writer = csv.writer(text, delimiter="\t" if kind == "tsv" else ",")
        writer.writerows([list(columns), *(map(_flat, cells) for cells in _rows(output, columns))])
        write_text(output, text.getvalue().encode(errors="backslashreplace"))
