"""Asks the user's own step which part of an item is the label, and which layer is the classifier."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from torch import nn

from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.samples.items import Place, part_at
from lightning_lvo.training.embedding.hooks import FeatureHook, LayerHook
from lightning_lvo.training.embedding.loss.tracing import LINEAR_LAYERS, LossCall, Trace
from lightning_lvo.training.embedding.steps import Step, StepRunner

#: A loss's target is unrelated to a column of labels, a function of it, a renaming of it, or equal to it.
UNRELATED, DERIVED, RENAMED, EQUAL = range(4)
_NO_LABEL = (-1, -100)
# A rescaled target keeps the order of at least this share of neighboring values.
_MIN_CORRELATION = 0.99


def classes_in(loss_call: LossCall) -> list[Any] | None:
    """Return the call's target as one class for each row, or None if it holds something else, such as mixed labels."""
    target = loss_call.target.double().reshape(len(loss_call.target), -1).round(decimals=4)
    values = target.unique()
    if target.shape[1] > 1:  # One-hot rows, smoothed or not.
        is_one_hot = len(values) == 2 and bool(((target == values[1]).sum(1) <= 1).all())
        return target.argmax(1).tolist() if is_one_hot else None
    classes = [MULTICLASS.as_label(value) for value in target[:, 0].tolist()]
    if None in classes:
        return (target[:, 0] == values[1]).long().tolist() if len(values) == 2 else None
    return classes


def fit_of(loss_call: LossCall, labels: Sequence[Any]) -> int:
    """Return how well the call's target fits ``labels``, from UNRELATED to EQUAL. They belong to its first rows."""
    targets = classes_in(loss_call) or []
    if len(targets) < len(labels):  # The step may have left out the rows that have no label.
        labels = [label for label in labels if label not in _NO_LABEL]
    pairs = [(label, target) for label, target in zip(labels, targets, strict=False) if label not in _NO_LABEL]
    if not pairs or len(targets) < len(labels):
        return UNRELATED
    if all(label == target for label, target in pairs):
        return EQUAL
    n_labels = len({label for label, _ in pairs})
    n_targets = len({target for _, target in pairs})
    # Values that never repeat, such as row numbers or texts, determine anything.
    if len(set(pairs)) > n_labels or (n_labels == len(pairs) and n_targets < n_labels) or n_targets == 1:
        return UNRELATED
    if n_targets < n_labels:
        return DERIVED
    return RENAMED if loss_call.is_loss or n_labels < len(pairs) else UNRELATED


def numbers_at(items: list[Any], place: Place) -> list[np.ndarray] | None:
    """Return each item's numbers at ``place``, or None if it holds anything else."""
    with suppress(TypeError, ValueError, LookupError, AttributeError, RuntimeError):
        parts = (part_at(item, place) for item in items)
        return [np.asarray(plain(part), dtype=np.float64) for part in parts if not isinstance(part, str)] or None
    return None


def is_target(loss_call: LossCall, column: list[np.ndarray]) -> bool:
    """Return whether the loss gets the values of ``column``, as they are, padded or rescaled."""
    values = np.concatenate([one.ravel() for one in column])
    target = loss_call.target.double().numpy().ravel()
    if loss_call.ignore_index is not None and not loss_call.target.is_floating_point():
        tags, counts = np.unique(values[values >= 0], return_counts=True)
        is_padded = len(target) >= len(values) > len(column) and len(tags) <= loss_call.width + 1
        return is_padded and all((target == tag).sum() >= count for tag, count in zip(tags, counts, strict=True))
    is_known = values >= 0  # A step may leave out or fill in the tags that are unknown, and the missing numbers.
    for known in (is_known, values == values) if not is_known.all() else ():
        theirs = target[known] if len(target) == len(values) else target
        if len(theirs) == known.sum() > 0 and np.allclose(theirs, values[known], rtol=0.01) and np.ptp(theirs) > 0:
            return True
    if len(values) != len(target) or len({one.size for one in column}) > 1:
        return False
    in_order = np.take_along_axis(target.reshape(len(column), -1), values.reshape(len(column), -1).argsort(0), 0)
    return bool((np.diff(in_order, axis=0) >= 0).mean() >= _MIN_CORRELATION and np.ptp(np.nan_to_num(target)) > 0)


