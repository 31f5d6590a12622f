"""Judges the labels of identical rows by each other. Tables of categories often consist of little else."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_lvo.filtering.classes.model import LOOPrediction, Posterior
from lightning_lvo.filtering.classes.view_stats import STANDARD_ERRORS
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels
from lightning_lvo.filtering.runtime.blocks import sums_by

# Rows are of a few kinds if their effective number of distinct points is under this for each class.
_FEW_KINDS = 12
# This many identical rows that agree confirm each other, if each was labeled by itself.
_CONFIRMING = 3
# A class of which identical rows outvote this share is outvoted nearly everywhere.
_ALWAYS_OUTVOTED = 0.8


def _slip_shares(labels: UniqueLabels, n_rows: Tensor) -> Tensor:
    """Return which share of the dissent at each label's point is slips, given the (l,) number of rows there.

    Slips come at the same rate everywhere, so the cleanest point with many rows shows that rate. Where more rows
    dissent than that, the features fit several classes.
    """
    leaders = labels.is_majority.nonzero()[:, 0]
    n_dissenting = n_rows - labels.copies[labels.majority_label]
    margins = STANDARD_ERRORS * (n_dissenting + 1).sqrt()
    cleanest = leaders[((n_dissenting + 1 + margins) / n_rows)[leaders].argmin()]
    rate = (n_dissenting[cleanest] + 1) / n_rows[cleanest]
    return (rate * n_rows / (n_dissenting - margins).clamp(min=0)).clamp(max=1)


def _is_rare_inside_another(labels: UniqueLabels, outvoted: Tensor) -> Tensor:
    """Return for each ``outvoted`` label whether its class is outvoted nearly everywhere, so that this says nothing."""
    given = labels.given[outvoted]
    lost = sums_by(given, labels.copies[outvoted], labels.n_classes) / sums_by(labels.given, labels.copies)
    return (lost[given] > _ALWAYS_OUTVOTED) & (labels.points[0] < labels.points[-1])


def _points_predict_labels(labels: UniqueLabels, n_rows: Tensor) -> bool:
    """Return whether a chi-squared test shows clearly that a row's label depends on its point."""
    class_sizes = sums_by(labels.given, labels.copies)[labels.given]
    statistic = len(labels.rows) * (float((labels.copies**2 / (n_rows * class_sizes)).sum()) - 1)
    freedom = (len(labels.points.unique()) - 1) * (labels.n_classes - 1)
    return bool(freedom and statistic > freedom + 2 * STANDARD_ERRORS * (2 * freedom) ** 0.5)


def _predicted_by_majority(posterior: Posterior, labels: UniqueLabels, n_rows: Tensor, slips: Tensor) -> Posterior:
    """Return ``posterior`` with each point's majority as its prediction, which is sure where all dissent is slips."""
    majority = labels.majority_label
    has_prediction = (majority >= 0) & (n_rows > 1)
    shares = labels.copies[majority] / n_rows * has_prediction
    classes = torch.where(has_prediction, labels.given[majority], -1)
    is_sure = has_prediction & (slips == 1)
    loo = LOOPrediction(classes, shares, (~is_sure).double(), torch.zeros_like(shares), shares)
    errors = torch.where(has_prediction, (1 - shares) * (1 - slips), 1)
    return replace(posterior, informative=True, strength=1 - float(errors[labels.of_rows].mean()), loo=loo)


def settle_identical_rows(posterior: Posterior, labels: UniqueLabels) -> tuple[Posterior, Tensor]:
    """Let the majority decide where identical rows disagree. Return the new posterior, and the outvoted labels."""
    outvoted = ((labels.majority_label >= 0) & ~labels.is_majority & ~labels.trusted).nonzero()[:, 0]
    n_rows = sums_by(labels.points, labels.copies.double())[labels.points]
    has_few_kinds = len(labels.rows) ** 2 / (n_rows * labels.copies).sum() < _FEW_KINDS * labels.n_classes
    if not labels.is_majority.any() or not (len(outvoted) or has_few_kinds):
        return posterior, outvoted
    majority = labels.majority_label[outvoted]
    lead = labels.copies[majority].double() / (labels.copies[majority] + labels.copies[outvoted])
    slips = _slip_shares(labels, n_rows)
    doubts = lead.maximum(posterior.scores[outvoted]) * slips[outvoted] * ~_is_rare_inside_another(labels, outvoted)
    cleared = majority.unique()
    # Where identical rows often disagree, or are of a few kinds, they are no copies: each was labeled by itself.
    often_disagree = 4 * len(cleared) > int((labels.copies > 1).sum())
    if often_disagree or has_few_kinds:
        cleared = torch.cat([cleared, (labels.is_majority & (labels.copies >= _CONFIRMING)).nonzero()[:, 0]])
        if not posterior.informative and 2 * len(labels) < len(labels.rows) and _points_predict_labels(labels, n_rows):
            posterior = _predicted_by_majority(posterior, labels, n_rows, slips)

    scores = posterior.scores.index_fill(0, cleared, 0)
    scores[outvoted] = torch.where(labels.trusted[majority], 1, doubts)
    suggested = posterior.suggested.index_put((outvoted,), labels.given[majority])
    is_settled = torch.zeros_like(labels.trusted).index_fill_(0, torch.cat([outvoted, cleared]), True)
    # Two more candidates hold the settled labels' probabilities: the suggested class, and the given one.
    settled = torch.stack([scores, 1 - scores], 1).float() * is_settled[:, None]
    return replace(
        posterior,
        candidates=torch.column_stack([posterior.candidates, suggested.clamp(min=0), labels.given]),
        probabilities=torch.cat([posterior.probabilities * ~is_settled[:, None], settled], 1),
        scores=scores,
        suggested=suggested,
        confidence=torch.where(is_settled, settled[:, 0], posterior.confidence),
        leads=None if posterior.leads is None else torch.nn.functional.pad(posterior.leads, (0, 2)),
    ), outvoted
