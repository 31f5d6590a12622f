"""The noise model: the probability that each label is wrong, with no threshold to tune.

Each round predicts every label's true class from all the other labels, counts how true classes turn into given
labels, and combines the two by Bayes' rule. Suspects then lose their vote for the next round.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_lvo.filtering.classes.center_vote import center_votes
from lightning_lvo.filtering.classes.graph_vote import Votes
from lightning_lvo.filtering.classes.linear_vote import linear_votes
from lightning_lvo.filtering.classes.matrix import Predictions, Transitions
from lightning_lvo.filtering.classes.vote_weights import fit_coefficients
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels
from lightning_lvo.filtering.label_scores import LOOPrediction

# Three rounds; a fourth changes few results. The noise matrix and the coefficients depend on each other, so the
# first and the last round fit them twice.
_FITS_IN_ROUND = (2, 1, 2)
_FITS_AFTER_WARM_START = (2, 2)
# What is left of a suspect's vote. At zero, a small class that is outvoted once could never recover.
_MIN_WEIGHT = 0.02
# The share of the votes spread evenly over the classes, so that none is ever impossible.
VOTE_FLOOR = 0.01
# In the order of `_evidence`. The graph counts at least at face value, and nothing is read backwards: a fit that
# wants less has found the trace of the label that was left out.
_MIN_COEFFICIENTS = (1.0, 0.0, 0.0, 0.0)
# At 1, a small class is as likely as an average one; it needs a little more to keep 95% of its right labels.
_RARITY_POWER = 1.25
# Brings the linear vote, a number near [0, 1], to the scale of a log-probability.
LINEAR_SCALE = 5.0


@dataclass(frozen=True)
class LabelContext:
    """What is known of l labels beforehand.

    Attributes:
        folds: No label gets a vote from its own fold.
        prior_scores: Earlier scores. They replace the first round, or weigh the labels out of focus.
        focus: Above 0 for the labels to judge, and to fit the noise to.
        are_tokens: Whether each is that of a token.
    """

    folds: Tensor | None
    prior_scores: Tensor | None
    focus: Tensor | None
    are_tokens: bool = False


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
    """

    candidates: Tensor
    probabilities: Tensor
    scores: Tensor
    suggested: Tensor
    confidence: Tensor
    informative: bool = False
    strength: float = 1.0
    loo: LOOPrediction | None = None

    @classmethod
    def certain(cls, labels: UniqueLabels) -> "Posterior":
        """Every label is right."""
        zeros = torch.zeros_like(labels.given).float()
        return cls(labels.given[:, None], zeros[:, None] + 1, zeros.double(), torch.full_like(labels.given, -1), zeros)


def _softmax(logits: Tensor) -> Tensor:
    return logits.T.softmax(0).T.contiguous()  # Several times faster than along a short last axis.


def _across_folds(vote: Callable[[Tensor], Tensor], weights: Tensor, folds: Tensor | None) -> Tensor:
    """``vote(weights)``, with each label hearing none of its own fold."""
    if folds is None:
        return vote(weights)
    heard = [vote(weights * (folds != fold)) * (folds == fold)[:, None] for fold in folds.unique()]
    return torch.stack(heard).sum(0)


def _evidence(votes: Votes, coordinates: Tensor, weights: Tensor, folds: Tensor | None) -> Tensor:
    """(e, l, K) the log of the graph's vote, the linear vote, the log of the class size, and the centers' vote.

    Each class votes with the same total weight; the class size lets the fit bring the sizes back. The centers vote
    only among many classes.
    """
    labels = votes.labels
    sizes = weights.new_zeros(labels.n_classes).index_add_(0, labels.given, weights)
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
    total = prediction.sum(1, keepdim=True).clamp(min=1e-30)
    shares = prediction / total * votes.valid
    rows = slice(None) if reached.all() else reached
    return Predictions(shares[rows], votes.candidates[rows], votes.labels.given[rows], votes.labels.n_classes)


def _loo_prediction(
    ranked: Predictions, prediction: Tensor, agreement: Tensor, reached: Tensor, votes: Votes
) -> LOOPrediction:
    def on_all_labels(values: Tensor, rest: int) -> Tensor:
        return values.new_full(reached.shape, rest).masked_scatter(reached, values)

    return LOOPrediction(
        classes=on_all_labels(ranked.classes, -1),
        probability=on_all_labels(ranked.probability, 0),
        confidence_rank=on_all_labels(ranked.confidence_rank, 1),
        error_probability=(1 - prediction.gather(1, votes.own)[:, 0]) * reached,
        agreement=torch.where(reached, agreement, agreement[reached].median()),
    )


