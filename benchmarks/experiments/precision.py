"""Experiment 1: precision against labels removed, on Chapelle's sets with 150 labels, 30 of them wrong."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale

from baselines import ldst
from baselines.graphs import knn_weights
from experiments.common import PaperGraph, algorithm_1, default_filter, panels, save
from sources import chapelle
from tables import markdown

LABELS, WRONG, REMOVALS = 150, 30, 60
ALPHAS = (0.9, 0.99)
OURS, AUTHORS, LDST, RAW = "LGC_LVOf", "LGC_LVOf, the authors' form", "Modified LDST", "LGC_LVOf, rows not normalized"
DEFAULT = "Default (noise model)"
SYSTEMS = (OURS, AUTHORS, LDST, RAW, DEFAULT)
PUBLISHED = {AUTHORS: ("88.5", "72.3", "48.5"), LDST: ("64.0", "72.8", "48.6")}
#: The widths that the authors' code uses on z-scored features.
SIGMAS = {"Digit1": 4.4125, "USPS": 4.4125, "COIL2": 2.4463}


def _without_normalization(submatrix: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Algorithm 1 with Q = F - Y, which removes the label with the least raw support."""
    agreeing, labeled, removed = submatrix * (given[:, None] == given), np.ones(len(given), dtype=bool), []
    np.fill_diagonal(agreeing, 0)
    for _ in range(REMOVALS):
        removed.append(np.where(labeled, agreeing @ labeled, np.inf).argmin())
        labeled[removed[-1]] = False
    return np.array(removed)


def _precision(order: np.ndarray, wrong: np.ndarray) -> np.ndarray:
    hits = np.zeros(REMOVALS)
    hits[: len(order)] = wrong[order[:REMOVALS]]
    return hits.cumsum() / np.arange(1, REMOVALS + 1)


def _recall_at_80(precision: np.ndarray) -> str:
    """The most that the mean curve recalls while its precision is at least 80%."""
    recall = precision * np.arange(1, REMOVALS + 1) / WRONG
    return f"{100 * recall[precision >= 0.8].max(initial=0):.1f}"


def _draw(truth: np.ndarray, seed: int) -> np.ndarray:
    """As the authors draw: both classes have their share of the labels, and of the wrong ones."""
    rows = np.sort(train_test_split(np.arange(len(truth)), train_size=LABELS, stratify=truth, random_state=seed)[0])
    shuffled = rows[np.random.RandomState(seed).permutation(LABELS)]
    labels = np.full_like(truth, -1)
    labels[rows] = truth[rows]
    for label, members in enumerate((shuffled[truth[shuffled] == 0][::-1], shuffled[truth[shuffled] == 1])):
        labels[members[: round(len(members) * WRONG / LABELS)]] = 1 - label
    return labels


def _authors_affinity(x: np.ndarray, sigma: float) -> np.ndarray:
    weights = knn_weights(scale(x), 15, sigma).toarray()
    degrees = weights.sum(1).clip(min=1e-300)
    return weights / np.sqrt(degrees)[:, None] / np.sqrt(degrees)


def _curves(name: str, seeds: int) -> dict[tuple[str, float], np.ndarray]:
    """Each system's mean precision curve at each alpha."""
    x, truth = chapelle(name)
    paper = PaperGraph(x)
    affinity = _authors_affinity(x, SIGMAS[name])
    draws = [_draw(truth, seed) for seed in range(seeds)]
    curves = defaultdict(list)
    for alpha in ALPHAS:
        mu = (1 - alpha) / alpha
        ours = paper.columns(np.arange(len(x)), alpha)
        theirs = ldst.propagation_matrix(affinity, mu)
        operator = ldst.gradient_operator(theirs, mu)
        for labels in draws:
            rows = np.flatnonzero(labels >= 0)
            given = labels[rows]
            block = np.ix_(rows, rows)
            orders = {
                OURS: algorithm_1(ours[block], given, REMOVALS)[0],
                AUTHORS: ldst.relabeling_order(theirs[block], given, REMOVALS),
                LDST: ldst.removal_order(operator[block], given, REMOVALS),
                RAW: _without_normalization(ours[block], given),
            }
            if alpha == ALPHAS[0]:
                orders[DEFAULT] = default_filter(x, labels)[1]
            for system, order in orders.items():
                curves[system, alpha].append(_precision(order, given != truth[rows]))
    return {key: np.mean(values, 0) for key, values in curves.items()}


def run(output: Path, seeds: int) -> str:
    """Write the plot and return the table."""
    results = {name: _curves(name, seeds) for name in SIGMAS}
    figure, axes = panels(len(ALPHAS), len(results))
    for column, (name, curves) in enumerate(results.items()):
        for (system, alpha), curve in curves.items():
            panel = axes[ALPHAS.index(alpha)][column]
            panel.plot(np.arange(1, REMOVALS + 1), curve, label=system, color=f"C{SYSTEMS.index(system)}")
            panel.set(title=f"{name}, alpha {alpha}", xlabel="labels removed", ylabel="precision", ylim=(0.15, 1.02))
    save(figure, output / "paper-precision.png")
    rows = []
    for system, alpha in sorted(results["USPS"], key=lambda key: (SYSTEMS.index(key[0]), key[1])):
        cells = [_recall_at_80(curves[system, alpha]) for curves in results.values()]
        if alpha == ALPHAS[0] and system in PUBLISHED:
            cells = [f"{ours} ({theirs})" for ours, theirs in zip(cells, PUBLISHED[system], strict=True)]
        rows.append([system, alpha, *cells])
    return markdown(["Recall at 80% precision (published)", "alpha", *results], rows)
