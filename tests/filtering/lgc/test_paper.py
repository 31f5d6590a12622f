"""LGC and Algorithm 1 against dense algebra."""

import numpy as np
import pytest
import torch

from lightning_lvo import find_noisy_labels, propagate_labels
from lightning_lvo.filtering.graph.affinity import build_graph, edge_lengths, gaussian_weights
from lightning_lvo.filtering.graph.neighbors import plan_search, run_share
from lightning_lvo.filtering.lgc import batches, propagation, scoring
from lightning_lvo.filtering.runtime import progress
from toy_data import blobs, dense_propagation

DATA = blobs(n=240, noise=0.2, spread=0.35, width=4)
FEW = np.where(np.arange(240) < 70, DATA.given, -1)


def graph_of(x):
    points = torch.tensor(x)
    neighbors = run_share(plan_search(points, 15, "torch", True, 1.0), "torch")
    return build_graph(neighbors, gaussian_weights(edge_lengths(points, neighbors).double(), None))


@pytest.mark.parametrize("alpha", [0.5, 0.9, 0.99])
def test_the_submatrix_is_the_closed_form(alpha):
    rows = np.arange(0, 240, 3)
    ours = propagation.submatrix(graph_of(DATA.x), torch.tensor(rows), alpha)
    np.testing.assert_allclose(ours, dense_propagation(DATA.x, alpha=alpha)[np.ix_(rows, rows)], atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"alpha": 0.99}, {"sigma": 0.5}, {"n_neighbors": 11}])
def test_lgc_predicts_what_the_closed_form_does(options):
    exact = dense_propagation(DATA.x, options.get("n_neighbors", 15), options.get("alpha", 0.9), options.get("sigma"))
    expected = (exact[:, :70] @ np.eye(3)[FEW[:70]]).argmax(1)
    assert (propagate_labels(DATA.x, FEW, metric="euclidean", **options) == expected).all()


def test_cosine_is_euclidean_on_unit_vectors():
    unit = DATA.x / np.linalg.norm(DATA.x, axis=1, keepdims=True)
    assert (propagate_labels(DATA.x, FEW) == propagate_labels(unit, FEW, metric="euclidean")).all()


def test_labels_reach_the_far_end_of_a_long_chain():
    x = np.cumsum(np.random.default_rng(0).uniform(0.5, 1, (1200, 1)), axis=0)
    labels = np.full(1200, -1)
    labels[[0, -1]] = 4, 9
    predicted = propagate_labels(x, labels, metric="euclidean")
    assert (predicted[:500] == 4).all() and (predicted[700:] == 9).all()


def test_rows_that_no_label_reaches_stay_unlabeled():
    data = blobs(noise=0, spread=0.02)
    labels = [None if truth == 2 else "ab"[truth] for truth in data.truth]
    assert propagate_labels(data.x, labels).tolist() == labels


@pytest.mark.parametrize("labels", [FEW, DATA.given], ids=["few", "all"])
@pytest.mark.parametrize("matrix_free", [False, True])
def test_each_removal_has_the_least_support(labels, matrix_free, monkeypatch):
    if matrix_free:
        monkeypatch.setattr(scoring, "_MAX_EXACT_LABELS", 0)
        monkeypatch.setattr(batches, "_BATCH_SHARE", 0)
    report = find_noisy_labels(DATA.x, labels, budget=25, metric="euclidean")
    exact, labeled = dense_propagation(DATA.x), set(np.flatnonzero(labels >= 0))

    def shares(row):
        others = sorted(labeled - {row})
        votes = exact[row, others] @ np.eye(3)[labels[others]]
        return votes / votes.sum()

    assert len(report.indices) == 25
    for row, suggested in zip(report.indices, report.suggested, strict=True):
        support = shares(row)[labels[row]]
        assert support <= min(shares(other)[labels[other]] for other in labeled) + 1e-3
        assert report.scores[row] == pytest.approx(1 - support, abs=1e-3)
        assert suggested == np.where(np.arange(3) == labels[row], -1, shares(row)).argmax()
        labeled.remove(row)


def test_the_batched_form_agrees_with_the_submatrix(monkeypatch):
    data = blobs(n=900, noise=0.25, spread=0.3, width=4)
    exact = find_noisy_labels(data.x, data.given, threshold=0.8)
    monkeypatch.setattr(scoring, "_MAX_EXACT_LABELS", 0)
    monkeypatch.setattr(batches, "_DIAGONAL_WORK", 0)
    batched = find_noisy_labels(data.x, data.given, threshold=0.8)
    assert len(set(exact.indices) ^ set(batched.indices)) <= 0.03 * len(exact.indices)
    assert np.median(abs(exact.scores - batched.scores)) < 0.005


def test_the_estimated_diagonal_holds_in_a_clique_of_near_duplicates():
    x = np.concatenate([DATA.x, 3 + 1e-3 * DATA.x[:5]])
    estimated = propagation.estimated_diagonal(graph_of(x), 0.9).numpy()
    exact = dense_propagation(x)
    error = abs(estimated - (exact.diagonal() - 1)) / exact.sum(1)
    assert error[-5:].max() < 0.1 and np.median(error) < 0.02


def test_budget_and_threshold_stop_at_whichever_comes_first():
    by_threshold = find_noisy_labels(DATA.x, DATA.given, threshold=0.8)
    assert (
        by_threshold.scores[by_threshold.indices].min()
        >= 0.8
        > np.delete(by_threshold.scores, by_threshold.indices).max()
    )
    for budget, count in [(0, 0), (7, 7), (0.05, 12), (10_000, len(by_threshold.indices))]:
        report = find_noisy_labels(DATA.x, DATA.given, budget=budget, threshold=0.8)
        assert report.indices.tolist() == by_threshold.indices[:count].tolist()


def test_a_label_that_no_other_reaches_is_never_removed():
    data = blobs(spread=0.02)
    labels = np.where(data.truth == 2, -1, data.given)
    labels[2] = 0
    assert 2 not in find_noisy_labels(data.x, labels, budget=1000).indices


def test_rough_solves_follow_the_submatrix_and_reach_a_far_outlier(monkeypatch):
    data = blobs(n=900, noise=0.25, spread=0.25, width=4)
    right = min(set(range(900)) - data.wrong)
    data.x[right] *= 12
    data.given[right] = (data.given[right] + 1) % 3
    exact = find_noisy_labels(data.x, data.given, budget=0.25, metric="euclidean")
    monkeypatch.setattr(scoring, "_MAX_EXACT_LABELS", 0)
    monkeypatch.setattr(scoring, "_MIN_ROUGH_LABELS", 0)
    rough = find_noisy_labels(data.x, data.given, budget=0.25, metric="euclidean")
    assert len(set(exact.indices) & set(rough.indices)) >= 0.96 * 225
    assert right in exact.indices and right in rough.indices


@pytest.mark.parametrize("options", [{"budget": 0.2}, {"threshold": 0.8}])
def test_many_labels_in_many_classes(options, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    data = blobs(n=4000, classes=100, noise=0.2, spread=0.05, width=32)
    report = find_noisy_labels(data.x, data.given, **options)
    assert data.f1(report.indices) > 0.98
    assert (report.suggested == data.truth[report.indices]).mean() > 0.98
    assert "LVO removing labels" in capsys.readouterr().err
