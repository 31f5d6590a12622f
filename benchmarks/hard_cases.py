"""Made-up detection tasks for situations that the real sets lack, and that some rules of the detector exist for."""

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.datasets import load_digits, make_classification
from sklearn.preprocessing import scale

from sources import corrupt
from tasks import Task


def _blobs(sizes: list[int], spread: float, rate: float, seed: int) -> Task:
    rng = np.random.default_rng(seed)
    truth = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=(len(sizes), 20))[truth] + spread * rng.normal(size=(len(truth), 20))
    return Task(x, corrupt(truth, "uniform", rate, seed), truth)


def _rare_overlap(seed: int) -> Task:
    x, y = make_classification(3000, 12, n_informative=6, weights=[0.98], flip_y=0, random_state=seed)
    return Task(x, y, y)


def _clusters(count: int, related: float, labeled: float, seed: int) -> Task:
    """Clean clusters of 20 rows in five classes. The first lies among those of another class."""
    rng = np.random.default_rng(seed)
    centers = related * rng.normal(size=(5, 32))[np.arange(count) % 5] + rng.normal(size=(count, 32))
    centers[::25] = centers[1::25] + rng.normal(size=centers[1::25].shape)
    clusters = np.repeat(np.arange(count), 20)
    x = centers[clusters] + 0.2 * rng.normal(size=(len(clusters), 32))
    return Task(x, np.where(np.arange(len(x)) % 20 < 20 * labeled, clusters % 5, -1), clusters % 5)


def _copies(copies: int, jitter: float, rate: float, seed: int, are_known: bool = False) -> Task:
    x, given, truth, _ = _blobs([60] * 4, 1.0, rate, seed)
    sources = np.repeat(np.arange(len(x)), copies)
    x = x[sources] + jitter * np.random.default_rng(seed + 1).normal(size=(len(sources), 20))
    return Task(x, given[sources], truth[sources], sources if are_known else None)


def _votes(seed: int) -> Task:
    """Counts of three to six votes, labeled by their majority. There are about 25 distinct rows."""
    rng = np.random.default_rng(seed)
    chances = np.where(np.eye(3), 0.86, 0.07)[rng.choice(3, 700, p=[0.06, 0.77, 0.17])]
    votes = rng.multinomial(rng.choice([3, 4, 6], 700, p=[0.92, 0.02, 0.06]), chances)
    votes = votes[2 * votes.max(1) > votes.sum(1)]
    return Task(scale(np.column_stack([votes.sum(1), votes])), votes.argmax(1), votes.argmax(1))


def _winding(seed: int) -> Task:
    """Twelve clean classes, each along a winding path of 15 sources with 20 frames."""
    rng = np.random.default_rng(seed + 1)
    paths = rng.normal(size=(12, 15, 6)).cumsum(1)
    sources = np.repeat(np.arange(180), 20)
    x = (paths - paths.mean(1, keepdims=True)).reshape(180, 6)[sources] + 0.03 * rng.normal(size=(3600, 6))
    return Task(x, sources // 15, sources // 15)


def _few_wrong_digits(seed: int) -> Task:
    x, truth = (values[:500] for values in load_digits(return_X_y=True))
    sources = np.repeat(np.arange(500), 3)
    x = x[sources] + np.random.default_rng(seed).normal(0, 0.5, (1500, 64))
    return Task(x, corrupt(truth, "uniform", 0.01, seed)[sources], truth[sources])


def _mixed_units(seed: int) -> Task:
    x, given, truth, _ = _blobs([200] * 4, 1.0, 0.1, seed)
    return Task(np.column_stack([x / 1000, np.random.default_rng(seed + 1).normal(size=(800, 6))]), given, truth)


def hard_cases() -> dict[str, Callable[[int], Task]]:
    """Each takes a seed."""
    return {
        "A rare class that overlaps, clean": _rare_overlap,
        "A rare class among wrong labels": partial(_blobs, [2000, 40], 0.9, 0.1),
        "150 classes": partial(_blobs, [15] * 150, 0.8, 0.2),
        "Mixed units": _mixed_units,
        "Tight classes": partial(_blobs, [14] * 40, 0.02, 0.05),
        "Clusters of unrelated parts, clean": partial(_clusters, 100, 0, 1),
        "Clusters along winding paths, clean": _winding,
        "Clusters with few labels, clean": partial(_clusters, 100, 3, 0.2),
        "25 copies": partial(_copies, 25, 0.1, 0.15),
        "Digits, 3 copies, 1% wrong": _few_wrong_digits,
        "5 copies, 40% wrong": partial(_copies, 5, 0.1, 0.4),
        "8 loose copies in known groups": partial(_copies, 8, 0.7, 0.15, are_known=True),
        "Counts of votes, clean": _votes,
    }
