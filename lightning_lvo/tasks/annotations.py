"""Several answers for each sample, each from a known annotator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import first_named
from lightning_lvo.common.joining import rows_with_ids
from lightning_lvo.tasks.base import UNLABELED
from lightning_lvo.tasks.entry_task import ragged
from lightning_lvo.tasks.multiclass import Multiclass
from lightning_lvo.tasks.values import as_array, is_missing

#: The usual names of a long table's columns.
SAMPLE_NAMES = ("task", "task_id", "item", "item_id", "sample", "sample_id", "id", "index", "row")
ANNOTATOR_NAMES = ("worker", "worker_id", "workerid", "annotator", "annotator_id", "rater", "rater_id", "labeler")
ANSWER_NAMES = ("label", "answer", "response", "class")


@dataclass(frozen=True)
class Annotations:
    """The annotators' answers, sorted by row. The first three arrays have one value for each answer.

    Attributes:
        rows: The sample that the answer is for, below ``n_rows``.
        annotators: Who gave the answer, as a position in ``annotator_ids``.
        codes: The answer, as a position in ``classes``.
    """

    rows: np.ndarray
    annotators: np.ndarray
    codes: np.ndarray
    n_rows: int
    annotator_ids: np.ndarray
    classes: np.ndarray

    def at(self, rows: np.ndarray) -> "Annotations":
        """Return the answers for ``rows``, which are numbered from 0 in the result."""
        starts = np.searchsorted(self.rows, rows)
        sizes = np.searchsorted(self.rows, rows, side="right") - starts
        new_rows, positions = ragged(sizes)
        kept = starts[new_rows] + positions
        return replace(self, rows=new_rows, annotators=self.annotators[kept], codes=self.codes[kept], n_rows=len(rows))

    def with_class_ids(self, names: dict[Any, str]) -> "Annotations":
        """Return the answers with class ids in place of class names. ``names`` maps each id to its name."""
        id_of = {str(name): class_id for class_id, name in names.items()}
        if unknown := [name for name in self.classes.tolist() if name not in id_of]:
            known = f"its class names are {list(id_of)[:6]}" if id_of else "it has no class names"
            raise ValueError(
                f"`annotations` has the answer {unknown[0]!r}, but the dataset's labels are numbers, and {known}. Give "
                "the answers as those numbers."
            )
        classes, codes = np.unique([id_of[name] for name in self.classes.tolist()], return_inverse=True)
        return replace(self, codes=codes[self.codes], classes=classes)

    def were_given(self, rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Return, for each i, whether any annotator gave the answer ``codes[i]`` for the row ``rows[i]``."""
        return np.isin(rows * len(self.classes) + codes, self.rows * len(self.classes) + self.codes)

    def majority(self) -> np.ndarray:
        """Return each row's most frequent answer, or ``UNLABELED``. Ties are broken at random, with a fixed seed."""
        pairs, counts = np.unique(self.rows * len(self.classes) + self.codes, return_counts=True)
        rows, codes = np.divmod(pairs, len(self.classes))
        order = np.lexsort((np.random.default_rng(0).random(len(pairs)), counts, rows))
        last = order[np.diff(rows[order], append=-1) != 0]
        majority = np.full(self.n_rows, UNLABELED)
        majority[rows[last]] = codes[last]
        return majority


def long_columns(names: Sequence[Any]) -> tuple[Any, Any, Any] | None:
    """Return the names of the sample, annotator and answer columns, or None if any of the three is missing."""
    sample, annotator, answer = (first_named(names, usual) for usual in (SAMPLE_NAMES, ANNOTATOR_NAMES, ANSWER_NAMES))
    return None if sample is None or annotator is None or answer is None else (sample, annotator, answer)


def from_answers(rows: np.ndarray, annotators: Any, answers: Any, n_rows: int, markers: tuple[Any, ...]) -> Annotations:
    """Return the annotations of a table with one answer to a line. An annotator's last answer for a row counts.

    ``rows``, ``annotators`` and ``answers`` have one value for each line. The ``markers`` mean no answer.
    """
    labels = Multiclass().read(answers, markers)
    names = as_array(annotators)
    is_one_kind = names.dtype != object or set(map(type, names)) in ({int}, {str})
    ids, positions = np.unique(np.array(names.tolist()) if is_one_kind else names.astype(str), return_inverse=True)
    lines = np.flatnonzero(labels.codes >= 0)[::-1]
    lines = lines[np.unique(rows[lines] * len(ids) + positions[lines], return_index=True)[1]]
    return Annotations(rows[lines], positions[lines], labels.codes[lines], n_rows, ids, labels.classes)


