"""Finds a table's label columns and the task that they are for. Where cells can be read in two ways, it asks."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import CELLS_TO_SEE, LABEL_NAMES, folded
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import read_number
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.label_cells import is_list, parts_of, read_lists, separator_of
from lightning_lvo.records.tables.label_files import class_labels
from lightning_lvo.review.scan.columns import filled_cells, named_column, repeats
from lightning_lvo.review.scan.data import Request
from lightning_lvo.review.scan.plain_columns import looks_numeric
from lightning_lvo.tasks import MULTICLASS, TASKS, Multilabel, Regression, Token
from lightning_lvo.tasks.inference import infer_task

# Whole numbers with no more different values than this are classes.
_FEW_CLASSES = 20
_CLASS_WORDS = {"label", "labels", "class", "category", "id", "intent", "cluster", "topic"}
_AMOUNT_WORDS = {"price", "cost", "amount", "total", "salary", "income", "sales", "revenue", "count", "age", "year"}
_AMOUNT_WORDS |= {"score", "duration", "weight", "height", "length", "quantity", "charges", "fare", "rent"}
_YES_OR_NO = {"0", "1", "0.0", "1.0", "true", "false"}
# These seldom stand in the name of a class.
_TAG_MARKS = (";", "|", ",", "#")
# Under these names, a mark may join tags even if they never come in other company.
_PLURAL_NAMES = ("tags", "labels", "categories", "classes", "topics", "genres", "keywords")
_SPAN_TAG = re.compile(r"[BIESLU]-\S+")
# CoNLL-U and doccano have names of their own.
_USUAL_NAMES = tuple(dict.fromkeys((*LABEL_NAMES, "upos", "cats")))
_WORD_NAMES = ("word", "words", "token", "tokens", "form")
# The task is judged on this many cells.
_LABELS_TO_SEE = 100 * CELLS_TO_SEE


@dataclass(frozen=True)
class LabelColumns:
    """Says where a table's labels are and how they are read.

    Attributes:
        names: One column, or one for each tag, class or output.
        task: The name of the task.
        separator: The mark between the parts of a cell, if the user has named it or the task was told by it.
    """

    names: list[str]
    task: str
    separator: str | None = None

    @property
    def stored(self) -> str | list[str]:
        """The column's name, or the list of them if there are several."""
        return self.names[0] if len(self.names) == 1 else self.names


def _ask(table: Table, name: str, finding: str, *tasks: str) -> RecordError:
    options = " or ".join(f"--task {task}" for task in tasks)
    return RecordError(f"{table.path}: the column {name!r} {finding}. Say which with {options}.")


def _is_yes_or_no(table: Table, name: str) -> bool:
    return {folded(cell) for cell in filled_cells(table, name)} <= _YES_OR_NO


def label_names(table: Table, wanted: list[str] | None, usual: tuple[str, ...] = _USUAL_NAMES) -> list[str]:
    """Return the columns that ``wanted`` names, or else the one column with one of the ``usual`` names."""
    if wanted:
        return list(dict.fromkeys(named_column(table, name) for name in wanted))
    found = [name for heading in usual for name in table.names if folded(name) == heading]
    if not found:
        flags = [name for name in table.names if _is_yes_or_no(table, name)]
        several = f" For a 0/1 column for each tag, name them all: --label {' '.join(flags[:3])} ..." * (len(flags) > 1)
        raise RecordError(
            f"{table.path} has no column with a usual name for a label. Its columns are {table.names[:40]}: name one "
            f"'label', or pass --label.{several}"
        )
    first, *others = found
    if folded(first) in ("label", "labels"):  # No other name is as plain.
        others = [name for name in others if folded(name) in ("label", "labels")]
    if "x" in map(folded, table.names):  # Then 'y' is a coordinate.
        others = [name for name in others if folded(name) != "y"]
    if rivals := [name for name in others if not repeats(table, name, first)]:
        raise RecordError(
            f"{table.path}: the label may be any of the columns {[first, *rivals]}. Name it with --label."
        )
    return [first]


def words_column(table: Table, label: str) -> str | None:
    """Return the column that has one word for each tag in the column ``label``, if there is one."""
    cells = table.column(label, CELLS_TO_SEE)
    lengths = [len(parts_of(cell, " ") or ()) for cell in cells]

    def has_them(name: str) -> bool:
        words = [parts_of(cell, " ") or [] for cell in table.column(name, CELLS_TO_SEE)]
        is_telling = len(set(lengths)) > 1 or (folded(name) in _WORD_NAMES and max(lengths) > 1)
        are_words = all(isinstance(word, str) for row in words for word in row)
        return is_telling and are_words and list(map(len, words)) == lengths

    def merit(name: str) -> tuple[bool, int]:
        return folded(name) in _WORD_NAMES, len(set(map(str, table.column(name, CELLS_TO_SEE))))

    return max((name for name in table.names if name != label and has_them(name)), key=merit, default=None)


