"""Asks the user's loss for the target and the task, where the label is not plainly one class."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torchmetrics import Metric

from lightning_lvo.tasks import MULTICLASS, Detection, Multilabel, Regression, Segmentation, Token
from lightning_lvo.tasks.entry_task import like
from lightning_lvo.tasks.values import as_array
from lightning_lvo.training.data.object_labels import object_task_at
from lightning_lvo.training.data.samples.items import LabelKey, Place, locate, part_at
from lightning_lvo.training.data.samples.label_places import label_places
from lightning_lvo.training.embedding.hooks import detector_in
from lightning_lvo.training.embedding.loss import analysis
from lightning_lvo.training.embedding.loss.probe import LossProbe, Role
from lightning_lvo.training.embedding.loss.refusals import language_model_error, predicts_words
from lightning_lvo.training.embedding.loss.tracing import LossCall, Trace

_CLASS_LOSSES = ("cross_entropy", "nll_loss", "kl_div")
_TAG_LOSSES = ("binary_cross_entropy", "binary_cross_entropy_with_logits", "multilabel_soft_margin_loss")
_NUMBER_LOSSES = ("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss", "gaussian_nll_loss", "poisson_nll_loss")
# Whole numbers under such a loss are classes, as ratings are, unless more than this share of them is distinct.
_MAX_DISTINCT = 0.6


@dataclass(frozen=True)
class Target:
    """The ``place`` of the label, its ``task`` if the loss shows that, and the loss's ``ignore_index``."""

    place: Place
    task: str | None = None
    ignore_index: int | None = None


def _is_amount(items: list[Any], place: Place) -> bool:
    column = analysis.numbers_at(items, place)
    return (
        column is not None
        and column[0].ndim == 0
        and len(set(map(float, column))) > max(10, _MAX_DISTINCT * len(items))
    )


def _task_of(loss_call: LossCall, column: list[np.ndarray]) -> str | None:
    is_vector = any(one.size > 1 for one in column)
    if loss_call.name in _CLASS_LOSSES:
        return MULTICLASS.name if loss_call.target.is_floating_point() or not is_vector else Token.name
    if loss_call.name in _TAG_LOSSES and is_vector:
        has_output_for_each = any(column[0].size in one.output_widths for one in loss_call.maps)
        if loss_call.classifier() is None and not has_output_for_each:
            raise ValueError(
                "The binary loss has a target for each token or pixel, and not one for each tag, which is not "
                "supported. If the targets are a sample's tags, pass `task='multilabel'`."
            )
        return Multilabel.name
    is_binary = all(np.isin(one[one == one], (0, 1)).all() for one in column)
    return Regression.name if loss_call.name in _NUMBER_LOSSES and not is_binary else None


def _has_class_loss(trace: Trace, items: list[Any], places: list[Place]) -> bool:
    columns = {place: [MULTICLASS.as_label(part_at(item, place)) for item in items] for place in places}
    used = analysis.best_fits(trace, columns) if columns else []
    has_number_loss = all(call.name in _NUMBER_LOSSES for call in trace.loss_calls if call.is_loss)
    has_torch_loss = any(call.is_loss for call in trace.loss_calls)
    return any(not (has_torch_loss and has_number_loss and _is_amount(items, place)) for place in used)


def _is_no_label(probe: LossProbe, place: Place) -> bool:
    """Return whether the part at ``place`` is unused, an input, or a weight on a loss that has another target."""
    role = probe.role(place)
    has_other_target = probe.trace is not None and bool(probe.trace.loss_calls) and not probe.calls_for(place)
    return role in (Role.UNUSED, Role.INPUT) or (role is Role.IN_LOSS and has_other_target)


