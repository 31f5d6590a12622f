"""Reads the samples, turns them into vectors, and runs the filter."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.records.columns import text_rows
from lightning_lvo.records.files import RecordError
from lightning_lvo.records.label_files import label_column, label_values
from lightning_lvo.records.tables import Table, is_saved_dataset, open_table
from lightning_lvo.records.tables.base import is_blank
from lightning_lvo.review.scan.columns import (
    EMBEDDING,
    PICTURES,
    TEXT,
    Choice,
    choose_columns,
    embedding_column,
    id_column,
)
from lightning_lvo.review.scan.pictures import files_in_column, open_picture, pictures_by_class
from lightning_lvo.review.scan.plain_columns import column_features
from lightning_lvo.review.single_pass import Content, log_one_pass

TEXT_ENCODER, PICTURE_ENCODER = "sentence-transformers/all-MiniLM-L6-v2", "facebook/dinov2-small"


@dataclass(frozen=True)
class Scan:
    """The command's arguments. ``tell`` prints what was chosen."""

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
    tell: Callable[[str], None]

    def run(self) -> Path:
        """Return the folder of the new log."""
        if self.noise_rate is not None and not 0 <= self.noise_rate < 1:
            raise RecordError(f"--noise-rate must be a share from 0 to 1, such as 0.2, but got {self.noise_rate}.")
        if self.path.is_dir() and not is_saved_dataset(self.path):
            return self._folder()
        return self._table(open_table(self.path, self.encoding, self.part))

    def _log(self, features: Any, labels: Any, content: Content | None, names: list[str] | None, **known: Any) -> Path:
        options = {"noise_rate": self.noise_rate, "unlabeled": None}
        return log_one_pass(features, labels, self.output, options, content, names, **known)

    def _encoded(self, content: Content, n_rows: int, default: str) -> np.ndarray:
        import torch

        from lightning_lvo.encoders.encoding import encode_all
        from lightning_lvo.filtering.progress import progress

        device = torch.device(
            "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
        )
        self.tell(f"model: {self.encoder or default}, on {device} (choose another with --encoder)")
        with progress("encoding", n_rows) as advance:
            return encode_all(self.encoder or default, map(content, range(n_rows)), device, advance)

    def _folder(self) -> Path:
        root = os.path.abspath(self.path)
        if self.output.resolve().is_relative_to(self.path.resolve()):
            raise RecordError(
                f"{self.output} lies inside {self.path}, where it would be a class. Choose another with -o."
            )
        paths, labels, names = pictures_by_class(self.path)
        self.tell(f"{len(paths):,} pictures in {len(names):,} class folders")

        def picture(row: int) -> Any:
            return open_picture(paths[row])

        features = self._encoded(picture, len(paths), PICTURE_ENCODER)
        return self._log(features, labels, picture, names, paths=paths, root=root)

    def _table(self, table: Table) -> Path:
        label = label_column(table, self.label)
        labels = label_values(table.path, text_rows(table, {"label": label}), self.unlabeled)
        _require_classes(table, label, labels)
        sample_id = id_column(table, label, self.id)
        choice = choose_columns(table, label, sample_id, self.columns, self.root is not None)
        part = f" of {table.part!r}" if table.part else ""
        id_words = "the row number" if sample_id is None else repr(sample_id)
        self.tell(
            f"{table.n_rows:,} rows{part}; label: {label!r}; id: {id_words} (choose others with --label and --id)"
        )

        if None in labels:
            first = table.where(labels.index(None), label)
            warn(f"{labels.count(None):,} row(s) have no label, and are kept as they are. The first is {first}.")

        features, content, paths = self._features(table, choice)
        ids = None if sample_id is None else table.column(sample_id)
        source = {"path": os.path.abspath(table.path), "part": table.part, "encoding": self.encoding}
        source |= {"label": label, "id": sample_id}
        return self._log(features, labels, content, table.class_names(label), ids=ids, paths=paths, table=source)

    def _features(self, table: Table, choice: Choice) -> tuple[np.ndarray, Content | None, list[str] | None]:
        """The vectors, what the page shows of a row, and each row's file."""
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
            content, paths = self._pictures(table, choice.columns[0])
            return self._encoded(content, table.n_rows, PICTURE_ENCODER), content, paths
        texts = _joined(table, choice.shown)
        if choice.kind == EMBEDDING:
            return embedding_column(table, choice.columns[0]), texts if choice.shown else None, None
        return self._encoded(texts, table.n_rows, TEXT_ENCODER), texts, None

    def _tell_columns(self, kind: str, names: list[str]) -> None:
        more = f" and {len(names) - 12} more" if len(names) > 12 else ""
        self.tell(f"{kind}: {', '.join(map(repr, names[:12]))}{more} (choose others with --columns)")

    def _pictures(self, table: Table, name: str) -> tuple[Content, list[str] | None]:
        stored = [cell.get("bytes") if isinstance(cell, dict) else cell for cell in table.column(name)]
        paths = None if isinstance(stored[0], bytes) else files_in_column(table, name, self.root)
        return lambda row: open_picture((paths or stored)[row]), paths


def _joined(table: Table, names: list[str], with_names: bool = False) -> Content:
    """A row's cells in some columns, one on each line."""
    columns = {f"{name}: " if with_names else str(at): table.column(name) for at, name in enumerate(names)}

    def text(row: int) -> str:
        filled = ((name, cells[row]) for name, cells in columns.items() if not is_blank(cells[row]))
        return "\n".join(f"{name * with_names}{str(cell).strip()}" for name, cell in filled)

    return text


def _require_classes(table: Table, name: str, labels: list[Any]) -> None:
    given = [label for label in labels if label is not None]
    n_classes = len(set(given))
    if n_classes < 2 or 2 * n_classes > len(given):
        raise RecordError(
            f"{table.path}: the column {name!r} has {n_classes:,} different values in {len(given):,} labeled rows, so "
            "it is no column of classes. Name the right one with --label."
        )
