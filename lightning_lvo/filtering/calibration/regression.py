"""A multinomial regression that starts from the filter's odds, and moves them as far as the decisions demand.

Each label is either right, or one of k other values is. The log-odds of each of those against the given label are the
filter's, plus a weighted sum of terms, plus an offset for each category that the pair falls into. Every weight has a
standard normal prior, so with few decisions the filter's odds stay nearly as they are.
"""

from dataclasses import dataclass

import numpy as np

# Only the most frequent categories get an offset, and only this many labels are fitted. Both bound the time.
_MAX_OFFSETS, _MAX_FITTED = 150, 6000
_MAX_STEPS, _TOLERANCE = 30, 1e-3


@dataclass(frozen=True)
class Odds:
    """What is known of m labels, each with k alternatives.

    Attributes:
        prior: (m, k) the filter's log-odds of each alternative against the label.
        terms: (m, k, t) numbers that may correct those. A term's scale is how far its weight is expected to go.
        categories: (m, k, g) integers from 0 up, such as one for the pair of classes. Each has an offset of its own.
    """

    prior: np.ndarray
    terms: np.ndarray
    categories: np.ndarray


def _probabilities(log_odds: np.ndarray) -> np.ndarray:
    """Return the probability of each alternative. What they leave of 1 is the probability of the label."""
    highest = log_odds.max(1, keepdims=True).clip(min=0)
    odds = np.exp(log_odds - highest)
    probabilities: np.ndarray = odds / (odds.sum(1, keepdims=True) + np.exp(-highest))
    return probabilities


def _fit_weights(prior: np.ndarray, design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the most probable (d,) weights for the (m, k, d) ``design``, by Newton's method."""

    def loss(weights: np.ndarray) -> float:
        log_odds = prior + design @ weights
        total = np.logaddexp(0, np.logaddexp.reduce(log_odds, 1)).sum()
        return float(total - (targets * log_odds).sum() + weights @ weights / 2)

    weights = np.zeros(design.shape[2])
    flat = design.reshape(-1, len(weights))
    for _ in range(_MAX_STEPS):
        predicted = _probabilities(prior + design @ weights)
        gradient = (predicted - targets).ravel() @ flat + weights
        means, scaled = np.einsum("mk,mkd->md", predicted, design), flat * np.sqrt(predicted).reshape(-1, 1)
        step = np.linalg.solve(scaled.T @ scaled - means.T @ means + np.eye(len(weights)), gradient)
        before = loss(weights)
        while loss(weights - step) > before + 1e-9:
            step /= 2
        weights -= step
        if np.abs(step).max() < _TOLERANCE:
            break
    return weights


def fit_probabilities(odds: Odds, reviewed: np.ndarray, targets: np.ndarray, spread: float) -> np.ndarray:
    """Return the (m, k) probability of each alternative, once the regression has been fitted to the decisions.

    Args:
        odds: What is known of all the labels.
        reviewed: The positions of the r labels that were decided on.
        targets: (r, k) with 1 for the alternative that was chosen, and a row of zeros if the label was kept.
        spread: The standard deviation of the offsets' prior.
    """
    chosen = np.sort(np.random.default_rng(0).permutation(len(reviewed))[:_MAX_FITTED])
    reviewed, targets = reviewed[chosen], targets[chosen]
    n_kinds, n_terms = odds.categories.shape[2], odds.terms.shape[2]
    keys = odds.categories.astype(np.int64) * n_kinds + np.arange(n_kinds)
    seen, counts = np.unique(keys[reviewed], return_counts=True)
    seen = np.sort(seen[np.argsort(-counts, kind="stable")[:_MAX_OFFSETS]])
    indicators = (keys[reviewed][..., None] == seen).any(2) * spread
    weights = _fit_weights(odds.prior[reviewed], np.concatenate([odds.terms[reviewed], indicators], 2), targets)

    places = np.searchsorted(seen, keys)
    offsets = np.append(weights[n_terms:], 0)[places] * (np.append(seen, -1)[places] == keys)
    return _probabilities(odds.prior + odds.terms @ weights[:n_terms] + spread * offsets.sum(2))
