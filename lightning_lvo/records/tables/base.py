"""The interface that every format of table implements, and the search for a table's header."""

import json
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import folded, is_label_name
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import Row, is_blank, read_number, uses_decimal_commas
from lightning_lvo.exceptions import warn

#: A table with more rows is refused before it is read.
MAX_ROWS = 10_000_000
#: The header and the delimiter are looked for in this many rows.
ROWS_TO_SEE = 200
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
    **dict.fromkeys((".conll", ".conllu", ".iob", ".iob2", ".bio"), "conll"),
}
_TOTAL_WORDS = ("total", "totals", "total:", "grand total", "sum", "summe", "gesamt")
#: For each column, the new value of some rows.
Edits = dict[str, dict[int, Any]]


def is_gzipped(path: Path) -> bool:
    """Return whether the file's name ends in ``.gz``."""
    return path.suffix.lower() == ".gz"


def format_of(path: Path) -> str | None:
    """Return the format that the name's ending stands for, or None if it stands for none."""
    kind = _FORMATS.get((path.with_suffix("") if is_gzipped(path) else path).suffix.lower())
    return None if is_gzipped(path) and kind in ("parquet", "xlsx") else kind


def needing(module: str, path: Path) -> Any:
    """Import and return an optional library, or say how to install it for the file ``path``."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise RecordError(f"{path} needs {package}: run `pip install {package}`.") from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a one-line error that names ``path``."""
    try:
        yield
    except (RecordError, MemoryError):
        raise
    except Exception as error:
        kind = {"parquet": "Parquet file", "xlsx": ".xlsx workbook"}.get(format_of(path) or "", "table")
        detail = str(error).strip().partition("\n")[0][:100] or type(error).__name__
        cause = getattr(error, "strerror", None) or f"it is not a whole {kind} ({detail})"
        raise RecordError(f"Cannot read {path}: {cause}. Check the path, or save it again.") from None


def require_few_rows(path: Path, n_rows: int) -> None:
    """Refuse a table that has more than ``MAX_ROWS`` rows."""
    if n_rows > MAX_ROWS:
        raise RecordError(
            f"{path} has {n_rows:,} rows, more than the limit of {MAX_ROWS:,}. Split it into random parts."
        )


def heading_of(cell: Any) -> str:
    """Return a header's cell in lower case. It is empty for the names that pandas gives to an unnamed index."""
    heading = "" if cell is None else folded(cell).lstrip("\ufeff").strip('"')
    return "" if heading in ("unnamed: 0", "__index_level_0__") else heading


def as_vector(cell: Any) -> list[Any] | None:
    """Return the list of numbers that a cell holds, also as text, or None if it holds something else."""
    if isinstance(cell, str) and cell.strip().startswith("["):
        try:
            cell = json.loads(cell) if "," in cell else [float(part) for part in cell.strip("[] \n").split()]
        except (ValueError, RecursionError):
            return None
    return cell if isinstance(cell, list) and cell and isinstance(cell[0], (int, float)) else None


def _is_footer(rows: list[list[Any]]) -> bool:
    """Return whether the last of ``rows`` is no sample, but a row of totals or the end of a Markdown block."""
    first, *rest = map(heading_of, rows[-1])
    if first == "```" or first not in _TOTAL_WORDS or not rest:
        return first == "```"
    totals = {at: read_number(cell, True) for at, cell in enumerate(rest, 1) if cell}

    def is_largest(at: int) -> bool:
        above = (read_number(str(cells[at]), True) for cells in rows[:-1] if at < len(cells))
        return all(abs(number or 0) < abs(totals[at] or 0) for number in above)

    is_total = None not in totals.values() and (len(totals) < len(rest) or any(map(is_largest, totals)))
    if is_total := is_total and all(heading_of(cells[0]) != first for cells in rows[:-1]):
        warn(f"The table's last row, which starts with {rows[-1][0]!r}, is read as its totals and not as a sample.")
    return is_total


