"""A weighted mean over views, in a few numbers for each row however many classes there are."""

from dataclasses import dataclass, replace

import numpy as np

from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.filtering.report import GRAPH_NEIGHBORS
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.tasks.entries import EntryScores

# Other classes kept for each row. A further one replaces the least probable.
_N_ALTERNATIVES = 3


@dataclass(frozen=True)
class ScoreHistory:
    """For n rows. The numbers are float32, as a checkpoint holds them.

    Attributes:
        stats: The mean of the views' statistics.
        weights: (n,) the total weight of the views that scored each row; 0 if none did.
        scores: (n,) the probability that the label is wrong.
        alternatives: (n, 3) the classes that were suggested in its place; -1 for none.
        probabilities: (n, 3) the probability of each.
        neighbors: (n, k) the nearest rows in a view that scored the label at least as high as the mean.
        outlier_scores: (n,)
        groups: (n,) the first row of each row's group, in the latest view.
        entries: The scores of the rows' tags, outputs or tokens.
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
        """One view of weight 1, from a ``detection`` on ``rows`` of the (n,) labels ``codes``."""

        def spread(values: np.ndarray | float, rest: int, dtype: type, *width: int) -> np.ndarray:
            whole: np.ndarray = np.full((len(codes), *width), rest, dtype=dtype)
            whole[rows] = values
            return whole

        def padded(columns: np.ndarray, width: int, rest: int) -> np.ndarray:
            return np.pad(columns, ((0, 0), (0, width - columns.shape[1])), constant_values=rest)

        confidence = np.minimum(detection.confidence, detection.scores)
        neighbors = np.append(rows, -1)[detection.neighbors]
        n_neighbors = min(n_neighbors, max(GRAPH_NEIGHBORS, neighbors.shape[1]))  # Shards keep fewer.
        groups = np.arange(len(codes), dtype=np.int32)
        groups[rows] = rows[detection.groups]
        return cls(
            stats=detection.view_stats(codes[rows]),
            weights=spread(1.0, 0, np.float32),
            scores=spread(detection.scores, 0, np.float32),
            alternatives=padded(spread(detection.suggested, -1, np.int32)[:, None], _N_ALTERNATIVES, -1),
            probabilities=padded(spread(confidence, 0, np.float32)[:, None], _N_ALTERNATIVES, 0),
            neighbors=padded(spread(neighbors, -1, np.int32, neighbors.shape[1]), n_neighbors, -1),
            outlier_scores=spread(detection.outlier_scores, 0, np.float32),
            groups=groups,
            entries=None if detection.entries is None else detection.entries.moved(rows),
        )

    @property
    def weight(self) -> float:
        """The total weight of the views."""
        return float(self.weights.max())

    def weighing(self, weight: float) -> "ScoreHistory":
        """The same, with this total ``weight``."""
        return replace(self, weights=self.weights / self.weight * np.float32(max(weight, 1e-20)))

    def merged(self, other: "ScoreHistory") -> "ScoreHistory":
        """The weighted mean with a later history."""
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
        return ScoreHistory(
            stats=self.stats.blended(other.stats, overall_share),
            weights=weights,
            scores=self.scores + share * (other.scores - self.scores),
            alternatives=alternatives,
            probabilities=probabilities,
            neighbors=np.where(((other.scores >= self.scores) & (share > 0))[:, None], other.neighbors, neighbors),
            outlier_scores=self.outlier_scores + share * (other.outlier_scores - self.outlier_scores),
            groups=np.where(share > 0, other.groups, self.groups),
            entries=None
            if self.entries is None or other.entries is None
            else self.entries.blended(other.entries, share),
        )

    def moved(self, rows: np.ndarray, codes: np.ndarray, n_rows: int) -> "ScoreHistory":
        """The same in a larger set, where its samples are at ``rows`` and its classes have the ``codes``."""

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
        """(n,) each row's most probable other class, and its probability."""
        slots = np.where(self.alternatives >= 0, self.probabilities, -1).argmax(1)
        rows = np.arange(len(slots))
        return self.alternatives[rows, slots].astype(np.int64), self.probabilities[rows, slots].astype(np.float64)


def _add_alternative(
    alternatives: np.ndarray, probabilities: np.ndarray, classes: np.ndarray, amounts: np.ndarray
) -> None:
    """In place, give each row's one of ``classes`` that much more probability."""
    rows = np.flatnonzero(classes >= 0)
    matches = alternatives[rows] == classes[rows, None]
    is_known = matches.any(1)
    slots = np.where(is_known, matches.argmax(1), probabilities[rows].argmin(1))
    probabilities[rows, slots] = probabilities[rows, slots] * is_known + amounts[rows]
    alternatives[rows, slots] = classes[rows]
