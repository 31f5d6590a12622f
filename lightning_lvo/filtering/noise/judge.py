"""From the noise model's beliefs to a ruling on each row."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_lvo.filtering.claims import Claims
from lightning_lvo.filtering.lgc.graph import Graph
from lightning_lvo.filtering.noise.cuts import flagged_rows
from lightning_lvo.filtering.noise.graph_vote import Votes
from lightning_lvo.filtering.noise.model import Beliefs, weigh_labels
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.ruling import Ruling, Tally


@dataclass(frozen=True)
class _Opinions:
    """For each of l claims: (l, K) candidate classes with their posterior, its score, and its strongest rival."""

    candidates: Tensor
    posterior: Tensor
    scores: Tensor
    suggested: Tensor
    confidence: Tensor


def _no_doubts(claims: Claims) -> _Opinions:
    candidates = claims.given[:, None]
    zeros = torch.zeros_like(claims.given).float()
    return _Opinions(candidates, zeros[:, None] + 1, zeros.double(), torch.full_like(claims.given, -1), zeros)


def _opinions(beliefs: Beliefs, votes: Votes) -> _Opinions:
    is_rival = votes.valid & (votes.candidates != votes.claims.given[:, None])
    confidence, column = (beliefs.posterior * is_rival).max(1)
    has_rival = confidence > 0
    suggested = torch.where(has_rival, votes.candidates.gather(1, column[:, None])[:, 0], -1)
    return _Opinions(votes.candidates, beliefs.posterior, beliefs.scores * has_rival, suggested, confidence)


def _settle_identical_rows(opinions: _Opinions, claims: Claims) -> _Opinions:
    """Where identical rows disagree, their majority decides."""
    minority = ((claims.leader >= 0) & ~claims.leads & ~claims.trusted).nonzero()[:, 0]
    if not len(minority):
        return opinions
    majority = claims.leader[minority]
    lead = claims.copies[majority].double() / (claims.copies[majority] + claims.copies[minority])
    lead = torch.where(claims.trusted[majority], 1, lead)

    settled = _Opinions(*(values.clone() for values in vars(opinions).values()))
    settled.scores[minority] = lead.maximum(opinions.scores[minority])
    settled.scores[majority] = 0
    settled.suggested[minority] = claims.given[majority]
    settled.confidence[minority] = settled.scores[minority].float()
    both = torch.cat([minority, majority.unique()])
    settled.candidates[both, 0] = claims.given[claims.leader[both]]
    settled.posterior[both] = 0
    settled.posterior[both, 0] = 1
    return settled


def by_noise_model(graph: Graph, coordinates: Tensor, claims: Claims, options: Options) -> Ruling:
    """Judge every label by the probability that it is wrong."""
    votes = Votes(graph, claims, options.alpha)
    beliefs = weigh_labels(votes, coordinates, claims) if claims.leads.any() else None
    opinions = _no_doubts(claims) if beliefs is None else _opinions(beliefs, votes)
    opinions = _settle_identical_rows(opinions, claims)

    scores = opinions.scores[claims.of_rows]
    is_open = ((opinions.suggested >= 0) & (opinions.scores > 0))[claims.of_rows]
    flagged = flagged_rows(scores.cpu().numpy(), is_open.cpu().numpy(), options.noise_rate)
    return Ruling(
        flagged=torch.from_numpy(flagged),
        scores=scores,
        suggested=opinions.suggested[claims.of_rows],
        confidence=opinions.confidence[claims.of_rows],
        tally=Tally(opinions.candidates, claims.given[:, None], opinions.posterior * claims.copies[:, None]),
        informative=beliefs is not None and beliefs.informative,
        strength=1.0 if beliefs is None else beliefs.strength,
        forecast=None if beliefs is None else beliefs.forecast.at(claims.of_rows),
    )
