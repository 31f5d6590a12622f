"""Graph trend filtering: minimize |F_labeled - Y|^2 / 2 + weight * |D F|_1, by preconditioned primal-dual steps."""

import numpy as np
from scipy import sparse


def gtf(
    differences: sparse.csr_array, rows: np.ndarray, targets: np.ndarray, weight: float, steps: int = 400
) -> np.ndarray:
    """(n, c) F, for one-hot ``targets`` at ``rows``."""
    # The duals live in [-weight, weight] and F in [0, 1]; the steps are balanced to match.
    primal_steps = (1 / (weight * abs(differences).sum(0)))[:, None].astype(np.float32)
    forward = (sparse.diags_array(weight / abs(differences).sum(1)) @ differences).astype(np.float32)
    backward = differences.T.tocsr().astype(np.float32)
    scores = np.zeros((differences.shape[1], targets.shape[1]), dtype=np.float32)
    ahead, duals = scores, np.zeros((differences.shape[0], targets.shape[1]), dtype=np.float32)
    for _ in range(steps):
        duals += forward @ ahead
        duals.clip(-weight, weight, out=duals)
        moved = scores - primal_steps * (backward @ duals)
        moved[rows] = (moved[rows] + primal_steps[rows] * targets) / (1 + primal_steps[rows])
        scores, ahead = moved, 2 * moved - scores
    return scores