def _ignore_index(probe: LossProbe, place: Place) -> int | None:
    """Return the ``ignore_index`` of the step's loss, if the masks can hold it and the whole step copes with it."""
    if isinstance(part_at(probe.items[0], place), Mapping):  # Boxes have no such value.
        return None
    values = {call.ignore_index for call in (probe.trace.loss_calls if probe.trace else ()) if call.is_loss}
    if len(values) != 1 or (value := values.pop()) is None:
        return None
    masks = [as_array(part_at(item, place)) for item in probe.items]
    if any((mask == value).any() for mask in masks):
        return value

    def with_it(part: Any) -> Any:
        mask = as_array(part).copy()
        mask.flat[0] = value
        return like(part, mask)

    # A trial does not update the module's metrics, so those are asked.
    if any(
        getattr(one, "ignore_index", None) != value for one in probe.runner.module.modules() if isinstance(one, Metric)
    ):
        return None
    fits = masks[0].dtype.kind in "iu" and np.iinfo(masks[0].dtype).min <= value <= np.iinfo(masks[0].dtype).max
    # A kernel that meets a bad index on a GPU ends the process, so a new value is tried only on the CPU.
    may_try = probe.runner.module.device.type == "cpu"
    return value if fits and may_try and probe.accepts(place, with_it) else None


def find_object_target(probe: LossProbe, key: LabelKey, task: str | None) -> Target | None:
    """Return the target if it is a torchvision detector's boxes, a mask that the loss uses, or of such a ``task``."""
    item = probe.items[0]
    named = locate(item, key)
    places = [named] if key is not None else [place[:1] for place in probe.places] + probe.places
    found = {place: object_task_at(item, place) for place in places if place}
    mask_place = next((place for place, name in found.items() if name == Segmentation.name), None)
    if mask_place and probe.trace is None:  # Pictures of several sizes make no batch.
        richest = max(probe.items, key=lambda one: len(np.unique(as_array(part_at(one, mask_place)))))
        probe = LossProbe(probe.runner, [richest], probe.collate)
    if task in (Detection.name, Segmentation.name):
        place = next((place for place, name in found.items() if name == task), named)
        return Target(place, task, _ignore_index(probe, place)) if place else None
    for place, name in found.items() if task is None else ():
        if name == Detection.name and detector_in(probe.runner.module):
            return Target(place, name)
        if name == Segmentation.name and (key is not None or probe.role(place) is Role.IN_LOSS):
            classes = [other for other in label_places(probe.items) if key is None and probe.calls_for(other)]
            return None if classes else Target(place, name, _ignore_index(probe, place))
    return None


def find_target(probe: LossProbe, key: LabelKey, task: str | None) -> Target | None:
    """Return the target of the loss on the probe's items, or None unless it is something other than one class.

    ``key`` and ``task`` are what the user has said.
    """
    items = probe.items
    default = locate(items[0], key)
    # Where the user has named the label, the loss may have other targets too, as with several heads.
    class_places = [place for place in label_places(items) if key is None or place == default]
    may_be_class = task in (None, MULTICLASS.name)
    is_plain_class = may_be_class and default in class_places and bool(task or not _is_amount(items, default or ()))
    # A step that writes to sharded weights cannot be undone, so it does not run without need.
    if is_plain_class and (task or key is not None or probe.runner.is_sharded):
        return None
    trace = probe.trace
    if trace is not None and may_be_class and _has_class_loss(trace, items, class_places):
        return None
    if is_plain_class and not (default and _is_no_label(probe, default)):
        return None

    others = [place for place in probe.places if place != default and key is None]
    for place in [default, *others] if default and not is_plain_class else others:
        column, calls = analysis.numbers_at(items, place), probe.calls_for(place)
        if (
            trace
            and column
            and calls
            and not (key is None and probe.is_continuous(place) and probe.role(place) is Role.INPUT)
        ):
            name = task or _task_of(calls[0], column)
            if task is None and predicts_words(trace, calls[0], len(items)):
                raise language_model_error()
            if name in (None, MULTICLASS.name) and place in class_places:
                return None
            return Target(place, name, calls[0].ignore_index if name == Token.name else None)
    is_named = default is not None and default not in class_places and isinstance(default[-1], str) and not class_places
    return Target(default, task) if default is not None and (is_named or not may_be_class) else None
