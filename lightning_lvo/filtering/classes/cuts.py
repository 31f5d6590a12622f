"""Decides how many of the ranked labels to flag."""

import numpy as np

#: On clean labels the best expected F1 is poor at any cut; flags this unlikely to be right are not worth having.
MIN_CUT = 0.2
# Where no noise is proven, the scores rest on a noise rate that may well be zero.
_UNPROVEN_CUT = 0.7


def best_cut(scores: np.ndarray, is_proven: bool) -> float:
    """Return the lowest score to flag, chosen for the highest F1 that the ``scores`` themselves predict.

    If no noise ``is_proven``, the cut is a fixed and higher one.
    """
    if not is_proven:
        return _UNPROVEN_CUT
    ranked = np.sort(scores)[::-1]
    if not len(ranked):
        return 0.5
    found = ranked.cumsum()
    expected_f1 = 2 * found / (np.arange(1, len(ranked) + 1) + found[-1])
    return max(MIN_CUT, min(0.5, float(ranked[expected_f1.argmax()])))


def flagged_rows(scores: np.ndarray, is_open: np.ndarray, noise_rate: float | None, cut: float) -> np.ndarray:
    """Return the positions to flag, worst first, among those for which ``is_open`` holds.

    They are the ``scores`` from ``cut`` up, or the worst ``noise_rate`` of all if that rate is known.
    """
    ranked = np.argsort(-scores, kind="stable")
    ranked = ranked[is_open[ranked]]
    count = int((scores[ranked] >= cut).sum()) if noise_rate is None else round(noise_rate * len(scores))
    worst: np.ndarray = ranked[:count]
    return worst
