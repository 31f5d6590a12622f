"""How well flags match the wrong labels. Both arguments are boolean masks."""

import numpy as np


def precision(flags: np.ndarray, wrong: np.ndarray) -> float:
    return float((flags & wrong).sum() / max(1, flags.sum()))


def recall(flags: np.ndarray, wrong: np.ndarray) -> float:
    return float((flags & wrong).sum() / max(1, wrong.sum()))


def f1(flags: np.ndarray, wrong: np.ndarray) -> float:
    return float(2 * (flags & wrong).sum() / max(1, flags.sum() + wrong.sum()))
