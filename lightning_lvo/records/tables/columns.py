"""Tables that are not plain CSV, as the rows of text that a CSV file would give."""

from pathlib import Path
from typing import Any

from lightning_lvo.common.sheets import Row
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.arrow import read_parquet


def is_parquet(path: Path) -> bool:
    """Whether the file's name says so."""
    return path.suffix.lower() in (".parquet", ".pq")


def read_columns(path: Path) -> dict[str, Any]:
    """The file's Arrow columns by their names in lower case. pandas' index is the one named ``""``."""
    table = read_parquet(path)
    names = ["" if name == "__index_level_0__" else name.strip().casefold() for name in table.column_names]
    return dict(zip(names, table.columns, strict=True))


def as_rows(columns: dict[str, Any], names: tuple[str, ...]) -> list[Row]:
    """Those of ``names`` that exist, as a CSV file with a header would give them."""
    cells = {name: columns[name].to_pylist() for name in names if name in columns}
    return [
        (line, {name: "" if value is None else str(value) for name, value in zip(cells, values, strict=True)})
        for line, values in enumerate(zip(*cells.values(), strict=True), 2)
    ]


def text_rows(table: Table, names: dict[str, str]) -> list[Row]:
    """Some of a table's columns, each under a new name."""
    columns = [["" if cell is None else str(cell) for cell in table.column(name)] for name in names.values()]
    return [
        (table.line_of(row), dict(zip(names, cells, strict=True)))
        for row, cells in enumerate(zip(*columns, strict=True))
    ]
