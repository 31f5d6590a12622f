"""Errors of a whole batch of data are named, and ordinary data raises no such warning."""

import warnings

import numpy as np
import pytest
from sklearn.datasets import load_digits

from lightning_lvo import LVOWarning, find_noisy_labels
from toy_data import blobs


def sites():
    data = blobs(n=1008, classes=4, noise=0, spread=0.2)
    site = np.arange(1008) // 168
    return np.column_stack([data.x, 2 * np.eye(6)[site]]), data.truth, site


def test_one_site_that_swaps_two_classes():
    x, y, site = sites()
    with pytest.warns(LVOWarning, match="labeled 0 looks like the class 1.*swaps"):
        find_noisy_labels(x, np.where((site == 0) & (y < 2), 1 - y, y))


def test_most_of_a_class_marked_as_another_is_shown_by_trusted_rows():
    data = blobs(n=[1000, 500], classes=2, noise=0, spread=0.2)
    trusted = np.arange(1500) % 10 == 0
    is_wrong = (data.truth == 1) & (np.random.default_rng(0).random(1500) < 0.7) & ~trusted
    with pytest.warns(LVOWarning, match="trusted rows of class 1.*mostly labeled 0"):
        find_noisy_labels(data.x, np.where(is_wrong, 0, data.truth), trusted=trusted)


def checkerboard():
    data = blobs(n=800, classes=4, noise=0)
    return np.array([[0, 0], [1, 1], [0, 1], [1, 0]])[data.truth] + data.x[:, 4:6], data.truth // 2


@pytest.mark.parametrize("data", [sites()[:2], load_digits(return_X_y=True), checkerboard(), blobs(900, noise=0.4)[:2]])
def test_ordinary_data_shows_no_pattern(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error", LVOWarning)
        assert len(find_noisy_labels(*data, trusted=np.arange(len(data[1])) % 5 == 0).scores) == len(data[1])


@pytest.mark.parametrize("cycle", [3, 4])
def test_one_site_that_rotates_several_classes(cycle):
    x, y, site = sites()
    with pytest.warns(LVOWarning, match="labeled 0 looks like the class . *, a cluster") as caught:
        find_noisy_labels(x, np.where((site == 0) & (y < cycle), (y + 1) % cycle, y))
    assert len(caught) == 1
