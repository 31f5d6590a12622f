"""Asks the user's loss for the target and the task, where the label is not plainly one class."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_lvo.tasks import MULTICLASS, Multilabel, Regression, Token
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.samples.items import LabelKey, Place, leaves, locate, part_at
from lightning_lvo.training.data.samples.label_places import label_places
from lightning_lvo.training.embedding.loss import analysis as loss_analysis
from lightning_lvo.training.embedding.loss.tracing import LossCall, Trace
from lightning_lvo.training.embedding.reading import collate_of
from lightning_lvo.training.embedding.steps import StepRunner

_CLASS_LOSSES = ("cross_entropy", "nll_loss", "kl_div")
_TAG_LOSSES = ("binary_cross_entropy", "binary_cross_entropy_with_logits", "multilabel_soft_margin_loss")
_NUMBER_LOSSES = ("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss", "gaussian_nll_loss", "poisson_nll_loss")
# Whole numbers under such a loss are classes, as ratings are, unless more than this share of them is distinct.
_MAX_DISTINCT = 0.6
# A head with more outputs for each token predicts words.
_MAX_TOKEN_TAGS = 1000
_MIN_CORRELATION = 0.99


@dataclass(frozen=True)
class Target:
    """The ``place`` of the label, its ``task`` if the loss shows that, and the loss's ``ignore_index`` for tokens."""

    place: Place
    task: str | None = None
    ignore_index: int | None = None


def _column(items: list[Any], place: Place) -> list[np.ndarray] | None:
    """Return each item's numbers at ``place``, or None if it holds anything else."""
    with suppress(TypeError, ValueError, LookupError, AttributeError):
        parts = (part_at(item, place) for item in items)
        return [np.asarray(plain(part), dtype=np.float64) for part in parts if not isinstance(part, str)] or None
    return None


def _is_amount(items: list[Any], place: Place) -> bool:
    column = _column(items, place)
    return (
        column is not None
        and column[0].ndim == 0
        and len(set(map(float, column))) > max(10, _MAX_DISTINCT * len(items))
    )


def _is_target(loss_call: LossCall, column: list[np.ndarray]) -> bool:
    """Return whether the loss gets the values of ``column``, as they are, padded or rescaled."""
    values = np.concatenate([one.ravel() for one in column])
    target = loss_call.target.double().numpy().ravel()
    if loss_call.ignore_index is not None and not loss_call.target.is_floating_point():
        tags, counts = np.unique(values[values >= 0], return_counts=True)
        is_padded = len(target) >= len(values) > len(column) and len(tags) <= loss_call.width + 1
        return is_padded and all((target == tag).sum() >= count for tag, count in zip(tags, counts, strict=True))
    if len(values) != len(target) or len({one.size for one in column}) > 1:
        return False
    in_order = np.take_along_axis(target.reshape(len(column), -1), values.reshape(len(column), -1).argsort(0), 0)
    return bool((np.diff(in_order, axis=0) >= 0).mean() >= _MIN_CORRELATION and np.ptp(np.nan_to_num(target)) > 0)


def _task_of(loss_call: LossCall, column: list[np.ndarray]) -> str | None:
    is_vector = any(one.size > 1 for one in column)
    if loss_call.name in _CLASS_LOSSES:
        return MULTICLASS.name if loss_call.target.is_floating_point() or not is_vector else Token.name
    if loss_call.name in _TAG_LOSSES and is_vector:
        if loss_call.classifier() is None:
            raise ValueError(
                "The binary loss has a target for each token or pixel, and not one for each tag, which is not "
                "supported. If the targets are a sample's tags, pass `task='multilabel'`."
            )
        return Multilabel.name
    is_binary = all(np.isin(one, (0, 1)).all() for one in column)
    return Regression.name if loss_call.name in _NUMBER_LOSSES and not is_binary else None


def _traced(runner: StepRunner, served: list[Any]) -> Trace | None:
    with runner.sandboxed(), suppress(Exception):  # The module may not be ready to run before training starts.
        batch = collate_of(runner.loaders.flat[runner.position])(list(served))
        return loss_analysis.trace_step(runner, runner.training_step(), batch, lambda _: False)
    return None


def _has_class_loss(trace: Trace, items: list[Any], places: list[Place]) -> bool:
    columns = {place: [MULTICLASS.as_label(part_at(item, place)) for item in items] for place in places}
    used = loss_analysis.best_fits(trace, columns) if columns else []
    has_number_loss = all(call.name in _NUMBER_LOSSES for call in trace.loss_calls if call.is_loss)
    has_torch_loss = any(call.is_loss for call in trace.loss_calls)
    return any(not (has_torch_loss and has_number_loss and _is_amount(items, place)) for place in used)


def find_target(runner: StepRunner, items: list[Any], key: LabelKey, task: str | None, can_run: bool) -> Target | None:
    """Return the target of the loss on ``items``, or None unless it is something other than one class.

    ``key`` and ``task`` are what the user has said. Without ``can_run``, the step is not run.
    """
    default = locate(items[0], key)
    class_places = label_places(items)
    may_be_class = task in (None, MULTICLASS.name)
    if may_be_class and default in class_places and (task or not _is_amount(items, default or ())):
        return None
    trace = _traced(runner, items) if can_run else None
    if trace is not None and may_be_class and _has_class_loss(trace, items, class_places):
        return None

    others = [place for place, _ in leaves(items[0]) if place and place != default and key is None]
    loss_calls = sorted(trace.loss_calls if trace else [], key=lambda call: not call.is_loss)
    for place in [default, *others] if default else others:
        column = _column(items, place)
        loss_call = column and next((call for call in loss_calls if _is_target(call, column)), None)
        if column and loss_call:
            name = task or _task_of(loss_call, column)
            if name == Token.name and task is None and loss_call.width > _MAX_TOKEN_TAGS:
                raise ValueError("The loss predicts words, which is not supported. For tags, pass `task='token'`.")
            if name in (None, MULTICLASS.name) and place in class_places:
                return None
            return Target(place, name, loss_call.ignore_index if name == Token.name else None)
    is_named = default is not None and default not in class_places and isinstance(default[-1], str) and not class_places
    return Target(default, task) if default is not None and (is_named or not may_be_class) else None
