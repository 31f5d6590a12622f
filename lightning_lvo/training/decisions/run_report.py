"""The result of the run so far, from the evidence of all its passes."""

import numpy as np

from lightning_lvo.filtering.noise.cuts import best_cut, flagged_rows
from lightning_lvo.filtering.outliers import worst_outliers
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.filtering.result import row_shares
from lightning_lvo.training.data.label_store import LabelStore
from lightning_lvo.training.decisions.history import ScoreHistory, times_odds, with_mean
from lightning_lvo.training.decisions.noise_stats import NoiseStats

# A network that memorizes has begun to by its first pass, so even the peak of the noise that it shows is too low.
_HIDDEN_ODDS = 1.5


def run_report(
    history: ScoreHistory, stats: NoiseStats, labels: LabelStore, labeled: np.ndarray, noise_rate: float | None
) -> LabelReport:
    """The evidence ranks the ``labeled`` rows; the signs, or the user's ``noise_rate``, say how many are wrong."""
    suggested, share = history.suggestions()
    is_open = ~labels.trusted[labeled] & (suggested[labeled] >= 0)
    scores = np.zeros(len(labels))
    scores[labeled] = with_mean(history.scores[labeled] * is_open, stats.noise_rate)
    if stats.hides_noise:
        scores = times_odds(scores, _HIDDEN_ODDS)
    cut = best_cut(scores[labeled], is_proven=stats.max_mask_rate > 0)
    flagged = labeled[flagged_rows(scores[labeled], is_open, noise_rate, cut)]
    rate = float(scores[labeled].mean()) if noise_rate is None else noise_rate
    return LabelReport(
        indices=flagged,
        suggested=labels.classes[suggested[flagged]],
        scores=scores,
        noise_rate=rate,
        noise_matrix=noise_matrix(
            labels.samples.corrected[labeled], suggested[labeled], scores[labeled], len(labels.classes)
        ),
        classes=labels.classes,
        confidence=(scores * share)[flagged],
        neighbors=history.neighbors[flagged].astype(np.int64),
        groups=history.groups.astype(np.int64),
        outliers=worst_outliers(history.outlier_scores),
        outlier_scores=history.outlier_scores.astype(np.float64),
        noise_rate_upper=max(rate, stats.upper),
        _given=labels.samples.corrected,
    )


def noise_matrix(given: np.ndarray, suggested: np.ndarray, scores: np.ndarray, n_classes: int) -> np.ndarray:
    """(c, c) if each label is of its suggested class with the probability of its score."""
    counts = np.zeros((n_classes, n_classes))
    np.add.at(counts, (given, given), 1 - scores)
    np.add.at(counts, (suggested, given), scores)
    return row_shares(counts)
