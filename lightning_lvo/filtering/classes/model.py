"""The noise model: the probability that each label is wrong, with no threshold to tune.

Each round predicts every label's true class from all the other labels, counts how true classes turn into given
labels, and combines the two by Bayes' rule. Suspects then lose their vote for the next round.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lightning_lvo.filtering.classes.feature_votes import center_votes, linear_votes
from lightning_lvo.filtering.classes.graph_vote import Votes
from lightning_lvo.filtering.classes.matrix import Predictions, Transitions
from lightning_lvo.filtering.classes.vote_weights import fit_coefficients
from lightning_lvo.filtering.graph.neighborhood import DetectionContext, Neighborhood
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels
from lightning_lvo.filtering.runtime.blocks import sums_by

# How often each round fits the noise matrix and the coefficients, which depend on each other. After one fit, the ranks
# and probabilities are still those of the round before. The last round needs its own, since they prove the noise.
_FITS_IN_ROUND = (1, 1, 2)
# What is left of a suspect's vote. At zero, a small class that is outvoted once could never recover.
_MIN_WEIGHT = 0.02
# The share of the votes spread evenly over the classes, so that none is ever impossible.
VOTE_FLOOR = 0.01
# The same for the vote of the direct neighbors, who are so few that they often miss the true class. They miss a small
# class more often still, so its share is as many times larger as it is smaller than the average one.
_NEIGHBOR_FLOOR = 0.2
# That vote counts only where it raises the log-likelihood of the labels this much, which chance hardly ever does.
_MIN_GAIN = 8.0
# The graph's vote has at least this coefficient, and no evidence has a negative one. A fit that wants less has found
# the trace that the label left in the other labels' weights. Half will do where the direct neighbors vote too.
_MIN_GRAPH_COEFFICIENT = 1.0
# At 1, a small class is as likely as an average one; it needs a little more to keep 95% of its right labels.
_RARITY_POWER = 1.25
# Brings the linear vote, a number near [0, 1], to the scale of a log-probability.
LINEAR_SCALE = 5.0


@dataclass(frozen=True)
class LOOPrediction:
    """What all the other labels predict at each of l labels, without that label.

    Attributes:
        classes: The most probable class, or -1 where no other label arrives.
        probability: The probability of that class.
        confidence_rank: The share of the labels with the same prediction that are surer of it.
        error_probability: The probability of any class but the given one.
        agreement: How much more often than chance two of the labels around it agree.
    """

    classes: Tensor
    probability: Tensor
    confidence_rank: Tensor
    error_probability: Tensor
    agreement: Tensor


@dataclass(frozen=True)
class Posterior:
    """The noise model's result for l labels.

    Attributes:
        candidates: (l, K) the classes that were considered.
        probabilities: (l, K) the probability of each being the true class.
        scores: (l,) float64, the probability of being wrong, discounted for small classes.
        suggested: (l,) the most probable class other than the given one; -1 for none.
        confidence: (l,) its probability.
        informative: Whether the labels clearly predict each other.
        strength: The expected accuracy of the leave-one-out prediction.
        loo: That prediction; None if the labels cannot be predicted from each other.
        leads: (2, l, K) by how much each candidate leads the given class in the graph's vote and in the linear vote.
    """

    candidates: Tensor
    probabilities: Tensor
    scores: Tensor
    suggested: Tensor
    confidence: Tensor
    informative: bool = False
    strength: float = 1.0
    loo: LOOPrediction | None = None
    leads: Tensor | None = None

    @classmethod
    def certain(cls, labels: UniqueLabels) -> "Posterior":
        """Return the posterior under which every label is right."""
        zeros = torch.zeros_like(labels.given).float()
        return cls(labels.given[:, None], zeros[:, None] + 1, zeros.double(), torch.full_like(labels.given, -1), zeros)


def _softmax(logits: Tensor) -> Tensor:
    return logits.T.softmax(0).T.contiguous()  # Several times faster than along a short last axis.


def _across_folds(vote: Callable[[Tensor], Tensor], weights: Tensor, folds: Tensor | None) -> Tensor:
    """Return ``vote(weights)``, computed so that no label gets a vote from its own fold."""
    if folds is None:
        return vote(weights)
    heard = [vote(weights * (folds != fold)) * (folds == fold)[:, None] for fold in folds.unique()]
    return torch.stack(heard).sum(0)


def _evidence(votes: Votes, coordinates: Tensor, weights: Tensor, folds: Tensor | None) -> Tensor:
    """Return the evidence for each candidate class, shape (e, l, K).

    Its kinds are the log of the graph's vote, the linear vote, the log of the class size and, among many classes, the
    centers' vote. Each class votes with the same total weight, and the class size lets the fit bring the sizes back.
    """
    labels = votes.labels
    sizes = sums_by(labels.given, weights, labels.n_classes)
    balanced = weights / sizes.clamp(min=1)[labels.given]
    balanced *= weights.sum() / balanced.sum()

    def heard(vote: Callable[..., Tensor]) -> Tensor:
        return _across_folds(lambda some: vote(coordinates, labels, some, votes.candidates), balanced, folds)

    graph_vote = torch.log(_across_folds(votes, balanced, folds) + VOTE_FLOOR / labels.n_classes)
    others = sizes[votes.candidates].scatter_add_(1, votes.own, -weights[:, None])
    kinds = [graph_vote, heard(linear_votes) * votes.valid * LINEAR_SCALE, torch.log(others + 1)]
    # The candidate that stands for the rest keeps its distance too, or the given class alone could be near by luck.
    return torch.stack(kinds if votes.all_classes else [*kinds, heard(center_votes)])


def _ranked(prediction: Tensor, reached: Tensor, votes: Votes) -> Predictions:
    """Normalize the (l, K) ``prediction``, and rank it on the labels that a vote has ``reached``."""
    total = prediction.sum(1, keepdim=True).clamp(min=1e-30)
    shares = prediction / total * votes.valid
    rows = slice(None) if reached.all() else reached
    return Predictions(shares[rows], votes.candidates[rows], votes.labels.given[rows], votes.labels.n_classes)


def _weights(trust: Tensor, labels: UniqueLabels) -> Tensor:
    return trust.float().clamp(min=_MIN_WEIGHT) * labels.is_majority


class _NoiseModel:
    """The state that the rounds of the fit pass on to each other.

    Attributes:
        weights: (l,) the weight of each label's vote.
        evidence: (e, l, K) what the other labels say under those weights.
        judged: The labels to which the noise is fitted.
        reached: (l,) whether a label is judged, and the vote of any other label arrives at it.
        coefficients: (e,) how much each kind of evidence counts.
        least: (e,) the lowest coefficients that a fit may choose.
        rarity: (c,) how many times smaller than the average class each class is, and at least 1.
    """

    def __init__(self, votes: Votes, near: Neighborhood, context: DetectionContext) -> None:
        self.votes = votes
        self.labels = labels = votes.labels
        coordinates = near.points.full
        folds = None if near.folds is None else near.folds[labels.points]
        self.gather_evidence = partial(_evidence, votes, coordinates, folds=folds)
        prior_scores, focus = labels.highest(context.prior_scores), labels.highest(context.focus)
        self.weights = labels.is_majority.float() if prior_scores is None else _weights(1 - prior_scores, labels)
        self.evidence = self.gather_evidence(self.weights)
        self.judged = slice(None) if focus is None else focus > 0
        self.reached = self.evidence[0].amax(1) > math.log(1.5 * VOTE_FLOOR / labels.n_classes)
        if focus is not None:
            self.reached &= focus > 0
        self.least = self.evidence.new_tensor([_MIN_GRAPH_COEFFICIENT] + [0] * (len(self.evidence) - 1))
        self.coefficients = self.least
        self.rarity = coordinates.new_ones(labels.n_classes)

    def _fitted(self, evidence: Tensor, start: Tensor, least: Tensor) -> tuple[Tensor, float]:
        rows = self.judged
        return fit_coefficients(evidence[:, rows], self.votes.offsets[rows], self.noise[rows], start, least)

    def first_prediction(self) -> Predictions:
        """Predict with the two votes counting alike. Only this prediction owes nothing to the label itself."""
        graph, linear, sizes = self.evidence[:3]
        prediction = (graph.exp() + linear / LINEAR_SCALE).clamp_(min=0) * sizes.exp() * self.votes.valid
        return _ranked(prediction, self.reached, self.votes)

    def logits(self) -> Tensor:
        """Return the (l, K) logits of each label's true class, from the other labels alone."""
        return self.votes.offsets.add(torch.tensordot(self.coefficients, self.evidence, 1))

    def prediction(self) -> Predictions:
        """Predict from the fitted evidence, with a small class counting as much as an average one."""
        return _ranked(_softmax(self.logits()) * self.rarity[self.votes.candidates], self.reached, self.votes)

    def accuracy(self) -> float:
        """Return how often the prediction expects to be the true class."""
        return float(_softmax(self.logits()).amax(1)[self.reached].mean())

    def fit(self, ranked: Predictions) -> None:
        """Count the noise matrix against the prediction ``ranked``, and fit the coefficients under that matrix."""
        self.ranked = ranked
        self.transitions = Transitions(ranked)
        self.noise = self.transitions.probability(self.votes.candidates, self.labels.given)
        self.coefficients, self.likelihood = self._fitted(self.evidence, self.coefficients, self.least)

    def try_neighbors(self) -> None:
        """Add the vote of each label's direct neighbors to the evidence, if it explains the labels clearly better.

        It is never taken again: a label shapes its neighbors' later weights, and would come back through them.
        """
        sizes = sums_by(self.labels.given, self.weights, self.labels.n_classes).clamp(min=1)
        floors = _NEIGHBOR_FLOOR / self.labels.n_classes * (sizes.mean() / sizes).clamp(min=1)
        vote = self.votes.of_neighbors(self.weights).add_(floors).log_()
        evidence = torch.cat([self.evidence, vote[None]])
        start, least = (torch.nn.functional.pad(values, (0, 1)) for values in (self.coefficients, self.least / 2))
        coefficients, likelihood = self._fitted(evidence, start, least)
        if likelihood > self.likelihood + _MIN_GAIN:
            self.evidence, self.coefficients, self.least = evidence, coefficients, least

    def apply_bayes(self) -> None:
        """Combine the prediction with the given labels, which sets ``posterior``, ``scores`` and ``rarity``."""
        own = self.votes.own
        logits = self.logits() + self.noise.log()
        certain = (self.labels.trusted | ~self.reached).nonzero()[:, 0]
        logits[certain] = torch.full_like(logits[certain], -torch.inf).scatter_(1, own[certain], 0)
        self.posterior = _softmax(logits)
        sizes = torch.ones_like(self.rarity).index_add_(0, self.votes.candidates.flatten(), self.posterior.flatten())
        self.rarity = (sizes.mean() / sizes).clamp_(min=1)
        log_odds = logits.scatter(1, own, -torch.inf).logsumexp(1) - logits.gather(1, own)[:, 0]
        self.scores = (log_odds - _RARITY_POWER * self.rarity.log()[self.labels.given]).double().sigmoid()

    def wins(self) -> Tensor:
        """Return whether each label is the predicted class, or is certain to be right."""
        return (self.logits().argmax(1) == self.votes.own[:, 0]) | (self.scores == 0)

    def vote_again(self, trust: Tensor) -> None:
        """Gather the evidence anew, with each judged label voting by its (l,) ``trust``."""
        self.weights[self.judged] = _weights(trust, self.labels)[self.judged]
        renewed = self.gather_evidence(self.weights)
        self.evidence[: len(renewed)] = renewed

    def result(self, informative: bool, agreement: Tensor) -> Posterior:
        """Return the posterior, with the most probable other class and the leave-one-out prediction."""
        votes, reached = self.votes, self.reached
        is_other = votes.valid & (votes.candidates != self.labels.given[:, None])
        confidence, column = (self.posterior * is_other).max(1)
        suggested = torch.where(confidence > 0, votes.candidates.gather(1, column[:, None])[:, 0], -1)

        def on_all_labels(values: Tensor, rest: int) -> Tensor:
            return values.new_full(reached.shape, rest).masked_scatter(reached, values)

        loo = LOOPrediction(
            classes=on_all_labels(self.ranked.classes, -1),
            probability=on_all_labels(self.ranked.probability, 0),
            confidence_rank=on_all_labels(self.ranked.confidence_rank, 1),
            error_probability=(1 - _softmax(self.logits()).gather(1, votes.own)[:, 0]) * reached,
            agreement=torch.where(reached, agreement, agreement[reached].median()),
        )
        scores = self.scores * (suggested >= 0)
        strength = self.accuracy()
        leads = self.evidence[:2] - self.evidence[:2].gather(2, votes.own.expand(2, -1, -1))
        return Posterior(
            votes.candidates, self.posterior, scores, suggested, confidence, informative, strength, loo, leads
        )


