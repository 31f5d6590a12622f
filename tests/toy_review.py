"""Labels whose mistakes look like an overlap of classes, and a reviewer who knows the truth."""

import numpy as np

from lightning_lvo import find_noisy_labels
from toy_data import Blobs


def biased(n=1500, seed=0):
    """Three classes along a line. The labeler mostly calls the outer part of class 0 by its neighbor's name."""
    rng = np.random.default_rng(seed)
    truth = np.arange(n) % 3
    x = rng.normal(0, 0.25, (n, 8))
    x[:, 0] += 2 * truth
    chance = np.where(truth == 0, 0.9 / (1 + np.exp(-8 * x[:, 0])), 0)
    return Blobs(x.astype(np.float32), np.where(rng.random(n) < chance, 1, truth), truth)


def decide(rows, data):
    return {int(row): data.truth[row] for row in rows}


def reviewed(data, rounds=(100, 50), **options):
    """The decisions, and the report after them."""
    decisions = {}
    for count in rounds:
        decisions |= decide(
            find_noisy_labels(data.x, data.given, corrections=decisions, **options).to_review(count), data
        )
    return decisions, find_noisy_labels(data.x, data.given, corrections=decisions, **options)
