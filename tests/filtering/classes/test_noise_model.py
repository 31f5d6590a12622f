import numpy as np
import pytest

from lightning_lvo import find_noisy_labels
from toy_data import Blobs, blobs


@pytest.mark.parametrize(("rate", "pair"), [(0.05, False), (0.3, False), (0.6, False), (0.35, True)])
def test_finds_the_wrong_labels_and_their_rate(rate, pair):
    data = blobs(n=1500, classes=6, noise=rate, spread=0.2, pair=pair)
    report = find_noisy_labels(data.x, data.given)
    assert data.f1(report.indices) > 0.96
    assert report.noise_rate == pytest.approx(rate, abs=0.02)
    assert (report.suggested == data.truth[report.indices]).mean() > 0.96
    assert (np.diff(report.scores[report.indices]) <= 0).all()


def test_the_noise_matrix_has_true_classes_as_rows():
    data = blobs(n=1200, classes=4, noise=0.3, pair=True)
    expected = 0.7 * np.eye(4) + 0.3 * np.roll(np.eye(4), 1, axis=1)
    np.testing.assert_allclose(find_noisy_labels(data.x, data.given).noise_matrix, expected, atol=0.06)


def test_scores_are_probabilities():
    data = blobs(n=4000, classes=5, noise=0.3, spread=0.35)
    scores, wrong = find_noisy_labels(data.x, data.given).scores, data.given != data.truth
    for low, high in [(0, 0.1), (0.1, 0.5), (0.5, 0.9), (0.9, 1)]:
        inside = (scores >= low) & (scores <= high)
        assert wrong[inside].mean() == pytest.approx(scores[inside].mean(), abs=0.1)


def test_clean_labels_are_left_alone_where_classes_touch():
    data = blobs(n=2000, classes=5, noise=0, spread=0.25)
    assert len(find_noisy_labels(data.x, data.given).indices) <= 10


def test_a_rare_class_keeps_its_clean_labels():
    data = blobs(n=[1500, 700, 200, 30], classes=4, noise=0.2, spread=0.22)
    report = find_noisy_labels(data.x, data.given)
    rare = np.flatnonzero((data.truth == 3) & (data.given == 3))
    assert np.isin(rare, report.indices).mean() <= 0.05
    assert data.f1(report.indices) > 0.93


@pytest.mark.parametrize("rate", [0.1, 0.3])
def test_two_classes_of_which_one_is_mostly_wrong_labels(rate):
    data = blobs(n=[2000, 40], classes=2, noise=rate, spread=0.2, width=20, seed=1)
    assert data.f1(find_noisy_labels(data.x, data.given).indices) > 0.9


def test_unlabeled_rows_carry_evidence_between_few_labels():
    rng = np.random.default_rng(0)
    truth, angle = np.arange(2000) % 2, rng.uniform(0, 2 * np.pi, 2000)
    x = (1 + 0.2 * truth + rng.normal(0, 0.01, 2000))[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)
    given = np.where(np.arange(2000) < 200, truth, -1)
    given[:12] = 1 - given[:12]
    assert Blobs(x, given, truth).f1(find_noisy_labels(x, given, metric="euclidean").indices) > 0.8


@pytest.mark.parametrize("labeled", [1.0, 0.4])
def test_hundreds_of_classes(labeled):
    data = blobs(n=4500, classes=150, noise=0.2, spread=0.05, width=32)
    data.given[int(labeled * 4500) :] = -1
    report = find_noisy_labels(data.x, data.given)
    assert data.f1(report.indices) > 0.95
    assert (report.suggested == data.truth[report.indices]).mean() > 0.95


def test_wide_features_are_reduced_without_losing_a_small_class():
    data = blobs(n=[300, 300, 4], classes=3, noise=0, spread=0.01, width=700)
    data.given[:20] = 1
    assert set(find_noisy_labels(data.x, data.given).indices) == data.wrong


@pytest.mark.parametrize("classes", [2, 10, 100])
def test_features_that_say_nothing_flag_nothing(classes):
    rng = np.random.default_rng(classes)
    with pytest.warns(UserWarning, match="no better than chance"):
        report = find_noisy_labels(rng.normal(size=(1000, 16)), rng.integers(classes, size=1000))
    assert len(report.indices) == 0
