"""How many wrong labels are left, and how sure that figure is.

The scores add up to a first estimate. The rows of the random check then show how far off it is: the difference between
each one's decision and its score counts once for every row that it stands for. This holds however wrong the scores are.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lightning_lvo.filtering.calibration.draw import Draw

#: The number of rows for which a count says how many wrong labels they should hold.
NEXT_ROWS = 50
# A smaller random sample gives no interval, unless it is the whole set.
_MIN_SAMPLE = 20
# A review pays while the next rows hold at least this many wrong labels.
_WORTHWHILE = 5
# The scores' sum is brought within this many standard errors of the estimate, by a small shift of their log-odds at
# most: a small sample must not overturn scores that are sure.
_LEEWAY, _SMALL_SHIFT = 0.5, 1.5
# A sum that is still outside the interval is moved further, in up to this many rounds.
_MAX_SHIFT, _ROUNDS = 10.0, 4
_Z = 1.96


@dataclass(frozen=True)
class Count:
    """The state of a review. Under the token task, a label is that of one token.

    Attributes:
        n_labels: The number of labels, of which the rates are shares.
        n_decided: The number of rows that somebody has decided on.
        n_checked: How many rows of the random check are done.
        check_size: How many rows that check has.
        wrong: The number of labels that are still wrong, or None if nothing can be said of it.
        interval: A 95% interval for that number. Until enough drawn rows are reviewed it is None, and ``wrong`` is a
            guess.
        in_next_50: The number of wrong labels that the next 50 rows to review should hold.
    """

    n_labels: int
    n_decided: int
    n_checked: int
    check_size: int
    wrong: float | None
    interval: tuple[float, float] | None
    in_next_50: float

    @property
    def rate(self) -> float | None:
        """``wrong`` as a share of the labels."""
        return None if self.wrong is None else self.wrong / max(1, self.n_labels)

    @property
    def rate_interval(self) -> tuple[float, float] | None:
        """``interval`` as shares of the labels."""
        n_labels = max(1, self.n_labels)
        return None if self.interval is None else (self.interval[0] / n_labels, self.interval[1] / n_labels)

    @property
    def is_worth_going_on(self) -> bool:
        """Whether the random check is unfinished, or the next rows should hold enough wrong labels to repay a look."""
        return self.n_checked < self.check_size or self.in_next_50 >= _WORTHWHILE

    def __str__(self) -> str:
        left = self.check_size - self.n_checked
        rows = f"{left:,} random rows" if left > 1 else "random row"
        advice = f" To measure it, review the {rows} that `lightning-lvo review` offers next." if left else ""
        if self.wrong is None:
            return f"The share of wrong labels is unknown, since the features do not predict the labels.{advice}"
        if self.interval is None:
            return f"A guess is that {self.rate:.1%} of the labels are wrong, and it can be far off.{advice}"
        low, high = math.floor(self.interval[0]), math.ceil(self.interval[1])
        return (
            f"After {self.n_decided:,} decisions, about {self.wrong:,.0f} labels ({self.rate:.1%}) are still wrong, "
            f"with a 95% interval from {low:,} to {high:,}. The next {NEXT_ROWS} rows to review should hold about "
            f"{self.in_next_50:.0f}{'' if self.is_worth_going_on else ', so this is a good place to stop'}."
        )


@dataclass(frozen=True)
class Check:
    """The random sample among the decisions, and what the reviewer found.

    Attributes:
        draw: The sample, and each row's chance of being in it.
        found: (n,) the number of wrong labels that the reviewer found in each row, drawn or not.
        is_plain: Whether the rows were drawn by other scores than today's. Those with the lowest lots are drawn
            whatever their score, so they are a plain sample. Today's scores are then kept out of the estimate, because
            a network that has trained on the decisions scores those rows better than any others.
    """

    draw: Draw
    found: np.ndarray
    is_plain: bool

    @classmethod
    def among(cls, draw: Draw, known_ids: Iterable[np.ndarray], found: np.ndarray) -> "Check | None":
        """Return the largest random sample among the decisions, or None if it is too small to count on.

        Args:
            draw: The draw by today's scores.
            known_ids: Each way in which the rows may have been numbered or named when they were drawn.
            found: As in the class.
        """
        checks = [cls(draw, found, is_plain=False)]
        if len(draw.left_to_check):
            is_judged = np.isin(np.arange(len(found)), draw.order)
            plain = (Draw.of(np.zeros(len(found)), ids, is_judged, draw.is_decided) for ids in known_ids)
            checks += [cls(one, found, is_plain=True) for one in plain]
        best = max(checks, key=lambda check: len(check.draw.sample))
        return best if len(best.draw.sample) >= min(_MIN_SAMPLE, max(1, len(draw.order))) else None

    def _estimate(self, expected: np.ndarray) -> tuple[float, float]:
        """Return the number of wrong labels that are left, and its standard error, given what each row should hold."""
        draw, sample, rows = self.draw, self.draw.sample, self.draw.order
        if self.is_plain:
            expected = np.full(len(expected), self.found[sample].mean())
        chances, residuals = draw.chances[sample], (self.found - expected)[sample]
        estimate = expected[rows].sum() + (residuals / chances).sum() - self.found.sum()
        observed = ((1 - chances) * (residuals / chances) ** 2).sum()
        # A small sample may hold none of the rare surprises, which the scores still expect.
        modeled = ((1 / draw.chances[rows] - 1) * (expected * (1 - expected).clip(0))[rows]).sum()
        has_clusters = self.found.max() > 1  # The scores do not know that a sequence's mistakes come together.
        return float(estimate), math.sqrt(max(observed * has_clusters, (observed + modeled) / 2))

    def interval(self, expected: np.ndarray, n_open: int) -> tuple[float, float]:
        """Return a 95% interval for the number of wrong labels that are left.

        Args:
            expected: (n,) the number of wrong labels that the scores expect in each row, decided or not.
            n_open: The number of labels that nobody has decided on.
        """
        estimate, error = self._estimate(expected)
        # As in Wilson's interval, a sample without any wrong label leaves room for about four that it just missed.
        missed = _Z**2 * (len(self.draw.order) / len(self.draw.sample) - 1)
        low, high = np.clip([estimate - _Z * error, max(0, estimate) + max(_Z * error, missed)], 0, n_open).tolist()
        return low, high

    def held(self, scores: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the ``scores`` of the labels in ``rows``, with their odds scaled if their sum contradicts the sample.

        That happens where rows were picked for review by something that the scores do not know, such as a person's eye.
        """
        is_open = ~self.draw.is_decided[rows]
        estimate, error = self._estimate(np.bincount(rows, scores, len(self.found)))
        leeway = 0 if self.is_plain else _LEEWAY * error
        if abs((total := float(scores[is_open].sum())) - estimate) > leeway:
            scores = _with_sum(scores, is_open, estimate + math.copysign(leeway, total - estimate), _SMALL_SHIFT)
        if self.is_plain:
            return scores
        for _ in range(_ROUNDS):  # The estimate rests on the scores too, and gets better as they do.
            total = float(scores[is_open].sum())
            wanted = float(np.clip(total, *self.interval(np.bincount(rows, scores, len(self.found)), len(scores))))
            if abs(wanted - total) <= 0.01 * total:
                break
            scores = _with_sum(scores, is_open, wanted, _MAX_SHIFT)
        return scores


def _with_sum(scores: np.ndarray, is_counted: np.ndarray, total: float, limit: float) -> np.ndarray:
    """Return ``scores`` with their log-odds moved alike, up to ``limit``, until the counted sum to ``total``."""
    scores, low, high = scores.astype(np.float64), -limit, limit
    while high - low > 1e-3:
        middle = (low + high) / 2
        raised = scores * math.exp(middle)
        scaled: np.ndarray = raised / (raised + 1 - scores)
        low, high = (middle, high) if scaled[is_counted].sum() < total else (low, middle)
    return scaled
