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
from lightning_lvo.training.runs.streams.batches import Batch, copied


@dataclass(frozen=True)
class HeadChanges:
    """The changes that ``memory`` holds for the label at ``label_key``, as far as the policy has ``allowed`` them."""

    memory: StreamMemory
    label_key: LabelKey
    allowed: Callable[[Plan], Plan]

    def plan(self, batch: Batch) -> Plan:
        """Return the plan for the positions in ``batch``. Its codes are positions in the memory's classes."""
        records = self.memory.look_up(batch.keys)
        changed = np.flatnonzero(records["action"] != FLAG)
        is_relabeled = (records["action"] == RELABEL) & (locate(batch.collated, self.label_key) is not None)
        return self.allowed(Plan("", "", changed, np.where(is_relabeled, records["suggested"], -1)[changed]))

    def relabeled(self, collated: Any, positions: np.ndarray, plan: Plan) -> Any:
        """Return ``collated``, which holds the samples at ``positions`` of a batch, with the labels of its ``plan``."""
        code_at = {at: code for at, code in zip(plan.changed.tolist(), plan.codes.tolist(), strict=True) if code >= 0}
        place = locate(collated, self.label_key)
        if place is None or not code_at:
            return collated
        labels = part_at(collated, place)
        labels = list(labels) if isinstance(labels, tuple) else labels
        for at, source in enumerate(positions.tolist()):
            if source in code_at:
                labels[at] = MULTICLASS.in_form_of(labels[at], self.memory.classes[code_at[source]])
        return with_part(collated, place, labels)


@dataclass(frozen=True)
class BatchCleaner:
    """Applies the changes of all ``heads``. A sample that one of them masks is masked for all."""

    heads: list[HeadChanges]

    def _plans(self, batch: Batch) -> tuple[np.ndarray, list[Plan]]:
        """Return whether each sample of ``batch`` is kept, and each head's plan."""
        plans = [head.plan(batch) for head in self.heads]
        is_kept = np.ones(len(batch), dtype=bool)
        for plan in plans:
            is_kept[plan.changed[plan.codes < 0]] = False
        return is_kept, plans

    def with_replacements(self, window: list[Batch]) -> list[Batch]:
        """Return ``window`` with an earlier batch, or else the first, in the place of each that is all masked."""
        keeps_any = [self._plans(batch)[0].any() for batch in window]
        kept = np.flatnonzero(keeps_any)
        if not len(kept):
            return window
        sources = kept[(np.cumsum(keeps_any) - 1).clip(0)]
        return [window[source] if len(batch) else batch for batch, source in zip(window, sources, strict=True)]

    def cleaned(self, batch: Batch) -> Any:
        """Return the collated batch with new labels, and with a kept sample in the place of each masked one.

        It is always a copy, since a hook may change it in place while ``batch`` is still to be judged or served again.
        """
        is_kept, plans = self._plans(batch)
        if not is_kept.any() or not any(len(plan.changed) for plan in plans):
            return copied(batch.collated)
        positions = np.arange(len(batch))
        positions[~is_kept] = np.resize(positions[is_kept], (~is_kept).sum())
        served = batch.rows(positions.tolist())
        for head, plan in zip(self.heads, plans, strict=True):
            served = head.relabeled(served, positions, plan)
        return served
