"""The entries of labels that have several: a row's tags, its outputs, or its tokens."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

_ROW_STEP = 2**24


@dataclass(frozen=True)
class Entries:
    """e entries, sorted by row and then by position.

    Attributes:
        rows: (e,)
        positions: (e,) which tag, output or token.
        values: (e,) float64: 1 or 0 for a tag, the number, or the position of a token's tag among the task's.
    """

    rows: np.ndarray
    positions: np.ndarray
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def keys(self) -> np.ndarray:
        """(e,) one number for each pair of a row and a position, in the same order."""
        keys: np.ndarray = self.rows.astype(np.int64) * _ROW_STEP + self.positions
        return keys

    def span(self, row: int) -> slice:
        """Where the entries of ``row`` are."""
        return slice(*np.searchsorted(self.rows, [row, row + 1]).tolist())

    def to_stored(self) -> dict[str, np.ndarray]:
        """The arrays by their stored names."""
        return {"rows": self.rows, "positions": self.positions, "values": self.values}


@dataclass(frozen=True)
class EntryScores(Entries):
    """Scored entries, whose ``values`` are the suggestions. One that is not listed has the score 0.

    Attributes:
        scores: (e,) float32, the probability that the given value is wrong.
        shares: (e,) float32, the probability of the suggestion if it is.
        intervals: (e, 2) the range of a right number; (e, 0) under the other tasks.
    """

    scores: np.ndarray
    shares: np.ndarray
    intervals: np.ndarray

    @classmethod
    def empty(cls, interval_width: int) -> "EntryScores":
        """No scores."""
        rows, scores = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.float32)
        return cls(rows, rows, np.zeros(0), scores, scores, np.zeros((0, interval_width)))

    def __getitem__(self, chosen: Any) -> "EntryScores":
        return EntryScores(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list["EntryScores"]) -> "EntryScores":
        """All of ``parts``, sorted."""
        whole = cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))
        return whole[np.argsort(whole.keys, kind="stable")]

    def moved(self, rows: np.ndarray) -> "EntryScores":
        """The same, where row i has become ``rows[i]``."""
        return self.joined([replace(self, rows=rows[self.rows])])

    def blended(self, other: "EntryScores", shares: np.ndarray) -> "EntryScores":
        """The mean in which ``other`` has each row's one of ``shares``. The larger part gives the suggestion."""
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
        return super().to_stored() | {"scores": self.scores, "shares": self.shares, "intervals": self.intervals}
