"""The pictures' feature maps, which are read one at a time, so that they need not fit in memory together."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.tasks import Labels
from lightning_lvo.tasks.entry_task import Label
from lightning_lvo.tasks.objects import ObjectTask


@dataclass(frozen=True)
class FeatureMaps:
    """A map of the shape (n_channels, height, width) for each of the ``labels``, which covers its whole picture."""

    maps: Any
    labels: Labels

    def __post_init__(self) -> None:
        if len(self.maps) != len(self.labels.codes):
            raise ValueError(
                f"`features` has {len(self.maps)} maps but `labels` has {len(self.labels.codes)}. Give one feature map "
                "and one label for each picture."
            )

    @property
    def labeled_rows(self) -> np.ndarray:
        """The rows that have a label."""
        return np.flatnonzero(self.labels.codes >= 0)

    def training_vectors(self) -> Tensor:
        """Return the vectors by which a training run judges the objects."""
        task = cast(ObjectTask, self.labels.task)
        return torch.cat([task.training_vectors(label, values) for _, label, values in self.at(self.labeled_rows)])

    def at(self, rows: np.ndarray) -> Iterator[tuple[int, Label, Tensor]]:
        """Yield each of ``rows`` with its label, and its map as float32 of the shape (height, width, n_channels)."""
        first = np.shape(self.maps[int(self.labeled_rows[0])])
        for row in rows.tolist():
            one = self.maps[row]
            values = one.detach().cpu().float() if isinstance(one, Tensor) else torch.tensor(np.float32(one))
            if values.ndim != 3 or 0 in values.shape or values.shape[0] != first[0]:
                raise ValueError(
                    f"The features of picture {row} have the shape {tuple(values.shape)}. Give each picture a map of "
                    "(channels, height, width), with as many channels as the others."
                )
            if not values.sum().isfinite():
                raise ValueError(f"The features of picture {row} are not all finite. Check how they were made.")
            yield row, self.labels.classes[self.labels.codes[row]], values.permute(1, 2, 0).contiguous()
