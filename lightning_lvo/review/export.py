"""The ``export`` command: one row for each sample."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lightning_lvo.records.corrections import DROPPED, read_corrections
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import FLAG, RELABEL
from lightning_lvo.records.sheets import write_sheet


def export_labels(log: RunLog, epoch: int | None, output: Path, corrections: Path | None) -> None:
    """Write the labels as they stood after ``epoch``. A run that only flags has its flagged labels taken out."""
    samples, epoch = log.samples, int(log.entry(epoch)["epoch"])
    found, count = log.findings(epoch), len(samples.given)
    cleaned, suggested = samples.corrected.copy(), np.full(count, DROPPED)
    suggested[found.indices] = found.suggested
    changed = (found.actions != FLAG) | (log.summary["settings"]["action"] == "flag")
    cleaned[found.indices[changed]] = np.where(found.actions == RELABEL, found.suggested, DROPPED)[changed]
    cleaned[found.also_masked] = DROPPED
    if corrections is not None:
        for row, code in read_corrections(corrections, count, samples.classes, samples.names).items():
            cleaned[row] = code
    columns: dict[str, Sequence[object]] = {
        "index": range(count),
        "given_label": samples.values(samples.given),
        "cleaned_label": samples.values(cleaned),
        "score": found.scores.astype(float).round(6).tolist(),
        "epochs_flagged": log.times_flagged(epoch).tolist(),
        "suggested_label": samples.values(suggested),
    }
    if samples.names:
        columns |= {"given_name": samples.shown(samples.given), "cleaned_name": samples.shown(cleaned)}
    columns |= samples.whereabouts(np.arange(count))
    write_sheet(output, columns)
