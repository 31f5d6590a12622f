"""A stream's batches with the masked samples replaced, and the relabeled ones changed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_lvo.records.schema import FLAG, RELABEL
from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.training.data.samples.items import LabelKey, locate, part_at, with_part
from lightning_lvo.training.decisions.rule import Plan
from lightning_lvo.training.decisions.stream_memory import StreamMemory
from lightning_lvo.training.runs.streams.batches import Batch


@dataclass(frozen=True)
class BatchCleaner:
    """Applies what ``memory`` holds to a batch, as far as the policy has ``allowed`` it."""

    memory: StreamMemory
    label_key: LabelKey
    allowed: Callable[[Plan], Plan]

    def _plan(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each sample is kept, and its new class in the memory, which is -1 if it keeps its own."""
        records = self.memory.look_up(batch.keys)
        changed = np.flatnonzero(records["action"] != FLAG)
        is_relabeled = (records["action"] == RELABEL) & (locate(batch.collated, self.label_key) is not None)
        plan = self.allowed(Plan("", "", changed, np.where(is_relabeled, records["suggested"], -1)[changed]))
        is_kept, codes = np.ones(len(batch), dtype=bool), np.full(len(batch), -1)
        is_kept[plan.changed], codes[plan.changed] = plan.codes >= 0, plan.codes
        return is_kept, codes

    def with_replacements(self, window: list[Batch]) -> list[Batch]:
        """Return ``window`` with an earlier batch, or else the first, in the place of each that keeps no sample.

        A replacement is copied before any batch is served, since a hook may change a batch in place.
        """
        keeps_any = [self._plan(batch)[0].any() for batch in window]
        kept = np.flatnonzero(keeps_any)
        if not len(kept):
            return window
        sources = kept[(np.cumsum(keeps_any) - 1).clip(0)]
        return [window[source] if source == at else window[source].copy() for at, source in enumerate(sources)]

    def cleaned(self, batch: Batch) -> Any:
        """Return the collated batch with new labels, and with a kept sample in the place of each masked one."""
        is_kept, codes = self._plan(batch)
        if not is_kept.any() or (is_kept & (codes < 0)).all():
            return batch.collated
        positions = np.arange(len(batch))
        positions[~is_kept] = np.resize(positions[is_kept], (~is_kept).sum())
        served, codes = batch.rows(positions.tolist()), codes[positions]
        place = locate(served, self.label_key)
        if place is None or (codes < 0).all():
            return served
        labels = part_at(served, place)
        labels = list(labels) if isinstance(labels, tuple) else labels
        for at in np.flatnonzero(codes >= 0).tolist():
            labels[at] = MULTICLASS.in_form_of(labels[at], self.memory.classes[codes[at]])
        return with_part(served, place, labels)
