"""The dataset that ``LVODataset.cleaned()`` returns: the kept rows, with the labels that they had at that moment."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch.utils.data import Dataset

from lightning_lvo import _compat
from lightning_lvo.training.data.fetcher import SampleFetcher
from lightning_lvo.training.data.fetcher_state import from_stored, to_stored


class Cleaned(Dataset[Any]):
    """The rows of a dataset that are neither masked nor dropped. Later training does not change it.

    Attributes:
        indices: Each sample's row in that dataset.
        targets: Each sample's label; -1 where it is unlabeled.
    """

    def __init__(self, fetcher: SampleFetcher) -> None:
        labels = fetcher.labels
        is_unlabeled = (labels.samples.given < 0) & ~labels.dropped
        self.indices: list[int] = np.flatnonzero((labels.codes >= 0) | is_unlabeled).tolist()
        self._codes: list[int] = labels.codes[self.indices].tolist()
        self.targets: list[Any] = labels.current()[self.indices].tolist()
        self._fetcher = replace(fetcher, labels=labels.frozen(), arguments=None, is_evaluating=None)
        if labels.samples.names:
            self.classes = list(labels.samples.names)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_fetcher": to_stored(self._fetcher)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _compat.cleaned_pickle(state)
        vars(self).update(state, _fetcher=from_stored(state["_fetcher"]))

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> Any:
        row = self.indices[index]
        return self._fetcher.labeled(self._fetcher.dataset[row], row, self._codes[index])
