"""The sets of boxes and masks, their feature maps, and the faults that are injected into them."""

import io
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from scipy import ndimage

from lightning_lvo.encoders.patches import PatchEncoder, encode_patches
from lightning_lvo.tasks.masks import VOID, judged_regions
from sources import arrays

Target = dict[str, Any]
# A region is small if it covers less than this share of its picture.
_SMALL_REGION = 0.02


@dataclass(frozen=True)
class Pictures:
    """A set's pictures, their labels as ``find_noisy_labels`` takes them, and the names of its classes."""

    pictures: list[Image.Image]
    labels: list[Any]
    names: list[str]


def _files(content: np.ndarray, offsets: np.ndarray) -> list[Image.Image]:
    return [Image.open(io.BytesIO(part.tobytes())) for part in np.split(content, offsets[1:-1])]


@cache
def boxes(name: str, data_dir: Path, prefix: str = "") -> Pictures:
    """``prefix`` picks another set of boxes from the file, such as BCCD's ``given_`` ones."""
    data = arrays(name, data_dir)
    pictures = _files(data["jpeg"], data["offsets"])
    corners, rows, classes = (data[prefix + key] for key in ("boxes", "box_image", "y"))
    has_area = (corners[:, 2:] > corners[:, :2]).all(1)
    labels = [
        {"boxes": corners[own].astype(float), "labels": classes[own].astype(int), "size": picture.size[::-1]}
        for row, picture in enumerate(pictures)
        for own in [has_area & (rows == row)]
    ]
    return Pictures(pictures, labels, data["names"].tolist())


@cache
def camvid(data_dir: Path) -> Pictures:
    """Every second frame."""
    data = arrays("seg_camvid", data_dir)
    masks = [np.array(mask) for mask in _files(data["png"], data["png_offsets"])[::2]]
    return Pictures(_files(data["jpeg"], data["offsets"])[::2], masks, data["names"].tolist())


def feature_maps(pictures: list[Image.Image]) -> list[np.ndarray]:
    """The maps that ``scan`` makes for these sets. They stay in its cache."""
    model = PatchEncoder("facebook/dinov2-small", torch.device("cpu"), 448)
    return list(encode_patches(model, pictures, lambda count: None))


def _other_classes(classes: Any, n_classes: int, rng: np.random.Generator) -> Any:
    return (classes + rng.integers(1, n_classes, np.shape(classes))) % n_classes


def with_wrong_boxes(data: Pictures, rng: np.random.Generator) -> list[Target]:
    """A tenth of the boxes get another class."""
    return [
        target | {"labels": np.where(rng.random(len(own)) < 0.1, _other_classes(own, len(data.names), rng), own)}
        for target in data.labels
        for own in [target["labels"]]
    ]


def with_removed_boxes(data: Pictures, rng: np.random.Generator) -> tuple[list[Target], list[np.ndarray]]:
    """A tenth of the boxes are removed. Also returns those."""
    removed = [rng.random(len(target["labels"])) < 0.1 for target in data.labels]
    pairs = list(zip(data.labels, removed, strict=True))
    labels = [target | {"boxes": target["boxes"][~gone], "labels": target["labels"][~gone]} for target, gone in pairs]
    return labels, [target["boxes"][gone] for target, gone in pairs]


def with_added_boxes(data: Pictures, rng: np.random.Generator) -> list[Target]:
    """A twentieth more boxes, at random places, with the sizes and classes of real ones. They come last."""
    sizes = np.concatenate([one["boxes"][:, 2:] - one["boxes"][:, :2] for one in data.labels])
    classes = np.concatenate([one["labels"] for one in data.labels])
    labels = []
    for target in data.labels:
        drawn = rng.integers(len(sizes), size=rng.poisson(len(sizes) / 20 / len(data.labels)))
        own = np.minimum(sizes[drawn], target["size"][::-1])
        starts = rng.random(own.shape) * (target["size"][::-1] - own)
        corners = np.vstack([target["boxes"], np.hstack([starts, starts + own])])
        labels.append(target | {"boxes": corners, "labels": np.append(target["labels"], classes[drawn])})
    return labels


def with_wrong_regions(data: Pictures, rng: np.random.Generator) -> list[np.ndarray]:
    """A tenth of the regions get another class. Some then merge with a neighbor."""
    masks = [mask.copy() for mask in data.labels]
    for mask in masks:
        for tag, box, pixels in judged_regions(mask, VOID):
            if rng.random() < 0.1:
                mask[box][pixels] = _other_classes(tag, len(data.names), rng)
    return masks


def with_forgotten_regions(data: Pictures, rng: np.random.Generator) -> list[np.ndarray]:
    """A tenth of the small regions take the class that surrounds them most."""
    masks = [mask.copy() for mask in data.labels]
    for mask, right in zip(masks, data.labels, strict=True):
        for tag, box, pixels in judged_regions(right, VOID):
            if pixels.sum() < _SMALL_REGION * mask.size and rng.random() < 0.1:
                region = np.zeros(mask.shape, dtype=bool)
                region[box] = pixels
                around = right[ndimage.binary_dilation(region, iterations=2) & (right != tag) & (right != VOID)]
                mask[region] = np.bincount(around).argmax() if len(around) else tag
    return masks
