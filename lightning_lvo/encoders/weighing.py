"""Joins several descriptions of the same samples, each weighed by how well it predicts the labels.

A sample's label is predicted from its nearest neighbors. The view that predicts best alone comes first. Each other
view is then tried at a few weights, and is kept only if the predictions become clearly better.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lightning_lvo.records.spill import stacked
from lightning_lvo.tasks import Labels

# The weights are chosen on this many labeled rows, with as many neighbors as the filter uses.
_SAMPLE_SIZE, _N_NEIGHBORS = 2000, 15
# A further view's share of the squared distances is tried at these multiples of what the chosen views hold.
_WEIGHTS = (1 / 16, 1 / 4, 1.0, 4.0)
# A view must lower the error by this many standard errors. At 2, a useless text was kept in 4 of 100 trials.
_MIN_GAIN = 3
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class View:
    """One description of the samples.

    Attributes:
        name: What it is called in the printed lines.
        features: Its vectors, shape (n_samples, width).
        is_direction: Whether only a vector's direction counts, as with those of a pretrained model.
    """

    name: str
    features: np.ndarray
    is_direction: bool = False

    def points(self, rows: np.ndarray | slice) -> np.ndarray:
        """Return the vectors of ``rows``, placed so that Euclidean distances between them are meaningful."""
        points = np.asarray(self.features[rows], dtype=np.float64)
        return points / np.linalg.norm(points, axis=1, keepdims=True).clip(min=1e-30) if self.is_direction else points


def pair_views(first: View, second: View, name: str) -> list[View]:
    """Return how two texts compare, which neither one's vector shows: where they differ, and how much in all."""
    differences = stacked(np.abs(first.points(rows) - second.points(rows)) for rows in _blocks(len(first.features)))
    return [
        View(f"{name}, by their distance", np.linalg.norm(differences, axis=1, keepdims=True)),
        View(f"{name}, by their differences", differences),
    ]


def _blocks(n_rows: int) -> Iterator[slice]:
    return (slice(start, start + _ROWS_AT_ONCE) for start in range(0, n_rows, _ROWS_AT_ONCE))


def _errors(distances: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return each row's squared error when its targets are predicted as the mean of its nearest neighbors'."""
    count = min(_N_NEIGHBORS, len(targets) // 4 + 1)
    np.fill_diagonal(distances, np.inf)
    nearest = np.argpartition(distances, count - 1)[:, :count]
    errors: np.ndarray = ((sum(targets[column] for column in nearest.T) / count - targets) ** 2).sum(1)
    return errors


def _squared_distances(points: np.ndarray) -> np.ndarray:
    points = points.astype(np.float32)
    lengths = (points**2).sum(1)
    distances: np.ndarray = lengths[:, None] + lengths - 2 * points @ points.T
    return distances


def _choose_weights(points: list[np.ndarray], targets: np.ndarray) -> np.ndarray:
    """Return each view's share of the squared distances. ``points`` are the views, centered and of unit variance."""
    alone = [_errors(_squared_distances(one), targets) for one in points]
    best, *others = np.argsort([errors.mean() for errors in alone], kind="stable")
    weights: np.ndarray = np.eye(len(points))[best]
    distances, errors = _squared_distances(points[best]), alone[best]
    for view in others:
        own = _squared_distances(points[view])
        trials = {weight: _errors(distances + weight * own, targets) for weight in _WEIGHTS}
        weight = min(trials, key=lambda one: trials[one].mean())
        gains = errors - trials[weight]
        if gains.mean() > _MIN_GAIN * gains.std() / len(gains) ** 0.5:
            weights[view] = weight
            weights /= 1 + weight
            distances, errors = (distances + weight * own) / (1 + weight), trials[weight]
    return weights


def weigh(views: list[View], labels: Labels) -> tuple[np.ndarray, list[float]]:
    """Return the joined features of all the rows, and each view's weight. The weights add up to 1.

    ``labels`` may be those of the first rows only. A view that is chosen alone keeps its features as they are.
    """
    if len(views) == 1:
        return views[0].features, [1.0]
    rows = np.random.default_rng(0).permutation(np.flatnonzero(labels.codes >= 0))[:_SAMPLE_SIZE]
    samples = [view.points(rows) for view in views]
    centers = [points.mean(0) for points in samples]
    spreads = [float(points.var(0).sum()) ** 0.5 or 1.0 for points in samples]
    scaled = [(points - center) / spread for points, center, spread in zip(samples, centers, spreads, strict=True)]
    weights = _choose_weights(scaled, labels.task.as_targets(labels.at(rows)))
    chosen = np.flatnonzero(weights)
    if len(chosen) == 1:
        return views[chosen[0]].features, weights.tolist()

    def joined(block: slice) -> np.ndarray:
        return np.hstack([(views[at].points(block) - centers[at]) * weights[at] ** 0.5 / spreads[at] for at in chosen])

    return stacked(map(joined, _blocks(len(views[0].features)))), weights.tolist()