def _rows_of_samples(samples: np.ndarray, n_rows: int, ids: Sequence[Any] | None) -> np.ndarray:
    if ids is None and samples.dtype.kind in "iu":
        rows = np.where((samples >= 0) & (samples < n_rows), samples, -1).astype(np.int64)
    else:
        rows = rows_with_ids(samples.tolist(), range(n_rows) if ids is None else ids)
    if (rows < 0).any():
        known = f"a row number below {n_rows:,}" if ids is None else f"one of the samples' ids, such as {ids[0]!r}"
        raise ValueError(
            f"`annotations` names the sample {samples.tolist()[rows.argmin()]!r}, which is not {known}. Use row "
            "numbers, or give the samples these ids: as the index of a frame of features, or with `id_key`."
        )
    return rows


def _from_wide(table: Any, n_rows: int, markers: tuple[Any, ...]) -> Annotations:
    names = list(table.columns) if hasattr(table, "columns") else None
    if names is None:
        table = as_array(table)
        if table.ndim == 1 and any(isinstance(row, (list, tuple, dict)) for row in table):
            raise ValueError(
                "The rows of `annotations` must have one place for each annotator, with -1 or None for no answer. Or "
                "give a frame with the columns 'task', 'worker' and 'label'."
            )
        table = table[:, None] if table.ndim == 1 else table
    if len(table.shape) != 2 or len(table) != n_rows:
        raise ValueError(
            f"`annotations` has the shape {table.shape}, but there are {n_rows:,} samples. Give one row for each, with "
            "a column for each annotator; or a frame with the columns 'task', 'worker' and 'label'."
        )
    if (ids := first_named(names or (), SAMPLE_NAMES)) is not None:
        raise ValueError(
            f"The column {ids!r} of `annotations` would be read as an annotator. Make it the frame's index. If there "
            "is one answer to a line, name the columns 'task', 'worker' and 'label'."
        )
    rows, answers = [], []
    for position in range(table.shape[1]):
        column = table[:, position] if names is None else as_array(table.iloc[:, position])
        is_answer = np.ones(n_rows, dtype=bool)
        if column.dtype.kind in "iuf":
            is_answer = (column == column) & ~np.isin(column, [one for one in markers if not isinstance(one, str)])
        rows.append(np.flatnonzero(is_answer))
        answers += column[is_answer].tolist()
    positions = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    read = from_answers(np.concatenate(rows), positions, answers, n_rows, markers)
    ids = np.arange(len(rows)) if names is None else np.array(names)
    return replace(read, annotators=read.annotator_ids[read.annotators], annotator_ids=ids)


def is_long(annotations: Any) -> bool:
    """Return whether ``annotations`` is a frame with one answer to a line."""
    return long_columns(list(getattr(annotations, "columns", ()))) is not None


def read_annotations(annotations: Any, n_rows: int, ids: Sequence[Any] | None, markers: tuple[Any, ...]) -> Annotations:
    """Return the user's ``annotations`` for ``n_rows`` samples, checked and encoded.

    They are a table of rows by annotators, or a frame with one answer to a line. Such a frame names its samples by
    ``ids``, or by their row numbers if there are no ids. The ``markers`` mean no answer.
    """
    if hasattr(annotations, "tocsr"):
        raise ValueError("A sparse matrix cannot tell the class 0 from no answer. Give `annotations` as a long frame.")
    names = long_columns(list(getattr(annotations, "columns", ())))
    if names is None:
        return _from_wide(annotations, n_rows, markers)
    samples, annotators, answers = (annotations[name] for name in names)
    lines = zip(as_array(annotators).tolist(), as_array(answers).tolist(), strict=True)
    if any(is_missing(who) and not is_missing(answer) for who, answer in lines):
        raise ValueError(f"An answer has no {names[1]!r}. Name one on each line; unknown annotators may share a name.")
    return from_answers(_rows_of_samples(as_array(samples), n_rows, ids), annotators, answers, n_rows, markers)
