"""What the rest of the package asks about a kind of label."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

    from lightning_lvo.filtering.label_scores import LabelScores
    from lightning_lvo.filtering.lgc.graph import Graph
    from lightning_lvo.filtering.noise.model import LabelContext
    from lightning_lvo.filtering.options import Options
    from lightning_lvo.filtering.unique_labels import UniqueLabels

#: The code of a row that has no label.
UNLABELED = -1


@dataclass(frozen=True)
class Labels:
    """Checked labels.

    Attributes:
        codes: (n,) each label as ``task`` encodes it, ``UNLABELED`` where there is none.
        classes: (c,) the user's own label values, sorted.
        task: The kind of label.
    """

    codes: np.ndarray
    classes: np.ndarray
    task: Task


class Task(ABC):
    """A kind of label: how it is read, predicted and scored, served, and written."""

    name: str

    # Reading

    @abstractmethod
    def read(self, labels: Any, markers: tuple[Any, ...] = (UNLABELED,)) -> Labels:
        """Check and encode the user's labels. NaN, ``None`` and the ``markers`` mean no label."""

    @abstractmethod
    def as_label(self, value: Any) -> Any:
        """A part of an item as one hashable label, ``UNLABELED`` for none; None if it cannot be a label."""

    # Predicting and scoring

    @abstractmethod
    def score(
        self, graph: Graph, coordinates: Tensor, labels: UniqueLabels, options: Options, context: LabelContext
    ) -> LabelScores:
        """Predict each label from all the others, and turn that into a score and a suggestion."""

    @abstractmethod
    def output_widths(self, classes: np.ndarray) -> set[int]:
        """How many outputs the network's last layer may have."""

    # Serving

    @abstractmethod
    def in_form_of(self, old: Any, value: Any) -> Any:
        """The label ``value`` in the type and shape of an item's ``old`` label."""

    @abstractmethod
    def strata(self, codes: np.ndarray) -> np.ndarray:
        """(n,) a group number for each label. Masking keeps each group's share of an epoch."""

    @abstractmethod
    def decode(self, codes: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """(n,) the labels in the user's own values."""

    # Writing and showing

    @abstractmethod
    def cells(self, codes: np.ndarray, spellings: Sequence[Any], blank: Any) -> list[Any]:
        """Each label as a table's cell, given a spelling for each class and the ``blank`` for no label."""

    @abstractmethod
    def cell_reader(self, classes: Sequence[Any], names: Sequence[str] | None) -> Callable[[str, str], int]:
        """The inverse of :meth:`cells` for text that a person has edited. It takes a cell and its place."""
