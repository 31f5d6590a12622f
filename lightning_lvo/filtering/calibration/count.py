"""How many wrong labels are left, and how sure that figure is.

The scores add up to a first estimate. The rows of the random check then show how far off it is: the difference between
each one's decision and its score counts once for every row that it stands for. This holds however wrong the scores are.
"""

import math
from dataclasses import dataclass

import numpy as np

from lightning_lvo.filtering.calibration.draw import Draw

#: The number of rows for which a count says how many wrong labels they should hold.
NEXT_ROWS = 50
# A smaller random sample gives no interval, unless it is the whole set.
_MIN_SAMPLE = 30
# A review pays while the next rows hold at least this many wrong labels.
_WORTHWHILE = 5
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
        rows = f"{left:,} {'more ' * bool(self.n_checked)}random row{'s' * (left != 1)}"
        if self.wrong is None:
            return (
                "The share of wrong labels is unknown, since the features do not predict the labels. To measure it, "
                f"review the {rows} that `lightning-lvo review` offers first."
            )
        if self.interval is None:
            return (
                f"A guess is that {self.rate:.1%} of the labels are wrong, and it can be far off. To measure it, "
                f"review the {rows} that `lightning-lvo review` offers first."
            )
        low, high = math.floor(self.interval[0]), math.ceil(self.interval[1])
        return (
            f"After {self.n_decided:,} decisions, about {self.wrong:,.0f} labels ({self.rate:.1%}) are still wrong, "
            f"with a 95% interval from {low:,} to {high:,}. The next {NEXT_ROWS} rows to review should hold about "
            f"{self.in_next_50:.0f}{'' if self.is_worth_going_on else ', so this is a good place to stop'}."
        )


def interval_of(draw: Draw, expected: np.ndarray, found: np.ndarray, n_open: int) -> tuple[float, float] | None:
    """Return a 95% interval for the number of wrong labels that are left, or None if too few rows have been drawn.

    Args:
        draw: The random sample.
        expected: (n,) the number of wrong labels that the scores expect in each row, decided or not.
        found: (n,) the number of wrong labels that the reviewer found in each row.
        n_open: The number of labels that nobody has decided on.
    """
    sample, rows = draw.sample, draw.order
    if len(sample) < min(_MIN_SAMPLE, len(rows)) or not len(rows):
        return None
    chances, residuals = draw.chances[sample], (found - expected)[sample]
    estimate = expected[rows].sum() + (residuals / chances).sum() - found.sum()
    observed = ((1 - chances) * (residuals / chances) ** 2).sum()
    # A small sample may hold none of the rare surprises, which the scores still expect.
    modeled = ((1 / draw.chances[rows] - 1) * (expected * (1 - expected).clip(0))[rows]).sum()
    variance = (observed + modeled) / 2
    # As in Wilson's interval, a sample without any wrong label leaves room for about four that it just missed.
    room = _Z**2 / 2 * (len(rows) / len(sample) - 1)
    margin = _Z * math.sqrt(variance)
    low, high = np.clip([estimate - margin, estimate + math.hypot(margin, 2 * room)], 0, n_open).tolist()
    return low, high
