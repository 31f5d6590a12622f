"""The order in which rows are reviewed: first a random check, and then the worst first.

The random order is a fixed function of each row's id and of the score that the filter first gave it. So nothing has to
be stored: any set of decisions shows how far along that order the review has come. This is priority sampling.
"""

import zlib
from dataclasses import dataclass

import numpy as np

#: The number of rows in the random check.
CHECK_SIZE = 100
# After the check, one row in this many is still drawn, so that the interval keeps narrowing.
_DRAWN_EVERY = 5
# Added to every score before its root is taken, so that a label that looks right can be drawn too.
_SCORE_FLOOR = 0.03
# A row that the reviewer skipped ends the random sample, unless this many times its weight is decided after it.
_SKIP_COST = 9


def _as_number(sample_id: object) -> int:
    """Return the same number for the ways in which one id is written: 17 or "17", and a file's path from anywhere."""
    text = str(sample_id)
    if text.isascii() and text.removeprefix("-").isdigit() and len(text) < 20:
        return int(text) % 2**64
    return zlib.crc32(ascii(text.replace("\\", "/").rpartition("/")[2]).encode())


def _lots(ids: np.ndarray) -> np.ndarray:
    """Return a number in (0, 1) for each row, which looks random and depends only on the row's id."""
    if ids.dtype.kind not in "iu":
        ids = np.fromiter(map(_as_number, ids.tolist()), np.uint64, len(ids))
    if 100 * (np.diff(np.sort(ids)) == 0).sum() > len(ids):  # Rows that share an id would only ever be drawn together.
        ids = np.arange(len(ids))
    bits = (ids.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)  # The SplitMix64 generator.
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    lots: np.ndarray = ((bits ^ (bits >> np.uint64(31))) + 0.5) / 2.0**64
    return lots


@dataclass(frozen=True)
class Draw:
    """The random order of the judged rows among n, and the part of it that has been reviewed.

    Attributes:
        order: The judged rows, in the order in which they are drawn.
        length: How far along ``order`` the review has come.
        chances: (n,) each row's chance of being among those first ``length``.
        is_decided: (n,) whether somebody has decided on the row, be it drawn or not.
    """

    order: np.ndarray
    length: int
    chances: np.ndarray
    is_decided: np.ndarray

    @classmethod
    def of(cls, first_scores: np.ndarray, ids: np.ndarray, is_judged: np.ndarray, is_decided: np.ndarray) -> "Draw":
        """Return the draw. Each argument has one value for each row.

        Args:
            first_scores: The filter's scores, before it learned from any decision.
            ids: The rows' lasting ids.
            is_judged: Whether the filter judged the row's label. Only such rows are drawn.
            is_decided: Whether somebody has decided on the row.
        """
        weights = np.sqrt(first_scores.astype(np.float32) + _SCORE_FLOOR).astype(np.float64)
        keys = _lots(ids) / weights
        order = np.flatnonzero(is_judged)
        order = order[np.argsort(keys[order], kind="stable")]
        # A row stands for 1 / weight others, so a review of the flags alone does not pass for a random sample.
        balance = np.cumsum(np.where(is_decided[order], 1, -_SKIP_COST) / weights[order])
        length = int(np.append(0, balance).argmax())
        threshold = keys[order[length]] if length < len(order) else np.inf
        return cls(order, length, np.minimum(1, weights * threshold), is_decided)

    @property
    def sample(self) -> np.ndarray:
        """The reviewed rows that are a random sample."""
        rows = self.order[: self.length]
        decided: np.ndarray = rows[self.is_decided[rows]]
        return decided

    @property
    def check_size(self) -> int:
        """The number of rows in the random check, which in a small set is all of them."""
        return min(CHECK_SIZE, len(self.order))

    @property
    def left_to_check(self) -> np.ndarray:
        """The rows of the random check that still need a decision."""
        rows = self.order[self.length : CHECK_SIZE]
        left: np.ndarray = rows[~self.is_decided[rows]]
        return left

    def next_rows(self, scores: np.ndarray, count: int) -> np.ndarray:
        """Return up to ``count`` rows to review next, given the (n,) current ``scores``. None is decided yet."""
        chosen = dict.fromkeys(self.left_to_check[:count].tolist())
        open_rows = self.order[~self.is_decided[self.order]]
        worst = iter(open_rows[np.argsort(-scores[open_rows], kind="stable")[:count]].tolist())
        later = self.order[self.length :]
        drawn = iter(later[~self.is_decided[later]][:count].tolist())
        n_decided = int(self.is_decided.sum())
        while len(chosen) < min(count, len(open_rows)):
            is_drawn = (n_decided + len(chosen) + 1) % _DRAWN_EVERY == 0
            sources = (drawn, worst) if is_drawn else (worst,)
            chosen[next(row for source in sources for row in source if row not in chosen)] = None
        return np.array(list(chosen), dtype=np.int64)
