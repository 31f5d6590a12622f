"""Reads boxes and masks from a dataset's items. Augmentation moves them, so they are read without it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from lightning_lvo.tasks import Detection, Segmentation
from lightning_lvo.tasks.objects import CheckedLabel, ObjectTask
from lightning_lvo.tasks.values import as_array
from lightning_lvo.training.data.originals import Originals, least_random
from lightning_lvo.training.data.samples.items import LabelKey, Place, leaves, locate, part_at

_BAR_DELAY_SECONDS = 2


def _picture_size(item: Any, place: Place) -> tuple[int, int] | None:
    """Return the height and width of the item's picture, which is its first part like one outside of ``place``."""
    for other, part in leaves(item):
        shape = tuple(getattr(part, "shape", ()))
        if other[: len(place)] == place:
            continue
        if type(part).__module__.startswith("PIL."):
            return part.height, part.width
        if len(shape) in (2, 3):
            has_channels_last = len(shape) == 3 and shape[2] <= 4 < shape[0]
            return (shape[0], shape[1]) if has_channels_last else (shape[-2], shape[-1])
    return None


def object_task_at(item: Any, place: Place | None) -> str | None:
    """Return the task if the part of ``item`` at ``place`` is a dict of boxes, or a mask of its picture's size."""
    size = _picture_size(item, place) if place else None
    if not place or size is None:
        return None
    part = part_at(item, place)
    if isinstance(part, Mapping):
        return Detection.name if {"boxes", "labels"} <= set(part) else None
    if tuple(getattr(part, "shape", ())) not in (size, (1, *size)) or min(size) < 2:
        return None
    values = as_array(part)
    return Segmentation.name if values.dtype.kind in "biu" or (values == values.round()).all() else None


def read_object_labels(dataset: Any, key: LabelKey, task: ObjectTask) -> list[CheckedLabel | None]:
    """Return the label at ``key`` in each item of ``dataset``, or refuse if augmentation cannot be taken out."""
    originals, is_deterministic = least_random(Originals(None, dataset, None, None), np.arange(len(dataset)), True)
    if not is_deterministic:
        raise ValueError(
            f"The dataset gives another picture or {task.noun} each time that a row is read, and that augmentation "
            "could not be taken out. Give the samples without it: `LVODataset(dataset, embed_from=plain_dataset)`."
        )
    labels: list[CheckedLabel | None] = []
    for row in tqdm(range(len(dataset)), "LVO reading labels", leave=False, delay=_BAR_DELAY_SECONDS, disable=None):
        item = originals.__getitems__([row])[0]
        place = None if item is None else locate(item, key)
        if item is not None and place is None:
            raise ValueError(f"Found no label in item {row} of the dataset. Say where it is with `label_key`.")
        labels.append(task.checked(row, part_at(item, place), _picture_size(item, place)) if place else None)
    return labels
