"""LSSC: minimize |U a - Y|^2 / 2 + weight * sum_i sqrt(values_i) |a_i|, with Y zero where unlabeled."""

import numpy as np


def lssc(values: np.ndarray, vectors: np.ndarray, rows: np.ndarray, targets: np.ndarray, weight: float) -> np.ndarray:
    """(n, c) U a. U's columns are orthonormal, so the solution is the projection of Y, soft-thresholded."""
    projection = vectors[rows].T @ targets
    return vectors @ (np.sign(projection) * (abs(projection) - weight * np.sqrt(values)[:, None]).clip(min=0))
