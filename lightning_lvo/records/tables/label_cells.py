"""Reads the cells that hold tags, numbers, tokens or probabilities, and writes new ones in their column's style."""

import json
from typing import Any

from lightning_lvo.common.sheets import is_blank
from lightning_lvo.records.tables import Table
from lightning_lvo.tasks import Task
from lightning_lvo.tasks.entry_task import split_cell
from lightning_lvo.tasks.multilabel import NO_TAGS


def is_list(cell: Any) -> bool:
    """Return whether the cell is a list, or the text of one."""
    return isinstance(cell, list) or (
        isinstance(cell, str) and cell.strip().startswith("[") and cell.strip().endswith("]")
    )


def _separator(cells: list[Any], task: Task) -> str:
    """Return the first of the task's marks that occurs in ``cells``."""
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    return next((mark for mark in task.cell_marks if any(mark in text for text in texts)), task.cell_marks[0])


def parts_of(cell: Any, separator: str) -> list[Any] | None:
    """Return the parts of a cell, which ``separator`` joins unless it is a list, or None if the cell is missing."""
    if isinstance(cell, str):
        return [] if cell.strip().casefold() == NO_TAGS else split_cell(cell, [separator])
    return cell if isinstance(cell, list) else None if is_blank(cell) else [cell]


def read_lists(table: Table, name: str, task: Task, unlabeled: str | None = None) -> list[Any]:
    """Return the parts of each cell in the column ``name`` as a list, or None for a row without a label.

    ``unlabeled`` is the user's word for no label. Among tags, an empty cell means that the sample has none of them.
    """
    cells = table.column(name)
    separator = _separator(cells, task)
    rows = [parts_of(cell, separator) for cell in cells]
    if table.format == "xlsx":  # A workbook does not store an empty text.
        rows = [row or [] for row in rows]
    return task.read_parts(rows, unlabeled, lambda row: table.where(row, name))


class CellWriter:
    """Turns a list into a cell that is styled as the ``cells`` of its column are."""

    def __init__(self, cells: list[Any], task: Task) -> None:
        filled = [cell for cell in cells if not is_blank(cell)]
        self.example = next((cell for cell in filled if is_list(cell) and cell not in ([], "[]")), filled[0])
        self.separator = _separator(cells, task)
        self.is_spaced = any(f"{self.separator} " in cell for cell in filled if isinstance(cell, str))
        self.is_text = any(isinstance(cell, str) for cell in filled)
        self.has_decimal_comma = "," not in task.cell_marks and any(
            "," in str(cell) for cell in filled if not is_list(cell)
        )
        parts = (part for cell in filled for part in parts_of(cell, self.separator) or ())
        self.is_whole = all(isinstance(part, int) or str(part).removeprefix("-").isdecimal() for part in parts)

    def __call__(self, parts: list[Any]) -> Any:
        parts = [round(part) if self.is_whole and isinstance(part, float) else part for part in parts]
        if isinstance(self.example, list):
            return parts
        if is_list(self.example):
            return repr(parts) if "'" in self.example else json.dumps(parts, ensure_ascii=False)
        if not self.is_text and len(parts) == 1:
            return parts[0]
        texts = ["nan" if part is None else str(part) for part in parts]
        texts = [text.replace(".", ",") for text in texts] if self.has_decimal_comma else texts
        return (self.separator + " " * self.is_spaced).join(texts)
