"""CSV files that pass through spreadsheets: written so that text stays text, read however they were saved."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from pathlib import Path

from lightning_lvo.records.files import RecordError, replacing

# A spreadsheet runs a cell that starts like this. One more apostrophe in front stops it, and is taken off on reading.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r\n])")
_DELIMITERS = ",;\t"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Western European first; the others serve a reader that can tell from the content which one is right.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "cp936", "cp949", "mac-roman")

#: A row's line number, and its cells by column.
Row = tuple[int, dict[str, str]]


def inert(cell: object) -> object:
    """The cell as it is written."""
    if isinstance(cell, bool):
        return int(cell)
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def as_typed(cell: str) -> str:
    """Undo :func:`inert`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write_sheet(path: Path, columns: Mapping[str, Sequence[object]]) -> None:
    """Write a header and rows, atomically. Text is always quoted, so no other delimiter can split it."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", errors="backslashreplace", newline="")
        text.write(",".join(columns) + "\n")
        cells = (
            column if set(map(type, column)) <= {int, float} else map(inert, column) for column in columns.values()
        )
        rows = zip(*cells, strict=True)
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(rows)
        text.detach()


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


def decodings(path: Path) -> Iterator[str]:
    """The file's text: once if its encoding is certain, else under each code page that can read it."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise RecordError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise RecordError(f"{path} is a workbook, not text. Save it as CSV.")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 5:
        encoding = "utf-16-be" if raw[0:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise RecordError(f"{path} is damaged, or not text. Save it again as CSV in UTF-8.") from None
    else:
        yield text
        return
    for page in _CODE_PAGES:
        try:
            yield raw.decode(page)
        except UnicodeDecodeError:
            continue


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
    return cell.strip().lstrip("\ufeff").casefold()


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
    for name in columns:
        if header.count(name) > 1:
            raise RecordError(f"{path}, line {header_line}: two columns are named '{name}'. Keep one.")
    table = []
    for line, cells in rows:
        if any(cell.strip() for cell in cells[len(header) :]):
            raise RecordError(f"{path}, line {line}: more cells than the header has. Quote a name that holds a comma.")
        if list(map(_heading, cells)) != header:  # Files that were joined repeat their header.
            table.append((line, {name: cells[at] if at < len(cells) else "" for name, at in columns.items()}))
    return table


def row_index(path: Path, row: Row, n_samples: int) -> int:
    """The row's ``index`` cell, checked."""
    line, cells = row
    index = as_integer(cells["index"])
    if index is None or not 0 <= index < n_samples:
        raise RecordError(
            f"{path}, line {line}: the index {cells['index'].strip()[:40]!r} is not a whole number from 0 to "
            f"{n_samples - 1}. Fix the row, or check that the file belongs to this data."
        )
    return index
