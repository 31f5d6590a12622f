"""One tag for each token of a sequence. A label is their tuple, with None for a token that has none."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from lightning_lvo.common.cells import Parts, as_tags
from lightning_lvo.common.files import RecordError
from lightning_lvo.tasks.base import IGNORED, UNLABELED, EmbeddedBatch, Labels, Spelling
from lightning_lvo.tasks.entries import Entries, EntryScores
from lightning_lvo.tasks.entry_task import (
    SEPARATORS,
    Label,
    PartTask,
    as_objects,
    encoded,
    like,
    plain_tag,
    ragged,
    rows_of,
    sorted_tags,
    split_cell,
)
from lightning_lvo.tasks.values import FOR_PIXELS_OR_BOXES, as_array, is_missing, is_tensor

#: In a cell, a token without a label.
NO_TAG = "_"


def _tags(row: Any, markers: tuple[Any, ...]) -> Label | None:
    row = row.tolist() if hasattr(row, "tolist") else row
    if not isinstance(row, (list, tuple)):
        row = split_cell(row, (*SEPARATORS, " ")) if isinstance(row, str) else [row]
    if any(isinstance(tag, (list, tuple)) for tag in row):
        raise ValueError(f"A sequence's tags must be one flat list. {FOR_PIXELS_OR_BOXES}")
    label = tuple(None if is_missing(tag) or tag in markers else tag for tag in map(plain_tag, row))
    return label if any(tag is not None for tag in label) else None


def _start(label: Label, positions: list[int], padded: list[int]) -> int:
    """Return where a sequence with the tags ``label`` begins in its ``padded`` row of the batch."""
    for start in (0, len(padded) - len(label)) if len(padded) >= len(label) else ():
        if all(padded[start + position] == label[position] for position in positions):
            return start
    raise ValueError(
        "The batch does not hold a sequence's tags as the dataset gives them, padded at one end. Cut, align and "
        "number the tags in the dataset, and not in `collate_fn`."
    )


@dataclass(frozen=True)
class Token(PartTask):
    """Sequences of integer or string tags. A masked token is served as ``ignore_index``."""

    ignore_index: int = IGNORED

    name = "token"
    cell_marks = (*SEPARATORS, " ")

    def read(self, labels: Any, markers: tuple[Any, ...] = (UNLABELED,)) -> Labels:
        markers = (*markers, IGNORED, self.ignore_index)
        codes, classes = encoded(_tags(row, markers) for row in rows_of(labels))
        tags = sorted_tags(set(chain.from_iterable(classes)) - {None})
        return Labels(codes, classes, Token(tags, ignore_index=self.ignore_index))

    def with_ignore_index(self, ignore_index: int | None) -> "Token":
        return self if ignore_index is None else replace(self, ignore_index=ignore_index)

    def pick_vectors(self, batch: EmbeddedBatch) -> Any:
        states, tags = batch.states(), batch.collated_labels()
        if not is_tensor(tags) or tags.ndim != 2 or len(tags) != batch.count:
            raise ValueError(
                "For tokens, a batch must hold its tags as one tensor of (batch, tokens). Pad them with -100."
            )
        if not is_tensor(states) or states.shape[:-1] not in (tags.shape, (tags.numel(),)):
            raise ValueError(
                f"The embedding does not have a vector for each of the batch's {tuple(tags.shape)} tags. Pass "
                "`embed=lambda module, batch: ...`, which returns (batch, tokens, width)."
            )
        chosen = []
        for row, (label, padded) in enumerate(zip(batch.labels(), tags.tolist(), strict=False)):
            positions = [position for position, tag in enumerate(label or ()) if tag is not None]
            start = row * len(padded) + _start(label or (), positions, padded)
            chosen += [start + position for position in positions]
        return states.detach().flatten(0, -2)[np.array(chosen, dtype=np.int64)].float()

    def require_one_vector_per_sample(self, argument: str) -> None:
        raise ValueError(f"`{argument}` gives one vector for each sample. For tokens, pass `features`, or use neither.")

    def n_words(self, label: Any) -> int:
        return int(np.size(label))

    def masks_by_replacing(self, ignore_index: int | None) -> bool:
        return True  # `ignore_index` is for single tokens. A sequence that the corrections drop is still replaced.

    def served_edits(self, values: np.ndarray, is_masked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones_like(is_masked), np.where(is_masked, np.nan, values)  # Only the flagged tokens lose their tags.

    def lengths(self, labels: Labels) -> np.ndarray:
        """Return the number of tokens in each sequence. It is 0 for a sequence without any label."""
        return np.array([len(labels.classes[code]) if code >= 0 else 0 for code in labels.codes.tolist()], np.int64)

    def entries(self, labels: Labels) -> Entries:
        code_of = {None: UNLABELED} | {tag: code for code, tag in enumerate(self.tags)}
        tags = chain.from_iterable(labels.classes[labels.codes[labels.codes >= 0]])
        codes = np.fromiter(map(code_of.__getitem__, tags), dtype=np.float64)
        rows, positions = ragged(self.lengths(labels))
        return Entries(rows[codes >= 0], positions[codes >= 0], codes[codes >= 0])

    def edited(self, label: Label, positions: list[int], values: list[float]) -> Label:
        tags = list(label)
        for position, value in zip(positions, values, strict=True):
            tags[position] = None if value != value else self.tags[int(value)]
        return tuple(tags)

    def as_valid_spans(self, label: Label, positions: list[int], values: list[float]) -> list[float]:
        """Return the suggested ``values``, with an ``I-X`` that would start a span changed to ``B-X``, if known."""
        names = list(self.tag_names.values())
        shown = [None if tag is None else self.tag_names[tag] for tag in self.edited(label, positions, values)]

        def valid(position: int, value: float) -> float:
            name = names[int(value)]
            before = next((tag for tag in reversed(shown[:position]) if tag is not None), "")
            starts_span = name.startswith("I-") and before[1:] != name[1:]
            return names.index(f"B{name[1:]}") if starts_span and f"B{name[1:]}" in names else value

        proposed = zip(positions, values, map(valid, positions, values), strict=True)
        return [value if self.tags[int(new)] == label[position] else new for position, value, new in proposed]

    def label_scores(self, entries: EntryScores, labels: Labels) -> list[np.ndarray]:
        lengths = self.lengths(labels)
        ends = np.cumsum(lengths)
        scores = np.zeros(ends[-1], dtype=np.float32)
        scores[(ends - lengths)[entries.rows] + entries.positions] = entries.scores
        return np.split(scores, ends[:-1])

    def entries_to_change(self, entries: EntryScores, rows: np.ndarray, labels: Labels) -> tuple[EntryScores, Any]:
        _, is_changed = super().entries_to_change(entries, rows, labels)
        values = entries.values.copy()
        for row in np.unique(entries.rows[is_changed]).tolist():
            span = entries.span(row)
            at = span.start + np.flatnonzero(is_changed[span])
            label = labels.classes[labels.codes[row]]
            values[at] = self.as_valid_spans(label, entries.positions[at].tolist(), values[at].tolist())
        return replace(entries, values=values), is_changed

    def changes(self, label: Label, entries: EntryScores) -> dict[str, str]:
        name_of = self.tag_names
        pairs = zip(entries.positions.tolist(), entries.values.tolist(), strict=True)
        changed = (f"{at}: {name_of[label[at]]} to {name_of[self.tags[int(code)]]}" for at, code in pairs)
        return {"tokens": "; ".join(changed)}

    def require_fit(self, label: Label, given: Label | None, where: str) -> None:
        if given is None or [tag is None for tag in label] != [tag is None for tag in given]:
            raise RecordError(
                f"{where}: the label must have one tag for each of the sequence's {len(given or ())} tokens, and "
                f"{NO_TAG!r} just where the given one has. Fix it."
            )

    def require_servable(self, corrections: Iterable[tuple[Any, Any]]) -> None:
        if isinstance(self.tags[0], str):
            raise ValueError(
                "LVOCallback needs the tags of tokens as integers in the dataset's items. Number them there."
            )

    def require_maskable(self, ignored: set[int]) -> None:
        if self.ignore_index not in ignored:
            raise ValueError(
                f"A masked token is served as {self.ignore_index}, which is not the `ignore_index` of the step's loss. "
                "Pass that as `LVODataset(dataset, ignore_index=...)`. If the loss has none, use `action='flag'`."
            )

    def in_form_of(self, old: Any, value: Any) -> Any:
        given = as_array(old).ravel().tolist()
        tags = value if isinstance(value, tuple) else [None] * len(given)
        known = set(self.tags)
        masked = [self.ignore_index if tag in known else tag for tag in given]  # Padding stays as it came.
        served = [rest if tag is None else tag for tag, rest in zip(tags, masked, strict=True)]
        return type(old)(served) if isinstance(old, (list, tuple)) else like(old, np.array(served))

    def decode(self, codes: np.ndarray, classes: np.ndarray) -> np.ndarray:
        no_tag = None if isinstance(self.tags[0], str) else self.ignore_index
        return as_objects(
            np.array([no_tag if tag is None else tag for tag in classes[code]]) if code >= 0 else None
            for code in codes.tolist()
        )

    def _spelled(self, codes: np.ndarray, classes: Sequence[Any], name_of: dict[Any, str], blank: Any) -> list[Any]:
        name_of = {**name_of, None: NO_TAG}
        return [
            self._joined([name_of[tag] for tag in classes[code]]) if code >= 0 else blank for code in codes.tolist()
        ]

    def cells(self, codes: np.ndarray, classes: Sequence[Any], blank: Any) -> list[Any]:
        return self._spelled(codes, classes, {tag: str(tag) for tag in self.tags}, blank)

    def shown(self, codes: np.ndarray, classes: Sequence[Any], names: Sequence[str] | None) -> list[str]:
        return self._spelled(codes, classes, self.tag_names, "")

    def flag_headings(self) -> tuple[str, ...]:
        return ("tokens",)

    def _parsed(self, text: str, read_tag: Callable[[Any], Any]) -> Label:
        blanks = {NO_TAG, str(IGNORED), str(self.ignore_index), "None"} - set(map(str, self.tags))
        return tuple(None if str(part) in blanks else read_tag(part) for part in split_cell(text, (*SEPARATORS, " ")))

    def read_parts(self, rows: Parts, unlabeled: str | None, where: Callable[[int], str]) -> Parts:
        return as_tags(rows, unlabeled)

    def table_spellings(self, holds_lists: bool) -> list[Spelling]:
        def listed(name_of: dict[Any, Any]) -> Spelling:
            return lambda label, old: [
                was if tag is None else name_of[tag] for tag, was in zip(label, old, strict=True)
            ]

        return [listed({tag: tag for tag in self.tags}), listed(self.tag_names)]

    def to_stored(self) -> dict[str, Any]:
        return super().to_stored() | {"ignore_index": self.ignore_index}
