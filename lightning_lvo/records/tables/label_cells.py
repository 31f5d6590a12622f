"""Table cells that hold tags, numbers, tokens or probabilities: read, and written again in the column's own style."""

import json
from collections.abc import Iterator
from typing import Any

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.feature_tables import read_number, uses_decimal_commas
from lightning_lvo.records.tables.label_files import one_spelling
from lightning_lvo.tasks import Multilabel, Token
from lightning_lvo.tasks.entry_task import SEPARATORS, split_cell
from lightning_lvo.tasks.multilabel import NO_TAGS

_NO_LABEL = ("nan", "na", "n/a", "#n/a", "<na>", "null", "?")


def is_list(cell: Any) -> bool:
    """Whether the cell is a list, or the text of one."""
    return isinstance(cell, list) or (
        isinstance(cell, str) and cell.strip().startswith("[") and cell.strip().endswith("]")
    )


def _separator(cells: list[Any], task: str) -> str:
    """The one that the column uses."""
    marks = {Multilabel.name: SEPARATORS, Token.name: (*SEPARATORS, " ")}.get(task, (";", "|"))
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    return next((mark for mark in marks if any(mark in text for text in texts)), marks[0])


def parts_of(cell: Any, separator: str) -> list[Any] | None:
    """None for a cell that holds nothing at all."""
    if isinstance(cell, str):
        return [] if cell.strip().casefold() == NO_TAGS else split_cell(cell, [separator])
    return cell if isinstance(cell, list) else None if is_blank(cell) else [cell]


def _numbers(table: Table, name: str, rows: list[list[Any] | None], unlabeled: str | None) -> list[Any]:
    has_decimal_comma = uses_decimal_commas(str(part) for row in rows for part in row or ())
    marker = None if unlabeled is None else read_number(unlabeled, has_decimal_comma)

    def number(part: Any, row: int) -> float | None:
        if part is None or str(part).casefold() in (*_NO_LABEL, "none", str(unlabeled).casefold()):
            return None
        value = read_number(str(part), has_decimal_comma)
        if value is None:
            raise RecordError(f"{table.where(row, name)}: {str(part)[:40]!r} is not a plain number. Fix the cell.")
        return None if value == marker else value

    return [[number(part, at) for part in row] if row else None for at, row in enumerate(rows)]


def read_lists(table: Table, name: str, task: str, unlabeled: str | None = None) -> list[Any]:
    """A list for each row, or None for no label. An empty cell among tags means none of them."""
    cells = table.column(name)
    separator = _separator(cells, task)
    rows = [parts_of(cell, separator) for cell in cells]
    if task not in (Multilabel.name, Token.name):
        return _numbers(table, name, rows, unlabeled)
    if task == Multilabel.name and table.format == "xlsx":
        rows = [row or [] for row in rows]
    markers = _NO_LABEL if unlabeled is None else (unlabeled.casefold(),)
    rows = [None if row and len(row) == 1 and str(row[0]).casefold() in markers else row for row in rows]
    if any(isinstance(part, str) for row in rows for part in row or ()):
        words = [str(part) for row in rows for part in row or () if part is not None]
        are_numbers = all(word.removeprefix("-").isdecimal() and str(int(word)) == word for word in set(words))
        spelled: Iterator[Any] = map(int, words) if are_numbers else iter(one_spelling(words))
        return [row and [part if part is None else next(spelled) for part in row] for row in rows]
    return rows


class CellWriter:
    """Writes a list as the ``cells`` of a column are written."""

    def __init__(self, cells: list[Any], task: str) -> None:
        filled = [cell for cell in cells if not is_blank(cell)]
        self.example = next((cell for cell in filled if is_list(cell) and cell not in ([], "[]")), filled[0])
        self.separator = _separator(cells, task)
        self.is_spaced = any(f"{self.separator} " in cell for cell in filled if isinstance(cell, str))
        self.is_text = any(isinstance(cell, str) for cell in filled)
        self.has_decimal_comma = task not in (Multilabel.name, Token.name) and any(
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
