"""Divides a few thousand vectors into clusters, by bisecting k-means. It needs no seed."""

import numpy as np

_STEPS = 3


def _in_first_half(vectors: np.ndarray) -> np.ndarray:
    """Return which of two clusters each vector is in. The search starts from the vector farthest from their mean."""
    centered = vectors - vectors.mean(0)
    direction = centered[np.square(centered).sum(1).argmax()]
    for _ in range(_STEPS):
        direction = np.sign(centered @ direction) @ centered
    is_first: np.ndarray = centered @ direction > 0
    for _ in range(_STEPS):
        if is_first.all() or not is_first.any():
            break
        first, second = centered[is_first].mean(0), centered[~is_first].mean(0)
        is_first = centered @ (first - second) > (first + second) @ (first - second) / 2
    return is_first


def clusters_of(vectors: np.ndarray, count: int) -> list[np.ndarray]:
    """Return the positions of the (n, d) ``vectors`` in each of ``count`` clusters.

    No cluster is empty: where the vectors are too few or all alike, one is repeated.
    """
    clusters, scatters = [np.arange(len(vectors))], [0.0]
    while len(clusters) < count:
        widest = scatters.index(max(scatters))
        members = clusters[widest]
        is_first = _in_first_half(vectors[members])
        halves = [members[side] if side.any() else members for side in (is_first, ~is_first)]
        clusters[widest : widest + 1] = halves
        scatters[widest : widest + 1] = [len(half) * float(vectors[half].var(0).sum()) for half in halves]
    return clusters
