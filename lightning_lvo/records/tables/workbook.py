"""Excel workbooks. The other sheets, and the formats of the cells, are kept."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.common.text import require_size
from lightning_lvo.records.tables.base import Edits, HeaderRule, Table, column_names, needing


def _load(path: Path, **options: bool) -> Any:
    openpyxl = needing("openpyxl", path)
    try:
        with zipfile.ZipFile(path) as archive:
            require_size(path, sum(member.file_size for member in archive.infolist()))
        return openpyxl.load_workbook(path, **options)
    except (OSError, KeyError, SyntaxError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or "it is not a whole .xlsx workbook"
        raise RecordError(f"Cannot read {path}: {cause}. Check the path, or save it again.") from None


def set_cell(cell: Any, value: Any) -> None:
    """Put ``value`` in an openpyxl cell. Text stays text, even if it starts like a formula."""
    cell.value = value
    if isinstance(value, str):
        cell.data_type = "s"


class WorkbookTable(Table):
    """One sheet, by default the first. A formula is read as the value that was saved with it."""

    format = "xlsx"

    def __init__(self, path: Path, sheet: str | None, rule: HeaderRule) -> None:
        book = _load(path, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise RecordError(f"{path} has no sheet {sheet!r}. Choose one of {book.sheetnames} with --part.")
        self.part = sheet or book.sheetnames[0]
        rows = [list(cells) for cells in book[self.part].iter_rows(min_row=1, min_col=1, values_only=True)]
        header, positions = rule.split(path, rows)
        self.lines = [at + 1 for at in positions]
        self.rows = [rows[at] for at in positions]
        super().__init__(path, column_names(path, header), len(self.rows), header)

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        at = self.names.index(name)
        return [cells[at] for cells in self.rows[:limit]]

    def line_of(self, row: int) -> int:
        return self.lines[row]

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        book = _load(self.path)
        sheet = book[self.part]
        for name, changes in edits.items():
            for row, value in changes.items():
                set_cell(sheet.cell(self.lines[row], self.names.index(name) + 1), value)
        removed = [self.lines[row] for row in np.flatnonzero(~is_kept)]
        has_formulas = any(
            cell.data_type == "f" for one in book.worksheets for cells in one.iter_rows() for cell in cells
        )
        if has_formulas:  # openpyxl would not adjust their references to rows that move.
            for cell in (cell for line in removed for cell in sheet[line]):
                cell.value = None
        elif removed:
            _remove_lines(sheet, removed)
        with replacing(output) as file:
            book.save(file)


def _remove_lines(sheet: Any, removed: list[int]) -> None:
    """Move each stretch of kept rows up once. Deleting row by row would move the last ones thousands of times."""
    last = sheet.max_row
    last_column = sheet.cell(1, sheet.max_column).column_letter
    for count, (line, following) in enumerate(zip(removed, [*removed[1:], last + 1], strict=True), 1):
        if following > line + 1:
            sheet.move_range(f"A{line + 1}:{last_column}{following - 1}", rows=-count)
    sheet.delete_rows(last - len(removed) + 1, len(removed))
