"""Counts how true classes turn into given labels, among the labels whose leave-one-out prediction is sure."""

import math

import torch
from torch import Tensor

from lightning_lvo.filtering.runtime.blocks import maxima_by, sums_by

# A prediction this probable counts as sure, and so does the surer half of each class, however weak the features.
_SURE, _MIN_SHARE = 0.8, 0.5
# The least sure predictions of a class never count: that is where a small class hides inside a large one.
_MAX_SHARE = 0.9


class Predictions:
    """Each label's most probable class, ranked within that class by its margin over the runner-up.

    It is made from the (l, K) ``probabilities`` of the classes ``candidates``, and the (l,) ``given`` classes.

    Attributes:
        classes: (l,) the most probable class.
        probability: (l,) its probability.
        confidence_rank: (l,) the share of the labels with the same prediction that are surer of it.
        sizes: (c,) how often each class is predicted.
    """

    def __init__(self, probabilities: Tensor, candidates: Tensor, given: Tensor, n_classes: int) -> None:
        self.probability, column = probabilities.max(1)
        margin = self.probability - probabilities.scatter(1, column[:, None], 0).amax(1)
        self.classes = candidates.gather(1, column[:, None])[:, 0]
        self.given = given
        self.n_classes = n_classes
        order = (self.classes * 2**32 - (margin.double().clamp(0, 1) * 2**31).long()).argsort(stable=True)
        self.sizes = torch.bincount(self.classes, minlength=n_classes)
        ranks = torch.empty_like(order)
        ranks[order] = torch.arange(len(order), device=order.device)
        starts = self.sizes.cumsum(0) - self.sizes
        self.confidence_rank = (ranks - starts[self.classes]) / self.sizes[self.classes].double()

    def beat_chance(self, clearly: bool = True) -> bool:
        """Return whether the predictions agree with the labels more often than shuffled ones would.

        ``clearly`` asks for the margin that changing labels needs. A list of suspects for a person to check needs less.
        """
        count = len(self.given)
        predicted = self.sizes.double() / count
        given = torch.bincount(self.given, minlength=self.n_classes).double() / count
        chance = float(predicted @ given)
        # As in the standard error of Cohen's kappa.
        variance = count * max(0.0, chance + chance**2 - float((predicted * given) @ (predicted + given)))
        # Two neighbors that share a label by luck are two agreements at once.
        excess = int((self.classes == self.given).sum()) - count * chance - 2
        # Four standard errors, or fewer in a set too small to ever show that many.
        return excess > min(4, math.sqrt(count) / (4 if clearly else 10)) * math.sqrt(variance)

    def resolved(self) -> Tensor:
        """Return for each class whether its own label is the most frequent one where it is predicted.

        If not, the features cannot tell it from a larger class, and the other labels there are no sign of noise.
        """
        pairs, counts = (self.classes * self.n_classes + self.given).unique(return_counts=True)
        true = pairs // self.n_classes
        most = maxima_by(true, counts, self.n_classes)
        own = torch.bincount(self.classes[self.classes == self.given], minlength=self.n_classes)
        return (own == most) & (own > 0)


class Transitions:
    """The noise matrix T: the counts among sure predictions, shrunk toward uniform noise at their overall rate.

    How far is chosen by marginal likelihood, so uniform noise is pooled over all classes and a confusion of two
    classes stands out. Only the pairs that occur are stored.
    """

    def __init__(self, predictions: Predictions) -> None:
        confidence_rank = predictions.confidence_rank
        c = predictions.n_classes
        sure = (confidence_rank < _MIN_SHARE) | ((predictions.probability > _SURE) & (confidence_rank < _MAX_SHARE))
        resolved = predictions.resolved()
        is_resolved = resolved[predictions.classes] | ~resolved.any()
        true = predictions.classes[sure & is_resolved]
        given = predictions.given[sure & is_resolved]
        self.n_classes = c
        self.pairs, counts = (true * c + given).sort().values.unique_consecutive(return_counts=True)
        self.counts = counts.double()
        self.totals = torch.bincount(true, minlength=c).double()
        self.rate = (float((true != given).sum()) + 0.5) / (len(true) + 1)
        uniform = self._uniform(self.pairs // c == self.pairs % c)

        def evidence(strength: float) -> float:
            cells = torch.lgamma(self.counts + strength * uniform) - torch.lgamma(strength * uniform)
            return float(cells.sum() + (math.lgamma(strength) - torch.lgamma(self.totals + strength)).sum())

        self.strength = max((2.0**power for power in range(12)), key=evidence)

        # An unresolved class turns into others no more than uniform noise does, but its own label stays as rare as
        # it is there: most of what is predicted as that class is not.
        hidden = predictions.classes[sure & ~is_resolved]
        kept = sums_by(hidden, (hidden == predictions.given[sure & ~is_resolved]).double(), c)
        self.kept_share = (kept + 1) / (torch.bincount(hidden, minlength=c) + 1)

    def _uniform(self, on_diagonal: Tensor) -> Tensor:
        off_diagonal = self.rate / (self.n_classes - 1)
        return on_diagonal.double() * (1 - self.rate - off_diagonal) + off_diagonal

    def _entries(self, true: Tensor, given: Tensor) -> Tensor:
        wanted = true * self.n_classes + given
        at = torch.searchsorted(self.pairs, wanted).clamp_(max=len(self.pairs) - 1)
        counts = torch.where(self.pairs[at] == wanted, self.counts[at], 0)
        entries = (counts + self.strength * self._uniform(true == given)) / (self.totals[true] + self.strength)
        return torch.where(true == given, entries * self.kept_share[true], entries).float()

    def probability(self, candidates: Tensor, given: Tensor) -> Tensor:
        """Return the probability that a sample of each of the (l, K) ``candidates`` gets the (l,) ``given`` label."""
        if candidates.shape[1] == self.n_classes:
            return self._entries(candidates[:1], candidates[0, :, None]).index_select(0, given)
        return self._entries(candidates, given[:, None])
