"""Experiment 3: accuracy and Q against labels removed, on MNIST with 100 labels and on ISOLET."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from experiments.common import PaperGraph, accuracies, algorithm_1, lgc, panels, save
from experiments.isolet import draw
from sources import corrupt, images, isolet, keep_labels
from tables import markdown

_POINTS = 20


def _band(panel: Axes, x: np.ndarray, values: np.ndarray, label: str) -> None:
    mean, spread = np.nanmean(values, 0), np.nanstd(values, 0)
    panel.plot(x, mean, label=label)
    panel.fill_between(x, mean - spread, mean + spread, alpha=0.2)


def _sweep(
    name: str, x: np.ndarray, truth: np.ndarray, labels_for: Callable[[int], np.ndarray], seeds: int, axes: list[Axes]
) -> list[list[str]]:
    """Draw one data set's three panels, and return its rows of the table."""
    paper, curves, q_values = PaperGraph(x), [], []
    for seed in range(seeds):
        labels = labels_for(seed)
        rows = np.flatnonzero(labels >= 0)
        columns, given, n_wrong = paper.columns(rows), labels[rows], int((labels != truth)[rows].sum())
        counts = np.linspace(0, 2 * n_wrong, _POINTS + 1).round().astype(int)
        removed, q = algorithm_1(columns[rows], given, 2 * n_wrong)
        curves.append([accuracies(lgc(columns, given, removed[:count]), rows, truth) for count in counts])
        q_values.append(np.pad(np.sort(q), (0, 2 * n_wrong - len(q))))
    accuracy = np.array(curves)
    for side, title in enumerate(("unlabeled", "labeled")):
        _band(axes[side], counts, accuracy[..., side], "LGC+LVOf")
        axes[side].set(title=f"{name}, {title} rows", xlabel="labels removed", ylabel="accuracy (%)")
    _band(axes[2], np.arange(1, 2 * n_wrong + 1), np.array(q_values), "Q")
    axes[2].set(title=f"{name}, sorted Q", xlabel="labels removed", ylabel="Q")
    for panel in axes:
        panel.axvline(n_wrong, color="gray", linestyle="--", label="true number of wrong labels")
    stops = {
        "none": 0,
        "half the true count": _POINTS // 4,
        "the true count": _POINTS // 2,
        "twice the true count": _POINTS,
    }
    lines = [[stop, counts[at], *accuracy[:, at].mean(0)] for stop, at in stops.items()]
    return [
        [name, stop, f"{count:.0f}", f"{unlabeled:.1f}", f"{labeled:.1f}"] for stop, count, unlabeled, labeled in lines
    ]


def run(data_dir: Path, output: Path, seeds: int) -> str:
    """Write the plot and return the table."""
    figure, axes = panels(2, 3)
    pixels, digits = map(
        np.concatenate, zip(images("mnist", data_dir), images("mnist", data_dir, train=False), strict=True)
    )
    flat, (sounds, letters) = pixels.reshape(len(pixels), -1).astype(np.float32), isolet(data_dir)
    rows = _sweep(
        "MNIST", flat, digits, lambda s: corrupt(keep_labels(digits, 100, s), "uniform", 0.3, s), seeds, axes[0]
    )
    rows += _sweep("ISOLET", sounds, letters, lambda s: draw(letters, 0.2, s), seeds, axes[1])
    save(figure, output / "paper-budget.png")
    return markdown(["Data", "Removals", "Labels removed", "Unlabeled rows", "Labeled rows"], rows)
