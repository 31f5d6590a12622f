"""Turns a result on the parts of labels, such as tokens or regions, into one on their rows."""

from dataclasses import replace

import numpy as np

from lightning_lvo.filtering.entries.report import distinct
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.tasks.entries import Entries, EntryScores


def entry_scores(result: DetectionResult, parts: Entries) -> EntryScores:
    """Return the scores of ``parts``, which are the first samples of a ``result`` on classes."""
    scores, confidence, suggested = (one[: len(parts)] for one in (result.scores, result.confidence, result.suggested))
    shares = (np.minimum(confidence, scores) / scores.clip(1e-30)).astype(np.float32)
    no_intervals = np.zeros((len(parts), 0))
    return EntryScores(parts.rows, parts.positions, suggested * 1.0, scores.astype(np.float32), shares, no_intervals)


def _of_worst_vectors(result: DetectionResult, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each entry's vector with the highest score, and the probability of its suggestion over all of them."""
    order = np.lexsort((-result.scores, owners))
    worst = order[np.diff(owners[order], prepend=-1) > 0]
    agrees = result.suggested == result.suggested[worst][owners]
    return worst, np.bincount(owners, result.confidence * agrees) / np.bincount(owners)


def by_row(result: DetectionResult, parts: Entries, owners: np.ndarray, n_rows: int) -> DetectionResult:
    """Return the result on ``n_rows`` rows, from the ``result`` on the vectors of their ``parts``.

    ``owners`` holds the position in ``parts`` of each vector. A part has the score of its worst vector, and a row that
    of its worst part. The row's neighbors are the rows of that vector's neighbors.
    """
    worst, confidence = _of_worst_vectors(result, owners)
    of_parts = replace(result, scores=result.scores[worst], suggested=result.suggested[worst], confidence=confidence)
    entries, rows = entry_scores(of_parts, parts), parts.rows[owners]
    row_scores = entries.highest(n_rows)
    leading = worst[entries.scores == row_scores[parts.rows]]
    neighbors = np.full((n_rows, result.neighbors.shape[1]), -1, dtype=np.int32)
    neighbors[rows[leading]] = np.append(rows, -1)[result.neighbors[leading]]
    has_predictions = result.informative and (result.predicted >= 0).any()
    return replace(
        DetectionResult.empty(n_rows, 0, bool(has_predictions)),
        flagged=distinct(rows[result.flagged]),
        scores=row_scores,
        suggested=np.where(row_scores > 0, 0, -1),
        noise_rate=result.noise_rate,
        noise_rate_upper=result.noise_rate_upper,
        neighbors=neighbors,
        search=result.search,
        seconds=result.seconds,
        entries=entries[(of_parts.suggested >= 0) & (entries.scores > 0)],
        stats=result.view_stats(parts.values[owners].astype(np.int64)) if has_predictions else None,
    )
