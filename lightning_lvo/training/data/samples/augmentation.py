"""Takes the random transforms out of a copy of a dataset, for the embedding pass."""

import copy
import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from torch import nn

# The search goes _MAX_DEPTH attributes deep. A container of more than _MAX_ENTRIES holds data, and is not searched.
_MAX_DEPTH, _MAX_ENTRIES = 8, 64
# A callable object from one of these is a step by itself, also outside a Compose.
_AUGMENTING_LIBRARIES = ("albumentations", "audiomentations", "torch_audiomentations", "kornia", "monai", "torchaudio")
# Their objects hold data or belong to the run, and no transform of the dataset's is inside.
_OTHER_LIBRARIES = ("builtins", "pandas", "numpy", "datasets", "lightning", "pytorch_lightning", "lightning_lvo")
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


def _chained(steps: list[Any], *parts: Any, **named_parts: Any) -> Any:
    """Run ``steps`` on a sample. It may be one value, several as in torchvision, or keywords as in Albumentations."""
    if not parts:
        return reduce(lambda result, step: step(**result), steps, named_parts)
    if len(parts) > 1:
        return reduce(lambda result, step: step(*result), steps, parts)
    return reduce(lambda result, step: step(result, **named_parts), steps, parts[0])


def _library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _parts(transform: Any) -> list[Any] | None:
    """Return the steps of any library's ``Compose``, or None for a single step or one that picks among its parts."""
    if type(transform) is nn.Sequential:
        return list(transform)
    parts = getattr(transform, "transforms", None) if "Compose" in type(transform).__name__ else None
    return list(parts) if isinstance(parts, (list, tuple)) else None


def _central_crop(step: Any) -> list[Any] | None:
    """Return steps that give a random crop's size without its randomness, or None if ``step`` is no such crop."""
    kind = type(step)
    library = _library_of(step)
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


def leaves_a_crop(step: Any) -> bool:
    """Return whether a central crop takes the place of ``step`` when it is removed."""
    return any("Crop" in type(one).__name__ for one in _central_crop(step) or ())


def is_known_random(step: Any) -> bool:
    """Return whether ``step`` is one of torchvision's random transforms, which may act too rarely to be seen."""
    kind = type(step)
    is_torchvision = kind.__module__.startswith("torchvision.transforms")
    return is_torchvision and (kind.__name__.startswith("Rand") or kind.__name__ in _RANDOM)


def _is_transform(value: Any) -> bool:
    """Return whether ``value`` is a chain of steps, or a single step that may be random."""
    if not callable(value):
        return False
    is_named_so = type(value).__name__.startswith("Rand") or "Augment" in type(value).__name__
    is_step = is_known_random(value) or is_named_so or _library_of(value) in _AUGMENTING_LIBRARIES
    return is_step or _parts(value) is not None


def _without(transform: Any, is_removed: Callable[[Any], bool]) -> list[Any]:
    """Return the steps that run in place of ``transform``. They are just ``transform`` if nothing is removed."""
    parts = _parts(transform)
    if parts is None:
        return (_central_crop(transform) or []) if is_removed(transform) else [transform]
    steps = [step for part in parts for step in _without(part, is_removed)]
    if list(map(id, steps)) == list(map(id, parts)):
        return [transform]
    if _library_of(transform) in ("torch", "torchvision"):
        return steps  # Torchvision's Compose refuses to be empty.
    twin = copy.copy(transform)
    twin.transforms = steps
    return [twin]


def _members(owner: Any) -> dict[Any, Any]:
    """Return the entries of a small container, or an object's attributes with those of its class."""
    if type(owner) in (dict, list, tuple):
        return dict(owner if isinstance(owner, dict) else enumerate(owner)) if len(owner) <= _MAX_ENTRIES else {}
    attributes = getattr(owner, "__dict__", {})
    if _library_of(owner) in _OTHER_LIBRARIES or isinstance(owner, (type, nn.Module)) or "_lvo" in attributes:
        return {}
    shared = (pair for kind in reversed(type(owner).__mro__) for pair in vars(kind).items())
    return {name: value for name, value in shared if _is_transform(value)} | attributes


def without_transforms(dataset: Any, is_removed: Callable[[Any], bool], inside: tuple[int, ...] = ()) -> Any:
    """Return ``dataset`` without the transform steps for which ``is_removed`` is true. It is not changed itself.

    A transform is known by what it is, under any name and in any container, dataset or helper that ``dataset`` holds.
    Only the objects on the way to a removed step are copied. A random crop that is removed becomes a central one.
    ``inside`` holds the ids of the objects that lead here.
    """
    if inside and _is_transform(dataset):
        steps = _without(dataset, is_removed)
        return steps[0] if len(steps) == 1 else partial(_chained, steps)
    if id(dataset) in inside or len(inside) == _MAX_DEPTH:
        return dataset
    members = _members(dataset)
    copies = {name: without_transforms(one, is_removed, (*inside, id(dataset))) for name, one in members.items()}
    changes = {name: one for name, one in copies.items() if one is not members[name]}
    if not changes:
        return dataset
    if type(dataset) in (dict, list, tuple):
        return copies if isinstance(dataset, dict) else type(dataset)(copies.values())
    twin = copy.copy(dataset)
    vars(twin).update(changes)
    return twin


def steps_of(dataset: Any) -> list[Any]:
    """Return the steps that :func:`without_transforms` can remove, each chain's in the order in which they run."""
    steps: dict[int, Any] = {}

    def keep(step: Any) -> bool:
        steps[id(step)] = step
        return False

    without_transforms(dataset, keep)
    return list(steps.values())
