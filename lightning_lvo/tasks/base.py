"""What the rest of the package asks about a kind of label."""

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
    """Checked labels.

    Attributes:
        codes: (n,) each label's position in ``classes``, ``UNLABELED`` where there is none.
        classes: (c,) the distinct labels. Classes are the user's own values, sorted.
        task: The kind of label.
    """

    codes: np.ndarray
    classes: np.ndarray
    task: Task

    def at(self, rows: np.ndarray) -> Labels:
        """The labels of some rows."""
        return replace(self, codes=self.codes[rows])


class Task(ABC):
    """A kind of label: how it is read, served, and written. ``filtering/detection.py`` picks its noise model."""

    name: ClassVar[str]

    # Reading

    @abstractmethod
    def read(self, labels: Any, markers: tuple[Any, ...] = (UNLABELED,)) -> Labels:
        """Check and encode the user's labels. NaN, ``None`` and the ``markers`` mean no label."""

    @abstractmethod
    def output_widths(self, classes: np.ndarray) -> set[int]:
        """How many outputs the network's last layer may have."""

    def n_classes(self, classes: np.ndarray) -> int:
        """How many classes the noise model weighs against each other."""
        return len(classes)

    # Serving

    @abstractmethod
    def in_form_of(self, old: Any, value: Any) -> Any:
        """The label ``value`` in the type and shape of an item's ``old`` label."""

    def as_new_part(self, value: Any) -> Any:
        """The label ``value`` for an item that had none."""
        return value

    @abstractmethod
    def strata(self, codes: np.ndarray) -> np.ndarray:
        """(n,) a group number for each label. Masking keeps each group's share of an epoch."""

    @abstractmethod
    def decode(self, codes: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """The n labels in the user's own values."""

    # Writing and showing

    @abstractmethod
    def cells(self, codes: np.ndarray, classes: Sequence[Any], blank: Any) -> list[Any]:
        """Each label as a table's cell, with ``blank`` for no label."""

    @abstractmethod
    def shown(self, codes: np.ndarray, classes: Sequence[Any], names: Sequence[str] | None) -> list[str]:
        """Each label as a person reads it; empty for none."""

    @abstractmethod
    def cell_reader(self, classes: list[Any], names: Sequence[str] | None) -> Callable[[str, str], int]:
        """The inverse of :meth:`cells` for text that a person has edited. It takes a cell and its place."""

    def to_stored(self) -> dict[str, Any]:
        """The task as plain values, for a log or a pickle."""
        return {"name": self.name}
