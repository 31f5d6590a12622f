"""The ``export`` command: one row for each sample."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lightning_lvo.records.class_names import DROPPED
from lightning_lvo.records.corrections import read_corrections
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import FLAG, MASK, RELABEL, PassRecord, Samples
from lightning_lvo.review.outputs import write_sealed


def decided_labels(samples: Samples, corrections: Path | None, split: str) -> tuple[np.ndarray, np.ndarray]:
    """(n,) the labels and a status for each, from what people have decided: in the run, and in ``corrections``."""
    labels = samples.corrected.copy()
    is_decided = samples.settled.copy()
    for row, code in ({} if corrections is None else read_corrections(corrections, samples, split)).items():
        labels[row] = code
        is_decided[row] = True
    status = np.where(labels < 0, "unlabeled", "kept").astype(object)
    status[is_decided] = np.where(labels[is_decided] < 0, "dropped", "corrected")
    return labels, status


def is_open(status: np.ndarray) -> np.ndarray:
    """Which rows have a label that nobody has decided on."""
    return np.asarray(status == "kept")


def _with_flags(log: RunLog, found: PassRecord, corrections: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Every flagged label is taken out or relabeled, and no other. The status says what training did with it."""
    labels, status = decided_labels(log.samples, corrections, log.split)
    undecided = is_open(status)
    changes = [
        ("masked", found.indices[found.actions == MASK], DROPPED),
        ("relabeled", found.indices[found.actions == RELABEL], found.suggested[found.actions == RELABEL]),
        ("flagged", found.indices[found.actions == FLAG], DROPPED),
    ]
    for name, rows, codes in changes:
        labels[rows] = np.where(undecided[rows], codes, labels[rows])
        status[rows[undecided[rows]]] = name
    status[is_open(status) & ~found.judged] = "unjudged"
    return labels, status


def _rounded(scores: np.ndarray) -> list[float]:
    return list(scores.astype(float).round(6).tolist())


def export_labels(log: RunLog, epoch: int | None, output: Path, corrections: Path | None) -> None:
    """Write the labels as they stood after ``epoch``."""
    samples = log.samples
    entry = log.entry(epoch)
    epoch = int(entry["epoch"])
    found = log.record(epoch)
    rows = np.arange(len(samples.given))
    cleaned, status = _with_flags(log, found, corrections)
    suggested = np.full(len(rows), DROPPED)
    suggested[found.indices] = found.suggested
    columns: dict[str, Sequence[object]] = {
        "index": rows.tolist(),
        "given_label": samples.values(samples.given),
        "cleaned_label": samples.values(cleaned),
        "score": _rounded(found.scores),
        "epochs_flagged": log.times_flagged(epoch).tolist(),
        "suggested_label": samples.values(suggested),
    }
    if samples.names:
        columns |= {"given_name": samples.shown(samples.given), "cleaned_name": samples.shown(cleaned)}
    columns |= samples.source_columns(rows)
    columns |= {"status": status.tolist(), "judged": found.judged.tolist()}
    if len(found.groups):
        columns |= {"group": found.groups.tolist(), "outlier": np.isin(rows, found.outliers).tolist()}
        columns["outlier_score"] = _rounded(found.outlier_scores)
    write_sealed(output, columns, samples.row_check())