def fit_noise_model(votes: Votes, near: Neighborhood, context: DetectionContext, asks_neighbors: bool) -> Posterior:
    """Return the posterior of each label's true class. If the labels do not predict each other, all count as right.

    Args:
        votes: The labels, and their leave-one-out vote on the graph.
        near: The points, for the ridge regression, and their folds.
        context: What else is known of the rows.
        asks_neighbors: Whether the direct neighbors get a vote of their own. They must not if they may be copies.
    """
    labels = votes.labels
    if not labels.is_majority.any():
        return Posterior.certain(labels)
    model = _NoiseModel(votes, near, context)
    if not model.reached.any() or not (first := model.first_prediction()).beat_chance(clearly=False):
        return Posterior.certain(labels)
    agreement = (2 * model.evidence[0]).exp().sum(1) - 1 / labels.n_classes

    model.fit(first)
    if asks_neighbors and votes.all_classes:
        model.try_neighbors()
    for number, n_fits in enumerate(_FITS_IN_ROUND):
        for _ in range(n_fits):
            model.fit(model.prediction())
        model.apply_bayes()
        # A word with two uses has many tokens in one place. Without its vote, all of the rarer use looks wrong.
        # That risk is only worth taking where labels are wrong more often than the prediction.
        is_risky = context.keeps_rare_uses and model.transitions.rate < 1 - model.accuracy()
        if is_risky or number + 1 == len(_FITS_IN_ROUND):
            break
        # The first round's probabilities are blunted by the wrong votes, so it only asks which class wins.
        model.vote_again(1 - model.scores if number else model.wins())
    return model.result(first.beat_chance(), agreement)


def labels_predict_each_other(votes: Votes) -> bool:
    """Return whether the graph's plain leave-one-out vote agrees with the labels clearly more often than chance."""
    shares = votes(votes.labels.is_majority.float())
    reached = shares.amax(1) > 0
    return bool(reached.any()) and _ranked(shares, reached, votes).beat_chance()
