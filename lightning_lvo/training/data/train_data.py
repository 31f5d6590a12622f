"""The labeled data that training draws from, and the features of its rows."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_lvo.filtering.inputs import Groups
from lightning_lvo.tasks import Labels
from lightning_lvo.training.data.fetcher import SampleFetcher, fetcher_of
from lightning_lvo.training.data.label_store import LabelStore


@dataclass(frozen=True)
class TrainData:
    """A training loader, the ``LVODataset`` behind it, and the rows of that dataset which the loader can draw.

    Attributes:
        rows: Those rows, sorted.
        position: The loader's place among the trainer's loaders.
        outer_indices: The index in ``loader.dataset`` of each row, if the user's own wrapper stands in between.
        groups: The source of each row, if the user has given them to the dataset or the callback.
        is_label_found: Whether the callback has chosen the label by itself, with no word from the user.
    """

    loader: DataLoader[Any]
    dataset: Any
    rows: np.ndarray
    position: int = 0
    outer_indices: np.ndarray | None = None
    groups: Groups | None = None
    is_label_found: bool = False

    @property
    def fetcher(self) -> SampleFetcher:
        """The object that loads the dataset's items."""
        return fetcher_of(self.dataset)

    @property
    def labels(self) -> LabelStore:
        """The dataset's current labels."""
        return self.fetcher.labels

    @property
    def codes(self) -> np.ndarray:
        """The code of each row's label after the user's corrections. It is -1 for a row that is not drawn."""
        codes = np.full(len(self.labels), -1)
        codes[self.rows] = self.labels.samples.corrected[self.rows]
        return codes

    def labels_at(self, rows: np.ndarray) -> Labels:
        """Return the labels of ``rows`` that the filter judges. See ``Samples.to_judge``."""
        return Labels(self.labels.to_judge[rows], self.labels.classes, self.labels.task)

    def n_vectors(self, rows: np.ndarray) -> int:
        """Return how many vectors the embedding of ``rows`` has."""
        return self.labels.task.n_vectors(self.labels_at(rows))

    def identity(self) -> int:
        """Return a checksum of the rows and their corrected labels, which must be the same on every rank."""
        return zlib.crc32(self.rows.tobytes() + self.labels.samples.corrected.tobytes())


@dataclass(frozen=True)
class Embeddings:
    """The features of some rows, from the embedding pass or from the user.

    Attributes:
        rows: The rows of the dataset.
        vectors: One vector for each row, or those of its tagged tokens or of its objects.
    """

    rows: np.ndarray
    vectors: Tensor
