"""Reads training rows as batches, with their given labels and if possible without augmentation."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader, default_collate

from lightning_lvo.training.data.loaders.samplers import sampler_of
from lightning_lvo.training.data.originals import Originals, least_random
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.embedding.batching import Batcher, Collate

# Without gradients a batch this large fits wherever a small one trained on a CPU, and costs less for each sample.
_MIN_CPU_BATCH, _MAX_GROWTH = 256, 4
_BATCH_IF_UNKNOWN = 32
# This many items are collated to find out whether some cannot share a batch.
_ITEMS_TO_COLLATE = 8


def _collated_first(convert: Callable[[Any], Any], items: list[Any]) -> Any:
    return convert(default_collate(items))


def collate_of(loader: DataLoader[Any]) -> Collate:
    """Return the function that makes one of the loader's batches from single items."""
    if loader.batch_sampler is None:  # The dataset makes the batches itself.
        return partial(_collated_first, loader.collate_fn)
    return loader.collate_fn


def training_batch_size(loader: DataLoader[Any]) -> int:
    """Return the size of the loader's own batches."""
    return int(loader.batch_size or getattr(sampler_of(loader), "batch_size", None) or _BATCH_IF_UNKNOWN)


def fixed_batch_size(loader: DataLoader[Any]) -> int | None:
    """Return the batch size if the loader drops a smaller last batch, or else None. The module may need it."""
    return training_batch_size(loader) if getattr(sampler_of(loader), "drop_last", False) else None


def batch_size_of(loader: DataLoader[Any], device: torch.device) -> int:
    """Return the default batch size of the embedding pass on ``device``."""
    usual = training_batch_size(loader)
    if usual == 1 or fixed_batch_size(loader):  # A step for batches of one may take its sample apart.
        return usual
    return max(usual, min(_MIN_CPU_BATCH, _MAX_GROWTH * usual)) if device.type == "cpu" else usual


class Reader:
    """Reads the rows of one ``TrainData``. Use it only where the global random state is preserved.

    Attributes:
        is_deterministic: Whether an item is the same each time that it is loaded.
        has_several_sizes: Whether only some items can share a batch.
        is_size_fixed: Whether a smaller batch is filled up to ``batch_size``.
    """

    def __init__(self, data: TrainData, batch_size: int, collate: Collate | None, is_size_fixed: bool = False) -> None:
        self.data = data
        self.batch_size = batch_size
        self.is_size_fixed = is_size_fixed
        self.collate = collate or collate_of(data.loader)
        self._batches: list[list[int]] = []
        self._loader: DataLoader[Any] | None = None
        self.has_several_sizes = False
        self.refresh()
        some = self.items(data.rows[: min(batch_size, _ITEMS_TO_COLLATE)].tolist())
        try:
            Batcher(self.collate, None, data.fetcher.label_key)(some)
        except RuntimeError:  # The user's sampler batches only samples of one size.
            self.batch_size = 1
            self.has_several_sizes = True

    def refresh(self) -> None:
        """Use the dataset's present transforms. Persistent workers keep the old ones, as the user's own do."""
        if self._loader is None or not self._loader.persistent_workers:
            data = self.data
            outer = None if data.outer_indices is None else data.loader.dataset
            usual = Originals(data.fetcher, data.fetcher.embed_from, outer, data.outer_indices)
            self._originals, self.is_deterministic = least_random(usual, data.rows, data.labels.task.is_in_pictures)
            self._loader = None

    @property
    def is_cropped(self) -> bool:
        """Whether the items are read with a central crop in place of a random one."""
        return self._originals.is_cropped

    def set_batch_size(self, batch_size: int, is_fixed: bool) -> None:
        """Read in batches of another size from now on."""
        self.batch_size = batch_size
        self.is_size_fixed = is_fixed
        self._loader = None

    @property
    def batcher(self) -> Batcher:
        """The function that turns items into a batch that the module takes."""
        return Batcher(self.collate, self.batch_size if self.is_size_fixed else None, self.data.fetcher.label_key)

    def items(self, rows: list[int]) -> list[Any]:
        """Return the items at ``rows``, without augmentation."""
        return self._originals.__getitems__(rows)

    def unaugmented(self, row: int) -> Any:
        """Return the item at ``row``, without augmentation."""
        return self.items([row])[0]

    def batches(self, rows: list[list[int]]) -> Iterator[Any]:
        """Yield ``CollatedRows`` for each list of ``rows``, read with as many workers as the user's loader has."""
        usual = self.data.loader
        self._batches[:] = rows
        if self._loader is None:
            self._loader = DataLoader(
                self._originals,
                batch_sampler=self._batches,
                collate_fn=self.batcher,
                num_workers=usual.num_workers,
                persistent_workers=usual.persistent_workers,
                pin_memory=usual.pin_memory,
                worker_init_fn=usual.worker_init_fn,
                multiprocessing_context=usual.multiprocessing_context,
                generator=torch.Generator(),
            )
        return iter(self._loader)
