"""Refuses training that has no label to judge. A label is what the loss compares the output with, and nothing else."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.training.data.samples.items import USUAL_NAMES, Place, locate, part_at
from lightning_lvo.training.data.samples.label_places import as_key
from lightning_lvo.training.embedding.loss.analysis import numbers_at
from lightning_lvo.training.embedding.loss.probe import LossProbe, Role
from lightning_lvo.training.embedding.loss.tracing import LossCall, Trace

_BOX_NAMES = ("boxes", "bboxes", "bbox", "box", "gt_boxes", "gt_bboxes")
# A head with more outputs than this for each token predicts words.
_MAX_TOKEN_TAGS = 1000
# A smaller lookup table may have as many rows as there are tags by chance.
_MIN_VOCABULARY = 16
_NAME_THE_LABEL = "If a part of each item is a label that you want judged all the same, name it with `label_key`."


def _are_next_tokens(target: Tensor, ids: Tensor) -> bool:
    """Return whether ``target`` holds the token after each of ``ids``. Places where a token repeats do not count."""
    if ids.ndim != 2 or target.numel() % len(ids):
        return False
    target = target.reshape(len(ids), -1)
    for rows, targets in ((ids, target), (ids.T, target.T)):  # Time may come first.
        length = min(targets.shape[1], rows.shape[1] - 1)
        if len(rows) == len(targets) and length > 0:
            following, wanted = rows[:, 1 : length + 1], targets[:, :length]
            is_telling = (wanted >= 0) & (following != rows[:, :length])
            if is_telling.sum() >= 8 and (wanted == following)[is_telling].float().mean() > 0.95:
                return True
    return False


def predicts_words(trace: Trace, call: LossCall, n_items: int) -> bool:
    """Return whether the loss ``call`` on a batch of ``n_items`` is that of a language model."""
    if call.target.is_floating_point() or call.target.numel() <= n_items:
        return False
    # Ids that only rise along a sequence are positions or segments, and not words.
    vocabularies = [size for ids, size in trace.lookups if ids.ndim and (ids.diff() < 0).any()]
    is_as_wide = call.width > _MAX_TOKEN_TAGS or (call.width in vocabularies and call.width >= _MIN_VOCABULARY)
    return (call.is_loss and is_as_wide) or any(_are_next_tokens(call.target, ids) for ids, _ in trace.lookups)


def language_model_error() -> ValueError:
    """Return the refusal of a loss that predicts words."""
    return ValueError(
        "LVOCallback does not support language modeling: the loss predicts words of the text itself, so there is no "
        "label to judge. If its targets are tags, pass `task='token'`."
    )


def _is_mask(part: Any) -> bool:
    if not isinstance(part, (Tensor, np.ndarray)) or sum(size > 1 for size in part.shape) < 2:
        return False
    return not torch.as_tensor(part).float().frac().any()


def _pixels_or_boxes(probe: LossProbe) -> str | None:
    """Return what shows that the labels are for pixels or boxes, or None."""
    for place in probe.places:
        if any(name in _BOX_NAMES for name in place) and probe.role(place) in (Role.IN_LOSS, Role.UNKNOWN):
            is_one_box = probe.trace is not None and probe.calls_for(place)  # That is a regression target.
            has_a_class = probe.trace is None and probe.classes_at(locate(probe.items[0], None) or place)
            if not (is_one_box or has_a_class):
                return f"item[{as_key(place)!r}] holds boxes, as in object detection"
        if _is_mask(part_at(probe.items[0], place)) and probe.role(place) is Role.IN_LOSS:
            return f"the loss compares the output with the mask item[{as_key(place)!r}], as in segmentation"
    return None


def _comparison(trace: Trace, n_items: int) -> str | None:
    """Return what kind of comparison between the network's own outputs the step makes, or None if it makes none."""
    if not trace.maps:
        return None
    last = trace.maps[-1]
    n_branches = sum(one.n_rows for one in trace.maps if one.hook.name == last.hook.name) / n_items
    has_diagonal = any(
        call.is_loss and call.target.tolist() == list(range(call.width)) and call.classifier() is None
        for call in trace.loss_calls
    )
    if any("triplet" in name for name in trace.comparisons) or (trace.comparisons and n_branches == 3):
        return "triplets"
    if n_branches == 2 and last.output_widths == (1,):
        return "preference pairs"
    return "contrastive pairs" if trace.comparisons or has_diagonal or n_branches == 2 else None


