"""The noise model: the probability that each label is wrong, with no threshold to tune.

Each round predicts every label's true class from all the other labels, counts how true classes turn into given
labels, and combines the two by Bayes' rule. Suspects then lose their vote for the next round.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.claims import Claims
from lightning_lvo.filtering.linear import linear_votes
from lightning_lvo.filtering.pooling import fit_coefficients
from lightning_lvo.filtering.transitions import Predictions, Transitions
from lightning_lvo.filtering.votes import Votes

# A fourth round changes few verdicts, and lets a label's influence on its neighbors come back to it.
_ROUNDS = 3
# What is left of a suspect's vote. At zero, a small class that is outvoted once could never recover.
_LEAST_WEIGHT = 0.02
# The share of the votes spread evenly over the classes, so that none is ever impossible.
_VOTE_FLOOR = 0.01
# Before the fit, the prediction is the graph's alone; the entries follow `_evidence`.
_PRIOR_COEFFICIENTS = (1.0, 0.0, 0.0)
# Brings the linear vote, a number near [0, 1], to the scale of a log-probability.
_LINEAR_SCALE = 5.0
# On clean labels the best expected F1 is poor at any cut; flags this unlikely to be right are not worth having.
_LEAST_CUT = 0.2


@dataclass(frozen=True)
class Beliefs:
    """The noise model's result for l claims.

    Attributes:
        posterior: (l, K) the probability of each candidate being the true class.
        scores: (l,) float64, the probability of being wrong if small classes were as likely as an average one.
        strength: The expected accuracy of the leave-one-out prediction.
        noise_floor: The share of labels that contradict the surest predictions.
    """

    posterior: Tensor
    scores: Tensor
    strength: float
    noise_floor: float


def _evidence(votes: Votes, coordinates: Tensor, claims: Claims, weights: Tensor) -> Tensor:
    """(3, l, K) the log of the graph's vote, the linear vote and the log of the class size.

    Each class votes with the same total weight; the last entry lets the fit bring the class sizes back.
    """
    sizes = weights.new_zeros(claims.n_classes).index_add_(0, claims.given, weights)
    balanced = weights / sizes.clamp(min=1)[claims.given]
    balanced *= weights.sum() / balanced.sum()
    graph_vote = votes(balanced).add_(_VOTE_FLOOR / claims.n_classes).log_()
    linear_vote = linear_votes(coordinates, claims, balanced, votes.candidates).mul_(_LINEAR_SCALE)
    return torch.stack([graph_vote, linear_vote, (sizes + 1).log()[votes.candidates]])


def weigh_labels(votes: Votes, coordinates: Tensor, claims: Claims) -> Beliefs | None:
    """Fit the noise model; None if the labels cannot be predicted from each other."""
    given, candidates, own, leads = claims.given, votes.candidates, votes.own, claims.leads
    offsets = torch.where(votes.valid, 0.0, -torch.inf).float()
    coefficients = prior = coordinates.new_tensor(_PRIOR_COEFFICIENTS)
    weights, rarity = leads.float(), coordinates.new_ones(claims.n_classes)
    for round_number in range(_ROUNDS):
        evidence = _evidence(votes, coordinates, claims, weights)
        reached = evidence[0].amax(1) > evidence[0].amin(1) if votes.all_classes else votes.valid[:, 1:].any(1)
        if not reached.any():
            return None
        if round_number == 0:
            prediction = (evidence[0].exp() + evidence[1] / _LINEAR_SCALE).div_(2).clamp_(min=0) * votes.valid
        else:
            prediction = (torch.tensordot(coefficients, evidence, 1) + offsets).softmax(1)
        for refit in range(1 if 0 < round_number < _ROUNDS - 1 else 2):
            fair = prediction * rarity[candidates]
            fair /= fair.sum(1, keepdim=True).clamp_(min=1e-30)
            ranked = Predictions(fair[reached], candidates[reached], given[reached], claims.n_classes)
            # Later predictions echo a label's own influence on the weights, so only the first can be tested.
            if round_number == refit == 0 and not ranked.beat_chance():
                return None
            log_noise = Transitions(ranked).probability(candidates, given).log_()
            coefficients = fit_coefficients(evidence, offsets, log_noise, coefficients, prior)
            logits = torch.tensordot(coefficients, evidence, 1) + offsets
            prediction = logits.softmax(1)
        logits += log_noise
        beyond_doubt = (claims.trusted | ~reached).nonzero()[:, 0]
        logits[beyond_doubt] = torch.full_like(logits[beyond_doubt], -torch.inf).scatter_(1, own[beyond_doubt], 0)
        posterior = logits.softmax(1)
        sizes = rarity.new_ones(claims.n_classes).index_add_(0, candidates.flatten(), posterior.flatten())
        rarity = (sizes.mean() / sizes).clamp_(min=1)
        log_odds = logits.scatter(1, own, -torch.inf).logsumexp(1) - logits.gather(1, own)[:, 0]
        scores = (log_odds - rarity.log()[given]).double().sigmoid_()
        # The first round's probabilities are blunted by the wrong votes, so it only asks who wins.
        trust = (prediction.argmax(1) == own[:, 0]) | (scores == 0) if round_number == 0 else 1 - scores
        weights = trust.float().clamp_(min=_LEAST_WEIGHT) * leads
    return Beliefs(posterior, scores, float(prediction.amax(1)[reached].mean()), ranked.noise_floor())


def best_cut(scores: np.ndarray) -> float:
    """The least score to flag, chosen for the highest F1 that the scores themselves predict."""
    ranked = np.sort(scores)[::-1]
    found = ranked.cumsum()
    if not len(ranked):
        return 0.5
    return max(_LEAST_CUT, min(0.5, float(ranked[(found / (np.arange(1, len(ranked) + 1) + found[-1])).argmax()])))
