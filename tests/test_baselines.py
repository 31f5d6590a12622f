"""The paper's baselines against a generic convex solver and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from baselines import ldst
from baselines.graphs import differences, knn_weights, smoothest
from baselines.gtf import gtf
from baselines.lssc import lssc
from baselines.siis import SIIS
from toy_data import blobs, dense_propagation

DATA = blobs(n=45, noise=0.15, spread=0.4, width=3)
WEIGHTS = knn_weights(DATA.x.astype(float), k=6, sigma=1.0)
EDGES, ROWS = differences(WEIGHTS), np.arange(24)
TARGETS = np.eye(3)[DATA.given[ROWS]]


def minimum(cost):
    return cp.Problem(cp.Minimize(cost)).solve(solver=cp.CLARABEL)


def test_the_graph_matrices():
    dense, signal = WEIGHTS.toarray(), DATA.x[:, 0]
    assert abs(EDGES @ signal).sum() == pytest.approx((dense * abs(signal[:, None] - signal)).sum() / 2)
    np.testing.assert_allclose(
        smoothest(WEIGHTS, 8, False)[0], np.linalg.eigvalsh(np.diag(dense.sum(1)) - dense)[:8], atol=1e-9
    )


def test_siis_reaches_the_minimum():
    values, vectors = smoothest(WEIGHTS, 8, normalized=False)
    a = cp.Variable((8, 3))
    cost = cp.sum(cp.norm(EDGES @ vectors @ a, axis=1)) + 10 * cp.sum(cp.norm(vectors[ROWS] @ a - TARGETS, axis=1))
    cost += 2 * cp.sum_squares(np.diag(np.sqrt(values)) @ a)
    least = minimum(cost)
    a.value = vectors.T @ SIIS(EDGES, values, vectors).scores(ROWS, TARGETS, alpha=10, beta=2)
    assert cost.value == pytest.approx(least, rel=2e-3)


def test_lssc_is_the_minimizer():
    values, vectors = smoothest(WEIGHTS, 8, normalized=True)
    a, padded = cp.Variable((8, 3)), np.pad(TARGETS, ((0, 21), (0, 0)))
    minimum(cp.sum_squares(vectors @ a - padded) / 2 + 0.5 * cp.sum(np.sqrt(values) @ cp.abs(a)))
    np.testing.assert_allclose(lssc(values, vectors, ROWS, TARGETS, 0.5), vectors @ a.value, atol=1e-4)


@pytest.mark.parametrize("weight", [0.003, 0.07])
def test_gtf_reaches_the_minimum(weight):
    scores, laplacian = cp.Variable((45, 3)), sparse.csr_array(sparse.csgraph.laplacian(WEIGHTS))
    cost = cp.sum_squares(scores[ROWS] - TARGETS) / 2 + 0.01 * cp.sum_squares(scores[24:] - 1 / 3) / 2
    cost += weight * cp.sum(cp.abs(laplacian @ scores))
    least = minimum(cost)
    scores.value = gtf(laplacian, ROWS, TARGETS, weight).astype(float)
    assert cost.value == pytest.approx(least, rel=1.1e-3)


def test_ldst_follows_the_finite_difference_gradient():
    dense, mu = WEIGHTS.toarray(), 1 / 9
    degrees = dense.sum(1)
    laplacian = np.eye(45) - dense / np.sqrt(np.outer(degrees, degrees))

    def cost(labels):
        best = np.linalg.solve(laplacian + mu * np.eye(45), mu * labels)
        return (np.trace(best.T @ laplacian @ best) + mu * ((best - labels) ** 2).sum()) / 2

    labels = np.pad(TARGETS, ((0, 21), (0, 0))) / 24
    steps = 1e-4 * np.eye(135).reshape(135, 45, 3)
    gradient = np.reshape([(cost(labels + step) - cost(labels - step)) / 2e-4 for step in steps], (45, 3))
    operator = ldst.gradient_operator(ldst.propagation_matrix(np.eye(45) - laplacian, mu), mu)
    np.testing.assert_allclose(operator @ labels, gradient, atol=1e-9)
    first = np.where(TARGETS == 0, gradient[ROWS], np.inf).min(1).argmin()
    assert ldst.removal_order(operator[np.ix_(ROWS, ROWS)], DATA.given[ROWS], 1).tolist() == [first]


def test_the_authors_filter_picks_each_wrong_label_once():
    data = blobs(n=90, spread=0.2, width=3)
    assert set(ldst.relabeling_order(dense_propagation(data.x), data.given, 9)) == data.wrong
