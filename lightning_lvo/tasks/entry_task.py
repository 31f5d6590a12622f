"""What the kinds of label with several entries share.

Such a label is a tuple, and ``classes`` lists the distinct ones. So a row's label is one code under every task, and the
log, the corrections and the page handle all alike. A suggestion or a correction may add a label to that list.
"""

import ast
import json
import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar

import numpy as np

from lightning_lvo.common.class_names import DROPPED, ClassLookup
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import as_typed
from lightning_lvo.tasks.base import UNLABELED, Labels, Task
from lightning_lvo.tasks.entries import Entries, EntryScores
from lightning_lvo.tasks.values import as_array, is_tensor

Label = tuple[Any, ...]
#: What may stand between the parts of a cell. The first that occurs is the one.
SEPARATORS = (";", "|", ",")
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")


def as_objects(values: Iterable[Any]) -> np.ndarray:
    """A 1-D array with one of ``values`` in each place, whatever they are."""
    return np.fromiter(values, dtype=object)


def rows_of(labels: Any) -> Iterator[Any]:
    """Each sample's label, from an array, a sparse matrix, a frame or a list."""
    if hasattr(labels, "tocsr"):
        matrix = labels.tocsr()
        return chain.from_iterable(matrix[start : start + 1024].toarray() for start in range(0, matrix.shape[0], 1024))
    if hasattr(labels, "columns"):
        with suppress(TypeError, ValueError):
            labels = labels.to_numpy(dtype=np.float64, na_value=np.nan)
    rows = labels if isinstance(labels, (list, tuple)) or is_tensor(labels) else as_array(labels)
    return (as_array(row) if is_tensor(row) else row for row in rows)


def split_cell(text: str, separators: Sequence[str] = SEPARATORS) -> list[Any]:
    """The parts of a cell such as ``cat;dog``, or of a list as JSON, Python or NumPy prints it."""
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        with suppress(ValueError, RecursionError):
            return list(json.loads(text))
        return [ast.literal_eval(part) for part in _QUOTED.findall(text)] or text[1:-1].replace(",", " ").split()
    separator = next((mark for mark in separators if mark in text), separators[0])
    return [part.strip() for part in text.split(separator) if part.strip()]


def plain_tag(tag: Any) -> Any:
    """As a Python value; a whole number as an integer."""
    tag = tag.item() if hasattr(tag, "item") else tag
    return int(tag) if isinstance(tag, float) and tag.is_integer() else tag


def sorted_tags(tags: set[Any]) -> tuple[Any, ...]:
    """Refuses a mix of kinds."""
    if not (all(isinstance(tag, str) for tag in tags) or all(isinstance(tag, int) for tag in tags)):
        kinds = ", ".join(sorted({type(tag).__name__ for tag in tags}))
        raise ValueError(f"Tags must be all integers or all strings, but got {kinds}. Convert them.")
    return tuple(sorted(tags))


class LabelTable:
    """Finds a label's code among ``classes``, and appends a new label to that list."""

    def __init__(self, classes: list[Label]) -> None:
        self.classes = classes
        self._codes = {label: code for code, label in enumerate(classes)}

    def code(self, label: Label | None) -> int:
        """``UNLABELED`` for None."""
        if label is None:
            return UNLABELED
        if label not in self._codes:
            self._codes[label] = len(self.classes)
            self.classes.append(label)
        return self._codes[label]


def encoded(labels: Iterable[Label | None]) -> tuple[np.ndarray, np.ndarray]:
    """The codes and the distinct labels."""
    table = LabelTable([])
    codes = np.fromiter(map(table.code, labels), dtype=np.int64)
    if not table.classes:
        raise ValueError("There are no labels: every sample is unlabeled. Label at least two.")
    return codes, as_objects(table.classes)


