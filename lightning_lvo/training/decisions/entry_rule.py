"""The rule for labels with several entries. A token counts by itself; tags and numbers, by row."""

from dataclasses import replace
from typing import cast

import numpy as np

from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.filtering.report import LabelReport, flagged_entries
from lightning_lvo.tasks import EntryTask
from lightning_lvo.tasks.entries import Entries
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.rule import Plan, Policy, count_of, mask_rate

# A flag this sure is acted on without proof of other noise: one placeholder can ruin a regression.
_CERTAIN = 0.99


def _n_counted(data: TrainData) -> int:
    labeled = np.flatnonzero(data.codes >= 0)
    return data.n_vectors(labeled)


def entry_plan(policy: Policy, report: LabelReport, stats: ViewStats | None, data: TrainData, epoch: int) -> Plan:
    """Acts on the worst flags, as far as the noise is shown. Without ``stats``, the user has said how many."""
    if idle := policy.idle_plan(epoch):
        return idle
    masks_entries = cast(EntryTask, data.labels.task).masks_entries
    entries = flagged_entries(report)
    scores = entries.scores if masks_entries else report.scores[report.indices]
    count, n_counted = len(scores), _n_counted(data)
    if stats is not None and (rate := mask_rate(stats, memorizing=1)) < stats.noise_rate_upper:
        count = min(count, max(count_of(rate, n_counted), int((scores >= _CERTAIN).sum())))
    worst = np.argsort(-scores, kind="stable")[: min(count, n_counted - 1)]
    entries = entries[np.sort(worst) if masks_entries else np.isin(entries.rows, report.indices[worst])]

    is_reliable = not masks_entries or stats is None or 1 - stats.error_rate >= policy.min_confidence
    is_sure = (entries.scores * entries.shares >= policy.min_confidence) & (policy.action == "relabel") & is_reliable
    changed = np.unique(entries.rows)
    codes = np.where(np.isin(changed, entries.rows[is_sure]), data.codes[changed], -1)
    edits = Entries(entries.rows, entries.positions, np.where(is_sure, entries.values, np.nan))
    if not masks_entries:
        edits = replace(edits, **{name: values[is_sure] for name, values in edits.to_stored().items()})
    reason = "acting on all flags" if count == len(scores) else "the flags are uncertain, so acting on the worst"
    return Plan(
        "active", reason if count else "too little sign of wrong labels to change any", changed, codes, edits=edits
    )
