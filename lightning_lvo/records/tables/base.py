"""What every kind of table offers."""

from abc import ABC, abstractmethod
from collections import Counter
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank

#: Past these sizes a table is refused before it is read: text and workbooks unpacked, and rows.
MAX_MEGABYTES, MAX_ROWS = 512, 10_000_000
_FORMATS = {
    ".csv": "csv",
    ".txt": "csv",
    ".tsv": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".xlsx": "xlsx",
}
#: For each column, the new value of some rows.
Edits = dict[str, dict[int, Any]]


def is_gzipped(path: Path) -> bool:
    """Whether the file's name says so."""
    return path.suffix.lower() == ".gz"


def format_of(path: Path) -> str | None:
    """The format that the name's ending means."""
    kind = _FORMATS.get((path.with_suffix("") if is_gzipped(path) else path).suffix.lower())
    return None if is_gzipped(path) and kind in ("parquet", "xlsx") else kind


def needing(module: str, path: Path) -> Any:
    """An optional library."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise RecordError(f"{path} needs {package}: run `pip install {package}`.") from None


def require_size(path: Path, n_bytes: int = 0, n_rows: int = 0) -> None:
    """Refuse a table that is too large."""
    if n_bytes > MAX_MEGABYTES * 2**20:
        raise RecordError(f"{path} holds more than the limit of {MAX_MEGABYTES} MB of text. Save it as .parquet.")
    if n_rows > MAX_ROWS:
        raise RecordError(
            f"{path} has {n_rows:,} rows, more than the limit of {MAX_ROWS:,}. Split it into random parts."
        )


def header_position(path: Path, rows: list[list[Any]]) -> int:
    """The first row that is about as full as the usual one. Rows above it are a title."""
    counts = [sum(not is_blank(cell) for cell in cells) for cells in rows[:200]]
    if not any(counts):
        raise RecordError(f"{path} is empty. It needs a header, and one row for each sample.")
    usual = Counter(filter(None, counts)).most_common(1)[0][0]
    return next(position for position, count in enumerate(counts) if 2 * count > usual)


def column_names(path: Path, header: list[Any]) -> list[str]:
    """The header's cells as names. The first column without one is named "", as pandas writes its index."""
    names = ["" if cell is None else str(cell).strip().lstrip("\ufeff").strip('"') for cell in header]
    names = [name or (f"column {position + 1}" if position else "") for position, name in enumerate(names)]
    repeated, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise RecordError(f"{path}: two columns are named {repeated!r}. Rename one.")
    return names


class Table(ABC):
    """Named columns of equal length.

    Attributes:
        format: As :func:`format_of` names it, or ``"dataset"``.
        part: The sheet or split that was read, if the file has several.
    """

    format: str
    part: str | None = None

    def __init__(self, path: Path, names: list[str], n_rows: int) -> None:
        self.path = path
        self.names = names
        self.n_rows = n_rows
        if not n_rows:
            raise RecordError(f"{path} has no rows. It needs a header, and one row for each sample.")

    @abstractmethod
    def column(self, name: str, limit: int | None = None) -> list[Any]:
        """A column's cells as Python values, or the first ``limit`` of them."""

    @abstractmethod
    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        """Write the rows that are kept, with the ``edits``, in the table's own format."""

    def line_of(self, row: int) -> int:
        """The number that an editor shows beside a row."""
        return row + 1

    def where(self, row: int, name: str) -> str:
        """A cell's place, for an error."""
        return f"{self.path}, line {self.line_of(row)}, column {name!r}"

    def vectors(self, name: str) -> np.ndarray | None:
        """(n, d) from a column of lists, if the format has a quicker way than :meth:`column`."""
        return None

    def class_names(self, name: str) -> list[str] | None:
        """The name of each class id in a column, if the table keeps them."""
        return None

    def edited_columns(self, edits: Edits, is_kept: np.ndarray) -> dict[str, Any]:
        """All the columns after the change, for writing in another format."""
        rows = np.flatnonzero(is_kept).tolist()

        def edited(name: str) -> list[Any]:
            cells, changes = self.column(name), edits.get(name, {})
            return [changes.get(row, cells[row]) for row in rows]

        return {name: edited(name) for name in self.names}


class ListTable(Table):
    """Columns in memory, made from the file ``path``."""

    format = "lists"

    def __init__(self, path: Path, columns: dict[str, list[Any]]) -> None:
        super().__init__(path, list(columns), len(next(iter(columns.values()))))
        self.columns = columns

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        return self.columns[name][:limit]

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        raise RecordError(f"{self.path} cannot be written again. Give -o a table's ending.")
