"""Which of the flagged labels the callback acts on."""

from dataclasses import dataclass

import numpy as np

from lightning_lvo.filtering.options import is_count, is_number, require, require_choice
from lightning_lvo.filtering.verdict import Verdict
from lightning_lvo.records.schema import ACTIONS, FLAG, MASK, RELABEL

# Below this expected accuracy, the features' own mistakes are too many to tell from wrong labels.
_STRONG = 0.85
# At this one, about every other flag is a mistake.
_USELESS = 0.6
# The share of each class, and at least one sample, that keeps its label whatever the verdict.
_LEAST_KEPT = 0.02


@dataclass(frozen=True)
class Policy:
    """See :class:`lightning_lvo.LVOCallback` for the meaning of each."""

    action: str
    start_epoch: int
    every_n_epochs: int
    min_confidence: float

    def __post_init__(self) -> None:
        require_choice("action", self.action, *ACTIONS)
        require(is_count(self.start_epoch, 0), "start_epoch", "an integer of at least 0", self.start_epoch)
        require(is_count(self.every_n_epochs, 1), "every_n_epochs", "an integer of at least 1", self.every_n_epochs)
        confidence = self.min_confidence
        require(is_number(confidence) and 0 <= confidence <= 1, "min_confidence", "a number in [0, 1]", confidence)
        for name, kind in (("start_epoch", int), ("every_n_epochs", int), ("min_confidence", float)):
            object.__setattr__(self, name, kind(getattr(self, name)))  # NumPy scalars would not survive JSON.

    def mode(self, verdict: Verdict, epoch: int) -> str:
        """How far the verdict is acted on: ``uninformative``, ``warm-up``, ``cautious`` or ``active``."""
        if not verdict.informative:
            return "uninformative"
        if epoch < self.start_epoch:
            return "warm-up"
        return "cautious" if verdict.strength < _STRONG else "active"

    def actions(self, verdict: Verdict, mode: str, codes: np.ndarray) -> np.ndarray:
        """What to do with each flagged row, given the (n,) class codes that were judged."""
        actions = np.full(len(verdict.flagged), FLAG, dtype=np.int8)
        if self.action == "flag" or mode in ("uninformative", "warm-up"):
            return actions
        count = len(actions)
        if mode == "cautious":
            # Weak features contradict many right labels, but few where they are surest. That share is the most to
            # remove, and the weaker they are, the more of it is hard samples that the model still needs.
            trust = max(0.0, (verdict.strength - _USELESS) / (_STRONG - _USELESS))
            count = round(trust * verdict.noise_floor * (codes >= 0).sum())
        actions[:count] = MASK
        if self.action == "relabel":
            actions[(actions == MASK) & (verdict.confidence[verdict.flagged] >= self.min_confidence)] = RELABEL
        sizes, given = np.bincount(codes[codes >= 0]), codes[verdict.flagged]
        room = sizes - np.ceil(_LEAST_KEPT * sizes).astype(np.int64)
        for code in np.flatnonzero(np.bincount(given[actions != FLAG], minlength=len(sizes)) > room):
            actions[np.flatnonzero(given == code)[room[code] :]] = FLAG
        return actions
