"""Turns the pooled scores of a run into the filter's result, from which its report is built."""

from dataclasses import replace

import numpy as np

from lightning_lvo.filtering.calibration.learning import calibrate
from lightning_lvo.filtering.classes.cuts import MIN_CUT, best_cut, flagged_rows
from lightning_lvo.filtering.entries.report import with_entry_scores
from lightning_lvo.filtering.result import DetectionResult, implied_noise_matrix
from lightning_lvo.tasks import Labels
from lightning_lvo.training.data.label_store import LabelStore
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.history import ScoreHistory


def pooled_result(
    posterior: ScoreHistory, data: TrainData, noise_rate: float | None, is_understated: bool = False
) -> DetectionResult:
    """Return the result of the run so far, in the rows of the dataset.

    Args:
        posterior: The mean over the run's views.
        data: The training rows and their labels.
        noise_rate: The share to flag, if the user has given it. Otherwise the scores say how many are flagged.
        is_understated: Whether all the views are of a network that memorizes, whose scores are too low.
    """
    store = data.labels
    codes = np.full(len(store), -1)
    codes[data.rows] = store.to_judge[data.rows]
    is_judged = (codes >= 0) & (~store.trusted | store.samples.teaching)
    first = _first_result(posterior, store, codes, is_judged, noise_rate, is_understated)
    return (
        calibrate(first, store.samples, is_judged & (posterior.weights > 0), noise_rate)
        if store.samples.teaching.any()
        else first
    )


def _first_result(
    posterior: ScoreHistory,
    store: LabelStore,
    codes: np.ndarray,
    is_judged: np.ndarray,
    noise_rate: float | None,
    is_understated: bool,
) -> DetectionResult:
    """Return the pooled result on the (n,) labels ``codes``, before it has learned from any decision."""
    is_proven = posterior.stats.noise_lower_bound > 0 or store.samples.annotations is not None
    result = replace(
        DetectionResult.empty(len(codes), 0, informative=True),
        neighbors=posterior.neighbors,
        groups=posterior.groups.astype(np.int64),
        outlier_scores=posterior.outlier_scores.astype(np.float64),
        noise_rate_upper=posterior.stats.noise_rate_upper,
    )
    if (entries := posterior.entries) is not None:
        labels = Labels(codes, store.classes, store.task)
        result = with_entry_scores(result, entries[is_judged[entries.rows]], labels, noise_rate, is_proven)
        return result if noise_rate is None else replace(result, noise_rate=noise_rate)

    labeled = np.flatnonzero(codes >= 0)
    suggested, confidence = posterior.suggestions()
    is_open = is_judged & (suggested >= 0)
    scores = posterior.scores.clip(0, 1).astype(np.float64) * is_open
    cut = MIN_CUT if is_understated and is_proven else best_cut(scores[labeled], is_proven)
    return replace(
        result,
        flagged=labeled[flagged_rows(scores[labeled], is_open[labeled], noise_rate, cut)],
        scores=scores,
        suggested=suggested,
        confidence=confidence.clip(0, 1),
        noise_rate=float(scores[labeled].mean()) if noise_rate is None else noise_rate,
        noise_matrix=implied_noise_matrix(codes[labeled], suggested[labeled], scores[labeled], len(store.classes)),
    )
