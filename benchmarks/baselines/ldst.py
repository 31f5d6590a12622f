"""Modified LDST: remove the label whose gradient most favors another class."""

import numpy as np


def gradient_operator(affinity: np.ndarray, alpha: float) -> np.ndarray:
    """A, such that A Y is the gradient by Y of LGC's cost at its optimum, (tr F'LF + mu |F - Y|^2) / 2."""
    identity, mu = np.eye(len(affinity)), (1 - alpha) / alpha
    laplacian = identity - affinity
    propagation = np.linalg.inv(identity + laplacian / mu)
    return propagation @ laplacian @ propagation + mu * (propagation - identity) @ (propagation - identity)


def removal_order(
    operator: np.ndarray, degrees: np.ndarray, given: np.ndarray, count: int, balanced: bool = True
) -> np.ndarray:
    """The first ``count`` labels removed. ``operator`` is A at the labeled rows and columns.

    Labels weigh by their degree. Each class gets the same total if ``balanced``, else its share of the labels.
    """
    one_hot, labeled, removed = np.eye(given.max() + 1)[given], np.ones(len(given), dtype=bool), []
    for _ in range(count):
        weighted = one_hot * (degrees * labeled)[:, None]
        shares = 1 if balanced else one_hot[labeled].mean(0)
        gradient = operator @ (shares * weighted / weighted.sum(0).clip(min=1e-300))
        removed.append(np.where(labeled[:, None] & (one_hot == 0), gradient, np.inf).min(1).argmin())
        labeled[removed[-1]] = False
    return np.array(removed)
