"""The final label of every sample, which each kind of output is written from."""

from dataclasses import dataclass

import numpy as np

from lightning_lvo.records.schema import Samples


@dataclass(frozen=True)
class Fixes:
    """What ``apply`` does to the samples of one split.

    Attributes:
        samples: The samples.
        split: ``"train"``, ``"validation"`` or ``"test"``.
        labels: Each sample's final code, or -1 if it is left out or has no label.
        status: What became of each sample, as the manifest and the label file name it.
    """

    samples: Samples
    split: str
    labels: np.ndarray
    status: np.ndarray

    @property
    def changed(self) -> list[int]:
        """The samples that stay, and get another label."""
        return list(np.flatnonzero((self.labels >= 0) & (self.labels != self.samples.given)).tolist())

    @property
    def is_left_out(self) -> np.ndarray:
        """Whether each sample is missing from the fixed dataset."""
        return np.isin(self.status, ["dropped", "undecided"])


@dataclass(frozen=True)
class Written:
    """Where the samples of some ``fixes`` went.

    Attributes:
        rows: Each sample's row in the fixed dataset, or -1 if it was left out.
        paths: Each sample's file inside the new folder, if the dataset is one.
    """

    fixes: Fixes
    rows: np.ndarray
    paths: list[str] | None = None
