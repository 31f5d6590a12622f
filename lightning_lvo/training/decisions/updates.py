"""Adds a view to the run's state: to the scores, to the test for memorizing, and to the time of the next pass."""

import math
from dataclasses import replace

import numpy as np

from lightning_lvo.training.decisions.history import ScoreHistory
from lightning_lvo.training.decisions.memorizing import NOTABLE_CHANGE, TrainingEffect
from lightning_lvo.training.decisions.rule import RuleInput, is_plain, mask_rate
from lightning_lvo.training.decisions.run_state import State

# The next pass comes after this many times the epochs so far: while passes pay, and where they do not.
_GROWTH, _SETTLED_GROWTH = 1.5, 4
# A lower bound on the noise below this is common on clean labels, and too low for masking to gain much.
_NOTABLE_NOISE = 0.03


def age_at(moment: list[int], interval: int | None) -> int:
    """Return the number of finished epochs at ``moment``, which is an epoch and a step.

    If passes come every ``interval`` steps, each interval counts as an epoch.
    """
    return moment[0] + 1 if interval is None else moment[1] // interval


def with_fixed_view(state: State, view: ScoreHistory) -> State:
    """Return ``state`` with one more view from features that never saw the labels."""
    return replace(state, views=state.views.with_fixed(view), n_views=state.n_views + 1)


def with_trained_view(state: State, view: ScoreHistory, epochs: int) -> State:
    """Return ``state`` with the view of the model after it has trained for ``epochs``."""
    before = state.views.pooled()
    effect = TrainingEffect() if before is None else _training_effect(state, before, view)
    memorizing = state.memorizing or effect.shows_memorizing
    views = state.views.with_trained(view, epochs, may_memorize=memorizing or not effect.rules_out_memorizing)
    state = replace(state, views=views, n_views=state.n_views + 1, memorizing=memorizing)
    growth = _GROWTH if _passes_pay(state, before, view.weights > 0) else _SETTLED_GROWTH
    return replace(state, next_pass=math.ceil(epochs * growth))


def without_view(state: State, epochs: int) -> State:
    """Return ``state`` after a pass at ``epochs`` whose embeddings said nothing. Later ones may say more."""
    return replace(state, next_pass=math.ceil(epochs * _GROWTH))


def _passes_pay(state: State, before: ScoreHistory | None, is_scored: np.ndarray) -> bool:
    """Return whether another pass is likely to change what is masked. ``before`` lacks the latest view."""
    after = state.views.trained
    if state.views.fixed is not None or after is None:
        return False
    if before is None or np.abs(after.scores - before.scores)[is_scored].mean() >= NOTABLE_CHANGE:
        return True
    # A network memorizes the hard samples of a clean set too, but next to nothing is masked there.
    if state.memorizing and mask_rate(RuleInput(after.stats, memorizing=True), int(is_scored.sum())) >= _NOTABLE_NOISE:
        return True
    return after.stats.noise_lower_bound >= _NOTABLE_NOISE and not is_plain(after.stats)


def _training_effect(state: State, before: ScoreHistory, view: ScoreHistory) -> TrainingEffect:
    plan = state.plan
    is_scored = view.weights[plan.suspects] > 0
    rows = plan.suspects[is_scored]
    changes = view.scores[rows] - before.scores[rows]
    return TrainingEffect.measure(changes, plan.chances[is_scored], np.isin(rows, plan.changed), before.groups[rows])