@dataclass(frozen=True)
class HeaderRule:
    """What the caller knows of the header of a text file or a sheet.

    Attributes:
        expected: Sets of headings in lower case, the best first. A row that holds one of the sets is the header.
        is_header: If no row does, this is given the first full row and the rows below it. It returns
            whether that row is a header and not a sample.
    """

    expected: Sequence[set[str]] = ()
    is_header: Callable[[list[str], list[list[Any]]], bool] = lambda cells, below: True

    @classmethod
    def of_names(cls, names: list[str]) -> "HeaderRule":
        """Return the rule for a file whose header is known to hold ``names``."""
        return cls([set(map(heading_of, names)) - {""}])

    @classmethod
    def like(cls, table: "Table") -> "HeaderRule":
        """Return the rule for a file that has the same header as ``table``, or none if that has none."""
        return cls.of_names(table.headings) if any(table.headings) else cls(is_header=lambda cells, below: False)

    def find_expected(self, rows: list[list[Any]]) -> tuple[int, int] | None:
        """Return the number of the best set of headings that a row holds, and that row's position."""
        headings = [set(map(heading_of, cells)) for cells in rows[:ROWS_TO_SEE]]
        found = (
            (rank, at) for rank, names in enumerate(self.expected) for at, row in enumerate(headings) if names <= row
        )
        return next(found, None)

    def split(self, path: Path, rows: list[list[Any]]) -> tuple[list[Any], list[int]]:
        """Return the header's cells, and the positions of the rows that hold a sample.

        The cells are all None if there is no header. A title above it, empty rows and a last row of totals are skipped.
        """
        filled = [at for at, cells in enumerate(rows) if not all(map(is_blank, cells))]
        if not filled:
            raise RecordError(f"{path} is empty: it has no header and no rows.")
        expected = self.find_expected(rows)
        counts = {at: sum(not is_blank(cell) for cell in rows[at]) for at in filled[:ROWS_TO_SEE]}
        usual = Counter(counts.values()).most_common(1)[0][0]
        start = expected[1] if expected else next(at for at, count in counts.items() if 2 * count > usual)
        first, below = rows[start], filled[filled.index(start) + 1 :]
        below = below[:-1] if len(below) > 1 and _is_footer([rows[at] for at in below]) else below
        headings = list(map(heading_of, first))
        if not expected and not self.is_header(headings, [rows[at] for at in below]):
            return [None] * max(at + 1 for at, cell in enumerate(first) if not is_blank(cell)), [start, *below]
        # Files that were joined repeat their header.
        may_repeat = (at for at in below if rows[at] and heading_of(rows[at][0]) == headings[0])
        repeats = {at for at in may_repeat if list(map(heading_of, rows[at])) == headings}
        return first, [at for at in below if at not in repeats]


