"""A dataset's samples without its random transforms, for the embedding pass. The dataset itself stays as it is."""

import copy
import sys
from typing import Any

_TRANSFORM_ATTRIBUTES = ("transform", "transforms", "tfms")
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


class _Chain:
    def __init__(self, steps: list[Any]) -> None:
        self.steps = steps

    def __call__(self, sample: Any) -> Any:
        for step in self.steps:
            sample = step(sample)
        return sample


def _deterministic_steps(transform: Any) -> list[Any]:
    """The steps that stand for ``transform``: none for a random one, and a central crop for a random crop."""
    kind = type(transform)
    if not kind.__module__.startswith("torchvision.transforms"):
        return [transform]
    family = sys.modules["torchvision.transforms.v2" if ".v2" in kind.__module__ else "torchvision.transforms"]
    if kind.__name__ == "Compose":
        return [step for part in transform.transforms for step in _deterministic_steps(part)]
    if kind.__name__ == "RandomResizedCrop":
        return [family.Resize(max(transform.size), transform.interpolation), family.CenterCrop(transform.size)]
    if kind.__name__ == "RandomCrop":
        return [family.CenterCrop(transform.size)]
    return [] if kind.__name__.startswith("Rand") or kind.__name__ in _RANDOM else [transform]


def without_random_transforms(dataset: Any) -> Any:
    """A shallow copy of ``dataset`` and of those inside it, with torchvision's random transforms taken out."""
    if not hasattr(dataset, "__dict__") or "_lvo" in vars(dataset):
        return dataset
    twin = copy.copy(dataset)
    for name, value in vars(dataset).items():
        if name.lstrip("_") in _TRANSFORM_ATTRIBUTES and callable(value):
            steps = _deterministic_steps(value)
            vars(twin)[name] = steps[0] if len(steps) == 1 else _Chain(steps)
        elif name.lstrip("_") in _INNER_DATASETS:
            vars(twin)[name] = without_random_transforms(value)
        elif name == "datasets" and isinstance(value, list):
            vars(twin)[name] = list(map(without_random_transforms, value))
    return twin
