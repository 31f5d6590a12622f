"""Finds the LVODataset behind the trainer's loaders, and which of its rows training draws."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from torch.utils.data import ConcatDataset, DataLoader, IterableDataset, Subset

from lightning_lvo.training.data.fetcher import fetcher_of, load
from lightning_lvo.training.data.loaders.samplers import drawn_indices
from lightning_lvo.training.data.samples.catalog import serves_like
from lightning_lvo.training.data.samples.randomness import seeded_randomness
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.dataset import LVODataset
from lightning_lvo.training.distributed.collectives import Collectives

# How many of the user's own wrappers may stand between the loader and the LVODataset.
_DEEPEST = 6
# A longer list is data, not a list of datasets.
_MAX_PARTS = 64


def _is_map_style(loader: Any) -> bool:
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return False
    return hasattr(loader.dataset, "__len__") and len(loader.dataset) > 0


def wrappers_in(dataset: Any, depth: int = _DEEPEST) -> Iterator[LVODataset]:
    """Yield each ``LVODataset`` that ``dataset`` is or holds, down to ``depth`` levels."""
    if isinstance(dataset, LVODataset):
        yield dataset
    elif depth and isinstance(dataset, (list, tuple, dict)):
        parts = dataset.values() if isinstance(dataset, dict) else dataset
        for part in parts if len(dataset) <= _MAX_PARTS else ():
            yield from wrappers_in(part, depth - 1)
    elif depth and hasattr(type(dataset), "__getitem__"):
        for part in getattr(dataset, "__dict__", {}).values():
            yield from wrappers_in(part, depth - 1)


class _Asked(BaseException):
    """Ends a call to the user's wrapper as soon as it asks for a row. ``except Exception`` does not catch it."""


def _ask(rows: list[int]) -> list[Any]:
    raise _Asked(rows[0])


def _probed(dataset: Any, wrapper: LVODataset, indices: np.ndarray) -> np.ndarray:
    """Return the row that the user's ``dataset`` asks ``wrapper`` for at each index, or -1. Nothing is loaded."""
    rows = np.full(len(indices), -1)
    with fetcher_of(wrapper).intercepted(_ask), seeded_randomness(0):
        for at, index in enumerate(indices.tolist()):
            try:
                load(dataset, [index])
            except _Asked as asked:
                rows[at] = asked.args[0]
    return rows


def _through_torch(dataset: Any, wrapper: LVODataset, indices: np.ndarray) -> np.ndarray | None:
    """Return the rows of ``wrapper`` that ``indices`` reach, or None if a class of the user's is in between."""
    if not any(found is wrapper for found in wrappers_in(dataset)):
        return indices[:0]
    if serves_like(dataset, LVODataset):
        reached: np.ndarray = indices % len(dataset)
        return reached
    if serves_like(dataset, Subset):
        return _through_torch(dataset.dataset, wrapper, np.asarray(dataset.indices, dtype=np.int64)[indices])
    if not serves_like(dataset, ConcatDataset):
        return None
    found = []
    for part, end in zip(dataset.datasets, dataset.cumulative_sizes, strict=True):
        start = end - len(part)
        rows = _through_torch(part, wrapper, indices[(indices >= start) & (indices < end)] - start)
        if rows is None:
            return None
        found.append(rows)
    return np.concatenate(found)


def _train_data(loader: DataLoader[Any], position: int, wrapper: LVODataset, indices: np.ndarray) -> TrainData:
    rows = _through_torch(loader.dataset, wrapper, indices)
    if rows is not None:
        return TrainData(loader, wrapper, np.unique(rows), position)
    rows = _probed(loader.dataset, wrapper, indices)
    outer_indices = np.full(len(wrapper), -1)
    outer_indices[rows[rows >= 0]] = indices[rows >= 0]
    return TrainData(loader, wrapper, np.flatnonzero(outer_indices >= 0), position, outer_indices)


def drawn_by_any_rank(ranks: Collectives, loaders: list[Any]) -> dict[int, np.ndarray]:
    """Return the indices that each map-style loader can ask for on any rank, by the loader's position."""
    mine = ranks.run_on_all(lambda: {at: drawn_indices(one) for at, one in enumerate(loaders) if _is_map_style(one)})
    by_rank = ranks.all_gather(mine)
    return {at: np.unique(np.concatenate([theirs.get(at, mine[at]) for theirs in by_rank])) for at in mine}


def find_train_data(loaders: list[Any], indices: dict[int, np.ndarray]) -> TrainData | None:
    """Return the training data of the ``LVODataset`` that the user has put in ``loaders``, or None.

    ``indices`` is the result of :func:`drawn_by_any_rank`.
    """
    found = {(at, id(wrapper)): wrapper for at in indices for wrapper in wrappers_in(loaders[at].dataset)}
    if not found:
        return None
    candidates = [_train_data(loaders[at], at, wrapper, indices[at]) for (at, _), wrapper in found.items()]
    first, *others = [data for data in candidates if len(data.rows)] or candidates
    if any(data.dataset is not first.dataset for data in others):
        raise ValueError(
            "The training data holds several LVODatasets, but LVOCallback judges one. Join the data first, and wrap "
            "it once: LVODataset(ConcatDataset([a, b]))."
        )
    if first.outer_indices is not None:
        return first
    return replace(first, rows=np.unique(np.concatenate([data.rows for data in (first, *others)])))
