"""Lays the samples out in two dimensions from their neighbor graph. Neighbors attract, and random pairs repel."""

import numpy as np

_SMOOTHING_STEPS, _START_AXES = 30, 8
_STEPS, _REPELLING_PAIRS = 150, 4
_START_SPREAD, _MAX_FORCE = 5.0, 4.0


def _sums(rows: np.ndarray, values: np.ndarray, n_rows: int) -> np.ndarray:
    return np.stack([np.bincount(rows, column, n_rows) for column in values.T], 1).astype(np.float32)


def _start(first: np.ndarray, second: np.ndarray, degrees: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return first positions in which clusters already lie apart.

    Random values are averaged over the edges from ``first`` to ``second``, until only what a whole cluster shares is
    left. The two main axes of the result are the positions.
    """
    values = rng.standard_normal((len(degrees), _START_AXES), dtype=np.float32)
    for _ in range(_SMOOTHING_STEPS):
        values = (values + _sums(first, values[second], len(degrees))) / (degrees + 1)
        values -= values.mean(0)
    start = values @ np.linalg.eigh(values.T @ values)[1][:, -2:]
    return np.asarray(_START_SPREAD * np.tanh(start / (2 * np.median(np.abs(start), 0) + 1e-12)), dtype=np.float32)


def layout(neighbors: np.ndarray) -> np.ndarray:
    """Return each row's position in the unit square, shape (n, 2). It is NaN for a row without neighbors.

    ``neighbors`` holds each row's nearest rows, shape (n, k), padded with -1.
    """
    places = np.full((len(neighbors), 2), np.nan)
    rows, columns = np.nonzero(neighbors >= 0)
    linked, ends = np.unique(np.concatenate([rows, neighbors[rows, columns]]), return_inverse=True)
    count = len(linked)
    if count < 3:
        return places
    first, second = ends, np.roll(ends, len(rows))  # Each edge, in both directions.
    degrees = np.bincount(first, minlength=count)[:, None].astype(np.float32)
    rng = np.random.default_rng(0)
    points = _start(first, second, degrees, rng)
    for rate in np.linspace(1, 0.02, _STEPS):
        gaps = points.take(second, 0) - points.take(first, 0)
        move = _sums(first, gaps / (1 + np.einsum("ij,ij->i", gaps, gaps))[:, None], count) / np.sqrt(degrees)
        for _ in range(_REPELLING_PAIRS):
            gaps = points - points.take(rng.integers(count, size=count), 0)
            squares = np.einsum("ij,ij->i", gaps, gaps)[:, None]
            move += (gaps / ((0.01 + squares) * (1 + squares))).clip(-_MAX_FORCE, _MAX_FORCE)
        points += np.float32(rate) * move
    low, high = np.quantile(points, [0.001, 0.999], 0)
    places[linked] = ((points - low) / (high - low + 1e-12)).clip(0, 1)
    return places
