"""Cells that pass through spreadsheets. They are written so that text stays text, and read however they were saved."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from lightning_lvo.common.files import RecordError, replacing

# A spreadsheet runs a cell that starts like this. One more apostrophe in front stops it, and is taken off on reading.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r\n])")
# This matches control characters, and those that reverse the direction of text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")

#: A row's line number, and the text of its cells by column.
Row = tuple[int, dict[str, str]]


def spelled_out(text: str) -> str:
    """Return ``text`` with each control character replaced by its escape, such as ``\\x1b``."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def inert(cell: object) -> object:
    """Return the cell in a form that neither a spreadsheet nor a terminal will run. A Boolean becomes 0 or 1."""
    if isinstance(cell, bool):
        return int(cell)
    if not isinstance(cell, str):
        return cell
    text = spelled_out(cell)
    return f"'{text}" if _FORMULA.match(text) else text


def without_formula(text: str) -> str:
    """Return the user's text with an apostrophe in front if a spreadsheet would run it. Nothing else is changed."""
    is_formula = _FORMULA.match(text) and not text.startswith("'") and read_number(text, True) is None
    return f"'{text}" if is_formula else text


def as_typed(cell: str) -> str:
    """Return the cell without the apostrophe that :func:`inert` added."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def sheet_bytes(columns: Mapping[str, Sequence[object]]) -> bytes:
    """Return ``columns`` as a CSV file in UTF-8. Text is always quoted, so that no other delimiter can split it."""
    text = io.StringIO(newline="")
    text.write(",".join(columns) + "\n")
    cells = (column if set(map(type, column)) <= {int, float} else map(inert, column) for column in columns.values())
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(zip(*cells, strict=True))
    return text.getvalue().encode(errors="backslashreplace")


def write_sheet(path: Path, columns: Mapping[str, Sequence[object]]) -> None:
    """Write ``columns`` as a CSV file that appears whole or not at all."""
    with replacing(path) as file:
        file.write(sheet_bytes(columns))


def as_integer(cell: str) -> int | None:
    """Return 7 for ``7``, ``7.0``, ``7,0`` or ``7e0``. Return None for anything else, also an unclear ``7,000``."""
    cell = cell.strip().replace("\N{MINUS SIGN}", "-")
    if "_" in cell or re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]000", cell):
        return None
    try:
        number = Decimal(cell.replace(",", "."))
    except InvalidOperation:
        return None
    return int(number) if number.is_finite() and number.adjusted() < 19 and number == int(number) else None


def read_number(cell: str, has_decimal_comma: bool) -> float | None:
    """Return the number in a cell, or None if it holds none. A comma is allowed only with ``has_decimal_comma``."""
    cell = cell.strip().replace("\N{MINUS SIGN}", "-")
    try:
        return None if "_" in cell else float(cell.replace(",", ".") if has_decimal_comma else cell)
    except ValueError:
        return None


def uses_decimal_commas(cells: Iterable[str]) -> bool:
    """Return whether the commas in ``cells`` are decimal.

    They may separate thousands if all look like 1,234. And beside a decimal comma, so may the period in 1.234. In both
    cases the result is False, so that the cells with a comma are refused.
    """
    marked = [cell.strip() for cell in cells if "," in cell or "." in cell]
    has_thousands = any(_THOUSANDS.fullmatch(cell.replace(".", ",")) for cell in marked if "," not in cell)
    return not has_thousands and not all(_THOUSANDS.fullmatch(cell) for cell in marked if "," in cell)


def row_index(where: str, cell: str, n_samples: int) -> int:
    """Return the row number in an ``index`` cell, or refuse it. ``where`` names the cell in the error."""
    index = as_integer(cell)
    if index is None or not 0 <= index < n_samples:
        raise RecordError(
            f"{where}: the index {cell.strip()[:40]!r} is not a whole number from 0 to {n_samples - 1}. Fix the row, "
            "or check that the file belongs to this data."
        )
    return index


def is_blank(value: Any) -> bool:
    """Return whether a cell is None, NaN or only white space."""
    return (
        value is None or (isinstance(value, str) and not value.strip()) or (isinstance(value, float) and value != value)
    )
