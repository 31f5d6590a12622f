"""The labeled data that training draws from."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils.data import DataLoader

from lightning_lvo.filtering.inputs import Groups
from lightning_lvo.tasks import Labels, Token
from lightning_lvo.training.data.fetcher import SampleFetcher, fetcher_of
from lightning_lvo.training.data.label_store import LabelStore


@dataclass(frozen=True)
class TrainData:
    """A loader, the LVODataset behind it, and the sorted rows of that dataset which it can draw.

    Attributes:
        position: The loader's place among the trainer's loaders.
        outer_indices: If the user's own wrapper stands in between, the index of ``loader.dataset`` for each row.
        groups: The rows' sources, if the user has given them to the dataset or the callback.
    """

    loader: DataLoader[Any]
    dataset: Any
    rows: np.ndarray
    position: int = 0
    outer_indices: np.ndarray | None = None
    groups: Groups | None = None

    @property
    def fetcher(self) -> SampleFetcher:
        """What loads the dataset's items."""
        return fetcher_of(self.dataset)

    @property
    def labels(self) -> LabelStore:
        """The dataset's current labels."""
        return self.fetcher.labels

    @property
    def codes(self) -> np.ndarray:
        """(n,) the class of each row that the loader draws, after the user's corrections; -1 elsewhere."""
        codes = np.full(len(self.labels), -1)
        codes[self.rows] = self.labels.samples.corrected[self.rows]
        return codes

    def labels_at(self, rows: np.ndarray) -> Labels:
        """The labels of ``rows`` that are judged: those after the user's corrections."""
        return Labels(self.labels.samples.corrected[rows], self.labels.classes, self.labels.task)

    def n_vectors(self, rows: np.ndarray) -> int:
        """How many vectors the embedding of ``rows`` has."""
        task = self.labels.task
        return len(task.entries(self.labels_at(rows))) if isinstance(task, Token) else len(rows)

    def identity(self) -> int:
        """A checksum of the rows and of their corrected labels, which must be the same on every rank."""
        return zlib.crc32(self.rows.tobytes() + self.labels.samples.corrected.tobytes())
