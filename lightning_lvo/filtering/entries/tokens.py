"""Turns a result on tokens into one on their sequences."""

from dataclasses import replace

import numpy as np

from lightning_lvo.filtering.entries.report import distinct
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.tasks.entries import Entries, EntryScores


def by_sequence(result: DetectionResult, tokens: Entries, n_rows: int) -> DetectionResult:
    """Return the result on ``n_rows`` sequences, from the ``result`` on their ``tokens``.

    A sequence has the score of its worst token. Its neighbors are the sequences of that token's neighbors.
    """
    scores = result.scores.astype(np.float32)
    shares = (np.minimum(result.confidence, result.scores) / result.scores.clip(1e-30)).astype(np.float32)
    no_intervals = np.zeros((len(tokens), 0))
    entries = EntryScores(tokens.rows, tokens.positions, result.suggested.astype(float), scores, shares, no_intervals)
    row_scores = entries.highest(n_rows)
    worst = scores == row_scores[tokens.rows]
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
        entries=entries[(result.suggested >= 0) & (scores > 0)],
        stats=result.view_stats(tokens.values.astype(np.int64)) if has_predictions else None,
    )
