"""Which rows a pass embeds. Once most results have settled, the parts of a large set take turns."""

import numpy as np

from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.noise_stats import is_unsure
from lightning_lvo.training.decisions.run_state import State

_FULL_PASSES = 2
# The rows take turns in this many parts, and after one round in twice as many if at most this share is still unsure.
_FIRST_PARTS, _MAX_UNSETTLED = 4, 0.2
# A part is judged on its own, so it needs enough labels: in all, for the average class, and for the smallest.
_MIN_LABELS, _MIN_PER_CLASS, _MIN_IN_ANY_CLASS = 2000, 100, 10
# The smallest classes, up to this share of the labels, may take part in every pass.
_ALWAYS_SHARE = 0.1


def _dealt(groups: np.ndarray, parts: int) -> np.ndarray:
    """A part for each row, the same within a group and from pass to pass."""
    turns: np.ndarray = np.random.default_rng(0).permutation(len(groups))[groups] % parts
    return turns


def rows_of_next_shard(data: TrainData, state: State) -> np.ndarray:
    """The sorted rows of the next pass."""
    turn = state.stats.passes - _FULL_PASSES
    if turn < 0 or state.history is None or not state.history.weights[data.rows].all():
        return data.rows
    codes = data.codes[data.rows]
    sizes = np.bincount(codes[codes >= 0])
    is_settled = is_unsure(state.history.scores[data.rows]).mean() <= _MAX_UNSETTLED
    wanted = 2 * _FIRST_PARTS if is_settled and turn >= _FIRST_PARTS else _FIRST_PARTS
    parts = min(wanted, sizes.sum() // max(_MIN_LABELS, _MIN_PER_CLASS * int((sizes > 0).sum())))
    if parts < 2:
        return data.rows
    is_rare = (codes >= 0) & (sizes[codes] < _MIN_IN_ANY_CLASS * parts)
    if is_rare.sum() > _ALWAYS_SHARE * sizes.sum():
        return data.rows
    is_in_turn = _dealt(state.history.groups, parts)[data.rows] == turn % parts
    groups = state.history.groups[data.rows]
    rows: np.ndarray = data.rows[is_in_turn | np.isin(groups, groups[is_rare])]
    return rows
