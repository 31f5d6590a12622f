"""Reads a table's labels, and works out which task they are for."""

from typing import Any

from lightning_lvo.common.column_roles import CELLS_TO_SEE, is_id_name
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank, read_number
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.label_cells import is_list, parts_of, read_lists
from lightning_lvo.records.tables.label_files import class_labels
from lightning_lvo.tasks import MULTICLASS, TASKS, Multilabel, Regression, Token
from lightning_lvo.tasks.inference import infer_task


def words_column(table: Table, label: str) -> str | None:
    """Return the column that has one word for each tag in the column ``label``, if there is one."""
    lengths = [len(parts_of(cell, " ") or ()) for cell in table.column(label, CELLS_TO_SEE)]

    def has_them(name: str) -> bool:
        words = [parts_of(cell, " ") or [] for cell in table.column(name, CELLS_TO_SEE)]
        return list(map(len, words)) == lengths and all(isinstance(word, str) for row in words for word in row)

    names = [name for name in table.names if name != label and len(set(lengths)) > 1 and has_them(name)]
    return max(names, key=lambda name: len(set(map(str, table.column(name, CELLS_TO_SEE)))), default=None)


def _are_tags(cells: list[Any]) -> bool:
    """Return whether the parts of the cells recur in other combinations, since a class name may hold a mark too."""
    for mark in ";|,":
        parts = [part for cell in set(map(str, cells)) for part in set(parts_of(cell, mark) or ())]
        if len(parts) > len(set(map(str, cells))) > len(set(parts)):
            return True
    return False


def task_of_column(table: Table, name: str) -> str:
    """Return the name of the task that the column's cells look like."""
    cells = [cell for cell in table.column(name, 100 * CELLS_TO_SEE) if not is_blank(cell)]
    if any(is_list(cell) or " " in str(cell) for cell in cells) and words_column(table, name):
        return Token.name
    if cells and all(map(is_list, cells)):
        return infer_task([parts_of(cell, ",") for cell in cells])
    numbers = [number for cell in cells if (number := read_number(str(cell), True)) is not None and number == number]
    if 2 * len(numbers) > len(cells):
        is_amount = any(number % 1 for number in numbers) or 2 * len(set(numbers)) > len(numbers)
        return Regression.name if is_amount and not is_id_name(name) else MULTICLASS.name
    return Multilabel.name if _are_tags(cells) else MULTICLASS.name


def read_table_labels(table: Table, name: str, task: str, unlabeled: str | None) -> list[Any]:
    """Return each row's label, or None where it has none. ``unlabeled`` is the user's spelling of no label."""
    read = _OWN_READERS.get(task)
    return read(table, name, unlabeled) if read else read_lists(table, name, TASKS[task], unlabeled)


def _classes(table: Table, name: str, unlabeled: str | None) -> list[Any]:
    if any(map(is_list, table.column(name, 10))):
        rows = read_lists(table, name, MULTICLASS)
        width = max(len(row or ()) for row in rows)
        return [row or [0.0] * width for row in rows]
    labels = class_labels(table, name, unlabeled)
    given = [label for label in labels if label is not None]
    n_classes = len(set(given))
    if n_classes < 2 or 2 * n_classes > len(given):
        raise RecordError(
            f"{table.path}: the column {name!r} has {n_classes:,} different values in {len(given):,} labeled rows, so "
            "it is no column of classes. Name the right one with --label, or its kind with --task."
        )
    return labels


# The labels of every other task are the parts of their cells.
_OWN_READERS = {MULTICLASS.name: _classes}
