"""Estimates what each annotator answers for each true class, and names those who answer badly in a known way."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.classes.view_stats import STANDARD_ERRORS
from lightning_lvo.filtering.runtime.blocks import blocks, sums_by
from lightning_lvo.tasks.annotations import Annotations

# An annotator's accuracy starts from that of all, with the weight of this many answers. Each row of a confusion matrix
# starts from the pooled row at that accuracy, with the weight of this many.
_ACCURACY_PRIOR, _CONFUSION_PRIOR = 1.0, 4.0
# Fewer answers than this show no habit.
_MIN_ANSWERS = 20
_ALWAYS = 0.95
# Answers that get less than this share of the way from chance to certainty are as good as random.
_MAX_RANDOM_KAPPA = 0.1
_MIN_SWAPPED = 5


@dataclass(frozen=True)
class Answers:
    """The answers as tensors on a device. ``shape`` holds the numbers of rows (n), annotators (a) and classes (c)."""

    rows: Tensor
    annotators: Tensor
    codes: Tensor
    shape: tuple[int, int, int]

    @classmethod
    def of(cls, given: Annotations, device: torch.device) -> "Answers":
        """Return the answers of ``given`` on ``device``."""
        arrays = (torch.tensor(values, device=device) for values in (given.rows, given.annotators, given.codes))
        rows, annotators, codes = arrays
        return cls(rows, annotators, codes, (given.n_rows, len(given.annotator_ids), len(given.classes)))

    def shares(self) -> Tensor:
        """Return each class's share of each row's answers, shape (n, c)."""
        n_rows, _, n_classes = self.shape
        counts = sums_by(self.rows * n_classes + self.codes, torch.ones_like(self.rows).float(), n_rows * n_classes)
        return torch.nn.functional.normalize(counts.view(n_rows, n_classes), p=1)

    def counts(self, posterior: Tensor) -> Tensor:
        """Return how often each annotator gave each answer for each true class, as (a, c, c), under the (n, c)
        ``posterior``.
        """
        _, n_annotators, n_classes = self.shape
        counts = posterior.new_zeros(n_annotators * n_classes, n_classes)
        for part in blocks(len(self.rows), n_classes, posterior.device):
            counts.index_add_(0, self.annotators[part] * n_classes + self.codes[part], posterior[self.rows[part]])
        return counts.view(n_annotators, n_classes, n_classes).transpose(1, 2)

    def log_likelihood(self, confusion: Tensor) -> Tensor:
        """Return the log-likelihood of each row's answers under each true class, shape (n, c)."""
        n_rows, _, n_classes = self.shape
        table = confusion.log().transpose(1, 2).reshape(-1, n_classes)
        sums = table.new_zeros(n_rows, n_classes)
        for part in blocks(len(self.rows), n_classes, table.device):
            sums.index_add_(0, self.rows[part], table[self.annotators[part] * n_classes + self.codes[part]])
        return sums


def accuracies(counts: Tensor) -> tuple[Tensor, Tensor]:
    """Return each annotator's accuracy and its standard error, from the (a, c, c) ``counts``."""
    right, total = counts.diagonal(0, 1, 2).sum(1), counts.sum((1, 2))
    accuracy = (right + _ACCURACY_PRIOR * (right.sum() + 1) / (total.sum() + 2)) / (total + _ACCURACY_PRIOR)
    return accuracy, (accuracy * (1 - accuracy) / (total + _ACCURACY_PRIOR + 1)).sqrt()


def confusions(counts: Tensor) -> Tensor:
    """Return each annotator's probability of each answer for each true class, from the (a, c, c) ``counts``."""
    n_classes = counts.shape[1]
    identity = torch.eye(n_classes, device=counts.device)
    pooled = counts.sum(0) + identity + 1 / n_classes
    odds = accuracies(counts)[0].logit(1e-4) - (pooled.trace() / pooled.sum()).logit()
    expected = torch.nn.functional.normalize(pooled * (odds[:, None, None] * identity).exp(), p=1, dim=2)
    return torch.nn.functional.normalize(counts + _CONFUSION_PRIOR * expected, p=1, dim=2)


def problem_of(counts: np.ndarray, classes: list[object]) -> str:
    """Return in words what is wrong with the annotator who has these (c, c) ``counts``, or "" if nothing is."""
    total = counts.sum()
    if round(total) < _MIN_ANSWERS:
        return ""
    true, given = counts.sum(1) / total, counts.sum(0) / total
    if given.max() >= _ALWAYS and true[given.argmax()] < 2 * _ALWAYS - 1.1:
        return f"always answers {classes[given.argmax()]!r}"

    shares = counts / counts.sum(1, keepdims=True).clip(1e-9)
    is_clear = (counts >= _MIN_SWAPPED) & (shares - 1 / np.sqrt(counts.sum(1, keepdims=True).clip(1e-9)) > 0.5)
    if len(swapped := np.argwhere(np.triu(is_clear & is_clear.T, 1))):
        return "swaps {!r} and {!r}".format(*(classes[code] for code in swapped[0]))

    chance, accuracy = true @ given, counts.trace() / total
    error = np.sqrt(chance * (1 - chance) / total)
    is_near_chance = accuracy - chance < max(_MAX_RANDOM_KAPPA * (1 - chance), STANDARD_ERRORS * error)
    could_tell = 2 * STANDARD_ERRORS * error < 1 - chance
    return "answers at random" if is_near_chance and could_tell else ""
