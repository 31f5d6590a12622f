"""First-order graph trend filtering, solved until the duality gap is small.

It minimizes |F - Y|^2 / 2 on the labeled rows, plus prior * |F - 1/c|^2 / 2 on the others, plus weight * |L F|_1.
"""

import numpy as np
from scipy import linalg, sparse

#: The cost is then within this share of the minimum.
TOLERANCE = 1e-3
# ADMM's penalty and over-relaxation. They change the number of steps, and not the result.
_PENALTY, _RELAXATION = 0.5, 1.8
_MOST_STEPS = 10_000


def gtf(
    laplacian: sparse.csr_array, rows: np.ndarray, targets: np.ndarray, weight: float = 0.07, prior: float = 0.01
) -> np.ndarray:
    """(n, c) F, for one-hot ``targets`` at ``rows``; by ADMM."""
    anchors = np.full((laplacian.shape[0], targets.shape[1]), 1 / targets.shape[1])
    anchors[rows] = targets
    firmness = np.full((len(anchors), 1), prior)
    firmness[rows] = 1
    system = _PENALTY * laplacian @ laplacian + sparse.diags_array(firmness[:, 0])
    factor = linalg.cho_factor(system.toarray(order="F"), overwrite_a=True)

    kinks = duals = np.zeros_like(anchors)
    for _ in range(_MOST_STEPS):
        pull = firmness * anchors + laplacian @ (_PENALTY * kinks - duals)
        scores = linalg.cho_solve(factor, pull, check_finite=False)
        trend = laplacian @ scores
        ahead = duals + _PENALTY * (_RELAXATION * trend + (1 - _RELAXATION) * kinks)
        duals = ahead.clip(-weight, weight)
        kinks = (ahead - duals) / _PENALTY

        cost = (firmness * (scores - anchors) ** 2).sum() / 2 + weight * abs(trend).sum()
        force = laplacian @ duals
        bound = (force * anchors).sum() - (force**2 / firmness).sum() / 2
        if cost - bound <= TOLERANCE * cost:
            return scores
    raise RuntimeError(f"GTF did not converge in {_MOST_STEPS:,} steps")