def sentence_column(request: Request, table: Table, label: str) -> str | None:
    """Return the column that numbers the sentences, if the table has one word to a line."""
    if request.sentence is not None:
        return named_column(table, request.sentence)
    cells = filled_cells(table, label)
    if request.task not in (None, Token.name) or any(is_list(cell) or " " in str(cell).strip() for cell in cells):
        return None
    tags = set(map(str, cells))
    has_spans = "O" in tags and 2 * sum(map(bool, map(_SPAN_TAG.fullmatch, tags))) >= len(tags)
    has_words = any(folded(name) in _WORD_NAMES for name in table.names)
    names = [name for name in table.names if re.match(r"sent(ence)?(?![a-z])|sentenceid", folded(name))]
    if len(names) == 1 and (has_spans or has_words):
        cells = table.column(names[0], CELLS_TO_SEE)
        if 2 * len(set(map(str, cells))) < len(cells):
            return names[0]
    if has_spans or request.task is not None:
        raise RecordError(
            f"{table.path} seems to have one token to a line. Name the column that numbers the sentences with "
            "--sentence, or pass --task multiclass to judge each line by itself."
        )
    return None


def _task_of_several(table: Table, names: list[str], unlabeled: str | None) -> str:
    """Return the task of one column for each tag, class or output."""
    markers = {"-1", "-1.0", "nan", "na", "n/a", "?", folded(unlabeled)}
    cells = {folded(cell) for name in names for cell in filled_cells(table, name, _LABELS_TO_SEE)}
    is_binary = cells - markers <= _YES_OR_NO
    lists = read_lists(table, names, TASKS[Multilabel.name if is_binary else Regression.name], unlabeled)
    rows = np.array([row for row in lists if row is not None], dtype=np.float64).reshape(-1, len(names))
    adds_up_to_one = bool((rows >= 0).all() and np.allclose(rows.sum(1), 1, atol=0.02))
    if is_binary:
        return MULTICLASS.name if adds_up_to_one else Multilabel.name
    if adds_up_to_one:
        finding = "and the others add up to 1, so they may be the probabilities of classes or several outputs"
        raise _ask(table, names[0], finding, MULTICLASS.name, Regression.name)
    return Regression.name


def _task_of_lists(table: Table, name: str, cells: list[Any]) -> str:
    """Return the task of a column in which some cells are lists."""
    rows = [parts_of(cell, "\0") or [] for cell in cells]
    if any(isinstance(part, (list, dict)) for row in rows for part in row):
        raise RecordError(f"{table.path}: the column {name!r} holds nested lists or records, which are no labels.")
    if set(map(len, rows)) == {0, 1}:
        finding = "holds lists of at most one name, so an empty one may mean no label yet or none of the tags"
        raise _ask(table, name, finding, MULTICLASS.name, Multilabel.name)
    try:
        return infer_task(rows)
    except ValueError:
        finding = "holds rows of whole numbers, which may be tag ids or several outputs"
        raise _ask(table, name, finding, Multilabel.name, Regression.name) from None


def _has_smooth_counts(numbers: list[float]) -> bool:
    """Return whether each value is about as frequent as the next one but unlike distant ones, as amounts are."""
    counts = np.array([count for _, count in sorted(Counter(numbers).items())], dtype=np.float64)
    counts -= counts.mean()
    return bool(2 * counts[1:] @ counts[:-1] > counts @ counts > 2 * len(numbers))


def _task_of_whole_numbers(table: Table, name: str, numbers: list[float]) -> str:
    values = set(numbers) - {-1}
    words = set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold()))
    has_amount_name = bool(words & _AMOUNT_WORDS and not words & _CLASS_WORDS)
    if table.class_names(name) or len(values) <= 2:
        return MULTICLASS.name
    if 2 * len(values) > len(numbers):
        return MULTICLASS.name if "id" in words else Regression.name  # A column of ids is then refused as one.
    if len(values) <= _FEW_CLASSES:
        if not has_amount_name or max(values) - min(values) <= _FEW_CLASSES:  # Ratings are classes.
            return MULTICLASS.name
    elif has_amount_name:
        return Regression.name
    are_numbered = min(values) in (0, 1) and max(values) < 1.1 * len(values)
    if words & _CLASS_WORDS and are_numbered and not _has_smooth_counts(numbers):
        return MULTICLASS.name
    finding = f"has {len(values):,} different whole numbers, which may be class ids or amounts"
    raise _ask(table, name, finding, MULTICLASS.name, Regression.name)


def _task_of_numbers(table: Table, name: str, texts: list[str], numbers: list[float]) -> str:
    with_commas = [text for text in texts if "," in text]
    # No tag id is negative or starts with a zero, and no decimal number has two commas.
    if with_commas and not any(re.search(r"^-.*,|,0\d|,\d{5}", text) for text in with_commas):
        if any(re.fullmatch(r"\d{1,2}(, ?\d{1,2}){2,}", text) for text in with_commas):
            return Multilabel.name
        finding = f"has cells such as {with_commas[0]!r}, which may be tag ids or a decimal number"
        raise _ask(table, name, finding, Multilabel.name, Regression.name)
    return Regression.name if any(number % 1 for number in numbers) else _task_of_whole_numbers(table, name, numbers)


