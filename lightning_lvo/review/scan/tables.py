"""Reads a table with all its splits, or Label Studio's export."""

import os
from bisect import bisect_right
from itertools import accumulate, chain
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import are_ids
from lightning_lvo.common.files import RecordError
from lightning_lvo.exceptions import warn
from lightning_lvo.records.corrections.label_studio import is_export
from lightning_lvo.records.tables import Table, is_parquet_folder, is_saved_dataset, open_table
from lightning_lvo.records.tables.views import by_sentence
from lightning_lvo.review.scan.answers import Answered, from_label_studio, from_long_table
from lightning_lvo.review.scan.columns import id_column, listed, sort_columns
from lightning_lvo.review.scan.data import Request, ScanData, Split
from lightning_lvo.review.scan.features import describe_rows, describe_words
from lightning_lvo.review.scan.labels import choose_task, label_names, read_labels, sentence_column
from lightning_lvo.review.scan.splits import choose_splits, split_of
from lightning_lvo.tasks import TASKS


class _JoinedTable(Table):
    """The rows of several splits in one table, so that all are scaled, numbered and encoded alike."""

    def __init__(self, tables: list[Table]) -> None:
        super().__init__(tables[0].path, tables[0].names, sum(table.n_rows for table in tables))
        self.format = tables[0].format
        self.tables = tables
        self.starts = [0, *accumulate(table.n_rows for table in tables)]

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        return list(chain.from_iterable(table.column(name, limit) for table in self.tables))[:limit]

    def vectors(self, name: str) -> np.ndarray:
        return np.concatenate([table.vectors(name) for table in self.tables])

    def class_names(self, name: str) -> list[str] | None:
        return self.tables[0].class_names(name)

    def where(self, row: int, name: str) -> str:
        at = bisect_right(self.starts, row) - 1
        return f"{self.tables[at].where(row - self.starts[at], name)} of the split {self.tables[at].part!r}"


def _open_splits(request: Request) -> dict[str, Table]:
    """Return the table of each split, the scanned one first. With --part there is only that one."""
    first = open_table(request.path, request.encoding, request.part, request.header)
    if request.part is not None or len(first.parts) < 2:
        return {"train": first}
    if first.format == "xlsx" or "train" not in map(split_of, first.parts):
        request.tell(f"reading {first.part!r} alone, of {first.parts} (choose another with --part)")
        return {"train": first}
    tables: dict[str, Table] = {}
    for split, part in choose_splits(request, first.parts).items():
        table = first if part == first.part else open_table(request.path, request.encoding, part)
        main = tables.get("train", table)
        if missing := [name for name in main.names if name not in table.names]:
            request.tell(f"left out: the split {part!r} (it lacks the columns {missing[:10]})")
        elif any(table.class_names(name) not in (None, main.class_names(name)) for name in main.names):
            raise RecordError(f"{request.path}: {part!r} numbers its classes otherwise than {main.part!r}. Align them.")
        else:
            tables[split] = table
    return tables


def _source(request: Request, table: Table) -> dict[str, Any]:
    """Return the keys of the log's ``table`` that say how to open this one again."""
    source = {"path": os.path.abspath(table.path), "part": table.part, "encoding": request.encoding}
    return source | {"header": request.header, "unlabeled": request.unlabeled}


def _answers(request: Request, answered: Answered, source: dict[str, Any]) -> ScanData:
    table, names, given = answered.samples, answered.columns, answered.annotations
    counts = f"{len(given.rows):,} answers from {len(given.annotator_ids):,} annotators" if given else "answers"
    request.tell(
        f"{counts} for {table.n_rows:,} samples; label: {names['label']!r}; annotator: {names['annotator']!r}; "
        f"id: {names['id']!r}; task: {answered.task}"
    )
    columns = sort_columns(request, table, [names["label"]], names["id"])
    rows = describe_rows(request, table, columns, TASKS[answered.task].read(answered.labels, ()))
    known = {"ids": table.column(names["id"]), "paths": rows.paths, "table": source | names | rows.shown}
    splits = [Split("train", slice(0, table.n_rows), known)]
    return ScanData(rows.features, answered.labels, splits, answered.task, rows.content, answers=given)


def read_label_studio(request: Request) -> ScanData | None:
    """Return the tasks of Label Studio's JSON export, or None for any other input."""
    if not is_export(request.path):
        return None
    answered = from_label_studio(request)
    return _answers(request, answered, _source(request, answered.samples))


def _labeled_rows(request: Request, tables: dict[str, Table]) -> ScanData:
    first = next(iter(tables.values()))
    names = label_names(first, request.label)
    sentence = sentence_column(request, first, names[0])
    if sentence is not None:
        request.tell(f"one token to a line; sentences: {sentence!r} (choose another with --sentence)")
        tables = {split: by_sentence(table, sentence) for split, table in tables.items()}
        first = next(iter(tables.values()))
    whole = first if len(tables) == 1 else _JoinedTable(list(tables.values()))
    label = choose_task(request, first, names)
    labels = read_labels(whole, label, request.unlabeled)
    sample_id = id_column(first, names, request.id)

    part = f" of {first.part!r}" if first.part else ""
    chosen = f"label: {listed(first, names)}; id: {'the row number' if sample_id is None else repr(sample_id)}"
    request.tell(f"{first.n_rows:,} rows{part}; {chosen} (choose others with --label and --id)")
    joined = f", with {label.separator!r} between the parts of a cell" if label.separator else ""
    request.tell(f"task: {label.task}{joined} (choose another with --task)")
    own = labels[: first.n_rows]
    if None in own:
        place = first.where(own.index(None), names[0])
        warn(f"{own.count(None):,} row(s) have no label, and are kept as they are. The first is {place}.")

    checked = TASKS[label.task].read(own, ())
    if checked.task.n_words(checked.classes[0]) is None:
        rows = describe_rows(request, whole, sort_columns(request, whole, names, sample_id), checked)
    else:
        rows = describe_words(request, whole, names[0], sample_id)
    splits: list[Split] = []
    for split, table in tables.items():
        start = splits[-1].rows.stop if splits else 0
        place_of_split = slice(start, start + table.n_rows)
        own_id = sample_id if sample_id is None or are_ids(table.column(sample_id)) else None
        source = _source(request, table) | rows.shown
        source |= {"label": label.stored, "id": own_id, "separator": label.separator, "sentence": sentence}
        ids = None if own_id is None else table.column(own_id)
        known = {"ids": ids, "paths": rows.paths and rows.paths[place_of_split], "table": source}
        splits.append(Split(split, place_of_split, known))
    class_names = names if len(names) > 1 else first.class_names(names[0])
    return ScanData(
        rows.features, labels, splits, label.task, rows.content, class_names, fingerprints=rows.fingerprints
    )


def read_table(request: Request) -> ScanData | None:
    """Return the rows of a table and of its other splits, or None for a folder that is no table."""
    if request.path.is_dir() and not (is_saved_dataset(request.path) or is_parquet_folder(request.path)):
        return None
    tables = _open_splits(request)
    first, *others = tables.values()
    answered = from_long_table(request, first)
    if answered is None:
        return _labeled_rows(request, tables)
    if others:
        request.tell(f"left out: the splits {[table.part for table in others]} (scan each of them with --part)")
    return _answers(request, answered, _source(request, first))