@dataclass(frozen=True)
class EntryTask(Task):
    """A task, and what it has learned of the labels that it read.

    Attributes:
        tags: The tags, sorted; under regression, the outputs' numbers.
        names: A name for each, if known.
    """

    tags: tuple[Any, ...] = ()
    names: tuple[str, ...] | None = None

    #: Whether an entry is masked and counted by itself, and not with its row.
    masks_entries: ClassVar[bool] = False

    @abstractmethod
    def entries(self, labels: Labels) -> Entries:
        """The given entries. A tag that is absent, and an output or token without a label, has none."""

    @abstractmethod
    def edited(self, label: Label, positions: list[int], values: list[float]) -> Label:
        """``label`` with other values in some entries. NaN takes a token's label away."""

    @abstractmethod
    def label_scores(self, entries: EntryScores, labels: Labels) -> Any:
        """The score of every entry, in the shape of the user's labels."""

    @abstractmethod
    def changes(self, label: Label, entries: EntryScores) -> dict[str, str]:
        """What one row's flagged ``entries`` say, in words under a few headings."""

    @abstractmethod
    def _parsed(self, text: str, read_tag: Callable[[Any], Any]) -> Label:
        """The label in a cell. Raises a ValueError that says what is wrong with it."""

    def require_fit(self, label: Label, given: Label | None, where: str) -> None:
        """Refuse a correction that cannot stand in place of the ``given`` label."""

    def n_classes(self, classes: np.ndarray) -> int:
        return 2

    def output_widths(self, classes: np.ndarray) -> set[int]:
        largest = self.tags[-1]
        return {len(self.tags), *([largest + 1] if isinstance(largest, int) else [])}

    def as_new_part(self, value: Any) -> Any:
        if not isinstance(value, tuple):
            return value
        part = self.decode(np.zeros(1, dtype=np.int64), as_objects([value]))[0]
        return part if isinstance(part, list) or self.masks_entries else part.astype(np.float32)

    def strata(self, codes: np.ndarray) -> np.ndarray:
        return codes.clip(max=0)

    def with_names(self, names: dict[Any, str]) -> "EntryTask":
        """With a name for each tag, if ``names`` has them all."""
        has_all = set(self.tags) <= set(names)
        return replace(self, names=tuple(str(names[tag]) for tag in self.tags)) if has_all else self

    @cached_property
    def tag_names(self) -> dict[Any, str]:
        """Each tag's name, or else its value as text."""
        return dict(zip(self.tags, self.names or map(str, self.tags), strict=True))

    def suggestions(self, labels: Iterable[Label], rows: np.ndarray, entries: Entries) -> list[Label]:
        """The ``labels`` of ``rows``, each with its ``entries`` put in."""
        spans = map(entries.span, rows.tolist())
        return [
            self.edited(label, entries.positions[span].tolist(), entries.values[span].tolist())
            for label, span in zip(labels, spans, strict=True)
        ]

    def changes_of(self, labels: Iterable[Label], rows: np.ndarray, entries: EntryScores) -> dict[str, list[str]]:
        """:meth:`changes` as columns, for the ``labels`` of ``rows``."""
        pairs = zip(labels, rows.tolist(), strict=True)
        changes = [self.changes(label, entries[entries.span(row)]) for label, row in pairs]
        return {heading: [one[heading] for one in changes] for heading in self.changes((), entries[:0])}

    def _joined(self, parts: list[str]) -> str:
        """One cell that :func:`split_cell` takes apart again."""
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


def like(old: Any, values: np.ndarray) -> Any:
    """``values`` in the type and shape of ``old``, which holds as many."""
    if is_tensor(old):
        return old.new_tensor(values).reshape(old.shape)
    if isinstance(old, (np.ndarray, np.generic)):
        return values.astype(old.dtype).reshape(old.shape)[()]
    if isinstance(old, (list, tuple)):
        return type(old)(values.astype(np.asarray(old).dtype).reshape(np.shape(old)).tolist())
    return type(old)(values.item())


def ragged(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the position of each entry, for rows of these ``sizes``."""
    rows = np.repeat(np.arange(len(sizes)), sizes)
    return rows, np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[rows]
