"""Parquet files, as named columns."""

from pathlib import Path
from typing import Any

from lightning_lvo.records.files import RecordError
from lightning_lvo.records.sheets import Row


def is_parquet(path: Path) -> bool:
    """Whether the file's name says so."""
    return path.suffix.lower() in (".parquet", ".pq")


def read_columns(path: Path) -> dict[str, Any]:
    """The file's Arrow columns by their names in lower case. pandas' index is the one named ``""``."""
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise RecordError(f"Reading {path} needs pyarrow: run `pip install pyarrow`.") from None
    try:
        with path.open("rb") as file:
            table = parquet.read_table(file)
    except (OSError, ArrowException) as error:
        cause = getattr(error, "strerror", None) or "it is not a whole Parquet file"
        raise RecordError(f"Cannot read {path}: {cause}. Check the path, or write it again.") from None
    names = ["" if name == "__index_level_0__" else name.strip().casefold() for name in table.column_names]
    return dict(zip(names, table.columns, strict=True))


def as_rows(columns: dict[str, Any], names: tuple[str, ...]) -> list[Row]:
    """Those of ``names`` that exist, as a CSV file with a header would give them."""
    cells = {name: columns[name].to_pylist() for name in names if name in columns}
    return [
        (line, {name: "" if value is None else str(value) for name, value in zip(cells, values, strict=True)})
        for line, values in enumerate(zip(*cells.values(), strict=True), 2)
    ]
