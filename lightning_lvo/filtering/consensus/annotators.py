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
# Answers that ignore the samples sway the majority from this share on: one in three is outvoted, one in two is not.
_SWAYING_SHARE = 0.4
# Fewer answers than this show no habit.
_MIN_ANSWERS = 20
# An annotator always says the same if one answer has the first share, while its class has less than the second.
_ALWAYS, _MAX_OF_ONE_CLASS = 0.95, 0.8
# Answers that get less than this share of the way from chance to certainty are as good as random.
_MAX_RANDOM_KAPPA = 0.1
# Two classes count as swapped only after this many answers in each direction.
_MIN_SWAPPED = 5


@dataclass(frozen=True)
class Tally:
    """How often each of a annotators gave each answer for each of c true classes.

    It has one line for each of the p pairs of an annotator and an answer that occur, so that its size follows the
    number of answers.

    Attributes:
        annotators: (p,) each pair's annotator, sorted.
        answers: (p,) its answer.
        counts: (p, c) how often it was given for each true class.
        n_annotators: The number of annotators, some of whom may have no line.
    """

    annotators: Tensor
    answers: Tensor
    counts: Tensor
    n_annotators: int

    def cpu(self) -> "Tally":
        """Return the tally on the CPU."""
        return Tally(self.annotators.cpu(), self.answers.cpu(), self.counts.cpu(), self.n_annotators)

    def accuracies(self) -> tuple[Tensor, Tensor]:
        """Return each annotator's accuracy and its standard error."""
        right = sums_by(self.annotators, self.counts.gather(1, self.answers[:, None])[:, 0], self.n_annotators)
        total = sums_by(self.annotators, self.counts.sum(1), self.n_annotators)
        accuracy = (right + _ACCURACY_PRIOR * (right.sum() + 1) / (total.sum() + 2)) / (total + _ACCURACY_PRIOR)
        return accuracy, (accuracy * (1 - accuracy) / (total + _ACCURACY_PRIOR + 1)).sqrt()

    def probabilities(self) -> Tensor:
        """Return how probable each pair's answer is from its annotator under each true class, shape (p, c)."""
        n_classes = self.counts.shape[1]
        identity = torch.eye(n_classes, device=self.counts.device)
        pooled = identity.index_add(0, self.answers, self.counts) + 1 / n_classes  # By answer, then true class.
        odds = (self.accuracies()[0].logit(1e-4) - (pooled.trace() / pooled.sum()).logit()).exp()
        surplus = (odds[self.annotators, None] - 1) * pooled.diagonal()
        expected = (pooled[self.answers] + surplus * identity[self.answers]) / (pooled.sum(0) + surplus)
        totals = self.counts.new_zeros(self.n_annotators, n_classes).index_add_(0, self.annotators, self.counts)
        return (self.counts + _CONFUSION_PRIOR * expected) / (totals[self.annotators] + _CONFUSION_PRIOR)

    def confusion(self) -> np.ndarray:
        """Return each annotator's probability of each answer for each true class, shape (a, c, c)."""
        n_classes = self.counts.shape[1]
        pairs = torch.arange(self.n_annotators * n_classes)
        counts = self.counts.new_zeros(len(pairs), n_classes)
        counts[self.annotators * n_classes + self.answers] = self.counts
        whole = Tally(pairs // n_classes, pairs % n_classes, counts, self.n_annotators)
        return whole.probabilities().view(-1, n_classes, n_classes).transpose(1, 2).double().numpy()

    def problems(self, classes: list[object]) -> list[str]:
        """Return in words what is wrong with each annotator, or "" if nothing is."""
        ends = np.bincount(self.annotators, minlength=self.n_annotators).cumsum()[:-1]
        parts = zip(np.split(self.answers.numpy(), ends), np.split(self.counts.numpy(), ends), strict=True)
        return [_problem(answers, counts.astype(np.float64), classes) for answers, counts in parts]


class Answers:
    """The answers of ``given`` as tensors on a device, for n rows and c classes."""

    def __init__(self, given: Annotations, device: torch.device) -> None:
        self.rows = torch.tensor(given.rows, device=device)
        self.annotators = torch.tensor(given.annotators, device=device)
        self.codes = torch.tensor(given.codes, device=device)
        self.n_rows, self.n_annotators, self.n_classes = given.n_rows, len(given.annotator_ids), len(given.classes)
        self.pairs, self.pair_of = (self.annotators * self.n_classes + self.codes).unique(return_inverse=True)
        self.blocks = list(blocks(len(self.rows), self.n_classes, device))

    def votes(self, counted: Tensor) -> Tensor:
        """Return how many of each row's ``counted`` answers name each class, shape (n, c)."""
        cells = self.rows * self.n_classes + self.codes
        return sums_by(cells, counted.float(), self.n_rows * self.n_classes).view(self.n_rows, self.n_classes)

    def tally(self, truth: Tensor, weights: Tensor | None = None) -> Tally:
        """Count the answers against the (n, c) shares of each true class. ``weights`` has one for each answer."""
        counts = truth.new_zeros(len(self.pairs), self.n_classes)
        for part in self.blocks:
            shares = truth[self.rows[part]]
            counts.index_add_(0, self.pair_of[part], shares if weights is None else shares * weights[part, None])
        return Tally(self.pairs // self.n_classes, self.pairs % self.n_classes, counts, self.n_annotators)

    def log_likelihood(self, tally: Tally) -> Tensor:
        """Return the log-likelihood of each row's answers under each true class, shape (n, c)."""
        table = tally.probabilities().log()
        sums = table.new_zeros(self.n_rows, self.n_classes)
        for part in self.blocks:
            sums.index_add_(0, self.rows[part], table[self.pair_of[part]])
        return sums

    def are_credible(self, predictions: Tensor) -> Tensor:
        """Return for each answer whether it may judge the others at the start.

        An annotator's answers may not if they clearly follow the (n, c) ``predictions`` less than half as well as the
        average answer does. Following is measured as a covariance, so that always naming the most frequent class earns
        nothing. A row that has no other answers keeps its own.
        """
        n_given = torch.bincount(self.annotators, minlength=self.n_annotators)
        sums = predictions.new_zeros(self.n_annotators, self.n_classes)
        for part in self.blocks:
            sums.index_add_(0, self.annotators[part], predictions[self.rows[part]])
        gains = predictions[self.rows, self.codes] - sums[self.annotators, self.codes] / n_given[self.annotators]
        varies = torch.bincount(self.pairs // self.n_classes, minlength=self.n_annotators) > 1
        error = sums_by(self.annotators, gains.square(), self.n_annotators).sqrt()
        at_most = (sums_by(self.annotators, gains, self.n_annotators) + STANDARD_ERRORS * error) / n_given
        is_credible = ((n_given < _MIN_ANSWERS) | (varies & (at_most > gains.mean() / 2)))[self.annotators]
        is_credible |= (sums_by(self.rows, is_credible.float(), self.n_rows) == 0)[self.rows]
        return is_credible | (is_credible.float().mean() > 1 - _SWAYING_SHARE)


def _problem(answers: np.ndarray, counts: np.ndarray, classes: list[object]) -> str:
    """Return what is wrong with an annotator who gave the m distinct ``answers``, with these (m, c) ``counts``."""
    total = counts.sum()
    if round(total) < _MIN_ANSWERS:
        return ""
    # From here on, only the classes that the annotator ever named matter.
    sizes, given = counts.sum(0)[answers].clip(1e-9), counts.sum(1) / total
    counts = counts[:, answers]
    if given.max() >= _ALWAYS and sizes[given.argmax()] / total < _MAX_OF_ONE_CLASS:
        return f"always answers {classes[answers[given.argmax()]]!r}"

    is_clear = (counts >= _MIN_SWAPPED) & (counts / sizes - 1 / np.sqrt(sizes) > 0.5)
    if len(swapped := np.argwhere(np.triu(is_clear & is_clear.T, 1))):
        return "swaps {!r} and {!r}".format(*(classes[code] for code in answers[swapped[0]]))

    chance, accuracy = sizes @ given / total, counts.trace() / total
    error = np.sqrt(chance * (1 - chance) / total)
    is_near_chance = accuracy - chance < max(_MAX_RANDOM_KAPPA * (1 - chance), STANDARD_ERRORS * error)
    could_tell = 2 * STANDARD_ERRORS * error < 1 - chance
    return "answers at random" if is_near_chance and could_tell else ""