def trace_step(runner: StepRunner, step: Step, batch: Any, is_enough: Callable[[LossCall], bool]) -> Trace:
    """Return the trace of ``step`` on ``batch``, up to the first loss call that ``is_enough``.

    An error that the step raises after its first loss call is ignored.
    """
    trace = Trace(runner.module, lambda loss_call: runner.stop() if is_enough(loss_call) else None)
    try:
        with trace.following():
            runner.run(step, batch)
    except Exception:  # Without gradients, the end of a training step may well fail.
        if not trace.loss_calls:
            raise
    return trace


def class_loss_calls(trace: Trace) -> list[LossCall]:
    """Return the calls of torch's losses with class targets, or else the calls that may be a custom such loss."""
    with_classes = [loss_call for loss_call in trace.loss_calls if classes_in(loss_call) is not None]
    return [loss_call for loss_call in with_classes if loss_call.is_loss] or with_classes


def best_fits(trace: Trace, columns: dict[Any, list[Any]]) -> list[Any]:
    """Return the names of those ``columns`` of labels that are the target of some loss."""
    names: dict[Any, None] = {}
    for loss_call in class_loss_calls(trace):
        fits = {name: fit_of(loss_call, labels) for name, labels in columns.items()}
        best = max(RENAMED, *fits.values())
        names |= dict.fromkeys(name for name, fit in fits.items() if fit == best)
    return list(names)


def has_one_head(module: nn.Module, width: int) -> bool:
    """Return whether at most one layer has ``width`` outputs, so that nothing after the first loss can matter."""
    layers = [layer for layer in module.modules() if isinstance(layer, LINEAR_LAYERS)]
    return sum(getattr(layer, "out_features", getattr(layer, "out_channels", 0)) == width for layer in layers) <= 1


def classifier_in(trace: Trace, labels: Sequence[Any], widths: set[int]) -> FeatureHook | None:
    """Return the hook of the classifier in ``trace``, or None if there is none.

    It is the deepest linear map that leads to the loss for ``labels``. Failing that, it is the last map whose number of
    outputs is in ``widths``, or else the last ``Linear``.
    """
    for_label = [loss_call for loss_call in class_loss_calls(trace) if fit_of(loss_call, labels) >= DERIVED]
    class_wide_losses = [loss_call for loss_call in trace.loss_calls if loss_call.is_loss and loss_call.width in widths]
    for loss_calls in (for_label, class_wide_losses):
        heads = [head for loss_call in loss_calls if (head := loss_call.classifier()) is not None]
        if heads:
            return max(heads, key=lambda head: (head.depth, head.input_width)).hook
    class_wide = [one for one in trace.maps if widths & set(one.output_widths)]
    linear = [one for one in trace.maps if isinstance(one.hook, LayerHook) and isinstance(one.hook.layer, nn.Linear)]
    # A map from a single number is a gate's, and tells nothing.
    return next((one.hook for one in reversed(linear + class_wide) if one.input_width > 1), None)


def uses_other_labels(trace: Trace, labels: list[Any]) -> bool:
    """Return whether the step's losses have class targets, all of which are clearly unrelated to ``labels``."""

    def is_other(loss_call: LossCall) -> bool:
        targets = classes_in(loss_call) or []
        # A step may sort or filter its batch, which leaves the same values in other places.
        is_comparable = len(targets) == len(labels) and len(set(targets)) > 1 and set(targets) != set(labels)
        return is_comparable and fit_of(loss_call, labels) == UNRELATED

    losses = [loss_call for loss_call in class_loss_calls(trace) if loss_call.is_loss]
    can_tell = -1 not in labels and len(set(labels)) < len(labels)
    return can_tell and bool(losses) and all(map(is_other, losses))
