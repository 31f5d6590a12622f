"""Which kept sample is served in place of each masked one."""

import numpy as np

# A kept sample stands in for at most this many of its own class; more would overweight a class that has few left.
_MOST_REPEATS = 3


def choose_stand_ins(
    masked: np.ndarray, kept: np.ndarray, given: np.ndarray, in_force: np.ndarray, seed: int
) -> np.ndarray:
    """A row of ``kept`` for each row of ``masked``, spread evenly.

    It has the masked row's given class where possible, so class shares and class-aware samplers stay as they were.
    """
    kept = np.random.default_rng(seed).permutation(kept)
    donors = np.resize(kept, len(masked))
    by_class = kept[np.argsort(in_force[kept], kind="stable")]
    order = np.argsort(given[masked], kind="stable")
    wanted = given[masked[order]]
    first = np.searchsorted(in_force[by_class], wanted)
    supply = np.searchsorted(in_force[by_class], wanted, side="right") - first
    turn = np.arange(len(wanted)) - np.searchsorted(wanted, wanted)
    served = turn < _MOST_REPEATS * supply
    donors[order[served]] = by_class[first[served] + turn[served] % supply[served]]
    return donors