def _bayes(logits: Tensor, is_certain: Tensor, votes: Votes) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior, the scores, and for each class how many times smaller than the average one it is."""
    rows = is_certain.nonzero()[:, 0]
    logits[rows] = torch.full_like(logits[rows], -torch.inf).scatter_(1, votes.own[rows], 0)
    posterior = _softmax(logits)
    sizes = posterior.new_ones(votes.labels.n_classes).index_add_(0, votes.candidates.flatten(), posterior.flatten())
    rarity = (sizes.mean() / sizes).clamp_(min=1)
    log_odds = logits.scatter(1, votes.own, -torch.inf).logsumexp(1) - logits.gather(1, votes.own)[:, 0]
    log_odds -= _RARITY_POWER * rarity.log()[votes.labels.given]
    return posterior, log_odds.double().sigmoid(), rarity


def _best_alternative(posterior: Tensor, votes: Votes) -> tuple[Tensor, Tensor]:
    """(l,) the most probable class other than the given one, -1 for none; and its probability."""
    is_other = votes.valid & (votes.candidates != votes.labels.given[:, None])
    confidence, column = (posterior * is_other).max(1)
    return torch.where(confidence > 0, votes.candidates.gather(1, column[:, None])[:, 0], -1), confidence


def _accuracy(prediction: Tensor, reached: Tensor) -> float:
    """How often the ``prediction`` expects to be right."""
    return float(prediction.amax(1)[reached].mean())


def _weights(trust: Tensor, labels: UniqueLabels) -> Tensor:
    return trust.float().clamp(min=_MIN_WEIGHT) * labels.is_majority


def fit_noise_model(votes: Votes, coordinates: Tensor, context: LabelContext) -> Posterior:
    """Fit the noise model. If the labels cannot be predicted from each other, all are taken as right."""
    labels = votes.labels
    if not labels.is_majority.any():
        return Posterior.certain(labels)
    folds = context.folds
    prior_scores = context.prior_scores
    is_warm = prior_scores is not None and context.focus is None
    weights = labels.is_majority.float() if prior_scores is None else _weights(1 - prior_scores, labels)
    first_weights = weights
    evidence = _evidence(votes, coordinates, weights, folds)
    reached = evidence[0].amax(1) > math.log(1.5 * VOTE_FLOOR / labels.n_classes)
    fitted = slice(None) if context.focus is None else context.focus > 0
    if context.focus is not None:
        reached &= context.focus > 0
    if not reached.any():
        return Posterior.certain(labels)
    # With nothing fitted yet, the two votes count alike. Only this prediction owes nothing to the label itself.
    first = (evidence[0].exp() + evidence[1] / LINEAR_SCALE).clamp_(min=0) * evidence[2].exp() * votes.valid
    ranked = _ranked(first, reached, votes)
    if not ranked.beat_chance(clearly=False):
        return Posterior.certain(labels)
    informative = ranked.beat_chance()
    agreement = (2 * evidence[0]).exp().sum(1) - 1 / labels.n_classes
    coefficients = least = coordinates.new_tensor(_MIN_COEFFICIENTS[: len(evidence)])
    rarity = coordinates.new_ones(labels.n_classes)

    def predicted() -> Tensor:
        return votes.offsets.add(torch.tensordot(coefficients, evidence, 1))

    for round_number, fits in enumerate(_FITS_AFTER_WARM_START if is_warm else _FITS_IN_ROUND):
        if round_number:
            evidence = _evidence(votes, coordinates, weights, folds)
        for fit in range(fits):
            if round_number or fit:
                ranked = _ranked(_softmax(predicted()) * rarity[votes.candidates], reached, votes)
            transitions = Transitions(ranked)
            noise = transitions.probability(votes.candidates, labels.given)
            coefficients = fit_coefficients(
                evidence[:, fitted], votes.offsets[fitted], noise[fitted], coefficients, least
            )
        logits = predicted()
        posterior, scores, rarity = _bayes(logits + noise.log(), labels.trusted | ~reached, votes)
        # A word with two uses has many tokens in one place. Without its vote, all of the rarer use looks wrong.
        # That risk is only worth taking where labels are wrong more often than the prediction.
        if context.are_tokens and transitions.rate < 1 - _accuracy(_softmax(logits), reached):
            break
        # The first round's probabilities are blunted by the wrong votes, so it only asks who wins.
        is_blunt = round_number == 0 and not is_warm
        weights = _weights((logits.argmax(1) == votes.own[:, 0]) | (scores == 0) if is_blunt else 1 - scores, labels)
        if context.focus is not None:
            weights = torch.where(context.focus > 0, weights, first_weights)
    prediction = _softmax(logits)
    strength = _accuracy(prediction, reached)
    suggested, confidence = _best_alternative(posterior, votes)
    scores *= suggested >= 0
    loo = _loo_prediction(ranked, prediction, agreement, reached, votes)
    return Posterior(votes.candidates, posterior, scores, suggested, confidence, informative, strength, loo)


def labels_predict_each_other(votes: Votes, labels: UniqueLabels) -> bool:
    """Whether the graph's plain leave-one-out vote beats chance."""
    shares = votes(labels.is_majority.float())
    reached = shares.amax(1) > 0
    return bool(reached.any()) and _ranked(shares, reached, votes).beat_chance()
