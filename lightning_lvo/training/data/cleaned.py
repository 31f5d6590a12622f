"""The fixed dataset: the kept rows, with the labels that were in force."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch.utils.data import Dataset

from lightning_lvo.training.data.source import Source


class Cleaned(Dataset[Any]):
    """The rows of a dataset that are neither masked nor dropped. Later training does not change it.

    Attributes:
        indices: Each sample's row in that dataset.
        targets: Each sample's label; -1 where it is unlabeled.
    """

    def __init__(self, source: Source) -> None:
        labels = source.labels
        is_unlabeled = (labels.samples.given < 0) & ~labels.dropped
        self.indices: list[int] = np.flatnonzero((labels.codes >= 0) | is_unlabeled).tolist()
        self._codes: list[int] = labels.codes[self.indices].tolist()
        self.targets: list[Any] = labels.decoded(labels.codes[self.indices]).tolist()
        self._source = replace(source, remake=None)
        if labels.samples.names:
            self.classes = list(labels.samples.names)

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> Any:
        row = self.indices[index]
        return self._source.labeled(self._source.dataset[row], row, self._codes[index])
