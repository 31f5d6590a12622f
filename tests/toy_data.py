"""Seeded data in which the wrong labels are known."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image


class Blobs(NamedTuple):
    x: np.ndarray
    given: np.ndarray
    truth: np.ndarray

    @property
    def wrong(self):
        return set(np.flatnonzero((self.given != self.truth) & (self.given >= 0)).tolist())

    def f1(self, indices):
        return 2 * len(self.wrong & set(indices.tolist())) / (len(self.wrong) + len(indices))


def blobs(n=300, classes=3, noise=0.1, spread=0.1, width=8, seed=0, pair=False):
    """Gaussian clusters around random unit vectors; orthogonal ones if the width allows."""
    rng = np.random.default_rng(seed)
    truth = np.arange(n) % classes if np.isscalar(n) else np.repeat(np.arange(classes), n)
    centers = np.eye(classes, width) if classes <= width else rng.normal(size=(classes, width)) / np.sqrt(width)
    x = centers[truth] + spread * rng.normal(size=(len(truth), width))
    rows = rng.choice(len(truth), round(noise * len(truth)), replace=False)
    given = truth.copy()
    given[rows] = (truth[rows] + (1 if pair else rng.integers(1, classes, len(rows)))) % classes
    return Blobs(x.astype(np.float32), given, truth)


def dense_propagation(x, k=15, alpha=0.9, sigma=None):
    """The paper's P, straight from its definition."""
    distances = np.linalg.norm(x[:, None].astype(float) - x[None], axis=2)
    np.fill_diagonal(distances, np.inf)
    nearest = np.sort(distances, axis=1)
    sigma = sigma or nearest[:, 9].mean() / 3
    weights = np.exp(-(distances**2) / (2 * sigma**2)) * (distances <= nearest[:, k - 1 : k])
    weights = np.maximum(weights, weights.T)
    scale = weights.sum(1) ** -0.5
    return np.linalg.inv(np.eye(len(x)) - alpha * scale[:, None] * weights * scale)


def picture_folder(root, data, names=("ant", "bee", "cat")):
    """An ImageFolder in which a picture's color is its features, and its name is its row."""
    for row, (x, label) in enumerate(zip(data.x, data.given, strict=True)):
        folder = Path(root, names[label])
        folder.mkdir(parents=True, exist_ok=True)
        color = np.clip(60 + 130 * x[:3], 0, 255).astype(np.uint8)
        Image.fromarray(np.tile(color, (8, 8, 1))).save(folder / f"{row:03d}.png")
