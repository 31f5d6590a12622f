"""Turns the scores of tags, outputs or tokens into the scores and flags of their rows."""

from dataclasses import replace
from typing import cast

import numpy as np

from lightning_lvo.filtering.classes.cuts import best_cut, flagged_rows
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.tasks import EntryTask, Labels
from lightning_lvo.tasks.entries import EntryScores


def flagged_of(scores: np.ndarray, noise_rate: float | None, is_proven: bool) -> np.ndarray:
    """Return the positions to flag, worst first. See ``flagged_rows`` and ``best_cut`` for the arguments."""
    return flagged_rows(scores, scores > 0, noise_rate, best_cut(scores, is_proven))


def distinct(rows: np.ndarray) -> np.ndarray:
    """Return each of ``rows`` once, in the order in which they first occur."""
    firsts: np.ndarray = rows[np.sort(np.unique(rows, return_index=True)[1])]
    return firsts


def with_entry_scores(
    result: DetectionResult, entries: EntryScores, labels: Labels, noise_rate: float | None, is_proven: bool
) -> DetectionResult:
    """Return ``result`` with the scores, flags and noise rate that follow from the scores of ``entries``.

    Args:
        result: What else is known of the rows.
        entries: The scored entries.
        labels: The labels that were judged.
        noise_rate: The share to flag, if the user has given it.
        is_proven: Whether wrong labels explain the data clearly better than none do.
    """
    task = cast(EntryTask, labels.task)
    rows, counted = task.counted_scores(entries, labels)
    scores = task.row_scores(entries, len(labels.codes))
    return replace(
        result,
        flagged=distinct(rows[flagged_of(counted, noise_rate, is_proven)]),
        scores=scores,
        suggested=np.where(scores > 0, 0, -1),
        noise_rate=float(counted.mean()) if len(counted) else 0.0,
        entries=entries,
    )
