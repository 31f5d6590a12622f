"""Carries out the ``scan`` command: it reads the samples, turns them into vectors, and runs the filter."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank
from lightning_lvo.exceptions import warn
from lightning_lvo.records.corrections.label_studio import is_export
from lightning_lvo.records.tables import Table, is_parquet_folder, is_saved_dataset, open_table
from lightning_lvo.records.tables.label_cells import parts_of
from lightning_lvo.records.tables.label_files import label_column
from lightning_lvo.review.scan.answers import Answered, from_label_studio, from_long_table
from lightning_lvo.review.scan.columns import (
    EMBEDDING,
    PICTURES,
    TEXT,
    choose_columns,
    id_column,
    named_column,
)
from lightning_lvo.review.scan.labels import read_table_labels, task_of_column, words_column
from lightning_lvo.review.scan.pictures import files_in_column, open_picture, pictures_by_class
from lightning_lvo.review.scan.plain_columns import column_features
from lightning_lvo.review.single_pass import Content, log_consensus, log_one_pass
from lightning_lvo.tasks import MULTICLASS, TASKS

TEXT_ENCODER, PICTURE_ENCODER = "sentence-transformers/all-MiniLM-L6-v2", "facebook/dinov2-small"
WORD_ENCODER = "google-bert/bert-base-cased"
#: The samples' vectors, what the page shows of a row, and each row's file.
Described = tuple[Any, Content | None, list[str] | None]


@dataclass(frozen=True)
class Scan:
    """Holds the command's arguments. ``tell`` prints a line about a choice that was made for the user."""

    path: Path
    output: Path
    label: str | None
    id: str | None
    columns: list[str] | None
    encoder: str | None
    root: Path | None
    part: str | None
    encoding: str | None
    unlabeled: str | None
    noise_rate: float | None
    task: str | None
    annotator: str | None
    tell: Callable[[str], None]

    def run(self) -> Path:
        """Scan the data, and return the folder of the new log."""
        if self.noise_rate is not None and not 0 <= self.noise_rate < 1:
            raise RecordError(f"--noise-rate must be a share from 0 to 1, such as 0.2, but got {self.noise_rate}.")
        if self.path.is_dir() and not (is_saved_dataset(self.path) or is_parquet_folder(self.path)):
            return self._folder()
        if is_export(self.path):
            return self._answers(from_label_studio(self.path), None)
        table = open_table(self.path, self.encoding, self.part)
        has_classes = self.task in (None, MULTICLASS.name)
        answered = from_long_table(table, self.id, self.annotator, self.label, self.unlabeled) if has_classes else None
        return self._table(table) if answered is None else self._answers(answered, table.part)

    def _log(
        self, features: Any, labels: Any, content: Content | None, names: list[str] | None, task: str, **known: Any
    ) -> Path:
        options = {"noise_rate": self.noise_rate, "unlabeled": None, "task": task}
        return log_one_pass(features, labels, self.output, options, content, names, **known)

    def _encoded(self, content: Content, n_rows: int, default: str) -> Any:
        import torch

        from lightning_lvo.encoders.encoding import encode_all, encode_words
        from lightning_lvo.filtering.runtime.progress import progress

        device = torch.device(
            "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
        )
        self.tell(f"model: {self.encoder or default}, on {device} (choose another with --encoder)")
        with progress("encoding", n_rows) as advance:
            if default == WORD_ENCODER:
                return encode_words(self.encoder or default, list(map(content, range(n_rows))), device, advance)
            return encode_all(self.encoder or default, map(content, range(n_rows)), device, advance)

    def _folder(self) -> Path:
        root = os.path.abspath(self.path)
        if self.output.resolve().is_relative_to(self.path.resolve()):
            raise RecordError(
                f"{self.output} lies inside {self.path}, where it would be a class. Choose another with -o."
            )
        paths, labels, names = pictures_by_class(self.path)
        self.tell(f"{len(paths):,} pictures in {len(names):,} class folders")
        picture = partial(_picture, paths)
        features = self._encoded(picture, len(paths), PICTURE_ENCODER)
        return self._log(features, labels, picture, names, MULTICLASS.name, paths=paths, root=root)

    def _table(self, table: Table) -> Path:
        label = label_column(table, self.label)
        task = self.task or task_of_column(table, label)
        labels = read_table_labels(table, label, task, self.unlabeled)
        sample_id = id_column(table, label, self.id)
        part = f" of {table.part!r}" if table.part else ""
        id_words = "the row number" if sample_id is None else repr(sample_id)
        chosen = f"label: {label!r}; id: {id_words} (choose others with --label and --id)"
        self.tell(f"{table.n_rows:,} rows{part}; {chosen}")
        self.tell(f"task: {task} (choose another with --task)")
        if None in labels:
            first = table.where(labels.index(None), label)
            warn(f"{labels.count(None):,} row(s) have no label, and are kept as they are. The first is {first}.")

        has_words = TASKS[task].n_words(next(filter(None, labels), ())) is not None
        features, content, paths = self._words(table, label) if has_words else self._features(table, label, sample_id)
        ids = None if sample_id is None else table.column(sample_id)
        source = {"path": os.path.abspath(table.path), "part": table.part, "encoding": self.encoding}
        source |= {"label": label, "id": sample_id, "unlabeled": self.unlabeled}
        return self._log(features, labels, content, table.class_names(label), task, ids=ids, paths=paths, table=source)

    def _answers(self, answered: Answered, part: str | None) -> Path:
        table, given = answered.samples, answered.annotations
        self.tell(
            f"{len(given.rows):,} answers in {answered.label!r} from {len(given.annotator_ids):,} annotators in "
            f"{answered.annotator!r}, for {table.n_rows:,} samples in {answered.id!r}"
        )
        features, content, paths = self._features(table, answered.label, answered.id)
        source = {"path": os.path.abspath(table.path), "part": part, "encoding": self.encoding}
        source |= {"label": answered.label, "id": answered.id, "annotator": answered.annotator}
        known = {"ids": table.column(answered.id), "paths": paths, "table": source}
        return log_consensus(features, given, self.output, self.noise_rate, content, **known)

    def _words(self, table: Table, label: str) -> Described:
        name = named_column(table, self.columns[0]) if self.columns else words_column(table, label)
        if name is None:
            raise RecordError(f"{table.path} has no column with a word for each tag. Name it with --columns.")
        self._tell_columns("words", [name])
        sentences = [list(map(str, parts_of(cell, " ") or ())) for cell in table.column(name)]
        return self._encoded(sentences.__getitem__, table.n_rows, WORD_ENCODER), sentences.__getitem__, None

    def _features(self, table: Table, label: str, sample_id: str | None) -> Described:
        choice = choose_columns(table, label, sample_id, self.columns, self.root is not None)
        if choice.kind not in (EMBEDDING, PICTURES, TEXT):
            parts = {name: part for name in choice.columns if (part := column_features(table, name)) is not None}
            if not parts:
                raise RecordError(f"{table.path} has no column of numbers or categories. Name one with --columns.")
            if unused := [name for name in choice.columns if name not in parts]:
                self.tell(f"left out, as constant or different in most rows: {', '.join(map(repr, unused[:12]))}")
            self._tell_columns("numbers and categories, scaled", list(parts))
            return np.hstack(list(parts.values())), _joined(table, list(parts), with_names=True), None
        self._tell_columns(choice.kind, choice.columns)
        if choice.kind == PICTURES:
            stored = [cell.get("bytes") if isinstance(cell, dict) else cell for cell in table.column(choice.columns[0])]
            paths = None if isinstance(stored[0], bytes) else files_in_column(table, choice.columns[0], self.root)
            content = partial(_picture, paths or stored)
            return self._encoded(content, table.n_rows, PICTURE_ENCODER), content, paths
        texts = _joined(table, choice.shown)
        if choice.kind == EMBEDDING:
            return table.vectors(choice.columns[0]), texts if choice.shown else None, None
        return self._encoded(texts, table.n_rows, TEXT_ENCODER), texts, None

    def _tell_columns(self, kind: str, names: list[str]) -> None:
        more = f" and {len(names) - 12} more" if len(names) > 12 else ""
        self.tell(f"{kind}: {', '.join(map(repr, names[:12]))}{more} (choose others with --columns)")


def _picture(sources: list[Any], row: int) -> Any:
    return open_picture(sources[row])


def _joined(table: Table, names: list[str], with_names: bool = False) -> Content:
    """Return a function that gives a row's cells in the named columns as one text, with a line for each."""
    columns = {f"{name}: " if with_names else str(at): table.column(name) for at, name in enumerate(names)}

    def text(row: int) -> str:
        filled = ((name, cells[row]) for name, cells in columns.items() if not is_blank(cells[row]))
        return "\n".join(f"{name * with_names}{str(cell).strip()}" for name, cell in filled)

    return text
