"""The questions that the rest of the package may ask about a kind of label."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from lightning_lvo.common.cells import Parts, as_numbers
from lightning_lvo.common.class_names import DROPPED
from lightning_lvo.common.files import RecordError
from lightning_lvo.tasks.entries import EntryScores

#: The code of a row that has no label.
UNLABELED = -1
#: torch's losses ignore this label by default.
IGNORED = -100
#: A function from a label, and the parts that stand in its cell, to the parts that should stand there.
Spelling = Callable[[Any, Any], list[Any]]
#: The type of a result in Label Studio, and its value.
Result = tuple[str, Any]


@dataclass(frozen=True)
class Labels:
    """The labels of n samples, checked and encoded.

    Attributes:
        codes: Each label's position in ``classes``, shape (n,). It is ``UNLABELED`` where a sample has no label.
        classes: The distinct labels, in the user's own values. Plain classes are sorted.
        task: The kind of label.
    """

    codes: np.ndarray
    classes: np.ndarray
    task: Task

    def at(self, rows: np.ndarray) -> Labels:
        """Return the labels of ``rows``, with the same classes and task."""
        return replace(self, codes=self.codes[rows])


class EmbeddedBatch(Protocol):
    """A batch that the user's network can embed. A task picks the vectors that it judges from it.

    Attributes:
        count: The number of samples in the batch.
    """

    count: int

    def labels(self) -> list[Any]:
        """Return the given label of each sample that needs vectors, or None. These samples come first in the batch."""

    def collated_labels(self) -> Any:
        """Return the labels as the user's collate function has put them in the batch, or None if it has none."""

    def pooled(self) -> Any:
        """Run the network, and return a tensor with one vector for each sample that needs one."""

    def states(self) -> Any:
        """Run the network, and return its features before any pooling, with the channels last."""

    def pooled_in_maps(self, pool: Callable[[Any, Any], Any]) -> Any:
        """Run the network, and join what ``pool`` returns for each label and its map, whose channels come last."""


