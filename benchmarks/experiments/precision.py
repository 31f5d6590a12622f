"""Experiment 1: precision against labels removed, on Chapelle's sets with 150 labels, 30 of them wrong."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import torch

from baselines import ldst
from experiments.common import PaperGraph, algorithm_1, default_filter, panels, save
from sources import chapelle, corrupt, keep_labels
from tables import markdown

LABELS, WRONG, REMOVALS = 150, 30, 60
ALPHAS = (0.9, 0.99)
SYSTEMS = ("LGC_LVOf", "Modified LDST", "Modified LDST, classes not balanced", "LGC_LVOf, rows not normalized")
DEFAULT = "Default (noise model)"
PUBLISHED = {"LGC_LVOf": ("88.5", "72.3", "48.5"), "Modified LDST": ("64.0", "72.8", "48.6")}
NAMES = ("Digit1", "USPS", "COIL2")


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
    return corrupt(keep_labels(truth, LABELS, seed), "uniform", WRONG / LABELS, seed)


def _over_more_seeds(name: str, seeds: int) -> str:
    """LGC_LVOf's recall over ten groups of seeds, and its range among the groups."""
    x, truth = chapelle(name)
    propagation, curves = PaperGraph(x).columns(np.arange(len(x))), []
    for seed in range(10 * seeds):
        labels = _draw(truth, seed)
        rows = np.flatnonzero(labels >= 0)
        order = algorithm_1(propagation[np.ix_(rows, rows)], labels[rows], REMOVALS)[0]
        curves.append(_precision(order, (labels != truth)[rows]))
    groups = sorted((_recall_at_80(group.mean(0)) for group in np.split(np.array(curves), 10)), key=float)
    return f"{_recall_at_80(np.mean(curves, 0))} [{groups[0]} to {groups[-1]}]"


def _curves(name: str, seeds: int) -> tuple[dict[tuple[str, float], np.ndarray], np.ndarray]:
    """Each system's mean precision curve, and the default's mean count of flags and of right flags."""
    x, truth = chapelle(name)
    paper, curves, counts = PaperGraph(x), defaultdict(list), []
    affinity = paper.graph.multiply(torch.eye(len(x), dtype=torch.float64)).numpy()
    matrices = {
        alpha: (paper.columns(np.arange(len(x)), alpha), ldst.gradient_operator(affinity, alpha)) for alpha in ALPHAS
    }
    for seed in range(seeds):
        labels = _draw(truth, seed)
        rows = np.flatnonzero(labels >= 0)
        given, wrong, block = labels[rows], (labels != truth)[rows], np.ix_(rows, rows)
        flagged, ranking = default_filter(x, labels)
        curves[DEFAULT, ALPHAS[0]].append(_precision(ranking, wrong))
        counts.append((len(flagged), wrong[flagged].sum()))
        for alpha, (propagation, operator) in matrices.items():
            orders = (
                algorithm_1(propagation[block], given, REMOVALS)[0],
                ldst.removal_order(operator[block], paper.graph.degrees[rows].numpy(), given, REMOVALS),
                ldst.removal_order(operator[block], paper.graph.degrees[rows].numpy(), given, REMOVALS, False),
                _without_normalization(propagation[block], given),
            )
            for system, order in zip(SYSTEMS, orders, strict=True):
                curves[system, alpha].append(_precision(order, wrong))
    return {key: np.mean(values, 0) for key, values in curves.items()}, np.mean(counts, 0)


def run(output: Path, seeds: int) -> str:
    """Write the plot and return the table."""
    results = [_curves(name, seeds) for name in NAMES]
    figure, axes = panels(len(ALPHAS), len(NAMES))
    for column, (name, (curves, (flags, hits))) in enumerate(zip(NAMES, results, strict=True)):
        for (system, alpha), curve in curves.items():
            panel = axes[ALPHAS.index(alpha)][column]
            panel.plot(np.arange(1, REMOVALS + 1), curve, label=system, color=f"C{(*SYSTEMS, DEFAULT).index(system)}")
            panel.set(title=f"{name}, alpha {alpha}", xlabel="labels removed", ylabel="precision", ylim=(0.15, 1.02))
        axes[0][column].plot(flags, hits / max(flags, 1e-9), "o", color="C4", label="where the default stops")
    save(figure, output / "paper-precision.png")
    rows = []
    for system, alpha in sorted(results[0][0], key=lambda key: ((*SYSTEMS, DEFAULT).index(key[0]), key[1])):
        cells = [_recall_at_80(curves[system, alpha]) for curves, _ in results]
        if alpha == ALPHAS[0] and system in PUBLISHED:
            cells = [f"{ours} ({theirs})" for ours, theirs in zip(cells, PUBLISHED[system], strict=True)]
        rows.append([system, alpha, *cells])
    more = f"LGC_LVOf, {10 * seeds:,} seeds [range of groups of {seeds}]"
    rows.insert(1, [more, ALPHAS[0], *(_over_more_seeds(name, seeds) for name in NAMES)])
    rows.append(["Default: labels flagged, of them wrong", ALPHAS[0], *(f"{c[0]:.1f}, {c[1]:.1f}" for _, c in results)])
    return markdown(["Recall at 80% precision (published)", "alpha", *NAMES], rows)
