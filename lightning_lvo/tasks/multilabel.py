"""Any number of tags for each sample. A label is the sorted tuple of its tags."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from lightning_lvo.common.cells import Parts, as_tags
from lightning_lvo.tasks.base import UNLABELED, Labels, Result, Spelling
from lightning_lvo.tasks.entries import Entries, EntryScores
from lightning_lvo.tasks.entry_task import (
    SEPARATORS,
    EntryTask,
    Label,
    as_objects,
    encoded,
    like,
    plain_tag,
    ragged,
    rows_of,
    sorted_tags,
    split_cell,
)
from lightning_lvo.tasks.values import as_array, is_missing

#: A cell for a sample that has no tag. An empty one means no label.
NO_TAGS = "(none)"
# Training changes at most this many tags for each row, on average.
_EDITS_PER_ROW = 4


def _is_vector(row: Any) -> bool:
    is_list = isinstance(row, (list, tuple, np.ndarray)) and len(row) > 1
    return is_list and np.asarray(row).dtype.kind in "biuf" and np.ndim(row) == 1


def _width(labels: Any, markers: tuple[Any, ...]) -> int | None:
    """Return the length of the rows if they are multi-hot, or None if they list their tags."""
    widths = set()
    for row in rows_of(labels):
        if _is_vector(row) and not (np.asarray(row) > 1).any():
            widths.add(len(row))
        elif isinstance(row, (list, tuple, set, frozenset, str, np.ndarray)) or not (is_missing(row) or row in markers):
            return None
    return widths.pop() if len(widths) == 1 else None


def _hot_tags(number: int, row: Any) -> Label | None:
    if not _is_vector(row):
        return None
    row = np.asarray(row)
    is_known = row >= 0
    if not is_known.all() and is_known.any():
        raise ValueError(
            f"Row {number} of the labels has a tag that is neither 0 nor 1. Give each tag one of those, or the whole "
            "row -1 or NaN for no label."
        )
    return tuple(np.flatnonzero(row > 0.5).tolist()) if is_known.all() else None


def _listed_tags(row: Any, markers: tuple[Any, ...]) -> Label | None:
    row = row.tolist() if hasattr(row, "tolist") else row
    if not isinstance(row, (list, tuple, set, frozenset)):
        if is_missing(row) or row in markers:
            return None
        row = split_cell(row) if isinstance(row, str) else [row]
    if any(isinstance(tag, list) for tag in row):
        raise ValueError("A sample's tags must be one flat list. A label for each pixel or box is not supported.")
    return sorted_tags({tag for tag in map(plain_tag, row) if tag not in markers})  # Lists may be padded with a marker.


@dataclass(frozen=True)
class Multilabel(EntryTask):
    """Tags, given as multi-hot rows, as lists of tags, or as cells such as ``cat;dog``."""

    is_multi_hot: bool = False

    name = "multilabel"
    cell_marks = SEPARATORS

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {tag: position for position, tag in enumerate(self.tags)}

    def read(self, labels: Any, markers: tuple[Any, ...] = (UNLABELED,)) -> Labels:
        width = _width(labels, markers)
        rows = enumerate(rows_of(labels))
        codes, classes = encoded(_hot_tags(at, row) if width else _listed_tags(row, markers) for at, row in rows)
        tags = tuple(range(width)) if width else sorted_tags(set(chain.from_iterable(classes)))
        if not tags:
            raise ValueError("No sample has a tag. Check the labels.")
        task = Multilabel(tags, is_multi_hot=width is not None)
        columns = getattr(labels, "columns", ())
        return Labels(codes, classes, task.with_names(dict(enumerate(columns))) if width else task)

    def entries(self, labels: Labels) -> Entries:
        given = [labels.classes[code] if code >= 0 else () for code in labels.codes.tolist()]
        rows, _ = ragged(np.fromiter(map(len, given), dtype=np.int64))
        positions = np.fromiter(map(self._positions.__getitem__, chain.from_iterable(given)), dtype=np.int64)
        return Entries(rows, positions, np.ones(len(rows)))

    def as_targets(self, labels: Labels) -> np.ndarray:
        return np.asarray(replace(self, is_multi_hot=True).decode(labels.codes, labels.classes) > 0, dtype=np.float32)

    def edited(self, label: Label, positions: list[int], values: list[float]) -> Label:
        added = {self.tags[position] for position, value in zip(positions, values, strict=True) if value}
        return tuple(sorted(set(label) - {self.tags[position] for position in positions} | added))

    def most_edits(self, codes: np.ndarray, classes: np.ndarray) -> int:
        return _EDITS_PER_ROW * len(codes)

    def entry_classes(self, entries: EntryScores, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 2 * entries.positions + given.astype(np.int64), entries.values.astype(np.int64)

    def noise_matrix(self, entries: EntryScores, labels: Labels) -> np.ndarray:
        n_tags = len(self.tags)
        n_given = np.bincount(self.entries(labels).positions, minlength=n_tags)
        missed = np.bincount(entries.positions, entries.scores * entries.values, n_tags)
        added = np.bincount(entries.positions, entries.scores * (1 - entries.values), n_tags)
        n_absent = (labels.codes >= 0).sum() - n_given
        counts = np.stack([n_absent - missed, added, missed, n_given - added], 1).reshape(-1, 2, 2) + 1e-9 * np.eye(2)
        shares: np.ndarray = counts / counts.sum(2, keepdims=True)
        return shares

    def changes(self, label: Label, entries: EntryScores) -> dict[str, str]:
        def listed(chosen: EntryScores) -> str:
            return ";".join(str((self.names or self.tags)[position]) for position in chosen.positions.tolist())

        return {"missing_tags": listed(entries[entries.values > 0]), "extra_tags": listed(entries[entries.values == 0])}

    def in_form_of(self, old: Any, value: Any) -> Any:
        if not self.is_multi_hot:
            return self._listed_like(old, value)
        row = as_array(old).astype(np.float64).ravel()
        if not isinstance(value, tuple):
            return like(old, np.full(len(row), value))
        is_wanted = np.isin(np.arange(len(row)), value)
        is_same = (row >= 0) & ((row > 0.5) == is_wanted)
        return like(old, np.where(is_same, row, is_wanted))  # The other tags keep their smoothing.

    def _listed_like(self, old: Any, value: Any) -> Any:
        if not isinstance(value, tuple):
            return value
        if isinstance(old, str):
            return next((mark for mark in "|," if mark in old), ";").join(value)
        if isinstance(old, (list, tuple, set, frozenset)):
            return type(old)(value)
        if not hasattr(old, "dtype") or isinstance(value[:1] and value[0], str):
            return list(value)
        given = as_array(old)
        padding = [given.min()] * (given.size - len(value)) if (given < 0).any() else []
        return (
            old.new_tensor([*value, *padding])
            if hasattr(old, "new_tensor")
            else np.array([*value, *padding], old.dtype)
        )

    def decode(self, codes: np.ndarray, classes: np.ndarray) -> np.ndarray:
        if not self.is_multi_hot:
            return as_objects(list(classes[code]) if code >= 0 else None for code in codes.tolist())
        present = self.entries(Labels(codes, classes, self))
        rows = np.zeros((len(codes), len(self.tags)), dtype=np.int8)
        rows[present.rows, present.positions] = 1
        rows[codes < 0] = UNLABELED
        return rows

    def cells(self, codes: np.ndarray, classes: Sequence[Any], blank: Any) -> list[Any]:
        return [
            self._joined(list(map(str, classes[code]))) or NO_TAGS if code >= 0 else blank for code in codes.tolist()
        ]

    def shown(self, codes: np.ndarray, classes: Sequence[Any], names: Sequence[str] | None) -> list[str]:
        name_of = self.tag_names
        return [
            self._joined([name_of[tag] for tag in classes[code]]) or NO_TAGS if code >= 0 else ""
            for code in codes.tolist()
        ]

    def _parsed(self, text: str, read_tag: Callable[[Any], Any]) -> Label:
        if not text:
            raise ValueError(f"the label is empty; a sample without tags has {NO_TAGS!r}")
        parts = [] if text.casefold() == NO_TAGS else split_cell(text)
        if self.is_multi_hot and len(parts) == len(self.tags) > 2 and set(parts) <= {0, 1}:
            parts = np.flatnonzero(parts).tolist()
        return tuple(sorted(set(map(read_tag, parts))))

    def read_parts(self, rows: Parts, unlabeled: str | None, where: Callable[[int], str]) -> Parts:
        return as_tags(rows, unlabeled)

    def table_spellings(self, holds_lists: bool) -> list[Spelling]:
        def listed(name_of: dict[Any, Any]) -> Spelling:  # The tags that stay keep their order.
            return lambda label, old: sorted(
                (name_of[tag] for tag in label), key=[*(old or ()), *name_of.values()].index
            )

        return [listed({tag: tag for tag in self.tags}), listed(self.tag_names), *super().table_spellings(True)]

    def label_studio_writer(self, names: Sequence[str] | None, classes: Sequence[Any]) -> Callable[[int], Result]:
        return lambda code: ("choices", [self.tag_names[tag] for tag in classes[code]])

    def to_stored(self) -> dict[str, Any]:
        return super().to_stored() | {"is_multi_hot": self.is_multi_hot}
