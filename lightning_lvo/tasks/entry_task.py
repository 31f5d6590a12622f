"""What the kinds of label with several entries share.

Such a label is a tuple, and ``classes`` lists the distinct ones. So a row's label is one code under every task, and the
log, the corrections and the page handle all alike. A suggestion or a correction may add a label to that list.
"""

import ast
import json
import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, count
from typing import Any, ClassVar

import numpy as np

from lightning_lvo.common.class_names import DROPPED, ClassLookup
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import as_typed
from lightning_lvo.tasks.base import UNLABELED, Labels, Task
from lightning_lvo.tasks.entries import Entries, EntryScores, Suspects
from lightning_lvo.tasks.values import as_array, is_tensor

Label = tuple[Any, ...]
#: What may stand between the parts of a cell. The first that occurs is the one.
SEPARATORS = (";", "|", ",")
# An entry this sure to be wrong needs no proof of other noise: one placeholder can ruin a regression.
_CERTAIN = 0.99
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")


def as_objects(values: Iterable[Any]) -> np.ndarray:
    """Return a 1-D object array of ``values``. Unlike ``np.array``, it leaves tuples and lists whole."""
    return np.fromiter(values, dtype=object)


def rows_of(labels: Any) -> Iterator[Any]:
    """Return an iterator over each sample's label, from an array, a sparse matrix, a frame or a list."""
    if hasattr(labels, "tocsr"):
        matrix = labels.tocsr()
        return chain.from_iterable(matrix[start : start + 1024].toarray() for start in range(0, matrix.shape[0], 1024))
    if hasattr(labels, "columns"):
        with suppress(TypeError, ValueError):
            labels = labels.to_numpy(dtype=np.float64, na_value=np.nan)
    rows = labels if isinstance(labels, (list, tuple)) or is_tensor(labels) else as_array(labels)
    return (as_array(row) if is_tensor(row) else row for row in rows)


def split_cell(text: str, separators: Sequence[str] = SEPARATORS) -> list[Any]:
    """Return the parts of a cell such as ``cat;dog``, or of a list as JSON, Python or NumPy prints it."""
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        with suppress(ValueError, RecursionError):
            return list(json.loads(text))
        return [ast.literal_eval(part) for part in _QUOTED.findall(text)] or text[1:-1].replace(",", " ").split()
    separator = next((mark for mark in separators if mark in text), separators[0])
    return [part.strip() for part in text.split(separator) if part.strip()]


def plain_tag(tag: Any) -> Any:
    """Return a tag as a Python value. A float that is a whole number becomes an integer."""
    tag = tag.item() if hasattr(tag, "item") else tag
    return int(tag) if isinstance(tag, float) and tag.is_integer() else tag


def sorted_tags(tags: set[Any]) -> tuple[Any, ...]:
    """Return the tags in order. Raise a ValueError unless they are all strings or all integers."""
    if not (all(isinstance(tag, str) for tag in tags) or all(isinstance(tag, int) for tag in tags)):
        kinds = ", ".join(sorted({type(tag).__name__ for tag in tags}))
        raise ValueError(f"Tags must be all integers or all strings, but got {kinds}. Convert them.")
    return tuple(sorted(tags))


class LabelTable:
    """Finds a label's code in the list ``classes``, and appends a label that the list lacks."""

    def __init__(self, classes: list[Label]) -> None:
        self.classes = classes
        self._codes: dict[Label, int] = {}
        self._n_seen = 0

    def code(self, label: Label | None) -> int:
        """Return the label's position in ``classes``, or ``UNLABELED`` for None."""
        if label is None:
            return UNLABELED
        if self._n_seen < len(self.classes):  # Others may append to the list too.
            self._codes.update(zip(self.classes[self._n_seen :], count(self._n_seen), strict=False))
        if label not in self._codes:
            self._codes[label] = len(self.classes)
            self.classes.append(label)
        self._n_seen = len(self.classes)
        return self._codes[label]


def encoded(labels: Iterable[Label | None]) -> tuple[np.ndarray, np.ndarray]:
    """Return the code of each label, and the distinct labels in the order of their first appearance."""
    table = LabelTable([])
    codes = np.fromiter(map(table.code, labels), dtype=np.int64)
    if not table.classes:
        raise ValueError("There are no labels: every sample is unlabeled. Label at least two.")
    return codes, as_objects(table.classes)


