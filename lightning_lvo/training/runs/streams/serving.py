"""A stream's batches with the masked samples replaced, and the relabeled ones changed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_lvo.records.schema import FLAG, RELABEL
from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.training.data.samples.items import LabelKey, Place, locate, part_at, with_part
from lightning_lvo.training.decisions.stream_memory import StreamMemory
from lightning_lvo.training.runs.streams.batches import Batch


@dataclass(frozen=True)
class Cleaner:
    """Applies what ``memory`` holds. Unless it ``relabels``, a sample that was to be relabeled is masked."""

    memory: StreamMemory
    label_key: LabelKey
    relabels: bool

    def _place(self, batch: Batch) -> Place | None:
        return locate(batch.collated, self.label_key) if self.relabels else None

    def _is_kept(self, batch: Batch, records: np.ndarray) -> np.ndarray:
        actions = [FLAG] if self._place(batch) is None else [FLAG, RELABEL]
        return np.isin(records["action"], actions)

    def with_replacements(self, window: list[Batch]) -> list[Batch]:
        """A batch that keeps no sample gives its place to an earlier one that does, or else to the first.

        It is copied before any is served, since a hook may change a batch in place.
        """
        keeps_any = [self._is_kept(batch, self.memory.look_up(batch.keys)).any() for batch in window]
        kept = np.flatnonzero(keeps_any)
        if not len(kept):
            return window
        sources = kept[(np.cumsum(keeps_any) - 1).clip(0)]
        return [window[source] if source == at else window[source].copy() for at, source in enumerate(sources)]

    def cleaned(self, batch: Batch) -> Any:
        """A masked sample gives its place to a kept one of the same batch."""
        records = self.memory.look_up(batch.keys)
        if (records["action"] == FLAG).all():
            return batch.collated
        is_kept = self._is_kept(batch, records)
        if not is_kept.any():
            return batch.collated
        positions = np.arange(len(batch))
        positions[~is_kept] = np.resize(positions[is_kept], (~is_kept).sum())
        served, records = batch.rows(positions.tolist()), records[positions]
        relabeled = np.flatnonzero(records["action"] == RELABEL)
        place = self._place(batch)
        if place is None or not len(relabeled):
            return served
        labels = part_at(served, place)
        labels = list(labels) if isinstance(labels, tuple) else labels
        for at in relabeled.tolist():
            labels[at] = MULTICLASS.in_form_of(labels[at], self.memory.classes[records["suggested"][at]])
        return with_part(served, place, labels)
