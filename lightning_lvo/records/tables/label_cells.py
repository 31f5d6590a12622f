"""Reads the cells that hold tags, numbers, tokens or probabilities, and writes new ones in their column's style."""

import json
import re
from collections import Counter
from contextlib import suppress
from typing import Any

from lightning_lvo.common.cells import Parts, as_numbers
from lightning_lvo.common.sheets import is_blank
from lightning_lvo.records.tables import Table
from lightning_lvo.tasks import Task
from lightning_lvo.tasks.entry_task import split_cell
from lightning_lvo.tasks.multilabel import NO_TAGS

# A list as JSON, Python or NumPy prints it, a tuple or a set of quoted words, or Label Studio's several choices.
_LIST = re.compile(r"""\[.*\]|\((['"].*)?\)|\{['"].*['"]\}|\{\s*"choices"\s*:\s*\[.*\]\s*\}""", re.DOTALL)
_ITEM = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^\s,]+""")
# Any other character may join tags. These also stand inside the name of a class, unless spaces set them off.
_MARK = re.compile(r"""(?<=\s)[-_.](?=\s)|[^\w\-.'"()\[\]]""")
_TRUTH = {"true": 1, "yes": 1, "false": 0, "no": 0}


def _choices(cell: Any) -> list[Any] | None:
    """Return the choices in a cell of Label Studio's CSV or JSON-MIN that has several, or None for any other cell."""
    if isinstance(cell, str) and cell.lstrip().startswith("{"):
        with suppress(ValueError, RecursionError):
            cell = json.loads(cell)
    return cell["choices"] if isinstance(cell, dict) and isinstance(cell.get("choices"), list) else None


def is_list(cell: Any) -> bool:
    """Return whether the cell is a list, or the text of one."""
    is_text_of_one = isinstance(cell, str) and _LIST.fullmatch(cell.strip())
    return isinstance(cell, list) or bool(is_text_of_one) or (isinstance(cell, dict) and _choices(cell) is not None)


def parts_of(cell: Any, separator: str | None) -> list[Any] | None:
    """Return the parts of a cell, which ``separator`` joins unless it is a list, or None if the cell is missing."""
    if (choices := _choices(cell)) is not None:
        return choices
    if not isinstance(cell, str):
        return cell if isinstance(cell, list) else None if is_blank(cell) else [cell]
    text = cell.strip()
    if _LIST.fullmatch(text):
        with suppress(SyntaxError, ValueError):
            return split_cell(f"[{text[1:-1]}]")
    if text.casefold() in ("", NO_TAGS):
        return []
    return [text] if separator is None else [part.strip() for part in text.split(separator) if part.strip()]


def separator_of(cells: list[Any]) -> str | None:
    """Return the mark that joins the tags in ``cells``, or None if they seem to be whole names.

    A mark joins tags if the parts that it separates also come in other company, so that there are fewer distinct parts
    than distinct cells. Of several such marks, the one that leaves the fewest distinct parts wins.
    """
    texts = {cell.strip() for cell in cells if isinstance(cell, str) and cell.strip() and not is_list(cell)}
    found = {f" {mark} " if mark in "-_." else mark for text in texts for mark in _MARK.findall(text)}
    n_parts = {}
    for mark in sorted(found, key=lambda mark: (mark.isspace(), mark)):
        parts = [part for text in texts for part in set(parts_of(text, mark) or ())]
        if len(parts) > len(texts) > len(set(parts)):
            n_parts[mark] = len(set(parts))
    return min(n_parts, key=n_parts.__getitem__, default=None)


def _separator(cells: list[Any], task: Task) -> str | None:
    """Return the mark between the parts of a column's cells, or None if a cell that is no list is one part."""
    if any(_choices(cell) is not None for cell in cells):
        return None
    texts = {cell.strip() for cell in cells if isinstance(cell, str)}
    usual = next((mark for mark in task.cell_marks if any(mark in text for text in texts)), task.cell_marks[0])
    return (separator_of(cells) or usual) if _holds_words(task) else usual


def _holds_words(task: Task) -> bool:
    """Return whether the parts are words. Where they are numbers, a comma is a decimal one and never a mark."""
    return "," in task.cell_marks


def _read_columns(table: Table, names: list[str], task: Task, unlabeled: str | None) -> Parts:
    def numbers(name: str) -> list[Any]:
        cells = [_TRUTH.get(cell.strip().casefold(), cell.strip()) for cell in table.texts(name)]
        rows = as_numbers(
            [None if cell == "" else [cell] for cell in cells], unlabeled, lambda row: table.where(row, name)
        )
        return [row and row[0] for row in rows]

    rows = [list(values) for values in zip(*map(numbers, names), strict=True)]
    if _holds_words(task):  # Beside 0 and 1, -1 is an unknown tag. Beside 1 alone, it is an absent one.
        minus_one = None if any(0 in values for values in rows) else 0.0
        rows = [[minus_one if value == -1 else value for value in values] for values in rows]
    return [values if any(value is not None for value in values) else None for values in rows]


def read_lists(
    table: Table, name: str | list[str], task: Task, unlabeled: str | None = None, separator: str | None = None
) -> list[Any]:
    """Return each row's label as a list of parts, or None for a row without a label.

    Args:
        table: The table to read.
        name: The column whose cells hold the parts. Among tags, an empty cell means that the sample has none of them.
            Several names are a column of numbers for each part, in which None stands for one that is not known.
        task: The kind of label.
        unlabeled: The user's word for no label.
        separator: The mark between a cell's parts. By default it is told from the cells.
    """
    if not isinstance(name, str):
        return _read_columns(table, name, task, unlabeled)
    cells = table.column(name)
    separator = separator or _separator(cells, task)
    rows = [parts_of(cell, separator) for cell in cells]
    if table.format == "xlsx":  # A workbook does not store an empty text.
        rows = [row or [] for row in rows]
    return task.read_parts(rows, unlabeled, lambda row: table.where(row, name))


def _most_common(values: Any, default: Any) -> Any:
    return next((value for value, _ in Counter(values).most_common(1)), default)


class CellWriter:
    """Turns a list of parts into a cell that is styled as the ``cells`` of its column are.

    Attributes:
        is_whole: Whether every number in the column is written without a fraction.
    """

    def __init__(self, cells: list[Any], task: Task, separator: str | None = None) -> None:
        filled = [cell for cell in cells if not is_blank(cell)]
        self.separator = separator or _separator(cells, task)
        self.example = next((cell for cell in filled if is_list(cell) and parts_of(cell, None)), filled[0])
        parts = [part for cell in filled for part in parts_of(cell, self.separator) or () if not is_blank(part)]
        self.are_texts = all(isinstance(part, str) for part in parts)
        self.is_text = any(isinstance(cell, str) for cell in filled)
        self.is_whole = all(isinstance(part, int) or not re.search(r"\d[.,eE]|[.,]\d", str(part)) for part in parts)
        texts = [cell.strip() for cell in filled if isinstance(cell, str)]
        self.has_decimal_comma = not _holds_words(task) and any("," in text for text in texts if not is_list(text))
        if isinstance(self.example, str) and is_list(self.example):
            joints = (self._joint_in_list(text) for text in texts if is_list(text))
            self.joint = _most_common(filter(None, joints), ", ")
        else:
            joint = re.compile(rf"\s*(?:{re.escape(self.separator or ';')})+\s*")
            self.joint = _most_common((one for text in texts for one in joint.findall(text)), self.separator or ";")

    @staticmethod
    def _joint_in_list(text: str) -> str | None:
        items = list(_ITEM.finditer(text, 1, len(text) - 1))
        between = text[items[0].end() : items[1].start()] if len(items) > 1 else None
        return between and re.sub(r"\s+", " ", between)

    def _text(self, part: Any) -> str:
        text = "nan" if part is None else str(part)
        return text.replace(".", ",") if self.has_decimal_comma and isinstance(part, float) else text

    def _list_text(self, parts: list[Any]) -> str:
        example = self.example.strip()
        if '"' in example[:3] or example[1:].lstrip()[:1] == '"':
            items = [json.dumps(part, ensure_ascii="\\u" in example) for part in parts]
        else:
            items = list(map(repr if "'" in example else self._text, parts))
        is_tuple_of_one = example[0] == "(" and len(items) == 1
        return str(example[0] + self.joint.join(items) + "," * is_tuple_of_one + example[-1])

    def __call__(self, parts: list[Any], old_cell: Any = None, old_parts: list[Any] | None = None) -> Any:
        """Return the cell for ``parts``. The ``old_parts`` of the ``old_cell`` that stay keep their spelling."""
        as_written = dict(zip(old_parts or (), parts_of(old_cell, self.separator) or (), strict=False))

        def spelled(part: Any) -> Any:
            part = int(part) if self.is_whole and isinstance(part, float) and part.is_integer() else part
            return as_written.get(part, self._text(part) if self.are_texts and part is not None else part)

        parts = list(map(spelled, parts))
        if _choices(self.example) is not None:
            several: Any = {"choices": parts}
            several = several if isinstance(self.example, dict) else json.dumps(several, ensure_ascii=False)
            return parts[0] if len(parts) == 1 else several
        if isinstance(self.example, list):
            return parts
        if is_list(self.example):
            return self._list_text(parts)
        return parts[0] if len(parts) == 1 and not self.is_text else self.joint.join(map(self._text, parts))
