"""What the passes so far say about each row, in a few numbers a row however many classes there are."""

from dataclasses import dataclass, replace

import numpy as np

from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.training.data.embeddings import LogitStats
from lightning_lvo.training.decisions.noise_stats import NoiseStats

# Other classes remembered for each row. A further one takes the place of the weakest.
_RIVALS = 3
# A pass weighs (its number)^2 x (the noise that it sees)^3. Features improve with time, so later passes count more;
# but a network that memorizes hides the noise, and its passes then count for little.
_AGE_POWER, _NOISE_POWER = 2, 3
# Keeps a pass that sees no noise from having no weight at all.
_MIN_NOISE = 1e-3
# What one unit of the network's own margin adds to the log-odds. It has trained on the label, so it counts for little.
_MARGIN_WEIGHT = 0.4
# Log-odds beyond this are certainty.
_MAX_LOG_ODDS = 30.0
_BISECTIONS = 24
# While clear-cut flags are kept from the network, its newest features are its best, and count at least this much.
_GUARDED_SHARE = 0.6


def times_odds(scores: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """The probabilities whose odds are ``factor`` times those of ``scores``."""
    raised: np.ndarray = scores * factor
    raised /= raised + (1 - scores)
    return raised


def with_mean(scores: np.ndarray, mean: float) -> np.ndarray:
    """``scores`` in the same order, with all odds scaled alike to average ``mean``."""
    if not len(scores) or np.isclose(scores.mean(), mean, rtol=1e-9, atol=0):
        return scores
    low, high = -_MAX_LOG_ODDS / 4, _MAX_LOG_ODDS / 4
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if times_odds(scores, np.exp(middle)).mean() < mean:
            low = middle
        else:
            high = middle
    return times_odds(scores, np.exp(low))


@dataclass(frozen=True)
class ScoreHistory:
    """Weighted means over the passes that judged each of n rows.

    Attributes:
        weights: (n,) the total weight of those passes; 0 if there was none.
        scores: (n,) the mean probability that the label is wrong.
        rivals: (n, 3) the classes that were suggested in its place; -1 for none.
        support: (n, 3) the mean probability of each.
        neighbors: (n, k) the nearest rows in the last pass that doubted the label as much as the others.
        latest: (n,) the filter's score in the last pass that judged the row.
        outlier_scores: (n,) the mean outlier score.
        groups: (n,) the first row of each row's group, in the latest pass over all rows.
    """

    weights: np.ndarray
    scores: np.ndarray
    rivals: np.ndarray
    support: np.ndarray
    neighbors: np.ndarray
    latest: np.ndarray
    outlier_scores: np.ndarray
    groups: np.ndarray

    @classmethod
    def none(cls, n_rows: int, n_neighbors: int) -> "ScoreHistory":
        """Before the first pass."""
        return cls(
            weights=np.zeros(n_rows),
            scores=np.zeros(n_rows),
            rivals=np.full((n_rows, _RIVALS), -1, dtype=np.int32),
            support=np.zeros((n_rows, _RIVALS), dtype=np.float32),
            neighbors=np.full((n_rows, n_neighbors), -1, dtype=np.int32),
            latest=np.zeros(n_rows, dtype=np.float32),
            outlier_scores=np.zeros(n_rows, dtype=np.float32),
            groups=np.arange(n_rows, dtype=np.int32),
        )

    def after(
        self,
        detection: DetectionResult,
        rows: np.ndarray,
        logit_stats: LogitStats | None,
        stats: NoiseStats,
        is_full: bool,
    ) -> "ScoreHistory":
        """With a result on ``rows`` added, which ``stats`` has counted already."""
        scores = detection.scores
        if logit_stats is not None:
            scores = times_odds(
                scores, np.exp(np.clip(_MARGIN_WEIGHT * logit_stats.margins, -_MAX_LOG_ODDS, _MAX_LOG_ODDS))
            )
        weight = stats.passes**_AGE_POWER * (detection.noise_rate + _MIN_NOISE) ** _NOISE_POWER
        new = replace(self, **{name: values.copy() for name, values in vars(self).items()})
        new.weights[rows] += weight
        share = weight / new.weights[rows]
        if stats.guarded:
            share = share.clip(min=_GUARDED_SHARE)
        new.scores[rows] += share * (scores - self.scores[rows])
        new.outlier_scores[rows] += share * (detection.outlier_scores - self.outlier_scores[rows])
        new.latest[rows] = detection.scores
        if is_full:
            new.groups[rows] = rows[detection.groups]

        # The suggested class keeps the part of the doubt that the filter gave it.
        part = detection.confidence / np.maximum(detection.scores, detection.confidence).clip(min=1e-300)
        new.support[rows] *= 1 - share[:, None]
        new._back(rows, detection.suggested, share * scores * part)

        telling = scores >= new.scores[rows] / 2
        near = np.append(rows, -1)[detection.neighbors[telling, : self.neighbors.shape[1]]]
        new.neighbors[rows[telling]] = -1
        new.neighbors[rows[telling], : near.shape[1]] = near
        return new

    def _back(self, rows: np.ndarray, classes: np.ndarray, amounts: np.ndarray) -> None:
        has_rival = classes >= 0
        rows, classes, amounts = (values[has_rival] for values in (rows, classes, amounts))
        is_known = self.rivals[rows] == classes[:, None]
        slots = np.where(is_known.any(1), is_known.argmax(1), self.support[rows].argmin(1))
        self.support[rows, slots] = self.support[rows, slots] * is_known.any(1) + amounts
        self.rivals[rows, slots] = classes

    def suggestions(self) -> tuple[np.ndarray, np.ndarray]:
        """(n,) each row's best-supported rival, and the probability that it is the true class if the label is wrong."""
        slots = np.where(self.rivals >= 0, self.support, -1).argmax(1)[:, None]
        support = np.take_along_axis(self.support, slots, 1)[:, 0]
        share = (support / self.scores.clip(min=1e-30)).clip(max=1)
        return np.take_along_axis(self.rivals, slots, 1)[:, 0].astype(np.int64), share
