"""Whether the network memorizes labels. Rows are masked by chance, which makes each draw a randomized experiment."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_lvo.filtering.classes.view_stats import STANDARD_ERRORS

#: A mean change of score that matters. Training on a suspect label lowers its score by less, short of memorizing.
NOTABLE_CHANGE = 0.06


@dataclass(frozen=True)
class TrainingEffect:
    """How much lower a suspect's score comes out if it was trained on, and the ``error`` of that estimate."""

    size: float = 0.0
    error: float = math.inf

    @classmethod
    def measure(cls, changes: np.ndarray, chances: np.ndarray, was_masked: np.ndarray) -> "TrainingEffect":
        """From each row's change of score, its chance of being masked, and whether it was."""
        drawn = (chances > 0) & (chances < 1)
        if not drawn.any():
            return cls()
        surprises = was_masked[drawn] - chances[drawn]
        changes = changes[drawn] - changes[drawn].mean()
        information = float((chances * (1 - chances))[drawn].sum())
        return cls(float(surprises @ changes) / information, float(np.linalg.norm(surprises * changes)) / information)

    @property
    def shows_memorizing(self) -> bool:
        """Whether the effect is clearly there, and large."""
        return self.size > max(NOTABLE_CHANGE, STANDARD_ERRORS * self.error)

    @property
    def rules_out_memorizing(self) -> bool:
        """Whether it is clearly small."""
        return self.size + STANDARD_ERRORS * self.error < NOTABLE_CHANGE
