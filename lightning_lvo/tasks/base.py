"""The questions that the rest of the package may ask about a kind of label."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

#: The code of a row that has no label.
UNLABELED = -1
#: torch's losses ignore this label by default.
IGNORED = -100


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


class Task(ABC):
    """A kind of label: how it is read, served in training, and written.

    Under every task, a sample's label is one code: its position in a list of the distinct labels. The table in
    ``filtering/detection.py`` picks the noise model by the task's name.
    """

    name: ClassVar[str]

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

    # Serving

    @abstractmethod
    def in_form_of(self, old: Any, value: Any) -> Any:
        """Return the label ``value`` in the type and shape of the label ``old``, which an item holds."""

    def as_new_part(self, value: Any) -> Any:
        """Return the label ``value`` as it is added to an item that came without a label."""
        return value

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

    def to_stored(self) -> dict[str, Any]:
        """Return the task as plain values, for a log or a pickle."""
        return {"name": self.name}

    def from_stored(self, stored: dict[str, Any]) -> Task:
        """Return the task of this kind that :meth:`to_stored` described."""
        return self
