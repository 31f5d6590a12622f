"""The ``export`` command, which writes one row for each sample."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.class_names import DROPPED
from lightning_lvo.common.files import RecordError
from lightning_lvo.records.corrections.decisions import read_corrections
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import FLAG, MASK, RELABEL, PassRecord, Samples
from lightning_lvo.review.outputs import write_sealed


def decided_labels(samples: Samples, corrections: Path | None, split: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's code and status after the decisions, both those of the run and those in ``corrections``."""
    labels = samples.corrected.copy()
    is_decided = samples.settled.copy()
    for row, code in ({} if corrections is None else read_corrections(corrections, samples, split)).items():
        labels[row] = code
        is_decided[row] = True
    status = np.where(labels < 0, "unlabeled", "kept").astype(object)
    status[is_decided] = np.where(labels[is_decided] < 0, "dropped", "corrected")
    return labels, status


def is_open(status: np.ndarray) -> np.ndarray:
    """Return which rows have a label that nobody has decided on."""
    return np.asarray(status == "kept")


def _with_flags(log: RunLog, found: PassRecord, corrections: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's code and status, with every undecided flag taken out or relabeled as training did."""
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


def by_priority(log: RunLog, found: PassRecord, count: int, status: np.ndarray) -> np.ndarray:
    """Return the ``count`` undecided rows where one more label gains most."""
    if count < 1:
        raise RecordError(f"--top must be at least 1, but got {count}.")
    if not len(found.priority):
        raise RecordError(f"{log.folder} is from a release that kept no priorities. Run again, or leave out --top.")
    rows = np.argsort(-found.priority, kind="stable")
    return rows[~np.isin(status[rows], ["corrected", "dropped"])][:count]


def _rounded(scores: np.ndarray) -> list[float]:
    return list(scores.astype(float).round(6).tolist())


def export_labels(log: RunLog, entry: dict[str, Any], output: Path, corrections: Path | None, top: int | None) -> None:
    """Write the labels as they stood at the pass ``entry``: all, or the ``top`` by priority."""
    samples = log.samples
    found = log.record(entry)
    rows = np.arange(len(samples.given))
    cleaned, status = _with_flags(log, found, corrections)
    suggested = np.full(len(rows), DROPPED)
    suggested[found.indices] = found.suggested
    columns: dict[str, Sequence[object]] = {
        "index": rows.tolist(),
        "given_label": samples.values(samples.given),
        "cleaned_label": samples.values(cleaned),
        "score": _rounded(found.scores),
        "epochs_flagged": log.times_flagged(entry).tolist(),
        "suggested_label": samples.values(suggested),
    }
    if samples.has_names:
        columns |= {"given_name": samples.shown(samples.given), "cleaned_name": samples.shown(cleaned)}
    columns |= samples.source_columns(rows)
    columns |= {"status": status.tolist(), "judged": found.judged.tolist()}
    if len(found.groups):
        columns |= {"group": found.groups.tolist(), "outlier": np.isin(rows, found.outliers).tolist()}
        columns["outlier_score"] = _rounded(found.outlier_scores)
    if len(found.priority):
        columns["priority"] = _rounded(found.priority)
    if len(found.pseudo_labels):
        predicted = np.full(len(rows), DROPPED)
        predicted[found.pseudo_labels[:, 0]] = found.pseudo_labels[:, 1]
        columns["model_label"] = samples.values(predicted)
        columns["status"] = np.where((predicted >= 0) & (status == "unlabeled"), "model-labelled", status).tolist()
    if top is not None:
        chosen = by_priority(log, found, top, status).tolist()
        columns = {name: [cells[row] for row in chosen] for name, cells in columns.items()}
    write_sealed(output, columns, samples.row_check())
