"""How well flags match the wrong labels. ``flags`` and ``wrong`` are boolean masks."""

import numpy as np


def precision(flags: np.ndarray, wrong: np.ndarray) -> float:
    return float((flags & wrong).sum() / max(1, flags.sum()))


def recall(flags: np.ndarray, wrong: np.ndarray) -> float:
    return float((flags & wrong).sum() / max(1, wrong.sum()))


def f1(flags: np.ndarray, wrong: np.ndarray) -> float:
    return float(2 * (flags & wrong).sum() / max(1, flags.sum() + wrong.sum()))


def calibration_error(scores: np.ndarray, wrong: np.ndarray) -> float:
    """How far the mean score is from the share of wrong labels, on average over ten equal ranges of the score."""
    ranges = np.minimum(scores * 10, 9).astype(int)
    return float(abs(np.bincount(ranges, scores - wrong)).sum() / len(scores))
