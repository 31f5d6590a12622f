"""Loads a dataset's items, and gives them their labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_lvo.training.data.items import LabelKey, with_label
from lightning_lvo.training.data.labels import LabelsInForce


def _load(dataset: Any, rows: list[int]) -> list[Any]:
    in_one_call = getattr(type(dataset), "__getitems__", None)
    return list(in_one_call(dataset, rows)) if in_one_call else [dataset[row] for row in rows]


@dataclass
class Source:
    """The inside of an ``LVODataset``.

    Attributes:
        dataset: The user's dataset.
        embed_from: The same samples, for the embedding pass.
        labels: The labels in force.
        label_key: Where an item keeps its label.
        has_own_labels: Whether the given labels are the items' own.
        no_label: What an item without a label carries.
        ignore_index: What a masked item carries, if it has no stand-in.
    """

    dataset: Any
    embed_from: Any
    labels: LabelsInForce
    label_key: LabelKey
    has_own_labels: bool
    no_label: int | str
    ignore_index: int | None

    def _labeled(self, item: Any, row: int, code: int) -> Any:
        """``item`` with the label ``code``; as it came wherever that is its own."""
        samples = self.labels.samples
        is_masked = code < 0 and (samples.given[row] >= 0 or self.labels.dropped[row])
        if is_masked and self.ignore_index is not None:
            return with_label(item, self.label_key, self.ignore_index)
        if self.has_own_labels and code == samples.given[row]:
            return item
        return with_label(item, self.label_key, samples.classes[code] if code >= 0 else self.no_label)

    def serve(self, index: int) -> Any:
        """The item that training gets for ``index``."""
        row = self.labels.source(index)
        return self._labeled(self.dataset[row], row, int(self.labels.codes[row]))

    def serve_batch(self, indices: np.ndarray) -> list[Any]:
        """The items that training gets for ``indices``."""
        rows = self.labels.sources(indices).tolist()
        return list(map(self._labeled, _load(self.dataset, rows), rows, self.labels.codes[rows].tolist()))

    def originals(self, rows: list[int]) -> list[Any]:
        """The items to embed, with their given labels."""
        return list(map(self._labeled, _load(self.embed_from, rows), rows, self.labels.samples.given[rows].tolist()))
