"""First-order graph trend filtering, solved until the duality gap is small.

It minimizes |F - Y|^2 / 2 on the labeled rows, plus prior * |F - 1/c|^2 / 2 on the others, plus weight * |L F|_1.
"""

import numpy as np
from scipy import sparse

#: The cost is then within this share of the minimum.
TOLERANCE = 1e-3
_STEPS_BETWEEN_CHECKS, _MOST_STEPS = 50, 100_000


def gtf(
    laplacian: sparse.csr_array, rows: np.ndarray, targets: np.ndarray, weight: float = 0.07, prior: float = 0.01
) -> np.ndarray:
    """(n, c) F, for one-hot ``targets`` at ``rows``; by accelerated projected ascent on the dual."""
    laplacian = laplacian.astype(np.float32)
    anchors = np.full((laplacian.shape[0], targets.shape[1]), 1 / targets.shape[1], dtype=np.float32)
    anchors[rows] = targets
    firmness = np.full((len(anchors), 1), prior, dtype=np.float32)
    firmness[rows] = 1
    # The row sums of the dual's curvature bound it, and give each row a safe step.
    steps = 1 / (abs(laplacian) @ (abs(laplacian).sum(1)[:, None] / firmness))

    def primal(duals: np.ndarray) -> np.ndarray:
        return anchors - laplacian @ duals / firmness

    duals = ahead = np.zeros_like(anchors)
    for step in range(1, _MOST_STEPS):
        previous = duals
        duals = (ahead + steps * (laplacian @ primal(ahead))).clip(-weight, weight)
        ahead = duals + step / (step + 3) * (duals - previous)
        if step % _STEPS_BETWEEN_CHECKS == 0:
            scores = primal(duals)
            trend = laplacian @ scores
            penalty = weight * abs(trend).sum(dtype=np.float64)
            cost = (firmness * (scores - anchors) ** 2).sum(dtype=np.float64) / 2 + penalty
            if penalty - (duals * trend).sum(dtype=np.float64) <= TOLERANCE * cost:
                return scores
    raise RuntimeError(f"GTF did not converge in {_MOST_STEPS:,} steps")
