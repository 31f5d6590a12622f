"""Reads several annotators' answers, from a table with one answer to a line or from Label Studio's export."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import LABEL_NAMES, first_named, id_key, id_names
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank
from lightning_lvo.records.corrections.label_studio import local_name, read_export
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.base import ListTable
from lightning_lvo.review.scan.columns import named_column
from lightning_lvo.review.scan.data import Request
from lightning_lvo.review.scan.labels import choose_task, label_names, read_labels
from lightning_lvo.tasks import MULTICLASS, TASKS, Multilabel, Regression
from lightning_lvo.tasks.annotations import ANNOTATOR_NAMES, ANSWER_NAMES, SAMPLE_NAMES, Annotations, from_answers

_TASK_ID = "task id"


@dataclass(frozen=True)
class Answered:
    """Samples that annotators have answered for.

    Attributes:
        samples: A table with one row for each sample.
        labels: Each one's label, as the majority of its answers gives it.
        task: The name of the task.
        annotations: The answers, if each is one class.
        columns: The names that the ``id``, the ``annotator`` and the ``label`` have in the file.
    """

    samples: Table
    labels: list[Any]
    task: str
    annotations: Annotations | None
    columns: dict[str, str]


def _of_classes(samples: Table, annotations: Annotations, columns: dict[str, str]) -> Answered:
    labels = [annotations.classes[code].item() if code >= 0 else None for code in annotations.majority()]
    return Answered(samples, labels, MULTICLASS.name, annotations, columns)


def _common_tags(answers: list[list[Any]]) -> list[Any]:
    """Return the tags that at least half of the answers have."""
    return [tag for tag, count in Counter(tag for tags in answers for tag in tags).items() if 2 * count >= len(answers)]


# Answers of these tasks have no consensus, and are combined more simply.
_COMBINED_BY: dict[str, Callable[[list[Any]], Any]] = {Multilabel.name: _common_tags, Regression.name: median}


def from_label_studio(request: Request) -> Answered:
    """Read an export. Each task becomes a row, and the keys of its data become columns."""
    export = read_export(request.path)
    names = dict.fromkeys(name for data in export.data for name in data)
    cells = {name: [local_name(data.get(name)) for data in export.data] for name in names}
    samples = ListTable(request.path, cells | {_TASK_ID: export.ids})
    columns = {"id": _TASK_ID, "annotator": "completed_by", "label": export.control[0]}
    values = [[value for _, value in answers] for answers in export.answers]
    lengths = {len(value) if isinstance(value, list) else None for some in values for value in some}
    task = Regression.name if None in lengths else MULTICLASS.name if lengths <= {0, 1} else Multilabel.name
    if request.task not in (None, task) and (None in lengths or request.task != Multilabel.name):
        raise RecordError(f"{request.path} holds {task} labels. Leave out --task.")
    task = request.task or task
    combine = _COMBINED_BY.get(task)
    if combine is not None:
        if any(len(some) > 1 for some in values):
            request.tell("where several annotators have answered, the label is their majority's tags or their median")
        return Answered(samples, [combine(some) if some else None for some in values], task, None, columns)
    lines = [(row, who, value[0]) for row, answers in enumerate(export.answers) for who, value in answers if value]
    if not lines:
        raise RecordError(f"{request.path} holds no answers yet. Label some tasks, and export them again.")
    rows, annotators, choices = zip(*lines, strict=True)
    return _of_classes(samples, from_answers(np.array(rows), annotators, choices, samples.n_rows, ()), columns)


def _sample_column(request: Request, table: Table, annotator: str) -> str | None:
    """Return the column whose values repeat once for each answer, if there is one."""
    if request.id is not None:
        names = [named_column(table, request.id)]
    else:
        usual = first_named(table.names, SAMPLE_NAMES)
        names = [name for name in (usual, *id_names(table.names)) if name not in (None, annotator)]
    annotators = table.texts(annotator)
    for name in names:
        ids = table.texts(name)
        is_usual = name == names[0] and (request.id or first_named([name], SAMPLE_NAMES))
        if len(set(ids)) < len(ids) and (is_usual or len(set(zip(ids, annotators, strict=True))) == len(ids)):
            return name
    if request.annotator is not None and not names:
        raise RecordError(f"{table.path} needs a column that says which sample each answer is for. Name it with --id.")
    return names[0] if request.annotator is not None else None


def _one_row_for_each(request: Request, table: Table, rows: np.ndarray, columns: dict[str, str]) -> Table:
    """Return the columns that describe the samples. ``rows`` holds the sample of each of the table's lines."""
    firsts = np.unique(rows, return_index=True)[1].tolist()
    kept = {}
    for name in (name for name in table.names if name not in (columns["annotator"], columns["label"])):
        cells = table.column(name)
        n_differing = sum(str(cell) != str(cells[firsts[row]]) for cell, row in zip(cells, rows.tolist(), strict=True))
        if name == columns["id"] or 10 * n_differing <= table.n_rows - len(firsts):
            kept[name] = [cells[line] for line in firsts]
        else:
            request.tell(f"left out: {name!r} (it differs between the answers for one sample)")
    return ListTable(table.path, kept, list(map(table.line_of, firsts)))


def from_long_table(request: Request, table: Table) -> Answered | None:
    """Return the answers, or None if no sample repeats and the user has not named a column of annotators."""
    wanted = request.annotator
    annotator = named_column(table, wanted) if wanted else first_named(table.names, ANNOTATOR_NAMES)
    sample = None if annotator is None else _sample_column(request, table, annotator)
    if sample is None:
        return None
    names = label_names(table, request.label, tuple(dict.fromkeys((*LABEL_NAMES, *ANSWER_NAMES))))
    label = choose_task(request, table, names)
    try:
        TASKS[label.task].require_one_class(
            f"{table.path} has several annotators' answers for a sample. Their consensus",
            f"Combine the answers into one line for each sample, or pass --task {label.task} without --annotator to "
            "judge each line by itself.",
        )
    except ValueError:
        if request.task is None or wanted:
            raise
        return None
    if len(names) > 1:
        raise RecordError(f"{table.path} has several annotators' answers. Give --label the one column that holds them.")
    for name in (sample, annotator):
        if (blank := next((line for line, cell in enumerate(table.column(name)) if is_blank(cell)), None)) is not None:
            raise RecordError(f"{table.where(blank, name)}: the cell is empty. Fill it, or delete the line.")
    row_of_sample: dict[str, int] = {}
    rows = np.array([row_of_sample.setdefault(id_key(cell), len(row_of_sample)) for cell in table.column(sample)])
    annotators = list(map(id_key, table.column(annotator)))
    annotations = from_answers(rows, annotators, read_labels(table, label, request.unlabeled), len(row_of_sample), ())
    columns = {"id": sample, "annotator": annotator, "label": names[0]}
    return _of_classes(_one_row_for_each(request, table, rows, columns), annotations, columns)
