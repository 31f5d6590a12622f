"""SIIS: minimize |D U a|_2,1 + alpha |(U a)_labeled - Y|_2,1 + beta tr(a' diag(values) a), by ADMM."""

import numpy as np
from scipy import sparse

_MAX_PENALTY, _MAX_STEPS = 1e7, 2000


def _shrink_rows(rows: np.ndarray, amount: float) -> np.ndarray:
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return rows * (1 - amount / lengths.clip(min=amount))[:, None]


class SIIS:
    """On one graph: ``differences`` is D, and ``values`` and ``vectors`` (U) are its smoothest eigenpairs."""

    def __init__(self, differences: sparse.csr_array, values: np.ndarray, vectors: np.ndarray) -> None:
        self.differences, self.values, self.vectors = differences, values, vectors
        self.roughness = vectors.T @ ((differences.T @ differences) @ vectors)

    def scores(
        self,
        rows: np.ndarray,
        targets: np.ndarray,
        alpha: float = 1000,
        beta: float = 10,
        growth: float = 1.2,
        tolerance: float = 1e-4,
    ) -> np.ndarray:
        """(n, c) U a, for one-hot ``targets`` at ``rows``."""
        at_labels = self.vectors[rows]
        curvature = self.roughness + at_labels.T @ at_labels
        a, penalty = np.zeros((len(self.values), targets.shape[1])), 1.0
        edge_duals, label_duals = np.zeros((self.differences.shape[0], targets.shape[1])), np.zeros_like(targets)
        jumps, misfits = np.zeros_like(edge_duals), -targets
        for _ in range(_MAX_STEPS):
            edge_split = _shrink_rows(jumps + edge_duals / penalty, 1 / penalty)
            label_split = _shrink_rows(misfits + label_duals / penalty, alpha / penalty)
            pull = self.vectors.T @ (self.differences.T @ (penalty * edge_split - edge_duals))
            pull += at_labels.T @ (penalty * (label_split + targets) - label_duals)
            a, previous = np.linalg.solve(penalty * curvature + np.diag(2 * beta * self.values), pull), a
            jumps, misfits = self.differences @ (self.vectors @ a), at_labels @ a - targets
            edge_duals += penalty * (jumps - edge_split)
            label_duals += penalty * (misfits - label_split)
            penalty = min(growth * penalty, _MAX_PENALTY)
            if abs(a - previous).max() < tolerance * abs(previous).max():
                break
        return self.vectors @ a
