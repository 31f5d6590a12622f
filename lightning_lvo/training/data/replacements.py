"""Which kept sample is served in place of each masked one."""

import numpy as np

# A kept sample replaces at most this many of its own class; more would overweight a class that has few left.
_MAX_REPEATS = 3


def choose_replacements(
    masked: np.ndarray, kept: np.ndarray, given: np.ndarray, current: np.ndarray, seed: int
) -> np.ndarray:
    """A row of ``kept`` for each row of ``masked``, spread evenly.

    It has the masked row's given class where possible, so class shares and class-aware samplers stay as they were.
    """
    kept = np.random.default_rng(seed).permutation(kept)
    chosen = np.resize(kept, len(masked))
    by_class = kept[np.argsort(current[kept], kind="stable")]
    order = np.argsort(given[masked], kind="stable")
    wanted = given[masked[order]]
    first = np.searchsorted(current[by_class], wanted)
    supply = np.searchsorted(current[by_class], wanted, side="right") - first
    turn = np.arange(len(wanted)) - np.searchsorted(wanted, wanted)
    served = turn < _MAX_REPEATS * supply
    chosen[order[served]] = by_class[first[served] + turn[served] % supply[served]]
    return chosen
