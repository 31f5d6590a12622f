"""From the noise model's beliefs to a ruling on each row."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_lvo.filtering.claims import Claims
from lightning_lvo.filtering.lgc.graph import Graph
from lightning_lvo.filtering.noise.cuts import best_cut, flagged_rows
from lightning_lvo.filtering.noise.graph_vote import Votes
from lightning_lvo.filtering.noise.model import Beliefs, Outset, weigh_labels
from lightning_lvo.filtering.noise.overlap import Depth, depth_of, with_benefit_of_the_doubt
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.ruling import Ruling, Tally

# Identical rows that agree, where such rows often do not.
_CONFIRMING = 3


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


def _outvoted(claims: Claims) -> tuple[Tensor, Tensor]:
    """The claims that identical rows outvote: those that look like slips, and those that look like overlap."""
    minority = ((claims.leader >= 0) & ~claims.leads & ~claims.trusted).nonzero()[:, 0]
    majority = claims.leader[minority]
    rows_at = torch.bincount(claims.points, claims.copies.double())[claims.points]

    def by_class(values: Tensor, chosen: Tensor) -> Tensor:
        return torch.bincount(claims.given[chosen], values[chosen].double(), claims.n_classes)

    # A class that is mostly outvoted has no place of its own, so its labels cannot be out of place.
    has_no_home = 2 * by_class(claims.copies, minority) > by_class(claims.copies, claims.given >= 0)
    has_no_home &= claims.points[-1] > claims.points[0]
    # Slips come at one rate. Many more at one point mean that the features there fit both classes.
    repeated = claims.leads & (rows_at > 1)
    elsewhere = rows_at[repeated].sum() - rows_at[minority]
    outvoted_here = rows_at[minority] - claims.copies[majority]
    outvoted_elsewhere = (rows_at - claims.copies)[repeated].sum() - outvoted_here
    expected = torch.where(elsewhere > 0, outvoted_elsewhere / elsewhere * rows_at[minority], outvoted_here)
    is_too_many = claims.copies[minority] > expected + 3 * expected.sqrt() + 2
    is_overlap = (has_no_home[claims.given[minority]] | is_too_many) & ~claims.trusted[majority]
    return minority[~is_overlap], minority[is_overlap]


def _settle_identical_rows(opinions: _Opinions, claims: Claims) -> _Opinions:
    """Where identical rows disagree, their majority decides, unless the classes overlap there."""
    if claims.leads.all():
        return opinions
    slips, overlaps = _outvoted(claims)
    majority = claims.leader[slips]
    lead = claims.copies[majority].double() / (claims.copies[majority] + claims.copies[slips])
    lead = torch.where(claims.trusted[majority], 1, lead)
    cleared = torch.cat([majority, overlaps, claims.leader[overlaps]])
    if 4 * len(cleared.unique()) > int((claims.copies > 1).sum()):
        # Identical rows disagree so often that each has a label of its own: those that agree confirm each other.
        is_confirmed = claims.leads & (claims.copies >= _CONFIRMING)
        cleared = torch.cat([cleared, is_confirmed.nonzero()[:, 0]])

    settled = _Opinions(*(values.clone() for values in vars(opinions).values()))
    settled.scores[slips] = lead.maximum(opinions.scores[slips])
    settled.scores[cleared] = 0
    settled.suggested[slips] = claims.given[majority]
    settled.confidence[slips] = settled.scores[slips].float()
    settled.candidates[slips, 0] = claims.given[majority]
    settled.candidates[cleared, 0] = claims.given[cleared]
    both = torch.cat([slips, cleared])
    settled.posterior[both] = 0
    settled.posterior[both, 0] = 1
    return settled


def by_noise_model(graph: Graph, coordinates: Tensor, claims: Claims, options: Options, outset: Outset) -> Ruling:
    """Judge every label by the probability that it is wrong."""
    votes = Votes(graph, claims, options.alpha)
    beliefs = weigh_labels(votes, coordinates, outset) if claims.leads.any() else None
    depth = Depth(False, True) if beliefs is None else depth_of(beliefs.forecast, claims)
    opinions = _no_doubts(claims) if beliefs is None else _opinions(beliefs, votes)
    cut = best_cut(opinions.scores.cpu().numpy(), depth.is_proven)
    if depth.is_overlap:
        opinions = replace(opinions, scores=with_benefit_of_the_doubt(opinions.scores, graph, claims))
    opinions = _settle_identical_rows(opinions, claims)

    scores = opinions.scores[claims.of_rows]
    is_open = ((opinions.suggested >= 0) & (opinions.scores > 0))[claims.of_rows]
    flagged = flagged_rows(scores.cpu().numpy(), is_open.cpu().numpy(), options.noise_rate, cut)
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
