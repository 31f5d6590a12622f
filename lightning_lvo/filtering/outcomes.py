"""From the noise model's or Algorithm 1's result to a verdict on each of the user's rows."""

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.claims import Claims
from lightning_lvo.filtering.graph import Graph
from lightning_lvo.filtering.noise import best_cut, labels_predict_each_other, weigh_labels
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.removal import remove_labels
from lightning_lvo.filtering.verdict import Verdict, row_shares
from lightning_lvo.filtering.votes import Votes


def _host(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


def _count(verdict: Verdict, true: Tensor, given: Tensor, amounts: Tensor) -> None:
    """Fill in the noise matrix and rate from ``amounts`` of rows with each pair of true and given class codes."""
    counts = verdict.noise_matrix
    np.fill_diagonal(counts, 0)
    pairs = (true * len(counts) + given).flatten().cpu()
    torch.from_numpy(counts).view(-1).index_add_(0, pairs, amounts.flatten().cpu().double())
    verdict.noise_rate = max(0.0, 1 - float(np.trace(counts) / counts.sum()))
    row_shares(counts)


def by_algorithm_1(verdict: Verdict, graph: Graph, claims: Claims, options: Options) -> None:
    """Fill in ``verdict`` from the paper's filter."""
    points, given, trusted = (values[claims.of_rows] for values in (claims.points, claims.given, claims.trusted))
    budget, threshold = options.most_removals(len(given)), options.threshold or 0.0
    removed, suspicion = remove_labels(graph, points, given, trusted, options.alpha, budget, threshold)
    verdict.informative = labels_predict_each_other(Votes(graph, claims, options.alpha), claims)
    rows = _host(claims.rows)
    verdict.flagged = rows[_host(removed)]
    verdict.scores[rows] = _host(suspicion.scores * ~trusted)
    verdict.suggested[rows] = _host(claims.codes[suspicion.suggested])
    verdict.confidence[rows] = _host(suspicion.confidence)
    true = given.clone()
    true[removed] = suspicion.suggested[removed]
    _count(verdict, claims.codes[true], claims.codes[given], torch.ones_like(given))


def by_noise_model(verdict: Verdict, graph: Graph, coordinates: Tensor, claims: Claims, alpha: float) -> None:
    """Fill in ``verdict`` from the noise model. Where identical rows disagree, their majority decides."""
    votes = Votes(graph, claims, alpha)
    beliefs = weigh_labels(votes, coordinates, claims) if claims.leads.any() else None
    given = claims.given[:, None]
    if beliefs is None:
        verdict.informative, rivals = False, torch.zeros_like(given, dtype=torch.bool)
        candidates, posterior, scores = given, torch.ones_like(given).float(), torch.zeros_like(claims.given).double()
    else:
        verdict.informative = beliefs.informative
        verdict.strength, verdict.noise_floor = beliefs.strength, beliefs.noise_floor
        candidates, posterior, scores = votes.candidates, beliefs.posterior, beliefs.scores
        rivals = votes.valid & (candidates != given)
    confidence, column = (posterior * rivals).max(1)
    suggested = torch.where(confidence > 0, candidates.gather(1, column[:, None])[:, 0], -1)
    scores *= suggested >= 0
    cut = best_cut(_host(scores))

    minority = ((claims.leader >= 0) & ~claims.leads & ~claims.trusted).nonzero()[:, 0]
    majority = claims.leader[minority]
    lead = claims.copies[majority].double() / (claims.copies[majority] + claims.copies[minority])
    scores[minority], scores[majority] = torch.where(claims.trusted[majority], 1, lead).maximum(scores[minority]), 0
    suggested[minority], confidence[minority] = claims.given[majority], scores[minority].float()
    settled = torch.cat([minority, majority.unique()])
    posterior[settled] = 0
    posterior[settled, 0] = 1
    true = claims.codes[candidates]
    true[settled, 0] = claims.codes[claims.given[claims.leader[settled]]]
    _count(verdict, true, claims.codes[given], posterior * claims.copies[:, None])

    rows = _host(claims.rows)
    verdict.scores[rows] = row_scores = _host(scores[claims.of_rows])
    verdict.suggested[rows] = _host(torch.where(suggested >= 0, claims.codes[suggested], -1)[claims.of_rows])
    verdict.confidence[rows] = _host(confidence[claims.of_rows])
    suspects = np.flatnonzero(row_scores >= cut)
    verdict.flagged = rows[suspects[np.argsort(-row_scores[suspects], kind="stable")]]
