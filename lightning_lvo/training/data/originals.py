"""Loads rows with their given labels and without augmentation, which shows itself when two reads differ."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from lightning_lvo.training.data.fetcher import SampleFetcher, load
from lightning_lvo.training.data.samples.augmentation import (
    is_known_random,
    leaves_a_crop,
    steps_of,
    without_transforms,
)
from lightning_lvo.training.data.samples.items import leaves
from lightning_lvo.training.data.samples.label_places import sample_rows
from lightning_lvo.training.data.samples.randomness import NoRandomnessMode, random_state

# Reading this many items twice shows an augmentation that applies to one in ten, 97 times in 100.
_ITEMS_TO_COMPARE = 16
# A removed step that changed the spread of the values more than this also scaled them, and is needed.
_MAX_SCALING = 3.0


@dataclass(frozen=True)
class Originals(Dataset[Any]):
    """Reads a fetcher's rows from ``inner``, through the user's ``outer`` wrapper if there is one.

    Without a ``fetcher``, the items keep the labels that they come with. They are ``is_cropped`` if a central crop
    has replaced a random one.
    """

    fetcher: SampleFetcher | None
    inner: Any
    outer: Any
    outer_indices: np.ndarray | None
    no_randomness: bool = False
    is_cropped: bool = False

    def __getitems__(self, rows: Sequence[int]) -> list[Any]:
        originals = partial(self.fetcher.originals, dataset=self.inner) if self.fetcher else partial(load, self.inner)
        with NoRandomnessMode() if self.no_randomness else nullcontext():
            if self.fetcher is None or self.outer_indices is None:
                return originals(list(rows))
            with self.fetcher.intercepted(originals):
                return load(self.outer, self.outer_indices[list(rows)].tolist())

    def without(self, removed: list[Any]) -> "Originals":
        """Return a reader of the same rows that skips the ``removed`` transform steps."""
        ids = set(map(id, removed))
        inner, outer = (without_transforms(one, lambda step: id(step) in ids) for one in (self.inner, self.outer))
        return replace(self, inner=inner, outer=outer, is_cropped=any(map(leaves_a_crop, removed)))

    def arrays(self, rows: list[int]) -> list[np.ndarray]:
        """Return the numbers and texts in the items at ``rows``."""
        arrays = [_as_array(part) for item in self.__getitems__(rows) for _, part in leaves(item)]
        return [array for array in arrays if array.dtype != object]


def _as_array(part: Any) -> np.ndarray:
    try:
        return np.array(part.detach().cpu().float().numpy() if isinstance(part, Tensor) else part)
    except (ValueError, TypeError, RuntimeError):  # A ragged list, or a sparse tensor.
        return np.array(None)


def _are_equal(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(
        np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f") for a, b in pairs
    )


def _varies(originals: Originals, rows: list[int]) -> bool:
    return not _are_equal(originals.arrays(rows), originals.arrays(rows))


def _forms(arrays: list[np.ndarray], has_any_size: bool) -> list[tuple[Any, ...]]:
    return [(array.ndim if has_any_size else array.shape, array.dtype.kind) for array in arrays]


def _have_same_scale(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    def scale(arrays: list[np.ndarray]) -> float:
        return sum(float(np.nanmean(np.abs(one))) for one in arrays if one.size > 1 and one.dtype.kind in "iuf")

    smaller, larger = sorted([scale(first), scale(second)])
    return larger <= _MAX_SCALING * smaller


def _random_steps(originals: Originals, steps: list[Any], rows: list[int]) -> list[Any]:
    """Return the ``steps`` that make two reads differ. Each is tried without later or other random steps."""
    found: list[Any] = []
    for position, step in enumerate(steps):
        with suppress(Exception):  # The dataset may not do without its later steps.
            if is_known_random(step) or _varies(originals.without([*found, *steps[position + 1 :]]), rows):
                found.append(step)
    return found


def least_random(originals: Originals, rows: np.ndarray, has_any_size: bool) -> tuple[Originals, bool]:
    """Return the least random form of ``originals`` whose items keep their form, and whether it is deterministic.

    Some of ``rows`` are tried. With ``has_any_size``, an item's parts may change their sizes, as lists of boxes do.
    """
    tried = sample_rows(rows, _ITEMS_TO_COMPARE)
    before = random_state()
    usual = originals.arrays(tried)
    is_same = _are_equal(usual, originals.arrays(tried))
    if is_same and random_state() == before:
        return originals, True

    steps = [*steps_of(originals.inner), *steps_of(originals.outer)]
    best = originals, is_same
    for by_effect, no_randomness in ((False, False), (False, True), (True, False), (True, True)):
        with suppress(Exception):  # The user's transforms may not do without one of their steps.
            removed = _random_steps(originals, steps, tried) if by_effect else list(filter(is_known_random, steps))
            candidate = replace(originals.without(removed), no_randomness=no_randomness)
            arrays = candidate.arrays(tried)
            if _forms(arrays, has_any_size) == _forms(usual, has_any_size) and (
                not by_effect or _have_same_scale(arrays, usual)
            ):
                if _are_equal(arrays, candidate.arrays(tried)):
                    return candidate, True
                best = replace(candidate, no_randomness=False), False
    return best
