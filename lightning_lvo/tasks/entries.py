"""An entry is one part of a label that has several: one tag of a row, one output, or one token's tag."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

#: An entry's key is its row times this, plus its position.
ROW_STEP = 2**24


@dataclass(frozen=True)
class Entries:
    """A list of entries, sorted by row and then by position. Each array has one value for each entry.

    Attributes:
        rows: The row that the entry belongs to.
        positions: Which of the row's tags, outputs or tokens it is.
        values: Its value as float64: 1 or 0 for a tag, the number itself, or the position of a token's tag in the task.
    """

    rows: np.ndarray
    positions: np.ndarray
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def keys(self) -> np.ndarray:
        """One integer for each entry that identifies its row and position, and sorts as the entries do."""
        keys: np.ndarray = self.rows.astype(np.int64) * ROW_STEP + self.positions
        return keys

    def span(self, row: int) -> slice:
        """Return the slice of the arrays that holds the entries of ``row``."""
        return slice(*np.searchsorted(self.rows, [row, row + 1]).tolist())

    def to_stored(self) -> dict[str, np.ndarray]:
        """Return the arrays under the names that logs and checkpoints use."""
        return {"rows": self.rows, "positions": self.positions, "values": self.values}


@dataclass(frozen=True)
class EntryScores(Entries):
    """Entries with their scores. Here ``values`` are the suggested values, and an entry that is not listed scores 0.

    Attributes:
        scores: The probability that the given value is wrong, as float32.
        shares: The probability that the suggestion is right if the given value is wrong, as float32.
        intervals: The range in which a right number would lie, shape (n_entries, 2). Other tasks have no columns.
        shapes: Where a proposed object lies in its picture, as a row of numbers. Other tasks have no columns.
        neighbors: The keys of the objects that are most like each, or -1. Other tasks have no columns.
    """

    scores: np.ndarray
    shares: np.ndarray
    intervals: np.ndarray
    shapes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    neighbors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))

    def __post_init__(self) -> None:
        for name in ("shapes", "neighbors"):
            if not getattr(self, name).shape[1]:
                object.__setattr__(self, name, getattr(self, name).reshape(len(self.rows), 0))

    @classmethod
    def empty(cls, interval_width: int) -> "EntryScores":
        """Return a list without entries, whose ``intervals`` have ``interval_width`` columns."""
        rows, scores = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.float32)
        return cls(rows, rows, np.zeros(0), scores, scores, np.zeros((0, interval_width)))

    def __getitem__(self, chosen: Any) -> "EntryScores":
        return EntryScores(*(getattr(self, one.name)[chosen] for one in fields(self)))

    @classmethod
    def joined(cls, parts: list["EntryScores"]) -> "EntryScores":
        """Return the entries of all ``parts`` as one sorted list."""
        whole = cls(*(np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(cls)))
        return whole[np.argsort(whole.keys, kind="stable")]

    def highest(self, n_rows: int) -> np.ndarray:
        """Return the highest score in each of ``n_rows`` rows, as float64."""
        highest = np.zeros(n_rows)
        np.maximum.at(highest, self.rows, self.scores)
        return highest

    def moved(self, rows: np.ndarray) -> "EntryScores":
        """Return the same entries with their rows renumbered, so that row i becomes ``rows[i]``."""
        near_rows, near_positions = np.divmod(self.neighbors, ROW_STEP)
        neighbors = np.where(self.neighbors >= 0, rows[near_rows] * ROW_STEP + near_positions, -1)
        return self.joined([replace(self, rows=rows[self.rows], neighbors=neighbors)])

    def blended(self, other: "EntryScores", shares: np.ndarray) -> "EntryScores":
        """Return the weighted mean of these scores and those of ``other``.

        ``shares`` holds the weight of ``other`` for each row. An entry takes its suggestion from the side that adds
        more to its score.
        """
        both = self.joined([self._weighted(1 - shares), other._weighted(shares)])
        both = both[np.lexsort((-both.scores, both.keys))]
        firsts = np.flatnonzero(np.diff(both.keys, prepend=-1))
        leading = both[firsts]
        if len(both):
            leading.scores[:] = np.add.reduceat(both.scores, firsts)
        return leading

    def _weighted(self, weights: np.ndarray) -> "EntryScores":
        return replace(self, scores=(self.scores * weights[self.rows]).astype(np.float32))

    def to_stored(self) -> dict[str, np.ndarray]:
        stored = super().to_stored() | {"scores": self.scores, "shares": self.shares, "intervals": self.intervals}
        return stored | ({"shapes": self.shapes, "neighbors": self.neighbors} if self.shapes.shape[1] else {})


@dataclass(frozen=True)
class Suspects:
    """The things that training can mask, each as a whole: a token, a row, or one class within a picture.

    Attributes:
        scores: The score of each.
        sizes: How many labels are lost by masking each, right ones included.
        of_entry: For each flagged entry, the suspect that it belongs to.
    """

    scores: np.ndarray
    sizes: np.ndarray
    of_entry: np.ndarray

    def worst(self, most_labels: float) -> np.ndarray:
        """Return the suspects with the highest scores, as many as lose at most ``most_labels`` together."""
        order = np.argsort(-self.scores, kind="stable")
        return order[: np.searchsorted(self.sizes[order].cumsum(), most_labels, side="right")]
