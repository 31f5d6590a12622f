"""The ``export`` command, which writes one row for each sample."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.class_names import DROPPED
from lightning_lvo.common.files import RecordError
from lightning_lvo.records.corrections.saved import decisions_of
from lightning_lvo.records.corrections.source_rows import own_cells
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import FLAG, MASK, RELABEL, PassRecord, Samples
from lightning_lvo.review.learning import Review, learn
from lightning_lvo.review.outputs import write_sealed


def decided_status(samples: Samples) -> np.ndarray:
    """Return for each sample whether it is ``corrected``, ``dropped``, ``unlabeled``, or else ``kept``."""
    has_label = samples.corrected >= 0
    decided = np.where(has_label, "corrected", "dropped")
    return np.where(samples.settled, decided, np.where(has_label, "kept", "unlabeled")).astype(object)


def _with_flags(samples: Samples, found: PassRecord) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's code and status, with every flag taken out or relabeled as training did."""
    labels, status = samples.corrected.copy(), decided_status(samples)
    status[(status == "kept") & ~found.judged] = "unjudged"
    labels[found.indices] = np.where(found.actions == RELABEL, found.suggested, DROPPED)
    for action, name in ((FLAG, "flagged"), (MASK, "masked"), (RELABEL, "relabeled")):
        status[found.indices[found.actions == action]] = name
    return labels, status


def top_rows(review: Review, count: int) -> np.ndarray:
    """Return the ``count`` undecided rows to ask for next.

    They are those of ``to_review``. Where samples have several answers or none, they are those of highest priority,
    for which one more label gains most.
    """
    if count < 1:
        raise RecordError(f"--top must be at least 1, but got {count}.")
    samples, priority = review.samples, review.logged.priority
    if not len(priority) or (samples.annotations is None and (samples.given >= 0).all()):
        return review.to_review(count)
    rows = np.argsort(-priority, kind="stable")
    return np.asarray(rows[~samples.settled[rows]][:count])


def _texts(log: RunLog, rows: list[int]) -> list[str]:
    """Return the text of each of ``rows``: from the log's previews, or else from the table that was scanned."""
    previews = log.previews()
    texts = [previews.get(row, {}).get("text", "") for row in rows]
    if not all(texts) and not log.samples.paths:
        with suppress(RecordError):  # The table may have moved, and the export is of use without it.
            own = ("\n".join(f"{name}: {cell}" for name, cell in one.items()) for one in own_cells(log.samples, rows))
            return [text or cells for text, cells in zip(texts, own, strict=True)]
    return texts


def _rounded(scores: np.ndarray) -> list[float]:
    return list(scores.astype(float).round(6).tolist())


def export_labels(log: RunLog, entry: dict[str, Any], output: Path, corrections: Path | None, top: int | None) -> None:
    """Write the labels of the pass ``entry``, after the decisions: all, or the ``top`` to review, with their texts."""
    review = learn(log, entry, decisions_of(log, corrections))
    samples, found = review.samples, review.record
    rows = np.arange(len(samples.given))
    cleaned, status = _with_flags(samples, found)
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
        chosen = top_rows(review, top).tolist()
        columns = {name: [cells[row] for row in chosen] for name, cells in columns.items()}
        if any(texts := _texts(log, chosen)):
            columns["text"] = [" ".join(text.split()) for text in texts]
        columns["label"] = [""] * len(chosen)  # The reviewer fills this in.
    write_sealed(output, columns, samples.row_check())