class Task(ABC):
    """A kind of label: how it is read, served in training, and written.

    Under every task, a sample's label is one code: its position in a list of the distinct labels. The table in
    ``filtering/detection.py`` picks the noise model by the task's name.
    """

    name: ClassVar[str]
    #: The marks that may stand between the parts of a table's cell. The first that occurs in a column is its mark.
    cell_marks: ClassVar[tuple[str, ...]] = (";", "|")

    #: Whether a label gives places in the sample's picture, which augmentation moves.
    is_in_pictures: ClassVar[bool] = False
    #: What a count of flagged rows is said to be of.
    flagged_noun: ClassVar[str] = "labels"

    # Reading

    @abstractmethod
    def read(self, labels: Any, markers: tuple[Any, ...] = (UNLABELED,)) -> Labels:
        """Return the user's labels, checked and encoded. NaN, ``None`` and the ``markers`` mean no label."""

    @abstractmethod
    def output_widths(self, classes: np.ndarray) -> set[int]:
        """Return the numbers of outputs that a network's last layer may have for these ``classes``."""

    def n_classes(self, classes: np.ndarray) -> int:
        """Return how many classes the noise model weighs against each other."""
        return len(classes)

    def with_class_names(self, labels: Labels, names: dict[Any, str]) -> tuple[Labels, list[str] | None]:
        """Return ``labels`` with what ``names`` adds to them, and the name of each of their ``classes`` if it has one.

        ``names`` maps a class id or a tag to its name. It is not used if it misses one that occurs.
        """
        return labels, None

    def with_ignore_index(self, ignore_index: int | None) -> Task:
        """Return this task for a loss that ignores ``ignore_index``, or by default torch's -100."""
        return self

    def class_array(self, classes: Sequence[Any]) -> np.ndarray:
        """Return a list of distinct labels as the array that ``Labels.classes`` holds."""
        return np.array(classes)

    def given_classes(self, classes: list[Any], codes: np.ndarray) -> list[Any]:
        """Return those of ``classes`` that came with the data of ``codes``, without what corrections have added."""
        return classes

    def codes_among(self, classes: np.ndarray, more_classes: np.ndarray) -> np.ndarray | None:
        """Return the code of each of ``classes`` among those of a larger set, or None if results cannot carry over."""
        return None

    def as_input(self, codes: np.ndarray, classes: Sequence[Any], blank: Any) -> list[Any]:
        """Return the label of each code in a form that :meth:`read` takes. ``blank`` may stand for no label."""
        return self.cells(codes, classes, blank)

    def as_targets(self, labels: Labels) -> np.ndarray:
        """Return a row of numbers for each of ``labels``, none of which is missing. Like labels get like rows."""
        distinct, codes = np.unique(labels.codes, return_inverse=True)
        return np.eye(len(distinct), dtype=np.float32)[codes]

    # Embedding

    def n_labels(self, labels: Labels) -> int:
        """Return how many things among ``labels`` a noise rate counts: rows, or else their tokens or objects."""
        return len(labels.codes)

    def n_vectors(self, labels: Labels) -> int:
        """Return how many vectors the samples with these ``labels`` are judged by in training."""
        return self.n_labels(labels)

    def pick_vectors(self, batch: EmbeddedBatch) -> Any:
        """Return a tensor with the vectors of ``batch``, as many as :meth:`n_vectors` counts."""
        return batch.pooled()

    def require_one_vector_per_sample(self, argument: str) -> None:  # noqa: B027
        """Refuse the user's ``argument``, which gives one vector for each sample, if this task needs more."""

    def class_targets(self, codes: np.ndarray, classes: np.ndarray) -> list[Any]:
        """Return the class that a loss gets for each code, or an empty list if a label is not one class."""
        return []

    def n_words(self, label: Any) -> int | None:
        """Return how many words a preview needs for ``label``, or None if it shows a whole picture or text."""
        return None

    # Serving

    @abstractmethod
    def in_form_of(self, old: Any, value: Any) -> Any:
        """Return the label ``value`` in the type and shape of the label ``old``, which an item holds."""

    def require_one_class(self, needed_by: str, cure: str) -> None:  # noqa: B027
        """Refuse a feature, named by ``needed_by``, that works only where each sample has one class."""

    def require_servable(self, corrections: Iterable[tuple[Any, Any]]) -> None:  # noqa: B027
        """Refuse labels that training could not be given back. ``corrections`` are pairs of a given and a new one."""

    def require_whole_pictures(self) -> None:  # noqa: B027
        """Refuse outside features if the labels, which were read from a crop, must lie on the same pixels."""

    def require_maskable(self, ignored: set[int]) -> None:  # noqa: B027
        """Refuse to mask if the loss would train on a masked label. ``ignored`` are the targets that it skips."""

    def served(self, given: Any, label: Any) -> Any:
        """Return what :meth:`in_form_of` takes to put ``label`` into an item whose own label is ``given``."""
        return label

    def as_new_part(self, value: Any) -> Any:
        """Return the label ``value`` as it is added to an item that came without a label."""
        return value

    def in_words(self) -> str:
        """Return the task's name for a run's first line, and how it masks where that is not plain."""
        return self.name

    def can_relabel(self, error_rate: float, min_confidence: float) -> bool:
        """Return whether features with this ``error_rate`` may relabel. Weak ones would teach their own confusions."""
        return 1 - error_rate >= min_confidence

    def masks_by_replacing(self, ignore_index: int | None) -> bool:
        """Return whether a masked index serves another sample. ``ignore_index`` is the one that the user has set."""
        return ignore_index is None

    def most_edits(self, codes: np.ndarray, classes: np.ndarray) -> int:
        """Return how many single entries of these labels training may change at one time."""
        return 0

    @abstractmethod
    def strata(self, codes: np.ndarray) -> np.ndarray:
        """Return a group number for each code. Masking keeps each group's share of an epoch."""

    @abstractmethod
    def decode(self, codes: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """Return the label of each code in the user's own values, as one array."""

    # Writing and showing

    @abstractmethod
    def cells(self, codes: np.ndarray, classes: Sequence[Any], blank: Any) -> list[Any]:
        """Return the label of each code as a table's cell, with ``blank`` where there is no label."""

    @abstractmethod
    def shown(self, codes: np.ndarray, classes: Sequence[Any], names: Sequence[str] | None) -> list[str]:
        """Return the label of each code as text for a person, by its name if ``names`` has one, or empty."""

    @abstractmethod
    def cell_reader(self, classes: list[Any], names: Sequence[str] | None) -> Callable[[str, str], int]:
        """Return a function that turns a cell, as a person may have typed it, into a label's code.

        The function takes the cell's text, and its place in the file for error messages. It returns ``DROPPED`` for a
        cell that drops the sample.
        """

    def describe(self, n_classes: int) -> str:
        """Return a few words that say what the labels are, such as "10 classes"."""
        return f"{self.name} labels"

    def flag_headings(self) -> tuple[str, ...]:
        """Return the columns that show a flag in the terminal: ``given``, ``suggested``, or those of its changes."""
        return ("given", "suggested")

    def count_confusions(self, given: np.ndarray, suggested: np.ndarray) -> Counter[tuple[int, int]]:
        """Count the flags with each pair of a ``given`` and a ``suggested`` code, if such pairs recur."""
        return Counter(zip(given.tolist(), suggested.tolist(), strict=True))

    def vocabulary(self, classes: Sequence[Any], names: Sequence[str] | None) -> tuple[list[Any], list[str] | None]:
        """Return the values that labels are made of, and their names if known: the classes, or else the tags."""
        return list(classes), None if names is None else list(names)

    def no_label_cell(self, classes: Sequence[Any]) -> int | str:
        """Return what stands for no label in a CSV file of these ``classes``."""
        return "" if UNLABELED in classes or str(UNLABELED) in classes else UNLABELED

    # Describing flags

    def suggested_codes(self, suggested: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """Return the codes that a log stores for a report's ``suggested`` labels and ``classes``."""
        return np.searchsorted(classes, suggested)

    def logged_suggestions(
        self, stored: np.ndarray, given: np.ndarray, classes: list[Any], rows: np.ndarray, entries: EntryScores
    ) -> np.ndarray:
        """Return the code of the label that is suggested for each of ``rows``. A new label is added to ``classes``.

        Args:
            stored: What :meth:`suggested_codes` returned for those rows.
            given: The codes of their labels.
            classes: The distinct labels.
            rows: The flagged rows.
            entries: Their flagged entries.
        """
        return stored

    def label_scores(self, entries: EntryScores, labels: Labels) -> Any:
        """Return the score of every one of ``entries``, in the shape of the user's ``labels``."""
        return entries.scores

    def changes_of(self, labels: Iterable[Any], rows: np.ndarray, entries: EntryScores) -> dict[str, list[str]]:
        """Return columns that say in words what the flagged ``entries`` change in the ``labels`` of ``rows``."""
        return {}

    def count_changes(self, before: Labels, after: np.ndarray) -> np.ndarray:
        """Return how many labels of each row differ between ``before`` and the codes ``after``, which may be -1."""
        return np.asarray((after >= 0) & (after != before.codes), dtype=np.float64)

    def card_details(self, label: Any, entries: EntryScores) -> list[dict[str, Any]]:
        """Return what a sample's card on the page shows of its ``entries``, beyond its labels, as plain values."""
        return []

    def neighbor_ranks(self, theirs: np.ndarray, given: np.ndarray, suggested: np.ndarray) -> np.ndarray:
        """Return how well each neighbor explains a flag: 0 for best, 1 for less well, and 2 for not at all.

        Args:
            theirs: The codes of the neighbors' labels, shape (f, k).
            given: The code of each flagged label, shape (f, 1).
            suggested: The code of each suggestion, shape (f, 1).
        """
        return np.where((theirs < 0) | (theirs == given), 2, theirs != suggested)

    # Storing

    def require_fit(self, label: Any, given: Any, where: str) -> None:  # noqa: B027
        """Refuse the correction ``label``, found at ``where``, if it cannot stand in place of the ``given`` one."""

    def completed(self, code: int, given: int, classes: list[Any], cell: str) -> int:
        """Return the ``code`` of a correction, once what its ``cell`` leaves open is taken from the ``given`` code.

        A new label is appended to ``classes``.
        """
        return code

    # The user's own files

    def read_parts(self, rows: Parts, unlabeled: str | None, where: Callable[[int], str]) -> Parts:
        """Return the parts of a column's cells as the values that :meth:`read` takes.

        ``unlabeled`` is the user's word for no label, and ``where`` gives a row's place for an error message.
        """
        return as_numbers(rows, unlabeled, where)

    def table_spellings(self, holds_lists: bool) -> list[Spelling]:
        """Return the ways in which a cell's parts may spell a label. ``holds_lists`` says that the cells are lists."""
        return [lambda label, old: self.in_form_of(old, label)] if holds_lists else []

    def undecided_codes(
        self, given: np.ndarray, classes: list[Any], rows: np.ndarray, accepted: EntryScores, drops: bool
    ) -> np.ndarray:
        """Return the codes that ``apply`` writes for flagged rows whose suggestions it does not accept as a whole.

        Args:
            given: The codes of their labels.
            classes: The distinct labels. A new label is added to them.
            rows: The rows.
            accepted: The flagged entries that are sure enough by themselves.
            drops: Whether the user wants such rows left out.
        """
        return np.full_like(given, DROPPED) if drops else given

    def folder_names(self, classes: Sequence[Any], names: Sequence[str] | None) -> list[str]:
        """Return the name of each class's folder, or refuse labels that folders cannot hold."""
        raise RecordError("Class folders hold one class for each picture. Give -o a name that ends in .csv.")

    def label_studio_writer(self, names: Sequence[str] | None, classes: Sequence[Any]) -> Callable[[int], Result]:
        """Return a function from a label's code to a result in Label Studio, or refuse labels that have none."""
        raise RecordError("Tasks for Label Studio hold a class, tags or one number. Export these labels as a table.")

    # Storing

    def to_stored(self) -> dict[str, Any]:
        """Return the task as plain values, for a log or a pickle."""
        return {"name": self.name}

    def from_stored(self, stored: dict[str, Any]) -> Task:
        """Return the task of this kind that :meth:`to_stored` described."""
        return self