def column_names(path: Path, header: list[Any]) -> list[str]:
    """Return a distinct name for each of the header's cells. If the first has none, it is "", as in pandas."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        name = "" if cell is None else str(cell).strip().lstrip("\ufeff").strip('"')
        if name in names and is_label_name(name):
            raise RecordError(f"{path}: two columns are named {name!r}. Rename one.")
        is_lacking = not name and (position > 1 or not any(header))
        names[f"column {position}" if is_lacking else f"{name} (column {position})" if name in names else name] = None
    return list(names)


class Table(ABC):
    """Named columns of equal length.

    Attributes:
        names: The columns' names, which are distinct.
        headings: The header's cells as :func:`heading_of` spells them. One is empty if the column has no name.
        format: The format as :func:`format_of` names it, or ``"dataset"``.
        part: The sheet or split that was read, if the file has several.
        parts: All the splits of a dataset or of a folder of Parquet files. It is empty if there are none.
    """

    format: str
    part: str | None = None
    parts: Sequence[str] = ()

    def __init__(self, path: Path, names: list[str], n_rows: int, header: list[Any] | None = None) -> None:
        self.path = path
        self.names = names
        self.headings = list(map(heading_of, header or names))
        self.n_rows = n_rows

    @abstractmethod
    def column(self, name: str, limit: int | None = None) -> list[Any]:
        """Return a column's cells as Python values, or the first ``limit`` of them."""

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        """Write the rows that ``is_kept`` marks, with the ``edits``, in the table's own format."""
        raise RecordError(f"{self.path} cannot be written again. Give -o a table's ending.")

    def save_parts(self, output: Path, changes: list["Change"]) -> None:
        """Write the whole file or folder, with ``changes`` to this table and to some of its other ``parts``."""
        self.save(output, changes[0].edits, changes[0].is_kept)

    def can_save_as(self, output: Path) -> bool:
        """Return whether the name ``output`` stands for the table's own format."""
        return (format_of(output) or "dataset") == self.format

    def change(self, edits: Edits, is_kept: np.ndarray) -> "Change":
        """Return the ``edits`` and the kept rows as a change of the table that the file really stores."""
        return Change(self, edits, is_kept)

    def read_back(self, path: Path) -> "Table":
        """Return the table that :meth:`save` wrote to ``path``, read in the same way as this one."""
        raise NotImplementedError

    def shares_column(self, name: str, is_kept: np.ndarray, other: "Table") -> bool:
        """Return True if a quick test shows that the column ``name`` of ``other`` holds this one's kept cells."""
        return False

    def other_parts(self) -> list[str]:
        """Return the names of the file's other sheets or splits."""
        return [part for part in self.parts if part != self.part]

    def line_of(self, row: int) -> int:
        """Return the number that an editor shows beside a row."""
        return row + 1

    def where(self, row: int, name: str) -> str:
        """Return a cell's place in words, for an error message."""
        return f"{self.path}, line {self.line_of(row)}, column {name!r}"

    def named(self, *headings: str) -> str | None:
        """Return the column with the first of ``headings`` that the table has, or None. Letter case is ignored."""
        heading = next((one for one in headings if one in self.headings), None)
        if heading and self.headings.count(heading) > 1:
            raise RecordError(f"{self.path}: two columns are named {heading!r}. Keep one.")
        return None if heading is None else self.names[self.headings.index(heading)]

    def texts(self, name: str) -> list[str]:
        """Return a column's cells as the text that a CSV file would hold."""
        return ["" if cell is None else str(cell) for cell in self.column(name)]

    def text_rows(self, headings: Iterable[str]) -> list[Row]:
        """Return each row's line number, and its text under those of ``headings`` that the table has."""
        columns = {one: self.texts(name) for one in headings if (name := self.named(one)) is not None}
        rows = enumerate(zip(*columns.values(), strict=True))
        return [(self.line_of(row), dict(zip(columns, cells, strict=True))) for row, cells in rows]

    def numbers(self, names: list[str]) -> np.ndarray:
        """Return the columns ``names`` as an array of shape (n_rows, len(names)), or refuse a cell of text."""
        has_decimal_comma = uses_decimal_commas(str(cell) for name in names for cell in self.column(name, 1000))
        array = np.empty((self.n_rows, len(names)))
        for at, name in enumerate(names):
            cells = self.texts(name)
            numbers = [read_number(cell, has_decimal_comma) for cell in cells]
            if None in numbers:
                row = numbers.index(None)
                raise RecordError(
                    f"{self.path}, line {self.line_of(row)}, column {self.names.index(name) + 1}: {cells[row][:40]!r} "
                    "is not a number. Fix the cell, or use `scan` for a table with texts."
                )
            array[:, at] = numbers
        return array

    def vectors(self, name: str) -> np.ndarray:
        """Return a column of equally long lists of numbers as an array of shape (n_rows, length)."""
        vectors = list(map(as_vector, self.column(name)))
        width = len(next(filter(None, vectors), [0]))
        for row, vector in enumerate(vectors):
            if vector is None or len(vector) != width or not set(map(type, vector)) <= {int, float, bool, type(None)}:
                raise self.uneven_vector(row, name, width)
        return np.array(vectors, dtype=np.float32)

    def uneven_vector(self, row: int, name: str, width: int) -> RecordError:
        """Return the error for a cell that is not a vector of the column's usual ``width``."""
        return RecordError(f"{self.where(row, name)}: not a list of {width} numbers, as the first row's is. Fix it.")

    def class_names(self, name: str) -> list[str] | None:
        """Return the name of each class id in a column, if the table stores them."""
        return None

    def edited_columns(self, edits: Edits, is_kept: np.ndarray) -> dict[str, Any]:
        """Return every column as :meth:`save` would write it, so that another format can hold it."""
        rows = np.flatnonzero(is_kept).tolist()

        def edited(name: str) -> list[Any]:
            cells, changes = self.column(name), edits.get(name, {})
            return [changes.get(row, cells[row]) for row in rows]

        return {name: edited(name) for name in self.names}


@dataclass(frozen=True)
class Change:
    """The ``edits`` to a ``table``, and for each of its rows whether it ``is_kept``."""

    table: Table
    edits: Edits
    is_kept: np.ndarray


class ListTable(Table):
    """Columns that are held in memory. They were made from the file ``path``, from its ``lines`` if known."""

    format = "lists"

    def __init__(self, path: Path, columns: dict[str, list[Any]], lines: list[int] | None = None) -> None:
        super().__init__(path, list(columns), len(next(iter(columns.values()))))
        self.columns = columns
        self._lines = lines

    def line_of(self, row: int) -> int:
        return super().line_of(row) if self._lines is None else self._lines[row]

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        return self.columns[name][:limit]
