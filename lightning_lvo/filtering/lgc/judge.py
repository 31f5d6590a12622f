"""From Algorithm 1's removals to a ruling on each row."""

import torch

from lightning_lvo.filtering.claims import Claims
from lightning_lvo.filtering.lgc.graph import Graph
from lightning_lvo.filtering.lgc.leave_one_out import remove_labels
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.ruling import Ruling, Tally


def by_algorithm_1(graph: Graph, claims: Claims, options: Options, informative: bool) -> Ruling:
    """Judge every label by the paper's filter."""
    points = claims.points[claims.of_rows]
    given = claims.given[claims.of_rows]
    trusted = claims.trusted[claims.of_rows]
    budget = options.most_removals(len(given))
    removed, suspicion = remove_labels(graph, points, given, trusted, options.alpha, budget, options.threshold or 0.0)
    true = given.clone()
    true[removed] = suspicion.suggested[removed]
    return Ruling(
        flagged=removed,
        scores=suspicion.scores * ~trusted,
        suggested=suspicion.suggested,
        confidence=suspicion.confidence,
        tally=Tally(true, given, torch.ones_like(given)),
        informative=informative,
    )
