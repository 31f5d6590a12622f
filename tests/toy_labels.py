"""Seeded tags, numbers, tokens and answers, in which the wrong ones are known."""

from typing import Any, NamedTuple

import numpy as np

TAGS = np.array(["cat", "dog", "fox", "owl"])
BIO = ["O", "B-PER", "I-PER"]


class Toy(NamedTuple):
    x: Any
    given: Any
    truth: Any

    @property
    def wrong(self):
        return {row for row, pair in enumerate(zip(self.given, self.truth, strict=True)) if not np.array_equal(*pair)}

    def f1(self, indices):
        return 2 * len(self.wrong & set(map(int, indices))) / (len(self.wrong) + len(indices))


def tags(n=400, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    truth = (rng.random((n, 4)) < 0.35).astype(np.int64)
    x = np.hstack([2 * truth - 1, np.zeros((n, 4))]) + rng.normal(0, 0.15, (n, 8))
    given = truth.copy()
    rows = rng.choice(n, round(noise * n), replace=False)
    given[rows, rng.integers(4, size=len(rows))] ^= 1
    return Toy(x.astype(np.float32), given, truth)


def numbers(n=400, noise=0.05, seed=0):
    """The wrong values are off by 3 to 6, where the right ones vary by 0.1 around their line."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 8)).astype(np.float32)
    truth = (x[:, :3].sum(1) + rng.normal(0, 0.1, n)).astype(np.float32)
    given = truth.copy()
    rows = rng.choice(n, round(noise * n), replace=False)
    given[rows] -= np.sign(truth[rows]) * rng.uniform(3, 6, len(rows))
    return Toy(x, given, truth)


def tokens(n=150, noise=0.04, seed=0):
    """Sequences of several lengths, whose first token has no label."""
    rng = np.random.default_rng(seed)
    truth = [rng.choice(3, rng.integers(4, 10), p=[0.5, 0.25, 0.25]) for _ in range(n)]
    x = [(np.eye(3, 8)[row] + rng.normal(0, 0.1, (len(row), 8))).astype(np.float32) for row in truth]
    given = [(row + (rng.random(len(row)) < noise) * rng.integers(1, 3, len(row))) % 3 for row in truth]
    for row in (*given, *truth):
        row[0] = -100
    return Toy(x, given, truth)


def answers(truth, accuracies, share=1.0, seed=0):
    """(n, a) with -1 for no answer. A wrong one is any other class."""
    rng = np.random.default_rng(seed)
    shape, n_classes = (len(truth), len(accuracies)), truth.max() + 1
    given = (truth[:, None] + (rng.random(shape) > accuracies) * rng.integers(1, n_classes, shape)) % n_classes
    return np.where(rng.random(shape) < share, given, -1)
