"""Reads several annotators' answers, from a table with one answer to a line or from Label Studio's export."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_lvo.common.column_roles import first_named, id_key
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank
from lightning_lvo.records.corrections.label_studio import local_name, read_export
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.base import ListTable
from lightning_lvo.review.scan.columns import named_column
from lightning_lvo.review.scan.labels import read_table_labels
from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.tasks.annotations import ANNOTATOR_NAMES, ANSWER_NAMES, SAMPLE_NAMES, Annotations, from_answers


@dataclass(frozen=True)
class Answered:
    """Holds a table with one row for each sample, the answers, and the names of the columns that were read."""

    samples: Table
    annotations: Annotations
    id: str
    annotator: str
    label: str


def from_label_studio(path: Path) -> Answered:
    """Read an export. Each task becomes a row, and the keys of its data become columns."""
    export = read_export(path)
    lines = [
        (row, who, choices) for row, answers in enumerate(export.answers) for who, choices in answers if choices != []
    ]
    if not lines or any(not isinstance(choices, list) or len(choices) > 1 for _, _, choices in lines):
        raise RecordError(
            f"{path} must hold one choice in each answer. Export other kinds of label as CSV, and scan that."
        )
    rows, annotators, choices = zip(*lines, strict=True)
    names = dict.fromkeys(name for data in export.data for name in data)
    columns = {name: [local_name(data.get(name)) for data in export.data] for name in names} | {"task id": export.ids}
    annotations = from_answers(np.array(rows), annotators, [one[0] for one in choices], len(export.ids), ())
    return Answered(ListTable(path, columns), annotations, "task id", "completed_by", export.control[0])


def from_long_table(
    table: Table, sample: str | None, annotator: str | None, label: str | None, unlabeled: str | None
) -> Answered | None:
    """Return the answers, or None if no sample repeats and the user has not named an ``annotator`` column."""
    wanted = zip((sample, annotator, label), (SAMPLE_NAMES, ANNOTATOR_NAMES, ANSWER_NAMES), strict=True)
    names = [named_column(table, name) if name else first_named(table.names, usual) for name, usual in wanted]
    if None in names:
        if annotator is not None:
            raise RecordError(
                f"{table.path} needs a column of samples and one of answers. Name them with --id and --label."
            )
        return None
    sample_name, annotator_name, label_name = names
    row_of_sample: dict[str, int] = {}
    rows = np.array([row_of_sample.setdefault(id_key(cell), len(row_of_sample)) for cell in table.column(sample_name)])
    if len(row_of_sample) == table.n_rows and annotator is None:
        return None
    for name in (sample_name, annotator_name):
        if (blank := next((line for line, cell in enumerate(table.column(name)) if is_blank(cell)), None)) is not None:
            raise RecordError(f"{table.where(blank, name)}: the cell is empty. Fill it, or delete the line.")
    labels = read_table_labels(table, label_name, MULTICLASS.name, unlabeled)
    annotators = list(map(id_key, table.column(annotator_name)))

    firsts = np.unique(rows, return_index=True)[1].tolist()
    columns = {}
    for name in (name for name in table.names if name not in (annotator_name, label_name)):
        cells = table.column(name)
        n_differing = sum(str(cell) != str(cells[firsts[row]]) for cell, row in zip(cells, rows.tolist(), strict=True))
        if name == sample_name or 10 * n_differing <= table.n_rows - len(firsts):  # Not an answer's time or own id.
            columns[name] = [cells[line] for line in firsts]
    annotations = from_answers(rows, annotators, labels, len(firsts), ())
    return Answered(ListTable(table.path, columns), annotations, sample_name, annotator_name, label_name)
