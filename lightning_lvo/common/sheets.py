"""CSV files that pass through spreadsheets: written so that text stays text, read however they were saved."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from lightning_lvo.common.files import RecordError, replacing

# A spreadsheet runs a cell that starts like this. One more apostrophe in front stops it, and is taken off on reading.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r\n])")
_DELIMITERS = ",;\t"
# Control characters, and those that reverse the direction of text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")

#: A row's line number, and its cells by column.
Row = tuple[int, dict[str, str]]


def spelled_out(text: str) -> str:
    """``text`` with each control character as its escape, such as ``\\x1b``."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def inert(cell: object) -> object:
    """The cell as it is written."""
    if isinstance(cell, bool):
        return int(cell)
    if not isinstance(cell, str):
        return cell
    text = spelled_out(cell)
    return f"'{text}" if _FORMULA.match(text) else text


def as_typed(cell: str) -> str:
    """Take off the apostrophe that :func:`inert` added."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def sheet_bytes(columns: Mapping[str, Sequence[object]]) -> bytes:
    """A header and rows, in UTF-8. Text is always quoted, so no other delimiter can split it."""
    text = io.StringIO(newline="")
    text.write(",".join(columns) + "\n")
    cells = (column if set(map(type, column)) <= {int, float} else map(inert, column) for column in columns.values())
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(zip(*cells, strict=True))
    return text.getvalue().encode(errors="backslashreplace")


def write_sheet(path: Path, columns: Mapping[str, Sequence[object]]) -> None:
    """Write ``columns`` atomically."""
    with replacing(path) as file:
        file.write(sheet_bytes(columns))


def as_integer(cell: str) -> int | None:
    """``7``, ``7.0``, ``7,0`` or ``7e0`` as 7; None for anything else, and for ``7,000``, which may be 7000."""
    cell = cell.strip().replace("\N{MINUS SIGN}", "-")
    if "_" in cell or re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]000", cell):
        return None
    try:
        number = Decimal(cell.replace(",", "."))
    except InvalidOperation:
        return None
    return int(number) if number.is_finite() and number.adjusted() < 19 and number == int(number) else None


def split_rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with the line that it starts on."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise RecordError(f"{path}, line {line}: {error}. Look for a quote that is never closed.") from None


def _heading(cell: str) -> str:
    heading = cell.strip().lstrip("\ufeff").casefold()
    return "" if heading == "unnamed: 0" else heading  # As pandas writes its index, and as it reads that back.


def read_rows(path: Path, text: str, required: Sequence[str], optional: Sequence[str] = ()) -> list[Row] | None:
    """The rows below the first one that names the ``required`` columns; None if there is no such header."""
    found = []
    for delimiter in _DELIMITERS:
        rows = split_rows(path, text, delimiter)
        for line, cells in rows:
            header = list(map(_heading, cells))
            if set(required) <= set(header):
                found.append((-len(header), line, delimiter, header, rows))
                break
    if not found:
        return None
    _, header_line, _, header, rows = min(found, key=lambda option: option[:3])
    columns = {name: header.index(name) for name in (*required, *optional) if name in header}
    for name in filter(None, columns):
        if header.count(name) > 1:
            raise RecordError(f"{path}, line {header_line}: two columns are named '{name}'. Keep one.")
    table = []
    for line, cells in rows:
        if any(cell.strip() for cell in cells[len(header) :]):
            raise RecordError(f"{path}, line {line}: more cells than the header has. Quote a name that holds a comma.")
        if list(map(_heading, cells)) != header:  # Files that were joined repeat their header.
            table.append((line, {name: cells[at] if at < len(cells) else "" for name, at in columns.items()}))
    return table


def row_index(where: str, cell: str, n_samples: int) -> int:
    """An ``index`` cell, checked."""
    index = as_integer(cell)
    if index is None or not 0 <= index < n_samples:
        raise RecordError(
            f"{where}: the index {cell.strip()[:40]!r} is not a whole number from 0 to {n_samples - 1}. Fix the row, "
            "or check that the file belongs to this data."
        )
    return index


def is_blank(value: Any) -> bool:
    """Whether a cell is empty."""
    return (
        value is None or (isinstance(value, str) and not value.strip()) or (isinstance(value, float) and value != value)
    )
