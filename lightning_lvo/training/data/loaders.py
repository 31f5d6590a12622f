"""Finds the LVODataset behind the trainer's loaders, and which of its rows training draws."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    IterableDataset,
    Subset,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from lightning_lvo.training.data.labels import LabelsInForce
from lightning_lvo.training.data.source import Source
from lightning_lvo.training.dataset import LVODataset, source_of


@dataclass(frozen=True)
class Feed:
    """A training loader, the LVODataset behind it, and the sorted rows of that dataset which it can draw."""

    loader: DataLoader[Any]
    dataset: LVODataset
    rows: np.ndarray

    @property
    def source(self) -> Source:
        """What loads the dataset's items."""
        return source_of(self.dataset)

    @property
    def labels(self) -> LabelsInForce:
        """The dataset's labels in force."""
        return self.source.labels

    @property
    def codes(self) -> np.ndarray:
        """(n,) the class of each row that training draws, after the user's corrections; -1 elsewhere."""
        codes = np.full(len(self.labels), -1)
        codes[self.rows] = self.labels.samples.corrected[self.rows]
        return codes

    def identity(self) -> int:
        """A checksum of the rows and of their corrected labels, which must be the same on every rank."""
        return zlib.crc32(self.rows.tobytes() + self.labels.samples.corrected.tobytes())


def _sampled(sampler: Any, length: int) -> np.ndarray:
    """The indices that a sampler can yield. One of unknown make is not run, which could change its state."""
    if isinstance(sampler, SubsetRandomSampler):
        return np.asarray(sampler.indices, dtype=np.int64)
    if isinstance(sampler, WeightedRandomSampler):
        return np.flatnonzero(sampler.weights.cpu().numpy() > 0)
    if isinstance(sampler, (list, tuple, range, np.ndarray, Tensor)):
        return np.concatenate([np.zeros(0), *map(np.ravel, sampler)]).astype(np.int64)
    # A batch sampler holds another, and so does the wrapper that Lightning adds for several ranks.
    inner = getattr(sampler, "sampler", getattr(getattr(sampler, "dataset", None), "_sampler", None))
    return np.arange(length) if inner is None else _sampled(inner, length)


def _unwrap(dataset: Any, rows: np.ndarray) -> Iterator[tuple[LVODataset, np.ndarray]]:
    if isinstance(dataset, LVODataset):
        yield dataset, rows % len(dataset)
    elif isinstance(dataset, Subset):
        yield from _unwrap(dataset.dataset, np.asarray(dataset.indices, dtype=np.int64)[rows])
    elif isinstance(dataset, ConcatDataset):
        for part, end in zip(dataset.datasets, dataset.cumulative_sizes, strict=True):
            start = end - len(part)  # type: ignore[arg-type]
            yield from _unwrap(part, rows[(rows >= start) & (rows < end)] - start)


def _flattened(loaders: Any) -> Iterator[Any]:
    if isinstance(loaders, (Mapping, list, tuple)):
        for inner in loaders.values() if isinstance(loaders, Mapping) else loaders:
            yield from _flattened(inner) if isinstance(inner, (DataLoader, Mapping, list, tuple)) else ()
    else:
        yield loaders


def find_feed(loaders: Any) -> Feed | None:
    """The feed among one loader or a collection of them; None if they hold no LVODataset."""
    found = []
    for loader in _flattened(loaders):
        if isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset):
            sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
            drawn = _sampled(sampler, len(loader.dataset))  # type: ignore[arg-type]
            found += [Feed(loader, dataset, rows) for dataset, rows in _unwrap(loader.dataset, drawn)]
    if not found:
        return None
    if any(feed.dataset is not found[0].dataset for feed in found):
        raise ValueError(
            "The training data holds several LVODatasets, but LVOCallback judges one. Join the data first, and wrap "
            "it once: LVODataset(ConcatDataset([a, b]))."
        )
    return Feed(found[0].loader, found[0].dataset, np.unique(np.concatenate([feed.rows for feed in found])))


def require_feed(loaders: Any) -> Feed:
    """The feed, or an error that says how to get one."""
    feed = find_feed(loaders)
    if feed is None:
        if any(isinstance(getattr(loader, "dataset", None), IterableDataset) for loader in _flattened(loaders)):
            raise ValueError(
                "LVOCallback cannot work on an IterableDataset, which has no indices to mask. Store the samples in a "
                "map-style dataset and wrap that in LVODataset."
            )
        raise ValueError(
            "LVOCallback found no LVODataset in the training loader. Wrap the training set: "
            "DataLoader(LVODataset(dataset), ...). Only Subset and ConcatDataset may stand between the two."
        )
    if not (feed.labels.samples.corrected[feed.rows] >= 0).any():
        raise ValueError("The rows of the LVODataset that training draws have no labels. Check the split or sampler.")
    return feed


class LoaderWatch:
    """Calls ``notice`` with each training loader before its first batch is fetched, until it is removed.

    Lightning starts the loader's workers before any callback hook can see the loader, and they prefetch at once.
    ``Strategy.process_dataloader`` is the one place that comes earlier.
    """

    def __init__(self, trainer: Any, notice: Callable[[Any], None]) -> None:
        self.trainer, self.notice, self.process = trainer, notice, trainer.strategy.process_dataloader
        self.replaced = vars(trainer.strategy).get("process_dataloader")
        trainer.strategy.process_dataloader = self

    def __call__(self, loader: Any) -> Any:
        if self.trainer.training:
            self.notice(loader)
        return self.process(loader)

    def remove(self) -> None:
        """Leave the strategy as it was."""
        if vars(self.trainer.strategy).get("process_dataloader") is self:
            del self.trainer.strategy.process_dataloader
            if self.replaced is not None:
                self.trainer.strategy.process_dataloader = self.replaced