@dataclass(frozen=True)
class EntryTask(Task):
    """A task whose labels have several entries. It also holds what it learned from the labels that it read.

    Attributes:
        tags: The distinct tags, sorted. Under regression these are the numbers of the outputs.
        names: A name for each tag, if they are known.
    """

    tags: tuple[Any, ...] = ()
    names: tuple[str, ...] | None = None

    #: Whether an entry is masked and counted by itself, and not with its row.
    masks_entries: ClassVar[bool] = False

    @abstractmethod
    def entries(self, labels: Labels) -> Entries:
        """Return the entries of ``labels``. An absent tag, or an output or token without a label, has none."""

    @abstractmethod
    def edited(self, label: Label, positions: list[int], values: list[float]) -> Label:
        """Return ``label`` with new ``values`` at ``positions``. NaN takes a token's label away."""

    def label_scores(self, entries: EntryScores, labels: Labels) -> Any:
        """Return the score of every entry, in the shape of the user's labels."""
        scores = np.zeros((len(labels.codes), len(self.tags)), dtype=np.float32)
        scores[entries.rows, entries.positions] = entries.scores
        return scores

    @abstractmethod
    def changes(self, label: Label, entries: EntryScores) -> dict[str, str]:
        """Return the changes that one row's flagged ``entries`` suggest, as text under column headings."""

    @abstractmethod
    def _parsed(self, text: str, read_tag: Callable[[Any], Any]) -> Label:
        """Return the label that a cell holds. Raise a ValueError that says what is wrong with the cell."""

    def n_classes(self, classes: np.ndarray) -> int:
        return 2

    def output_widths(self, classes: np.ndarray) -> set[int]:
        largest = self.tags[-1]
        return {len(self.tags), *([largest + 1] if isinstance(largest, int) else [])}

    def with_class_names(self, labels: Labels, names: dict[Any, str]) -> tuple[Labels, list[str] | None]:
        return replace(labels, task=self.with_names(names)), None

    def class_array(self, classes: Sequence[Any]) -> np.ndarray:
        return as_objects(classes)

    def given_classes(self, classes: list[Any], codes: np.ndarray) -> list[Any]:
        return classes[: codes.max() + 1]

    def as_input(self, codes: np.ndarray, classes: Sequence[Any], blank: Any) -> list[Any]:
        return list(self.decode(codes, as_objects(classes)))

    def most_edits(self, codes: np.ndarray, classes: np.ndarray) -> int:
        return sum(len(classes[code]) for code in codes.tolist() if code >= 0)

    def can_relabel(self, error_rate: float, min_confidence: float) -> bool:
        return not self.masks_entries or super().can_relabel(error_rate, min_confidence)

    def score_without_proof(self) -> float:
        """Return the score from which a flag is masked even if no noise is proven."""
        return _CERTAIN

    def most_masked(self, features_agree: bool) -> float:
        """Return the largest share of the labels to mask. ``features_agree`` if they predict most given labels."""
        return 1.0

    def suspects(self, entries: EntryScores, row_scores: np.ndarray, labels: Labels) -> Suspects:
        """Return what can be masked for the flagged ``entries`` of ``labels``. Every row has one of ``row_scores``."""
        if self.masks_entries:
            return Suspects(entries.scores, np.ones(len(entries)), np.arange(len(entries)))
        rows, of_entry = np.unique(entries.rows, return_inverse=True)
        return Suspects(row_scores[rows], np.ones(len(rows)), of_entry)

    def can_serve(self, entries: EntryScores, is_sure: np.ndarray, labels: Labels) -> np.ndarray:
        """Return which of the ``entries`` whose suggestion ``is_sure`` can be served as that in ``labels``."""
        return is_sure

    def edits(self, entries: EntryScores, is_sure: np.ndarray) -> Entries:
        """Return what changes inside the rows of ``entries``: each sure suggestion, and NaN for a masked entry."""
        kept = is_sure | self.masks_entries
        return Entries(entries.rows[kept], entries.positions[kept], np.where(is_sure, entries.values, np.nan)[kept])

    def served_edits(self, values: np.ndarray, is_masked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which of the flagged entries are served in their own row, and the value of every one.

        Args:
            values: The suggestion for each flagged entry.
            is_masked: Whether the entry's row is masked. Another row then replaces it, and it needs no edit.
        """
        return ~is_masked, values

    def require_one_class(self, needed_by: str, cure: str) -> None:
        raise ValueError(f"{needed_by} needs one class for each sample, and these labels are {self.name}. {cure}")

    def as_new_part(self, value: Any) -> Any:
        if not isinstance(value, tuple):
            return value
        part = self.decode(np.zeros(1, dtype=np.int64), as_objects([value]))[0]
        return part if isinstance(part, list) or self.masks_entries else part.astype(np.float32)

    def strata(self, codes: np.ndarray) -> np.ndarray:
        return codes.clip(max=0)

    def with_names(self, names: dict[Any, str]) -> "EntryTask":
        """Return the task with these names for its tags, or unchanged if any tag has no name."""
        has_all = set(self.tags) <= set(names)
        return replace(self, names=tuple(str(names[tag]) for tag in self.tags)) if has_all else self

    @cached_property
    def tag_names(self) -> dict[Any, str]:
        """Maps each tag to its name, or to its value as text if it has no name."""
        return dict(zip(self.tags, self.names or map(str, self.tags), strict=True))

    def suggestions(self, labels: Iterable[Label], rows: np.ndarray, entries: EntryScores) -> list[Label]:
        """Return the suggested label for each of ``rows``: its given label with its ``entries`` put in."""
        spans = map(entries.span, rows.tolist())
        return [
            self.edited(label, entries.positions[span].tolist(), entries.values[span].tolist())
            for label, span in zip(labels, spans, strict=True)
        ]

    def row_scores(self, entries: EntryScores, n_rows: int) -> np.ndarray:
        """Return the score of each of ``n_rows`` rows: the probability that any of its ``entries`` is wrong."""
        logs = np.log1p(-entries.scores.astype(np.float64).clip(0, 1 - 1e-7))
        return np.abs(np.expm1(np.bincount(entries.rows, logs, n_rows)))

    def counted_scores(self, entries: EntryScores, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the score of everything that a noise rate counts, which by default is a labeled row."""
        rows = np.flatnonzero(labels.codes >= 0)
        return rows, self.row_scores(entries, len(labels.codes))[rows]

    def entries_to_change(self, entries: EntryScores, rows: np.ndarray, labels: Labels) -> tuple[EntryScores, Any]:
        """Return ``entries`` with their final suggestions, and whether the flags on ``rows`` change each of them.

        A flagged row changes its worst entry, and every other one that would have had a row flagged by itself.
        """
        highest = entries.highest(len(labels.codes))
        least = highest[rows].min(initial=1) if self.masks_entries else 0.5
        return entries, np.isin(entries.rows, rows) & (entries.scores >= np.minimum(highest, least)[entries.rows])

    def values_at(self, labels: Labels, entries: Entries, absent: float = 0) -> np.ndarray:
        """Return what ``labels`` hold at each of ``entries``. Where they hold nothing, that is the value ``absent``."""
        held = self.entries(labels)
        places = np.searchsorted(held.keys, entries.keys)
        return np.where(np.append(held.keys, -1)[places] == entries.keys, np.append(held.values, 0)[places], absent)

    def decided_values(self, before: Labels, after: np.ndarray, entries: EntryScores) -> tuple[np.ndarray, np.ndarray]:
        """Return the value of each of ``entries`` in the labels ``before`` a review, and in the codes ``after`` it."""
        return self.values_at(before, entries), self.values_at(replace(before, codes=after), entries)

    def entry_classes(self, entries: EntryScores, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a class from 0 up for the ``given`` value of each of ``entries``, and one for its suggestion.

        A review learns how often each class, and each pair of classes, is wrong. By default a value is its own class.
        """
        return given.astype(np.int64), entries.values.astype(np.int64)

    def noise_matrix(self, entries: EntryScores, labels: Labels) -> np.ndarray:
        """Return the report's noise matrix if each entry is wrong as often as its score says. It may be empty."""
        return np.zeros((0, 0))

    def intervals(self, entries: EntryScores, rows: np.ndarray) -> np.ndarray | None:
        """Return the range of right values for each of ``rows``, or None if labels of this kind have no range."""
        return None

    def vocabulary(self, classes: Sequence[Any], names: Sequence[str] | None) -> tuple[list[Any], list[str] | None]:
        return super().vocabulary(self.tags, self.names)

    def no_label_cell(self, classes: Sequence[Any]) -> int | str:
        return ""

    def suggested_codes(self, suggested: np.ndarray, classes: np.ndarray) -> np.ndarray:
        return np.zeros(len(suggested), dtype=np.int64)  # The log keeps the entries, from which the labels follow.

    def logged_suggestions(
        self, stored: np.ndarray, given: np.ndarray, classes: list[Any], rows: np.ndarray, entries: EntryScores
    ) -> np.ndarray:
        labels = self.suggestions([classes[code] for code in given.tolist()], rows, entries)
        return np.fromiter(map(LabelTable(classes).code, labels), np.int64)

    def neighbor_ranks(self, theirs: np.ndarray, given: np.ndarray, suggested: np.ndarray) -> np.ndarray:
        return np.where(theirs < 0, 2, 0)

    def changes_of(self, labels: Iterable[Label], rows: np.ndarray, entries: EntryScores) -> dict[str, list[str]]:
        """Return the result of :meth:`changes` for each of ``rows``, as one column for each heading."""
        pairs = zip(labels, rows.tolist(), strict=True)
        changes = [self.changes(label, entries[entries.span(row)]) for label, row in pairs]
        return {heading: [one[heading] for one in changes] for heading in self.changes((), entries[:0])}

    def _joined(self, parts: list[str]) -> str:
        """Return one cell that :func:`split_cell` takes apart into ``parts`` again."""
        is_plain = not any(re.search(r"[;|,\[]|^\s|\s$|^drop$|^$", part, re.IGNORECASE) for part in parts)
        return ";".join(parts) if is_plain else json.dumps(parts, ensure_ascii=False)

    def cell_reader(self, classes: list[Any], names: Sequence[str] | None) -> Callable[[str, str], int]:
        table = LabelTable(classes)
        lookup = ClassLookup(self.tags, self.names)

        def read(cell: str, where: str) -> int:
            def read_tag(part: Any) -> Any:
                code = lookup.code(str(part), where)
                if code == DROPPED:
                    raise ValueError(f"{part!r} is no tag")
                return self.tags[code]

            text = as_typed(cell).strip()
            try:
                return DROPPED if text.casefold() == "drop" else table.code(self._parsed(text, read_tag))
            except RecordError:
                raise
            except (ValueError, TypeError) as error:
                raise RecordError(f"{where}: {error}. Fix the label, or write 'drop' to drop the sample.") from None

        return read

    def to_stored(self) -> dict[str, Any]:
        return {"name": self.name, "tags": list(self.tags), "names": self.names and list(self.names)}

    def from_stored(self, stored: dict[str, Any]) -> "EntryTask":
        options = {key: value for key, value in stored.items() if key not in ("name", "tags", "names")}
        return replace(self, tags=tuple(stored["tags"]), names=stored["names"] and tuple(stored["names"]), **options)


@dataclass(frozen=True)
class PartTask(EntryTask):
    """A task whose entries each have one class, and are judged and counted by themselves: tokens, boxes or regions."""

    masks_entries = True

    def n_classes(self, classes: np.ndarray) -> int:
        return len(self.tags)

    def n_labels(self, labels: Labels) -> int:
        return len(self.entries(labels))

    def n_vectors(self, labels: Labels) -> int:
        return int(self.vector_counts(labels).sum())

    def vector_counts(self, labels: Labels) -> np.ndarray:
        """Return how many vectors each entry of ``labels`` is judged by in training."""
        return np.ones(self.n_labels(labels), dtype=np.int64)

    def row_scores(self, entries: EntryScores, n_rows: int) -> np.ndarray:
        return entries.highest(n_rows)

    def counted_scores(self, entries: EntryScores, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
        unscored = (0, max(0, self.n_labels(labels) - len(entries)))
        return np.pad(entries.rows, unscored), np.pad(entries.scores, unscored)

    def noise_matrix(self, entries: EntryScores, labels: Labels) -> np.ndarray:
        parts = self.entries(labels)
        given = parts.values.astype(np.int64)
        scored = given[np.searchsorted(parts.keys, entries.keys)]
        counts = np.diag(np.bincount(given, minlength=len(self.tags)) + 1e-9)
        np.add.at(counts, (scored, scored), -entries.scores)
        np.add.at(counts, (entries.values.astype(np.int64), scored), entries.scores)
        shares: np.ndarray = counts / counts.sum(1, keepdims=True)
        return shares

    def count_confusions(self, given: np.ndarray, suggested: np.ndarray) -> Counter[tuple[int, int]]:
        return Counter()  # Hardly two samples have the same label.

    def count_changes(self, before: Labels, after: np.ndarray) -> np.ndarray:
        given = self.entries(replace(before, codes=np.where((after >= 0) & (after != before.codes), before.codes, -1)))
        return np.bincount(given.rows, self.values_at(replace(before, codes=after), given) != given.values, len(after))


def like(old: Any, values: np.ndarray) -> Any:
    """Return ``values`` in the type and shape of ``old``, which must hold as many values."""
    if is_tensor(old):
        return old.new_tensor(values).reshape(old.shape)
    if isinstance(old, (np.ndarray, np.generic)):
        return values.astype(old.dtype).reshape(old.shape)[()]
    if isinstance(old, (list, tuple)):
        return type(old)(values.astype(np.asarray(old).dtype).reshape(np.shape(old)).tolist())
    return type(old)(values.item())


def ragged(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the position of each entry, where row i has ``sizes[i]`` entries."""
    rows = np.repeat(np.arange(len(sizes)), sizes)
    return rows, np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[rows]
