"""Reads a training data's rows as batches: with their given labels, and without augmentation where that can be had."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate

from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.augmentation import without_random_transforms
from lightning_lvo.training.data.fetcher import SampleFetcher, load
from lightning_lvo.training.data.items import LabelKey, label_of, leaves, locate, part_at
from lightning_lvo.training.data.randomness import NoRandomnessMode, random_state
from lightning_lvo.training.data.train_data import TrainData

Collate = Callable[[list[Any]], Any]
# Without gradients a batch this large fits wherever a small one trained on a CPU, and costs less for each sample.
_MIN_CPU_BATCH, _MAX_GROWTH = 256, 4
_BATCH_IF_UNKNOWN = 32
# Loading this many items twice shows an augmentation that applies to every other one.
_ITEMS_TO_COMPARE = 8


@dataclass(frozen=True)
class _Originals(Dataset[Any]):
    """A source's rows, read from ``inner`` and through the user's ``outer`` wrapper if there is one."""

    fetcher: SampleFetcher
    inner: Any
    outer: Any
    outer_indices: np.ndarray | None
    no_randomness: bool = False

    def __getitems__(self, rows: Sequence[int]) -> list[Any]:
        originals = partial(self.fetcher.originals, dataset=self.inner)
        with NoRandomnessMode() if self.no_randomness else nullcontext():
            if self.outer_indices is None:
                return originals(list(rows))
            with self.fetcher.intercepted(originals):
                return load(self.outer, self.outer_indices[list(rows)].tolist())


def _arrays(items: list[Any]) -> list[np.ndarray]:
    parts = [part for item in items for _, part in leaves(item)]
    return [np.asarray(part.float() if isinstance(part, Tensor) else part) for part in parts]


def _least_random(originals: _Originals, rows: list[int]) -> tuple[_Originals, bool]:
    """The least random way to load items of the usual shape, and whether it gives the same ones each time."""
    before = random_state()
    usual = originals.__getitems__(rows)
    if random_state() == before:
        return originals, True
    stripped = originals
    with suppress(Exception):  # The user's transforms may not do without one of their steps.
        inner, outer = map(without_random_transforms, (originals.inner, originals.outer))
        for candidate in (
            replace(originals, inner=inner, outer=outer, no_randomness=no_randomness) for no_randomness in (False, True)
        ):
            first, second = (_arrays(candidate.__getitems__(rows)) for _ in range(2))
            if [part.shape for part in first] != [part.shape for part in _arrays(usual)]:
                break
            if all(map(np.array_equal, first, second)):
                return candidate, True
            stripped = replace(candidate, no_randomness=False)
    return stripped, False


def _collated_first(convert: Callable[[Any], Any], items: list[Any]) -> Any:
    return convert(default_collate(items))


def collate_of(loader: DataLoader[Any]) -> Collate:
    """What makes one of the loader's batches from single items."""
    if loader.batch_sampler is None:  # The dataset makes the batches itself.
        return partial(_collated_first, loader.collate_fn)
    return loader.collate_fn


def batch_size_of(loader: DataLoader[Any], device: torch.device) -> int:
    """The default batch size of the pass."""
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    usual = loader.batch_size or getattr(sampler, "batch_size", None) or _BATCH_IF_UNKNOWN
    if usual == 1:  # Such a step may take its one sample apart.
        return 1
    return max(usual, min(_MIN_CPU_BATCH, _MAX_GROWTH * usual)) if device.type == "cpu" else usual


def require_same_samples(items: list[Any], batch: Any, key: LabelKey) -> None:
    """Refuse a collate function that reorders or mixes samples: embeddings would belong to the wrong rows."""
    place = locate(batch, key)
    collated = None if place is None or locate(items[0], key) is None else part_at(batch, place)
    if not isinstance(collated, Tensor) or collated.shape[:1] != (len(items),):
        return
    before = [label_of(item, key) for item in items]
    if not all(isinstance(label, int) for label in before):
        return
    if collated.ndim == 2 and collated.is_floating_point():
        counts = set((collated > 0).sum(1).tolist())
        is_changed = counts == {1, 2} or (counts == {2} and collated.shape[1] > 2)
    else:
        after = plain(collated)
        is_changed = collated.ndim == 1 and len(items) > 1 and after != before and sorted(after) == sorted(before)
    if is_changed:
        raise ValueError(
            "The training loader's collate_fn reorders or mixes samples, so their embeddings cannot be told apart. "
            "Give LVOCallback one that does not, such as `collate_fn=torch.utils.data.default_collate`."
        )


class Reader:
    """Reads one training data. Use it where the global random state is preserved.

    Attributes:
        is_deterministic: Whether an item is the same each time that it is loaded.
        has_several_sizes: Whether only some items can share a batch.
    """

    def __init__(self, data: TrainData, batch_size: int, collate: Collate | None) -> None:
        self.data = data
        self.batch_size = batch_size
        self.collate = collate or collate_of(data.loader)
        self._batches: list[list[int]] = []
        self._loader: DataLoader[Any] | None = None
        self.has_several_sizes = False
        self.refresh()
        try:
            self.collate(self.items(data.rows[: min(batch_size, _ITEMS_TO_COMPARE)].tolist()))
        except RuntimeError:  # The user's sampler batches only samples of one size.
            self.batch_size = 1
            self.has_several_sizes = True

    def refresh(self) -> None:
        """Take up the dataset's present transforms, unless persistent workers, like the user's own, keep the old."""
        if self._loader is None or not self._loader.persistent_workers:
            data = self.data
            outer = None if data.outer_indices is None else data.loader.dataset
            originals = _Originals(data.fetcher, data.fetcher.embed_from, outer, data.outer_indices)
            self._originals, self.is_deterministic = _least_random(originals, data.rows[:_ITEMS_TO_COMPARE].tolist())
            self._loader = None

    def items(self, rows: list[int]) -> list[Any]:
        """The items at ``rows``."""
        return self._originals.__getitems__(rows)

    def unaugmented(self, row: int) -> Any:
        """The item at ``row``."""
        return self.items([row])[0]

    def batches(self, rows: list[list[int]]) -> Iterator[Any]:
        """A collated batch for each list of ``rows``, read with as many workers as the user's loader has."""
        usual = self.data.loader
        self._batches[:] = rows
        if self._loader is None:
            self._loader = DataLoader(
                self._originals,
                batch_sampler=self._batches,
                collate_fn=self.collate,
                num_workers=usual.num_workers,
                persistent_workers=usual.persistent_workers,
                pin_memory=usual.pin_memory,
                worker_init_fn=usual.worker_init_fn,
                multiprocessing_context=usual.multiprocessing_context,
                generator=torch.Generator(),
            )
        return iter(self._loader)
