"""The package's own graph, propagation and filters, with the work that all seeds share done once."""

import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_lvo import find_noisy_labels
from lightning_lvo.filtering.graph.affinity import build_graph, edge_lengths, gaussian_weights
from lightning_lvo.filtering.graph.backends import choose_backend
from lightning_lvo.filtering.graph.neighbors import is_exact, plan_search, run_share
from lightning_lvo.filtering.lgc.leave_one_out import remove_one_by_one
from lightning_lvo.filtering.lgc.propagation import column_blocks, spread_exactly


class PaperGraph:
    """The paper's graph: 15 neighbors, Euclidean distance."""

    def __init__(self, x: np.ndarray) -> None:
        points = torch.tensor(x - x.mean(0), dtype=torch.float32)
        points = points[(order := torch.randperm(len(x), generator=torch.Generator().manual_seed(0)))]
        backend, _ = choose_backend("faiss-cpu", points.device, 15)
        shuffled = run_share(plan_search(points, 15, backend, is_exact("auto", points, backend), 0.99), backend)
        back = order.argsort()
        lengths = edge_lengths(points, shuffled).double()[back]
        self.graph = build_graph(order[shuffled][back].int(), gaussian_weights(lengths, None))

    def columns(self, rows: np.ndarray, alpha: float = 0.9) -> np.ndarray:
        """P[:, rows]."""
        numbers = torch.arange(len(rows))
        blocks = column_blocks(self.graph, torch.from_numpy(rows), numbers, torch.ones_like(numbers), len(rows))
        return torch.cat([spread_exactly(self.graph, seeds, alpha) + seeds for _, seeds in blocks], 1).numpy()


def algorithm_1(submatrix: np.ndarray, given: np.ndarray, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """The labels that LGC_LVOf removes, in order, and their Q values."""
    nobody = torch.zeros(len(given), dtype=torch.bool)
    removed, suspicion = remove_one_by_one(torch.from_numpy(submatrix), torch.from_numpy(given), nobody, budget, 0.0)
    return removed.numpy(), -suspicion.scores[removed].numpy()


def default_filter(x: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Among the labeled rows: those that the product's default flags, and all of them worst first."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The features predict")  # With so few labels it comes for many seeds.
        report = find_noisy_labels(x, labels, metric="euclidean")
    rows = np.flatnonzero(labels >= 0)
    return np.searchsorted(rows, report.indices), np.argsort(-report.scores[rows], kind="stable")


def accuracies(scores: np.ndarray, rows: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The percentage right among the unlabeled and among the labeled rows."""
    right = scores.argmax(1) == truth
    return 100 * float(np.delete(right, rows).mean()), 100 * float(right[rows].mean())


def lgc(columns: np.ndarray, given: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """F = P Y without the ``removed`` labels."""
    one_hot = np.eye(given.max() + 1)[given]
    one_hot[removed] = 0
    return columns @ one_hot


def panels(rows: int, columns: int) -> tuple[Figure, list[list[Axes]]]:
    figure = Figure((4.2 * columns, 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).tolist()


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.25)
    figure.axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=90)
