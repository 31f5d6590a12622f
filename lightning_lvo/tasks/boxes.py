"""Boxes, each with a class."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_lvo.tasks.entry_task import Label, as_objects, like, plain_tag
from lightning_lvo.tasks.objects import Object, ObjectTask
from lightning_lvo.tasks.values import as_array

# Boxes that are given as fractions are kept as the pixels of a picture with this many on each side.
_FRACTIONS = 10_000


def _size_of(target: Mapping[str, Any], corners: np.ndarray, size: Any) -> tuple[int, int] | None:
    """Return the width and height of the target's picture, or None if its ``corners`` are fractions."""
    if corners.size and corners.max() <= 1:
        return None
    size = size or target.get("size", getattr(target["boxes"], "canvas_size", None))
    if size is not None:
        height, width = map(int, as_array(size).tolist())
        if min(height, width) < 1:
            raise ValueError(f"its picture has the size {(height, width)}. Give its height and width in pixels.")
        return width, height
    if (corners > 2).any():  # A box may reach a little beyond its picture.
        raise ValueError('its boxes are in pixels. Add the picture\'s "size": (height, width), or give fractions.')
    return None


def _corners(boxes: Any) -> np.ndarray:
    """Return the left, top, right and bottom of each box. Those of torchvision say which format they have."""
    values = np.array(as_array(boxes).tolist(), dtype=np.float64)
    if values.size and values.shape[1:] != (4,):
        raise ValueError(f"its boxes have the shape {values.shape}. Give x1, y1, x2 and y2 for each.")
    first, second = values.reshape(-1, 2, 2).transpose(1, 0, 2)
    kind = getattr(getattr(boxes, "format", None), "name", "XYXY")
    first = first - second / 2 if kind == "CXCYWH" else first
    return np.hstack([first, second if kind == "XYXY" else first + second])


@dataclass(frozen=True)
class Detection(ObjectTask):
    """Targets as torchvision has them: a dict of ``boxes`` and ``labels`` for each picture, with its ``size``."""

    name = "detection"
    noun = "box"

    def label_of(self, given: Any, size: tuple[int, int] | None) -> Label:
        if not isinstance(given, Mapping) or not {"boxes", "labels"} <= set(given):
            raise ValueError(f'it is a {type(given).__name__}. Give a dict with "boxes", "labels" and "size".')
        corners, tags = _corners(given["boxes"]), as_array(given["labels"]).ravel().tolist()
        if len(corners) != len(tags):
            raise ValueError(f"it has {len(corners)} boxes but {len(tags)} labels. Give one class for each box.")
        if not np.isfinite(corners).all() or (corners[:, 2:] < corners[:, :2]).any():
            raise ValueError("a box ends before it starts. Give x1, y1, x2 and y2, not a width and a height.")
        size = _size_of(given, corners, size)
        corners = (corners if size else corners * _FRACTIONS).round(2)
        size = size or (_FRACTIONS, _FRACTIONS)
        is_judged = (np.minimum(corners[:, 2:], size) > corners[:, :2].clip(0)).all(1)
        if len(crowds := as_array(given.get("iscrowd", [])).ravel()) == len(tags):
            is_judged &= crowds == 0
        lines = zip(tags, is_judged.tolist(), corners.tolist(), strict=True)
        return size, tuple((plain_tag(tag) if judged else None, *box) for tag, judged, box in lines)

    def proposed(self, tag: Any, shape: list[float]) -> Object:
        return (tag, *(round(corner, 2) for corner in shape))

    def _place(self, parts: list[Any]) -> tuple[Any, ...]:
        is_box = len(parts) == 4 and all(type(part) in (int, float) and math.isfinite(part) for part in parts)
        if not is_box or parts[2] < parts[0] or parts[3] < parts[1]:
            raise ValueError("a box must have a class, and then its left, top, right and bottom")
        return tuple(round(float(part), 2) for part in parts)

    def decode(self, codes: np.ndarray, classes: np.ndarray) -> np.ndarray:
        def target(label: Label) -> dict[str, Any]:
            (width, height), objects = label
            boxes = np.array([one[1:] for one in objects], dtype=np.float64).reshape(-1, 4)
            place = {"boxes": boxes, "size": (height, width)}
            are_fractions = width == height == _FRACTIONS
            return {
                "labels": [one[0] for one in objects],
                **({"boxes": boxes / _FRACTIONS} if are_fractions else place),
            }

        return as_objects(target(classes[code]) if code >= 0 else None for code in codes.tolist())

    def in_form_of(self, old: Any, value: Any) -> Any:
        target = copy.copy(old)
        given = as_array(old["labels"]).ravel().tolist()
        new_tags = value if isinstance(value, dict) else {}
        target["labels"] = like(old["labels"], np.array([new_tags.get(tag, tag) for tag in given]))
        return target
