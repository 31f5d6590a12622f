"""Experiment 2: five classifiers on ISOLET with 40 labels per class."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from baselines.graphs import differences, knn_weights, smoothest
from baselines.gtf import gtf
from baselines.lssc import lssc
from baselines.siis import SIIS
from experiments.common import PaperGraph, accuracies, algorithm_1, lgc
from sources import corrupt, isolet, keep_labels
from tables import markdown

RATES = (0.0, 0.2, 0.4, 0.6)
# Unlabeled rows, then labeled rows. The paper ran the first three itself, and quotes the others from SIIS's authors.
PUBLISHED = {
    "LGC": ((85.00, 82.89, 79.33, 70.69), (99.9, 80.84, 60.24, 40.00)),
    "LGC+LVOf": ((85.00, 83.07, 80.06, 74.37), (99.9, 93.96, 87.59, 78.52)),
    "SIIS": ((85.24, 83.69, 80.88, 72.97), (90.24, 88.5, 85.25, 76.34)),
    "LSSC": ((84.8, 82.8, 78.5, 67.5), (89.9, 87.7, 82.9, 71.8)),
    "GTF": ((70.1, 69.9, 59.8, 54.8), (95.8, 79.8, 63.3, 55.3)),
}
SYSTEMS = tuple(PUBLISHED)
Classifier = Callable[[np.ndarray, np.ndarray], np.ndarray]


def draw(truth: np.ndarray, rate: float, seed: int) -> np.ndarray:
    """40 labels of each class, ``rate`` of them wrong."""
    return corrupt(keep_labels(truth, 40, seed, per_class=True), "uniform", rate, seed)


def _tuned(name: str, method: Callable[..., np.ndarray], weights: Sequence[float], truth: np.ndarray) -> Classifier:
    """The paper gives no weight, so take the best case on a draw of labels that is not otherwise used."""
    labels = draw(truth, 0.2, 10_000)
    rows = np.flatnonzero(labels >= 0)
    best = max(weights, key=lambda w: accuracies(method(rows, np.eye(26)[labels[rows]], weight=w), rows, truth)[0])
    print(f"{name}: weight {best}", flush=True)
    return partial(method, weight=best)


def _classifier(name: str, x: np.ndarray, truth: np.ndarray) -> Classifier:
    weights = knn_weights(x, k=10, sigma=100)
    if name == "GTF":
        return partial(gtf, sparse.csr_array(sparse.csgraph.laplacian(weights)))
    if name == "LSSC":
        return _tuned(name, partial(lssc, *smoothest(weights, 300, normalized=True)), (0.03, 0.1, 0.3, 1), truth)
    edges = differences(weights)
    # Its smoothness term has a row for each entry of W, so every edge counts in both directions.
    return SIIS(sparse.vstack([edges, -edges], "csr"), *smoothest(weights, 300, normalized=False)).scores


def run(data_dir: Path, seeds: int, systems: Sequence[str]) -> str:
    """Return the two tables."""
    x, truth = isolet(data_dir)
    baselines = {name: _classifier(name, x, truth) for name in systems if not name.startswith("LGC")}
    propagation = PaperGraph(x).columns(np.arange(len(x))) if len(baselines) < len(systems) else None
    results: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for seed, rate, name in itertools.product(range(seeds), RATES, systems):
        labels = draw(truth, rate, seed)
        rows = np.flatnonzero(labels >= 0)
        given = labels[rows]
        if name in baselines:
            scores = baselines[name](rows, np.eye(26)[given])
        else:
            count = (given != truth[rows]).sum() if name == "LGC+LVOf" else 0
            scores = lgc(propagation[:, rows], given, algorithm_1(propagation[np.ix_(rows, rows)], given, count)[0])
        results[name].append(accuracies(scores, rows, truth))
    tables = []
    for side, title in enumerate(("Unlabeled rows", "Labeled rows")):
        lines = []
        for name, values in results.items():
            by_rate = np.reshape(values, (seeds, len(RATES), 2))[..., side].T
            theirs = [f" ({value:.1f})" for value in PUBLISHED[name][side]]
            lines.append([name, *(f"{v.mean():.1f} ± {v.std():.1f}{t}" for v, t in zip(by_rate, theirs, strict=True))])
        tables.append(markdown([f"{title} (published)", *(f"{rate:.0%} wrong" for rate in RATES)], lines))
    return "\n\n".join(tables)
