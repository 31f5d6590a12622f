"""What the control group shows: whether the network learns suspect labels one by one."""

import math
from enum import Enum, auto

import numpy as np

from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.training.data.embeddings import LogitStats

# Networks that do not memorize give a suspect that they train on up to 0.04 more probability; the others 0.1 and more.
_MIN_GAP = 0.08
# The gap is tested after every epoch, and memorizing is never taken back, so it must exceed this many standard errors.
_ERRORS_TO_SHOW = 3
_ERRORS_TO_RULE_OUT = 2
_MIN_CONTROLS = 5


class Memorizing(Enum):
    """The finding of one pass."""

    SHOWN = auto()
    RULED_OUT = auto()
    UNKNOWN = auto()


def _compare(trained: np.ndarray, control: np.ndarray, least: float) -> Memorizing:
    if min(len(trained), len(control)) < _MIN_CONTROLS:
        return Memorizing.UNKNOWN
    gap = trained.mean() - control.mean()
    error = math.sqrt(trained.var() / len(trained) + control.var() / len(control))
    if gap > max(least, _ERRORS_TO_SHOW * error):
        return Memorizing.SHOWN
    return Memorizing.RULED_OUT if gap + _ERRORS_TO_RULE_OUT * error < least else Memorizing.UNKNOWN


def compare(
    detection: DetectionResult, logit_stats: LogitStats | None, trained: np.ndarray, control: np.ndarray
) -> Memorizing:
    """Whether the given label is believed clearly more for the suspects trained on than for those held out."""
    # The logits may be unknown, or not yet scaled as the loss scales them. The features show it too, but less surely.
    record = {_compare(1 - detection.scores[trained], 1 - detection.scores[control], 2 * _MIN_GAP)}
    if logit_stats is not None:
        record.add(_compare(logit_stats.beliefs[trained], logit_stats.beliefs[control], _MIN_GAP))
    if Memorizing.SHOWN in record:
        return Memorizing.SHOWN
    return Memorizing.UNKNOWN if Memorizing.UNKNOWN in record else Memorizing.RULED_OUT
