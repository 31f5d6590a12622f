"""Builds batches in which row i is item i, and refuses a collate function that does not allow that."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, cycle, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.samples.items import LabelKey, label_of, leaves, locate, part_at
from lightning_lvo.training.data.samples.randomness import seeded_randomness

Collate = Callable[[list[Any]], Any]
# A collate function that mixes one batch in five is seen in this many 99 times in 100.
_COLLATE_TRIALS = 20
# A row may change by this share of what two rows differ, as when a batch is normalized as a whole.
_MAX_INFLUENCE = 0.05


class CollatedRows(NamedTuple):
    """A batch, and the items that it was made from.

    Attributes:
        collated: The batch, or None if no item was usable.
        kept: The positions of the items that the first rows of the batch hold.
        size: The number of rows. Any beyond those of ``kept`` are repeats.
    """

    collated: Any
    kept: list[int]
    size: int


def _arrays_in(batch: Any) -> list[Any]:
    """Return the tensors, arrays and lists of plain values in ``batch``."""
    parts = (part for _, part in leaves(batch))
    return [
        part for part in parts if isinstance(part, (Tensor, np.ndarray, list)) and getattr(part, "shape", None) != ()
    ]


def _n_values(batch: Any) -> int:
    return sum(math.prod(getattr(part, "shape", [len(part)])) for part in _arrays_in(batch))


def _are_equal(first: Any, second: Any) -> bool:
    ones, others = ([part for part in _arrays_in(batch) if isinstance(part, Tensor)] for batch in (first, second))
    return len(ones) == len(others) > 0 and all(map(torch.equal, ones, others))


@dataclass(frozen=True)
class Batcher:
    """Makes a batch of the items that ``collate`` keeps, and repeats them to reach a fixed ``size`` if there is one.

    A collate function may drop an item for any reason. A batch whose labels, at ``key``, are not those of its items
    shows that it has, and each item is then tried beside one that is kept.
    """

    collate: Collate
    size: int | None
    key: LabelKey

    def filled(self, items: list[Any]) -> list[Any]:
        """Return ``items``, repeated up to the fixed size if there is one."""
        return list(islice(cycle(items), max(len(items), self.size or 0)))

    def _tried(self, items: list[Any]) -> Any:
        """Return the batch of ``items``, or None if none is left. That makes torch's collate function fail."""
        try:
            return self.collate(list(items))
        except (IndexError, RuntimeError, ValueError, TypeError):
            return None

    def _holds(self, batch: Any, items: list[Any]) -> bool:
        """Return whether ``batch`` clearly has a row for each of ``items``."""
        place = locate(batch, self.key) or locate(batch, None)
        labels = None if place is None else part_at(batch, place)
        columns = [labels] if isinstance(labels, (list, tuple)) else _arrays_in(labels) or _arrays_in(batch)
        if not any(len(part) and len(part) % len(items) == 0 for part in columns):
            return False
        if not isinstance(labels, Tensor) or labels.shape != (len(items),) or locate(items[0], self.key) is None:
            return True
        # A dropped item's place may be filled with another item. The labels may be renamed, but only in one way.
        given = [str(label_of(item, self.key)) for item in items]
        return len(set(zip(given, map(str, labels.tolist()), strict=True))) == len(set(given))

    def _kept(self, items: list[Any]) -> list[bool]:
        """Return whether the collate function keeps each of ``items``."""
        sound = next((item for item in items if _n_values(self._tried([item]))), None)
        if sound is None:  # Either every item is dropped, or the batch is of a kind that cannot be measured.
            return [self._tried(items) is not None] * len(items)
        alone, twice = _n_values(self._tried([sound])), self._tried([sound, sound])

        def is_kept(item: Any) -> bool:
            pair = self.collate([sound, item])
            return _n_values(pair) > alone and not (_are_equal(pair, twice) and not _n_values(self._tried([item])))

        if _n_values(twice) <= alone:  # The batch's size does not show in it.
            return [True] * len(items)
        return [item is sound or is_kept(item) for item in items]

    def __call__(self, items: list[Any]) -> CollatedRows:
        kept = [position for position, item in enumerate(items) if item is not None]
        filled = self.filled([items[position] for position in kept])
        batch = self._tried(filled) if filled else None
        if not filled or (batch is not None and self._holds(batch, filled)):
            return CollatedRows(batch, kept, len(filled))
        kept = list(compress(kept, self._kept([items[position] for position in kept])))
        if not kept:
            with suppress(IndexError):  # Any other error is not that of an empty batch, and is the user's to see.
                self.collate(filled)
            return CollatedRows(None, [], 0)
        filled = self.filled([items[position] for position in kept])
        batch = self.collate(filled)
        place = locate(batch, self.key)
        labels = None if place is None else part_at(batch, place)
        if batch is None or (isinstance(labels, Tensor) and labels.ndim == 1 and len(labels) < len(filled)):
            raise ValueError(
                "The training loader's collate_fn drops samples from a batch that it keeps on their own, so the rows "
                "cannot be told apart. Give LVOCallback a `collate_fn` that keeps them."
            )
        return CollatedRows(batch, kept, len(filled))


