"""Builds batches in which row i is item i, and refuses a collate function that does not allow that."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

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


def _has_none(item: Any) -> bool:
    return any(part is None for _, part in leaves(item))


def _n_values(batch: Any) -> int:
    return sum(part.numel() for _, part in leaves(batch) if isinstance(part, Tensor))


@dataclass(frozen=True)
class Batcher:
    """Leaves out the broken items that ``collate`` would drop, and repeats others to reach a fixed ``size``."""

    collate: Collate
    size: int | None

    def usable(self, items: list[Any]) -> list[int]:
        """Return the positions of those ``items`` that the collate function keeps."""
        sound = next((item for item in items if not _has_none(item)), None)

        def is_dropped(item: Any) -> bool:
            if item is None or sound is None or not _has_none(item):
                return item is None
            return _n_values(self.collate([sound, item])) == _n_values(self.collate([sound]))

        return [position for position, item in enumerate(items) if not is_dropped(item)]

    def filled(self, items: list[Any]) -> list[Any]:
        """Return ``items``, repeated up to the fixed size if there is one."""
        return list(islice(cycle(items), max(len(items), self.size or 0)))

    def __call__(self, items: list[Any]) -> CollatedRows:
        kept = self.usable(items)
        filled = self.filled([items[position] for position in kept])
        return CollatedRows(self.collate(filled) if filled else None, kept, len(filled))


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
    seeds = range(_COLLATE_TRIALS if len(items) >= 8 else 0)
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
