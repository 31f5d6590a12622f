"""Watches a stream's labels for two faults that no single window shows: ids that repeat, and an order by class."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.tasks import IGNORED, UNLABELED
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.samples.items import LabelKey, locate
from lightning_lvo.training.runs.streams.batches import Batch

# The labels of this many samples are kept. Ids that start again in each shard or worker do so within these.
_MAX_KEPT = 100_000
# A window is out of order if, beyond chance, this share of its labels would have to change to match the earlier ones.
_MAX_SHIFT = 0.3


@dataclass
class LabelWatch:
    """Sees the labels of one rank's windows.

    Attributes:
        has_shared_ids: Whether one id has come with two labels, so that it does not stand for one sample.
        is_sorted: Whether some window has held quite other classes than the windows before it.
    """

    has_shared_ids: bool = False
    is_sorted: bool = False
    _labels: dict[int, Any] = field(default_factory=dict)
    _counts: Counter[Any] = field(default_factory=Counter)

    def see(self, batches: list[Batch], label_key: LabelKey) -> None:
        """Take in the labels of a window's ``batches``, and warn the first time that they are sorted by class."""
        counts: Counter[Any] = Counter()
        for batch in batches:
            labels = labels_in(batch, label_key)
            counts.update(label for label in labels if label is not None)
            for key, label in zip(batch.keys.tolist(), labels, strict=False):
                self.has_shared_ids |= self._labels.get(key, label) != label
                if len(self._labels) < _MAX_KEPT:
                    self._labels[key] = label
        if not self.is_sorted and _shift(counts, self._counts) > _MAX_SHIFT:
            self.is_sorted = True
            warn(
                "The stream seems to be sorted by class, so each window holds few classes, and LVOCallback misses most "
                "wrong labels. Shuffle across all shards, or make the window longer with `every_n_train_steps`."
            )
        self._counts += counts


def labels_in(batch: Batch, label_key: LabelKey) -> list[Any]:
    """Return the class of each sample, or None where it has none. The list is empty if the batch lacks that part."""
    column = batch.columns.get(locate(batch.collated, label_key) or ()) if len(batch) else None
    return [] if column is None else list(map(_as_class, plain(column) if len(batch) > 1 else [column[0]]))


def _as_class(label: Any) -> Any:
    label = plain(label)
    if isinstance(label, (list, tuple)):  # It is a one-hot or a soft row.
        return int(np.argmax(label)) if any(label) else None
    return None if label != label or label in (UNLABELED, IGNORED) else label


def _shift(window: Counter[Any], earlier: Counter[Any]) -> float:
    """Return the total variation distance between two counts of classes, less what chance gives at the most."""
    if not window or not earlier:
        return 0.0
    counts = np.array([[window[label], earlier[label]] for label in window | earlier], dtype=float)
    totals = counts.sum(0)
    standard_errors = np.sqrt(counts.sum(1) / totals.sum() * (1 / totals).sum())
    shares = counts / totals
    # One more standard error of the whole keeps a run of many small windows from a false alarm.
    return float((np.abs(shares[:, 0] - shares[:, 1]) - standard_errors).sum() / 2 - np.sqrt((1 / totals).sum()))
