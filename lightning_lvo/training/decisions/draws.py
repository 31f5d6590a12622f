"""Who sits out by chance, while a fixed result would keep the network from learning its hard samples."""

import numpy as np

from lightning_lvo.training.decisions.noise_stats import NoiseStats

_GOLDEN = (5**0.5 - 1) / 2
# The share of the suspects that is held out to measure memorizing.
_CONTROL_SHARE = 0.125
# Even the most doubted label is trained on in one epoch of five, so that the network can prove the doubt wrong.
_MAX_CHANCE = 0.8
# Chances are full once the floor is this share of the mean score. They fall with its square: on clean labels the
# floor is a small share of it.
_PROVEN_SHARE = 0.65
# Until the network has learned the classes, one that it cannot yet tell apart needs its labels.
_WHILE_LEARNING = 0.5


def is_control(groups: np.ndarray) -> np.ndarray:
    """A fixed part of all groups, spread evenly by the golden ratio."""
    chosen: np.ndarray = groups * _GOLDEN % 1 < _CONTROL_SHARE
    return chosen


def chances(scores: np.ndarray, stats: NoiseStats) -> np.ndarray:
    """How often each row should sit out: in proportion to its score, as far as the floor proves the doubts."""
    if not scores.any():
        return scores
    proof = min(1.0, stats.noise_lower_bound / (_PROVEN_SHARE * float(scores.mean())))
    most = _MAX_CHANCE if stats.caught_up else _WHILE_LEARNING * _MAX_CHANCE
    shares: np.ndarray = most * proof**2 * scores
    return shares


def lots(groups: np.ndarray, turn: int) -> np.ndarray:
    """A number in [0, 1) for each row, the same within a group. Over the turns, each row's cover that range evenly."""
    starts = np.random.default_rng(1).random(len(groups))
    numbers: np.ndarray = (starts[groups] + turn * _GOLDEN) % 1
    return numbers
