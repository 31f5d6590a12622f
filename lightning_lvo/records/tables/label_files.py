"""Reads a table's column of classes, for the ``find`` and ``scan`` commands."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from lightning_lvo.common.cells import one_spelling
from lightning_lvo.common.column_roles import LABEL_NAMES, first_named, folded
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import as_integer, as_typed, is_blank, row_index
from lightning_lvo.exceptions import warn
from lightning_lvo.records.tables import HeaderRule, Table, read_table
from lightning_lvo.records.tables.label_cells import is_list, parts_of

#: A cell with one of these words marks the header of a label file, wherever its row stands.
LABEL_HEADINGS = ("label", "labels", "class", "target")
_BLANK = ("", "nan", "#n/a", "<na>", "n/a")
# These words may be classes too, so they mean no label only while the user names no other word for that.
_USUALLY_NO_LABEL = ("-1", "na", "?", "none", "null")


def label_column(table: Table, wanted: str | None = None) -> str:
    """Return the column that ``wanted`` names, or else the one with a usual name for a label."""
    if wanted is not None and wanted in table.names:
        return wanted
    name: str | None = first_named(table.names, [folded(wanted)] if wanted else LABEL_NAMES)
    if len(alike := [one for one in table.names if name is not None and folded(one) == folded(name)]) > 1:
        raise RecordError(f"{table.path} has the columns {alike}. Name the label with --label, in its exact spelling.")
    if name is None:
        missing = f"no column {wanted!r}" if wanted else "no column with a usual name for a label"
        raise RecordError(
            f"{table.path} has {missing}. Its columns are {table.names[:20]}: name one 'label', or pass --label."
        )
    return name


def is_row_numbers(path: Path, numbers: list[int | None], n_samples: int) -> bool:
    """Return whether the ``numbers`` in an unnamed column, as pandas writes its index, say which sample each row is."""
    is_usable = len(set(numbers)) == len(numbers) and all(n is not None and 0 <= n < n_samples for n in numbers)
    whole = [number for number in numbers if number is not None]
    if len(numbers) / 2 < len(whole) < len(numbers) and whole != sorted(whole):
        raise RecordError(
            f"The index column of {path} has a cell that is not a whole number. Fix it, or delete the column."
        )
    if is_usable and numbers != list(range(n_samples)):
        warn(f"The unnamed column of {path} is read as each row's index.")
    return is_usable


def _warn_of_lost_classes(path: Path, missing: Counter[str], n_rows: int, n_values: int) -> None:
    for cell, count in missing.items():
        leaves_one_class = n_values - len(missing) == 1
        if cell.casefold() in _USUALLY_NO_LABEL and (leaves_one_class or (cell != "-1" and 4 * count > n_rows)):
            warn(f"{path}: {cell!r}, in {count:,} rows, is read as no label. If it is a class, pass `--unlabeled ''`.")


def _digit_spellings(numbers: dict[str, int | None]) -> dict[int, list[str]]:
    """Return the numbers that are written with different leading zeros, as the codes 01 and 001 would be."""
    spellings: dict[int, list[str]] = {}
    for cell, number in sorted(numbers.items()):
        if number is not None and cell.isdecimal():
            spellings.setdefault(number, []).append(cell)
    return {number: cells for number, cells in spellings.items() if len(cells) > 1}


def _without_lists(table: Table, name: str) -> list[str]:
    """Return a column's text. If every cell is a list of at most one class, as in doccano, it is that class."""
    cells = table.column(name)
    if not all(is_list(cell) or is_blank(cell) for cell in cells):
        return table.texts(name)
    lists = [parts_of(cell, None) or [""] for cell in cells]
    if (row := next((row for row, parts in enumerate(lists) if len(parts) > 1), None)) is not None:
        raise RecordError(
            f"{table.where(row, name)}: the cell lists several classes. If they are tags, pass --task multilabel."
        )
    return [str(parts[0]) for parts in lists]


