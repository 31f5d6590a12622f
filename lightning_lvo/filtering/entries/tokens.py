"""Turns a result on tokens into one on their sequences."""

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


def by_sequence(result: DetectionResult, tokens: Entries, n_rows: int) -> DetectionResult:
    """Return the result on ``n_rows`` sequences, from the ``result`` on their ``tokens``.

    A sequence has the score of its worst token. Its neighbors are the sequences of that token's neighbors.
    """
    entries = entry_scores(result, tokens)
    row_scores = entries.highest(n_rows)
    worst = entries.scores == row_scores[tokens.rows]
    neighbors = np.full((n_rows, result.neighbors.shape[1]), -1, dtype=np.int32)
    neighbors[tokens.rows[worst]] = np.append(tokens.rows, -1)[result.neighbors[worst]]
    has_predictions = result.informative and (result.predicted >= 0).any()
    return replace(
        DetectionResult.empty(n_rows, 0, bool(has_predictions)),
        flagged=distinct(tokens.rows[result.flagged]),
        scores=row_scores,
        suggested=np.where(row_scores > 0, 0, -1),
        noise_rate=result.noise_rate,
        noise_rate_upper=result.noise_rate_upper,
        neighbors=neighbors,
        search=result.search,
        seconds=result.seconds,
        entries=entries[(result.suggested >= 0) & (entries.scores > 0)],
        stats=result.view_stats(tokens.values.astype(np.int64)) if has_predictions else None,
    )
