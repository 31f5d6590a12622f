"""Keeps the weighted mean of several views' scores, in a few numbers for each row however many classes there are."""

from dataclasses import dataclass, replace

import numpy as np

from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.filtering.report import GRAPH_NEIGHBORS
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.tasks.entries import EntryScores

# Each row keeps this many other classes. A further one replaces the least probable.
_N_ALTERNATIVES = 3


@dataclass(frozen=True)
class ScoreHistory:
    """The mean scores of n rows over some views. The numbers are float32, as a checkpoint holds them.

    Attributes:
        stats: The mean of the views' statistics.
        weights: The total weight of the views that scored each row, shape (n,). It is 0 if none did.
        scores: The probability that each label is wrong, shape (n,).
        alternatives: The classes that were suggested in its place, shape (n, 3), with -1 where there are fewer.
        probabilities: The probability of each alternative, shape (n, 3).
        neighbors: The nearest rows, shape (n, k), in the last view that scored the label at least as high as the mean.
        outlier_scores: How far each row lies from every class, shape (n,).
        groups: The first row of each row's group in the latest view, shape (n,).
        entries: The scores of the rows' tags, outputs or tokens, if their labels have several.
    """

    stats: ViewStats
    weights: np.ndarray
    scores: np.ndarray
    alternatives: np.ndarray
    probabilities: np.ndarray
    neighbors: np.ndarray
    outlier_scores: np.ndarray
    groups: np.ndarray
    entries: EntryScores | None = None

    @classmethod
    def of(cls, detection: DetectionResult, rows: np.ndarray, codes: np.ndarray, n_neighbors: int) -> "ScoreHistory":
        """Return the history of a single view, with a weight of 1.

        Args:
            detection: The view's result.
            rows: The rows of the dataset that it covers.
            codes: The labels of all n rows of the dataset.
            n_neighbors: How many neighbors to keep of each row, at most.
        """

        whole = detection.moved(rows, len(codes))
        confidence = np.minimum(whole.confidence, whole.scores)
        n_neighbors = min(n_neighbors, max(GRAPH_NEIGHBORS, whole.neighbors.shape[1]))  # Shards keep fewer.
        return cls(
            stats=detection.view_stats(codes[rows]),
            weights=np.bincount(rows, minlength=len(codes)).astype(np.float32),
            scores=whole.scores.astype(np.float32),
            alternatives=_padded(whole.suggested.astype(np.int32)[:, None], _N_ALTERNATIVES, -1),
            probabilities=_padded(confidence.astype(np.float32)[:, None], _N_ALTERNATIVES, 0),
            neighbors=_padded(whole.neighbors, n_neighbors, -1),
            outlier_scores=whole.outlier_scores.astype(np.float32),
            groups=whole.groups.astype(np.int32),
            entries=whole.entries,
        )

    @property
    def weight(self) -> float:
        """The total weight of the views."""
        return float(self.weights.max())

    def weighing(self, weight: float) -> "ScoreHistory":
        """Return the same scores with the total ``weight``."""
        return replace(self, weights=self.weights / self.weight * np.float32(max(weight, 1e-20)))

    def merged(self, other: "ScoreHistory") -> "ScoreHistory":
        """Return the weighted mean of these scores and those of a later history."""
        weights = self.weights + other.weights
        share = other.weights / np.where(weights > 0, weights, 1)
        alternatives = self.alternatives.copy()
        probabilities = self.probabilities * (1 - share[:, None])
        for classes, amounts in zip(other.alternatives.T, other.probabilities.T, strict=True):
            _add_alternative(alternatives, probabilities, classes, amounts * share)
        neighbors = self.neighbors
        if other.neighbors.shape != neighbors.shape:  # The run was resumed with another `n_neighbors`.
            neighbors = np.full_like(other.neighbors, -1)
        overall_share = other.weight / (self.weight + other.weight)
        mine, theirs = self.entries, other.entries
        return ScoreHistory(
            stats=self.stats.blended(other.stats, overall_share),
            weights=weights,
            scores=self.scores + share * (other.scores - self.scores),
            alternatives=alternatives,
            probabilities=probabilities,
            neighbors=np.where(((other.scores >= self.scores) & (share > 0))[:, None], other.neighbors, neighbors),
            outlier_scores=self.outlier_scores + share * (other.outlier_scores - self.outlier_scores),
            groups=np.where(share > 0, other.groups, self.groups),
            entries=None if mine is None or theirs is None else mine.blended(theirs, share),
        )

    def moved(self, rows: np.ndarray, codes: np.ndarray, n_rows: int) -> "ScoreHistory":
        """Return the history within a larger set of ``n_rows``, where row i is ``rows[i]`` and class j ``codes[j]``."""

        def spread(values: np.ndarray, rest: int | np.ndarray) -> np.ndarray:
            whole: np.ndarray = np.full((n_rows, *values.shape[1:]), rest, dtype=values.dtype)
            whole[rows] = values
            return whole

        return ScoreHistory(
            stats=self.stats,
            weights=spread(self.weights, 0),
            scores=spread(self.scores, 0),
            alternatives=spread(np.append(codes, -1).astype(np.int32)[self.alternatives], -1),
            probabilities=spread(self.probabilities, 0),
            neighbors=spread(np.append(rows, -1).astype(np.int32)[self.neighbors], -1),
            outlier_scores=spread(self.outlier_scores, 0),
            groups=spread(rows.astype(np.int32)[self.groups], np.arange(n_rows)),
        )

    def suggestions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's most probable class other than its label, and that class's probability."""
        slots = np.where(self.alternatives >= 0, self.probabilities, -1).argmax(1)
        rows = np.arange(len(slots))
        return self.alternatives[rows, slots].astype(np.int64), self.probabilities[rows, slots].astype(np.float64)


def _padded(columns: np.ndarray, width: int, rest: int) -> np.ndarray:
    return np.pad(columns, ((0, 0), (0, width - columns.shape[1])), constant_values=rest)


def _add_alternative(
    alternatives: np.ndarray, probabilities: np.ndarray, classes: np.ndarray, amounts: np.ndarray
) -> None:
    """Add ``amounts`` to the probability of each row's one of ``classes``, in place."""
    rows = np.flatnonzero(classes >= 0)
    matches = alternatives[rows] == classes[rows, None]
    is_known = matches.any(1)
    slots = np.where(is_known, matches.argmax(1), probabilities[rows].argmin(1))
    probabilities[rows, slots] = probabilities[rows, slots] * is_known + amounts[rows]
    alternatives[rows, slots] = classes[rows]