def _ask_about_mark(table: Table, name: str, texts: list[str], mark: str) -> RecordError:
    example = next(text for text in texts if mark in text)
    finding = f"has cells such as {example[:60]!r}, which may be one class or tags joined by {mark!r}"
    return _ask(table, name, finding, MULTICLASS.name, Multilabel.name)


def _tag_separator(table: Table, name: str, texts: list[str]) -> str | None:
    """Return the mark that joins tags in the cells, or None if they are classes, whose names may hold a mark too."""
    mark = separator_of(texts)
    if mark is None:
        marks = (one for one in _TAG_MARKS if folded(name) in _PLURAL_NAMES and any(one in text for text in texts))
        if (mark := next(marks, None)) is not None:
            raise _ask_about_mark(table, name, texts, mark)
        return None
    combinations = {frozenset(parts_of(text, mark) or ()) for text in set(texts)}
    tags = frozenset().union(*combinations)
    lone_tags = frozenset().union(*(parts for parts in combinations if len(parts) == 1))
    # Names such as "very good" give few combinations, and names such as "ace of spades" have no part that stands alone.
    if mark in _TAG_MARKS or (2 * len(combinations) >= 3 * len(tags) and 2 * len(lone_tags) >= len(tags)):
        return mark
    if lone_tags == tags:
        raise _ask_about_mark(table, name, texts, mark)
    return None


def choose_task(request: Request, table: Table, names: list[str]) -> LabelColumns:
    """Return how the label columns ``names`` are read: as the user says, or else as their cells plainly show."""
    chosen = LabelColumns(names, request.task or Multilabel.name, request.separator)
    if request.task is not None:
        return chosen
    if len(names) > 1:
        return replace(chosen, task=_task_of_several(table, names, request.unlabeled))
    name = names[0]
    cells = filled_cells(table, name, _LABELS_TO_SEE)
    if any(is_list(cell) or " " in str(cell) for cell in cells) and words_column(table, name):
        return replace(chosen, task=Token.name)
    if request.separator is not None:
        return chosen
    if any(map(is_list, cells)):
        return replace(chosen, task=_task_of_lists(table, name, cells))
    texts = [str(cell).strip() for cell in cells if folded(cell) != request.unlabeled]
    numbers = [number for text in texts if (number := read_number(text, True)) is not None and np.isfinite(number)]
    n_id_lists = sum(bool(re.fullmatch(r"\d+(\s*[^\w.,:/-]\s*\d+)+", text)) for text in texts)
    if 2 * len(numbers) > len(texts) and n_id_lists < 2:
        return replace(chosen, task=_task_of_numbers(table, name, texts, numbers))
    separator = _tag_separator(table, name, texts)
    if separator is None and len(set(texts)) > _FEW_CLASSES and sum(map(looks_numeric, texts)) > 0.9 * len(texts):
        example = next((text for text in texts if read_number(text, True) is None), texts[0])
        row = [str(cell).strip() for cell in table.column(name)].index(example)
        raise RecordError(
            f"{table.where(row, name)}: the column has cells such as {example[:40]!r}. If they are amounts, write them "
            "as plain numbers. Otherwise say what they are with --task multiclass or --task multilabel."
        )
    return LabelColumns(names, Multilabel.name if separator else MULTICLASS.name, separator)


def _classes(table: Table, columns: LabelColumns, unlabeled: str | None) -> list[Any]:
    """Return each row's class, or its row of probabilities."""
    name = columns.names[0]
    first_parts = (parts_of(cell, ",") or () for cell in filled_cells(table, name)[:10] if is_list(cell))
    has_rows = any(len(parts) > 1 and read_number(str(parts[0]), False) is not None for parts in first_parts)
    if has_rows or len(columns.names) > 1:
        rows = read_lists(table, columns.stored, MULTICLASS)
        width = max(len(row or ()) for row in rows)
        return [row if row and None not in row else [0.0] * width for row in rows]
    labels = class_labels(table, name, unlabeled)
    given = [label for label in labels if label is not None]
    n_classes = len(set(given))
    if n_classes < 2 or 2 * n_classes > len(given):
        raise RecordError(
            f"{table.path}: the column {name!r} has {n_classes:,} different values in {len(given):,} labeled rows, so "
            "it is no column of classes. Name the right one with --label, or its kind with --task."
        )
    return labels


def _parts(table: Table, columns: LabelColumns, unlabeled: str | None) -> list[Any]:
    """Return each row's tags or numbers. Among several columns, NaN stands for a cell that is not known."""
    rows = read_lists(table, columns.stored, TASKS[columns.task], unlabeled, columns.separator)
    if len(columns.names) == 1:
        return rows
    return [row and [np.nan if value is None else value for value in row] for row in rows]


def read_labels(table: Table, columns: LabelColumns, unlabeled: str | None) -> list[Any]:
    """Return each row's label, or None where it has none. ``unlabeled`` is the user's spelling of no label."""
    return {MULTICLASS.name: _classes}.get(columns.task, _parts)(table, columns, unlabeled)
