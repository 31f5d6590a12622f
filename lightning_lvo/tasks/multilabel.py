"""Any number of tags for each sample. A label is the sorted tuple of its tags.

In a multi-hot row, NaN or -1 means that nobody knows whether the sample has that tag. Such a tag is neither judged nor
changed. The label lists an unknown tag ``t`` as ``~t``, which is negative.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from numbers import Real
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
from lightning_lvo.tasks.values import FOR_PIXELS_OR_BOXES, as_array, is_missing

#: A cell for a sample that has no tag. An empty one means no label.
NO_TAGS = "(none)"
#: In a cell, this stands before a tag that is unknown.
UNKNOWN_MARK = "?"
# Training changes at most this many tags for each row, on average.
_EDITS_PER_ROW = 4


def _as_floats(row: Any) -> np.ndarray:
    """Return a row of numbers as floats, with NaN for None."""
    values = np.asarray(row)
    if values.dtype == object:
        return np.array([np.nan if is_missing(value) else value for value in values], dtype=np.float64)
    return values.astype(np.float64)


def _is_vector(row: Any) -> bool:
    if not isinstance(row, (list, tuple, np.ndarray)) or len(row) < 2 or np.ndim(row) != 1:
        return False
    kind = np.asarray(row).dtype.kind
    return kind in "biuf" or (kind == "O" and all(isinstance(value, Real) or is_missing(value) for value in row))


def _width(labels: Any, markers: tuple[Any, ...]) -> int | None:
    """Return the length of the rows if they are multi-hot, or None if they list their tags."""
    widths = set()
    for row in rows_of(labels):
        if _is_vector(row) and not (_as_floats(row) > 1).any():
            widths.add(len(row))
        elif isinstance(row, (list, tuple, set, frozenset, str, np.ndarray)) or not (is_missing(row) or row in markers):
            return None
    return widths.pop() if len(widths) == 1 else None


def _hot_tags(row: Any) -> Label | None:
    """Return the label of a multi-hot ``row``, or None if none of its tags is known."""
    if not _is_vector(row):
        return None
    row = _as_floats(row)
    unknown = np.flatnonzero(~(row >= 0))
    return None if len(unknown) == len(row) else (*(~unknown[::-1]).tolist(), *np.flatnonzero(row > 0.5).tolist())


def _require_absent_tags(classes: np.ndarray, width: int) -> None:
    if all(len(label) == width for label in classes) and any(label[0] < 0 for label in classes):
        raise ValueError(
            "No tag of any sample is 0, and -1 or NaN means that a tag is unknown, so there is nothing to compare. If "
            "they mean that it is absent, write 0 in their place."
        )


def _listed_tags(row: Any, markers: tuple[Any, ...]) -> Label | None:
    row = row.tolist() if hasattr(row, "tolist") else row
    if not isinstance(row, (list, tuple, set, frozenset)):
        if is_missing(row) or row in markers:
            return None
        row = split_cell(row) if isinstance(row, str) else [row]
    if any(isinstance(tag, list) for tag in row):
        raise ValueError(f"A sample's tags must be one flat list. {FOR_PIXELS_OR_BOXES}")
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
        codes, classes = encoded(_hot_tags(row) if width else _listed_tags(row, markers) for row in rows_of(labels))
        if width:
            _require_absent_tags(classes, width)
        tags = tuple(range(width)) if width else sorted_tags(set(chain.from_iterable(classes)))
        if not tags:
            raise ValueError("No sample has a tag. Check the labels.")
        task = Multilabel(tags, is_multi_hot=width is not None)
        columns = getattr(labels, "columns", ())
        return Labels(codes, classes, task.with_names(dict(enumerate(columns))) if width else task)

    def _split(self, label: Label) -> tuple[Label, Label]:
        """Return the tags that are present in ``label``, and those that are unknown."""
        n_unknown = bisect_left(label, 0) if self.is_multi_hot else 0
        return label[n_unknown:], tuple(~tag for tag in reversed(label[:n_unknown]))

    def _listed(self, labels: Labels, part: int, value: float) -> Entries:
        given = [self._split(labels.classes[code])[part] if code >= 0 else () for code in labels.codes.tolist()]
        rows, _ = ragged(np.fromiter(map(len, given), dtype=np.int64))
        positions = np.fromiter(map(self._positions.__getitem__, chain.from_iterable(given)), dtype=np.int64)
        return Entries(rows, positions, np.full(len(rows), value))

    def entries(self, labels: Labels) -> Entries:
        return self._listed(labels, 0, 1.0)

    def unknown(self, labels: Labels) -> Entries:
        """Return the tags that are unknown in rows that have a label. Their values are NaN."""
        return self._listed(labels, 1, np.nan)

    def as_targets(self, labels: Labels) -> np.ndarray:
        return np.asarray(replace(self, is_multi_hot=True).decode(labels.codes, labels.classes) > 0, dtype=np.float32)

    def edited(self, label: Label, positions: list[int], values: list[float]) -> Label:
        added = {self.tags[position] for position, value in zip(positions, values, strict=True) if value}
        added -= set(self._split(label)[1])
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
        n_absent = (labels.codes >= 0).sum() - n_given - np.bincount(self.unknown(labels).positions, minlength=n_tags)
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
        is_wanted, is_unknown = (np.isin(np.arange(len(row)), tags) for tags in self._split(value))
        is_same = np.where(is_unknown, ~(row >= 0), (row >= 0) & ((row > 0.5) == is_wanted))
        # The other tags keep their smoothing, and an unknown one keeps its own marker.
        return like(old, np.where(is_same, row, np.where(is_unknown, UNLABELED, is_wanted)))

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
        labels = Labels(codes, classes, self)
        present, unknown = self.entries(labels), self.unknown(labels)
        rows = np.zeros((len(codes), len(self.tags)), dtype=np.int8)
        rows[present.rows, present.positions] = 1
        rows[unknown.rows, unknown.positions] = rows[codes < 0] = UNLABELED
        return rows

    def _cell(self, label: Label, name_of: Callable[[Any], str]) -> str:
        present, unknown = self._split(label)
        return self._joined([*map(name_of, present), *(UNKNOWN_MARK + name_of(tag) for tag in unknown)]) or NO_TAGS

    def cells(self, codes: np.ndarray, classes: Sequence[Any], blank: Any) -> list[Any]:
        return [self._cell(classes[code], str) if code >= 0 else blank for code in codes.tolist()]

    def shown(self, codes: np.ndarray, classes: Sequence[Any], names: Sequence[str] | None) -> list[str]:
        return [self._cell(classes[code], self.tag_names.__getitem__) if code >= 0 else "" for code in codes.tolist()]

    def _is_whole_row(self, parts: list[Any]) -> bool:
        """Return whether the ``parts`` of a cell are a multi-hot row, and not a list of tags."""
        if not (self.is_multi_hot and len(parts) == len(self.tags) and _is_vector(parts)):
            return False
        values = np.nan_to_num(_as_floats(parts), nan=UNLABELED)
        return bool(np.isin(values, (0, 1, UNLABELED)).all() and (len(parts) > 2 or UNLABELED in values))

    def _parsed(self, text: str, read_tag: Callable[[Any], Any]) -> Label:
        if not text:
            raise ValueError(f"the label is empty; a sample without tags has {NO_TAGS!r}")
        parts = [] if text.casefold() == NO_TAGS else split_cell(text)

        def tag_of(part: Any) -> Any:
            is_marked = str(part).startswith(UNKNOWN_MARK) and part not in self.tag_names.values()
            return ~read_tag(part[1:]) if self.is_multi_hot and is_marked else read_tag(part)

        label = _hot_tags(parts) if self._is_whole_row(parts) else tuple(sorted(set(map(tag_of, parts))))
        if label is None or len(self._split(label)[1]) == len(self.tags):
            raise ValueError("every tag is unknown")
        if set.intersection(*map(set, self._split(label))):
            raise ValueError("a tag is both present and unknown")
        return label

    def completed(self, code: int, given: int, classes: list[Any], cell: str) -> int:
        """Keep each unknown tag that a list of tags does not mention. A whole multi-hot row leaves none out."""
        unmentioned = set(self._split(classes[given])[1]) - set(classes[code]) if min(code, given) >= 0 else set()
        label = tuple(sorted({*classes[code], *(~tag for tag in unmentioned)})) if unmentioned else None
        if label is None or label == classes[code] or self._is_whole_row(split_cell(cell)):
            return code
        if label not in classes:
            classes.append(label)
        return classes.index(label)

    def read_parts(self, rows: Parts, unlabeled: str | None, where: Callable[[int], str]) -> Parts:
        return as_tags(rows, unlabeled)

    def table_spellings(self, holds_lists: bool) -> list[Spelling]:
        def listed(name_of: dict[Any, Any]) -> Spelling:  # The tags that stay keep their order.
            return lambda label, old: sorted(
                (name_of[tag] for tag in label), key=[*(old or ()), *name_of.values()].index
            )

        def as_row(
            label: Label, old: Any
        ) -> Any:  # A shorter row, such as one column of 0 and 1, holds only some tags.
            return self.in_form_of(old, label) if len(old) == len(self.tags) else []

        return [listed({tag: tag for tag in self.tags}), listed(self.tag_names), as_row]

    def label_studio_writer(self, names: Sequence[str] | None, classes: Sequence[Any]) -> Callable[[int], Result]:
        return lambda code: ("choices", [self.tag_names[tag] for tag in self._split(classes[code])[0]])

    def to_stored(self) -> dict[str, Any]:
        return super().to_stored() | {"is_multi_hot": self.is_multi_hot}