def class_labels(table: Table, name: str, unlabeled: str | None) -> list[int | str | None]:
    """Return the classes in the column ``name``: as integers if all of them are, and else as text.

    A row without a label gets None. ``unlabeled`` is the user's word for that, in place of -1, NA and the like.
    """
    cells = [as_typed(cell).strip() for cell in _without_lists(table, name)]
    numbers = {cell: as_integer(cell) for cell in set(cells)}
    markers = (*_BLANK, *(_USUALLY_NO_LABEL if unlabeled is None else (unlabeled.casefold(),)))
    missing = {
        cell for cell, number in numbers.items() if (cell if number is None else str(number)).casefold() in markers
    }
    _warn_of_lost_classes(table.path, Counter(cell for cell in cells if cell in missing), len(cells), len(numbers))
    words = {cell for cell, number in numbers.items() if number is None} - missing
    for number, spellings in _digit_spellings(numbers).items():
        warn(f"{table.path}: the labels {spellings} are read as one class, {number}. Rename them if they differ.")
    if not words:
        return [None if cell in missing else numbers[cell] for cell in cells]
    is_stray = len(words) == 1 and sum(cell in words for cell in cells) == 1 and len(cells) > 2
    if is_stray or all(re.fullmatch(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?", word) for word in words):
        row = next(row for row, cell in enumerate(cells) if cell in words)
        raise RecordError(
            f"{table.path}, line {table.line_of(row)}: unknown label {cells[row][:60]!r} among numbers, which must be "
            "whole. Fix it, or if it is a header, name the column 'label'."
        )
    spelled = one_spelling([cell if numbers[cell] is None else str(numbers[cell]) for cell in cells])
    return [None if cell in missing else word for cell, word in zip(cells, spelled, strict=True)]


def open_labels(path: Path, n_samples: int, encoding: str | None = None) -> Table:
    """Return a table of labels for ``n_samples`` samples. It may be one bare column without a header."""

    def is_header(cells: list[str], below: list[list[Any]]) -> bool:
        could_be_a_label = len(cells) == 1 and len(below) + 1 == n_samples
        return bool(set(cells) & set(LABEL_NAMES)) and not could_be_a_label

    return read_table(path, HeaderRule([{heading} for heading in LABEL_HEADINGS], is_header), encoding)


def labels_of(table: Table, n_samples: int, unlabeled: str | None = None) -> list[int | str | None]:
    """Return the label of each of ``n_samples`` samples, as :func:`class_labels` reads them.

    With a column ``index``, or pandas' unnamed one, rows may come in any order, and a missing sample is unlabeled.
    """
    others = [name for name in table.names if name not in (table.named("index"), "__index_level_0__")]
    name = table.named(*LABEL_NAMES) or (others[0] if len(others) == 1 else None)
    if name is None:
        raise RecordError(f"{table.path} has several columns, but none is named 'label'. Add a header, or rename one.")
    miscount = RecordError(
        f"{table.path} has {table.n_rows:,} labels but the features have {n_samples} rows. Give one label for each row "
        "(-1 for none) under the header 'label', or add an 'index' column."
    )
    if table.format == "parquet" and table.n_rows > 2 * n_samples + 1000:  # With an index, a row may be repeated.
        raise miscount
    index = table.named("index", "") if any(table.headings) else None
    pairs = [] if index is None else zip(table.texts(index), table.texts(name), strict=True)
    indices = {row: cell for row, (cell, label) in enumerate(pairs) if (cell + label).strip()}
    has_index = "index" in table.headings or (
        index is not None and is_row_numbers(table.path, list(map(as_integer, indices.values())), n_samples)
    )
    if not (has_index and table.n_rows) and table.n_rows != n_samples:
        raise miscount
    values = class_labels(table, name, unlabeled)
    if not has_index:
        return values
    first_rows: dict[int, int] = {}
    for row, cell in indices.items():
        where = f"{table.path}, line {table.line_of(row)}"
        sample = row_index(where, cell, n_samples)
        first = first_rows.setdefault(sample, row)
        if values[first] != values[row]:
            raise RecordError(f"{where}: index {sample} has another label on line {table.line_of(first)}. Keep one.")
    return [values[first_rows[sample]] if sample in first_rows else None for sample in range(n_samples)]
