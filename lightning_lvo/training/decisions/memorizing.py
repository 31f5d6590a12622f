"""Tests whether the network memorizes. Suspects are masked at random, so each draw is a randomized experiment."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_lvo.filtering.classes.view_stats import STANDARD_ERRORS

#: The smallest mean change of score that matters. A network that does not memorize lowers a suspect's score by less.
NOTABLE_CHANGE = 0.06


@dataclass(frozen=True)
class TrainingEffect:
    """How much lower a suspect's score comes out if the network trained on its label.

    Attributes:
        size: The estimated difference in score.
        error: The standard error of that estimate. It is infinite if nothing was drawn.
    """

    size: float = 0.0
    error: float = math.inf

    @classmethod
    def measure(
        cls, changes: np.ndarray, chances: np.ndarray, was_masked: np.ndarray, groups: np.ndarray
    ) -> "TrainingEffect":
        """Return the effect that one draw shows.

        Args:
            changes: How far each suspect's score has risen since the draw.
            chances: Its chance of being masked.
            was_masked: Whether it was masked.
            groups: The number of its group. A group is drawn as one and its scores move together, so it counts once.
        """
        drawn = (chances > 0) & (chances < 1)
        if not drawn.any():
            return cls()
        surprises = was_masked[drawn] - chances[drawn]
        terms = np.bincount(groups[drawn], surprises * (changes[drawn] - changes[drawn].mean()))
        information = float((chances * (1 - chances))[drawn].sum())
        return cls(float(terms.sum()) / information, float(np.linalg.norm(terms)) / information)

    @property
    def shows_memorizing(self) -> bool:
        """Whether the effect is too clear to be chance, and large enough to matter even if it is one error too high."""
        return self.size > max(NOTABLE_CHANGE + self.error, STANDARD_ERRORS * self.error)

    @property
    def rules_out_memorizing(self) -> bool:
        """Whether the effect is clearly too small to matter."""
        return self.size + STANDARD_ERRORS * self.error < NOTABLE_CHANGE
