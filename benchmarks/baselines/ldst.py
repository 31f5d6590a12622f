"""Modified LDST, and LGC_LVOf in the form that the paper's authors ran. Both propagate Z, the balanced labels."""

import numpy as np


def propagation_matrix(affinity: np.ndarray, mu: float) -> np.ndarray:
    """P = (I + L / mu)^-1, with L = I - S."""
    identity = np.eye(len(affinity))
    return np.linalg.inv(identity + (identity - affinity) / mu)


def gradient_operator(propagation: np.ndarray, mu: float) -> np.ndarray:
    """A, such that A Z is the gradient by Z of LGC's cost at its optimum, (tr F'LF + mu |F - Z|^2) / 2."""
    return mu * (np.eye(len(propagation)) - propagation)


def balanced(one_hot: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Z: the labels of each class add up to its share, however many are left."""
    return shares * one_hot / one_hot.sum(0).clip(min=1)


def removal_order(operator: np.ndarray, given: np.ndarray, count: int) -> np.ndarray:
    """The first ``count`` labels that LDST removes. ``operator`` is A at the labeled rows and columns."""
    one_hot = np.eye(given.max() + 1)[given]
    shares = one_hot.mean(0)
    removed = []
    for _ in range(count):
        gradient = operator @ balanced(one_hot, shares)
        is_option = one_hot.any(1, keepdims=True) & (one_hot == 0)
        removed.append(np.where(is_option, gradient, np.inf).min(1).argmin())
        one_hot[removed[-1]] = 0
    return np.array(removed)


def relabeling_order(propagation: np.ndarray, given: np.ndarray, count: int) -> np.ndarray:
    """The first ``count`` labels that the authors' LGC_LVOf picks; each then gets its suggested class."""
    influence = propagation - np.diag(propagation.diagonal())
    one_hot = np.eye(given.max() + 1)[given]
    shares = one_hot.mean(0)
    picked: list[int] = []
    for _ in range(count):
        votes = influence @ balanced(one_hot, shares)
        votes /= votes.sum(1, keepdims=True).clip(min=1e-300)
        support = (votes * one_hot).sum(1)
        support[picked] = np.inf
        worst = int(support.argmin())
        one_hot[worst] = np.eye(one_hot.shape[1])[np.where(one_hot[worst] > 0, -1, votes[worst]).argmax()]
        picked.append(worst)
    return np.array(picked)
