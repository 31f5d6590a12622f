"""Takes the random transforms out of a copy of a dataset, for the embedding pass."""

import copy
import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

_TRANSFORM_ATTRIBUTES = ("transform", "transforms", "tfms", "augment", "augmentation", "augmentations", "aug")
_INNER_DATASETS = ("dataset", "subset", "base")
# Torchvision's random transforms, besides those whose name starts with "Rand".
_RANDOM = (
    "AugMix",
    "AutoAugment",
    "ColorJitter",
    "ElasticTransform",
    "GaussianBlur",
    "GaussianNoise",
    "TrivialAugmentWide",
)


def _chained(steps: list[Any], sample: Any) -> Any:
    return reduce(lambda result, step: step(result), steps, sample)


def _parts(transform: Any) -> list[Any] | None:
    """Return the steps of any library's ``Compose``, or None for a single step or one that picks among its parts."""
    parts = getattr(transform, "transforms", None)
    return list(parts) if "Compose" in type(transform).__name__ and isinstance(parts, (list, tuple)) else None


def _central_crop(step: Any) -> list[Any] | None:
    """Return steps that give a random crop's size without its randomness, or None if ``step`` is no such crop."""
    kind = type(step)
    library = kind.__module__.partition(".")[0]
    if not (kind.__name__.startswith("Random") and "Crop" in kind.__name__):
        return None
    is_resized = "Resized" in kind.__name__
    if library == "albumentations" and (is_resized or kind.__name__ == "RandomCrop"):
        family = sys.modules[library]
        size = step.size if is_resized else (step.height, step.width)
        return [family.Resize(*size) if is_resized else family.CenterCrop(*size, pad_if_needed=True)]
    if library in ("torchvision", "timm"):
        family = sys.modules["torchvision.transforms.v2" if ".v2" in kind.__module__ else "torchvision.transforms"]
        interpolation = [step.interpolation] if library == "torchvision" and is_resized else []
        return [family.Resize(max(step.size), *interpolation)] * is_resized + [family.CenterCrop(step.size)]
    return None


def is_known_random(step: Any) -> bool:
    """Return whether ``step`` is one of torchvision's random transforms, which may act too rarely to be seen."""
    kind = type(step)
    is_torchvision = kind.__module__.startswith("torchvision.transforms")
    return is_torchvision and (kind.__name__.startswith("Rand") or kind.__name__ in _RANDOM)


def _without(transform: Any, is_removed: Callable[[Any], bool]) -> list[Any]:
    parts = _parts(transform)
    if parts is None:
        return (_central_crop(transform) or []) if is_removed(transform) else [transform]
    steps = [step for part in parts for step in _without(part, is_removed)]
    if type(transform).__module__.startswith("torchvision."):
        return steps  # Its Compose refuses to be empty.
    twin = copy.copy(transform)
    twin.transforms = steps
    return [twin]


def without_transforms(dataset: Any, is_removed: Callable[[Any], bool]) -> Any:
    """Return a shallow copy of ``dataset`` without the transform steps for which ``is_removed`` is true.

    The datasets inside it are copied too. A random crop that is removed becomes a central one.
    """
    if not hasattr(dataset, "__dict__") or "_lvo" in vars(dataset):
        return dataset
    twin = copy.copy(dataset)
    for name, value in vars(dataset).items():
        if name.lstrip("_") in _TRANSFORM_ATTRIBUTES and callable(value):
            steps = _without(value, is_removed) if _parts(value) is not None or is_known_random(value) else [value]
            vars(twin)[name] = steps[0] if len(steps) == 1 else partial(_chained, steps)
        elif name.lstrip("_") in _INNER_DATASETS:
            vars(twin)[name] = without_transforms(value, is_removed)
        elif name == "datasets" and isinstance(value, list):
            vars(twin)[name] = [without_transforms(part, is_removed) for part in value]
    return twin


def steps_of(dataset: Any) -> list[Any]:
    """Return the steps that :func:`without_transforms` can remove, in the order in which they run."""
    steps: list[Any] = []

    def keep(step: Any) -> bool:
        steps.append(step)
        return False

    without_transforms(dataset, keep)
    return steps