def _rows_of(batch: Any, count: int) -> dict[Any, Tensor]:
    """Return the batch's tensors that have a row for each item. Offsets and time-first sequences have none."""
    tensors = {place: part for place, part in leaves(batch) if isinstance(part, Tensor) and part.ndim > 1}
    return {
        place: part.flatten(1).double()
        for place, part in tensors.items()
        if len(part) == count != part.shape[1] and not part.is_sparse
    }


def _moves_samples(items: list[Any], collate: Collate, seed: int) -> bool:
    """Return whether ``collate`` reorders or mixes samples under this ``seed``.

    The items at odd positions are shuffled among themselves. The even rows of the batch must then stay as they were,
    and the odd rows must follow their items.
    """
    order = np.arange(len(items))
    order[1::2] = np.roll(order[1::2], 1)
    batches = []
    for ordered in (items, [items[position] for position in order]):
        with seeded_randomness(seed):
            batches.append(_rows_of(collate(list(ordered)), len(items)))
    for place, before in batches[0].items():
        after = batches[1].get(place)
        if after is None or after.shape != before.shape:
            continue
        tolerance = _MAX_INFLUENCE * 2 * before.var(0).mean()
        in_place = (after - before).square().mean(1)
        followed = (after - before[order]).square().mean(1)
        if in_place[::2].mean() > tolerance or followed[1::2].mean() > tolerance + in_place[1::2].mean():
            return True
    return False


def require_rows_in_order(items: list[Any], collate: Collate, key: LabelKey) -> None:
    """Refuse a collate function that ever reorders or mixes samples: embeddings would belong to the wrong rows."""
    seeds = range(_COLLATE_TRIALS if len(items) >= 8 and collate is not default_collate else 0)
    if _changes_labels(items, collate(list(items)), key) or any(_moves_samples(items, collate, seed) for seed in seeds):
        raise ValueError(
            "The training loader's collate_fn reorders or mixes samples, so their embeddings cannot be told apart. "
            "Give LVOCallback one that does not, such as `collate_fn=torch.utils.data.default_collate`."
        )


def _changes_labels(items: list[Any], batch: Any, key: LabelKey) -> bool:
    place = locate(batch, key)
    collated = None if place is None or locate(items[0], key) is None else part_at(batch, place)
    if not isinstance(collated, Tensor) or collated.shape[:1] != (len(items),):
        return False
    before = [label_of(item, key) for item in items]
    if not all(isinstance(label, int) for label in before):
        return False
    if collated.ndim == 2 and collated.is_floating_point():
        counts = set((collated > 0).sum(1).tolist())
        is_changed = counts == {1, 2} or (counts == {2} and collated.shape[1] > 2)
    else:
        after = plain(collated)
        is_changed = collated.ndim == 1 and len(items) > 1 and after != before and sorted(after) == sorted(before)
    return is_changed