def _comparison_error(kind: str) -> ValueError:
    return ValueError(
        f"LVOCallback does not support {kind}: the loss compares the network's outputs with each other, and not one "
        f"sample's output with its label. {_NAME_THE_LABEL}"
    )


def _has_label(probe: LossProbe, place: Place, calls: list[LossCall]) -> bool:
    """Return whether one of ``calls`` compares the output of a single sample with its part at ``place``."""
    has_call = any(not call.is_paired for call in calls)
    return has_call and not (probe.is_continuous(place) and probe.role(place) is Role.INPUT)


def _is_weight(probe: LossProbe, place: Place) -> bool:
    """Return whether the loss is multiplied by the items' numbers at ``place``."""
    numbers = np.concatenate([one.ravel() for one in numbers_at(probe.items, place) or [np.zeros(0)]])
    factors = [factor.double().numpy().ravel() for factor in probe.trace.factors] if probe.trace else []
    return any(len(factor) == len(numbers) > 1 and np.allclose(factor, numbers) for factor in factors)


def _could_be_label(probe: LossProbe, place: Place) -> bool:
    if calls := probe.calls_for(place):
        return _has_label(probe, place, calls)
    role = probe.role(place)
    if role is Role.UNKNOWN:
        return probe.classes_at(place) is not None
    return role is Role.IN_LOSS and not _is_weight(probe, place)


def require_supported_loss(probe: LossProbe, may_be_words: bool) -> None:
    """Refuse a kind of training that has no label for each sample, and name it. This needs no label to be chosen.

    With ``may_be_words`` off, the user has said that targets for each token are tags.
    """
    trace, count = probe.trace, len(probe.items)
    calls = trace.loss_calls if trace else []
    of_words = [call for call in calls if trace and may_be_words and predicts_words(trace, call, count)]
    for place in probe.places:
        own = probe.calls_for(place)
        if of_words:  # Beside such a loss, a length or a weight could pass for the target of a custom one.
            own = [call for call in own if call.is_loss and not any(call is one for one in of_words)]
        if not _is_mask(part_at(probe.items[0], place)) and _has_label(probe, place, own):
            return
    if of_words:
        raise language_model_error()
    if seen := _pixels_or_boxes(probe):
        raise ValueError(
            f"LVOCallback cannot follow this label for each pixel or box: {seen}. It takes a mask of the picture's "
            "size, and the targets of torchvision's detectors. For another model, pass `task='segmentation'` or "
            f"`task='detection'`, and a layer that gives feature maps as `embed`. {_NAME_THE_LABEL}"
        )
    kind = trace and _comparison(trace, count)
    if kind and not any(_could_be_label(probe, place) for place in probe.places):
        raise _comparison_error(kind)


def require_label(probe: LossProbe, place: Place, must_be_used: bool) -> None:
    """Refuse the part at ``place`` as the label unless the loss compares the output with it.

    Without ``must_be_used``, a part that the step ignores may be the label, unless the step compares pairs.
    """
    calls = probe.calls_for(place)
    if _has_label(probe, place, calls):
        return
    role, name = probe.role(place), f"item[{as_key(place)!r}]"
    kind = probe.trace and _comparison(probe.trace, len(probe.items))
    if kind and (calls or role in (Role.INPUT, Role.UNUSED)):
        raise _comparison_error(kind)
    classes = probe.classes_at(place) or []
    is_usual = place[-1] in USUAL_NAMES or place == locate(probe.items[0], None)
    if role is Role.INPUT:
        seen = f"{name} goes into the network"
    elif role is Role.IN_LOSS and must_be_used and _is_weight(probe, place):
        seen = f"{name} only weighs the loss"
    elif role is Role.UNUSED and must_be_used:
        seen = f"the loss does not depend on {name}"
    elif role is Role.UNKNOWN and not is_usual and len(set(classes)) == len(classes) >= 8:
        seen = f"{name} differs for every sample, as an id does"
    else:
        return
    raise ValueError(
        f"LVOCallback found no label that the loss compares the output with: {seen}. If the step looks its labels up "
        f"elsewhere, put them in the items. {_NAME_THE_LABEL}"
    )


def require_any_label(probe: LossProbe) -> None:
    """Refuse training in which no part of an item can be the label, before any part has been chosen."""
    require_supported_loss(probe, may_be_words=True)
    if probe.places and not any(_could_be_label(probe, place) for place in probe.places):
        require_label(probe, max(probe.places, key=lambda place: probe.classes_at(place) is not None), True)
