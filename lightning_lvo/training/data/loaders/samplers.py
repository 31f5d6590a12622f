"""Finds the indices that a loader's sampler can yield. Rows that it holds out must never serve as replacements."""

import copy
from itertools import islice
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from lightning_lvo.training.data.samples.randomness import seeded_randomness

# An unknown sampler is run until _QUIET_EPOCHS in a row bring no new index, and for _MAX_EPOCHS at most.
_QUIET_EPOCHS, _MAX_EPOCHS = 2, 30


def _flat(indices: Any) -> np.ndarray:
    indices = list(indices)
    if indices and np.ndim(indices[0]):
        return np.concatenate([np.ravel(batch) for batch in indices]).astype(np.int64)
    return np.array(indices, dtype=np.int64)


def _simulated(sampler: Any, dataset: Any) -> np.ndarray:
    """Return what a copy of ``sampler`` yields over several epochs. Running the original could change its state."""
    try:
        twin = copy.deepcopy(sampler, {id(dataset): dataset})
    except Exception:  # It may hold anything, such as an open file.
        twin = copy.copy(sampler)
    drawn = np.zeros(len(dataset), dtype=bool)
    most = max(len(twin) if hasattr(twin, "__len__") else 0, len(dataset))  # It may never end.
    quiet = 0
    with seeded_randomness(0):
        for epoch in range(_MAX_EPOCHS):
            for part in (twin, getattr(twin, "sampler", None)):
                getattr(part, "set_epoch", int)(epoch)
            before = drawn.sum()
            drawn[_flat(islice(twin, most))] = True
            quiet = quiet + 1 if drawn.sum() == before else 0
            if quiet == _QUIET_EPOCHS or drawn.all():
                break
    return np.flatnonzero(drawn)


def _drawn(sampler: Any, dataset: Any) -> np.ndarray:
    kind = type(sampler)
    if kind is BatchSampler:
        return _drawn(sampler.sampler, dataset)
    if kind in (RandomSampler, SequentialSampler):
        return np.arange(len(sampler.data_source))
    if kind is DistributedSampler:
        return np.arange(len(sampler.dataset))
    if kind is SubsetRandomSampler:
        return np.asarray(sampler.indices, dtype=np.int64)
    if kind is WeightedRandomSampler:
        return np.flatnonzero(sampler.weights.cpu().numpy() > 0)
    if isinstance(sampler, (list, tuple, range, np.ndarray, Tensor)):
        return _flat(sampler)
    return _simulated(sampler, dataset)


def sampler_of(loader: DataLoader[Any]) -> Any:
    """Return the sampler that the loader iterates over, which is its batch sampler if it has one."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def drawn_indices(loader: DataLoader[Any]) -> np.ndarray:
    """Return the sorted indices of ``loader.dataset`` that the loader can ask for."""
    dataset: Any = loader.dataset
    return np.unique(_drawn(sampler_of(loader), dataset) % len(dataset))
