"""Turns the noise model's posterior into flags, and into a score for each row."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_lvo.filtering.classes.cuts import best_cut, flagged_rows
from lightning_lvo.filtering.classes.model import LOOPrediction, Posterior
from lightning_lvo.filtering.graph.affinity import Graph
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels
from lightning_lvo.filtering.result import N_ALTERNATIVES, DetectionResult
from lightning_lvo.filtering.runtime.blocks import sums_by

# Where identical rows often disagree, this many that agree confirm each other.
_CONFIRMING = 3
# The surest part of each class's predictions, which counts as deep inside the class.
_DEEP = 0.2
# The disagreement is mostly overlap if it is less than this share as frequent deep inside the classes as overall.
_THIN = 0.45
# Fewer disagreements deep inside than this may all be the prediction's own mistakes.
_MIN_PROOF = 4
# A label that more than this share of its neighbors carry too lies within the spread of its class.
_BACKED = 1 / 3
# Such a label's odds of being wrong are multiplied by this.
_BACKED_ODDS = 0.25


def _measure_overlap(loo: LOOPrediction, labels: UniqueLabels) -> tuple[bool, bool]:
    """Return whether the disagreements with the prediction are mostly overlap, and whether any of them proves noise.

    Wrong labels fall anywhere, also deep inside a class. Where classes merely overlap, the disagreements thin out as
    the prediction gets surer.
    """
    heard = loo.classes >= 0
    disagrees = (loo.classes != labels.given)[heard].double()
    deep = disagrees[loo.confidence_rank[heard] < _DEEP]
    is_overlap = bool(deep.mean() < _THIN * disagrees.mean())
    return is_overlap, not is_overlap or int(deep.sum()) >= _MIN_PROOF


def _discounted_if_backed(scores: Tensor, graph: Graph, labels: UniqueLabels) -> Tensor:
    """Return the (l,) ``scores``, lowered for each label that over a third of its labeled neighbors share."""
    near = labels.class_at(len(graph))[graph.neighbors[labels.points]]
    is_backed = (near == labels.given[:, None]).sum(1) > _BACKED * (near >= 0).sum(1)
    lowered = _BACKED_ODDS * scores
    return torch.where(is_backed, lowered / (lowered + 1 - scores), scores)


def _outvoted(labels: UniqueLabels) -> tuple[Tensor, Tensor]:
    """Return the labels that identical rows outvote, split into those that look like slips and those that look like
    overlap.
    """
    minority = ((labels.majority_label >= 0) & ~labels.is_majority & ~labels.trusted).nonzero()[:, 0]
    majority = labels.majority_label[minority]
    rows_at = sums_by(labels.points, labels.copies.double())[labels.points]

    def by_class(values: Tensor, chosen: Tensor) -> Tensor:
        return sums_by(labels.given[chosen], values[chosen].double(), labels.n_classes)

    # A class that is mostly outvoted is in the majority nowhere, so being outvoted says nothing of its labels.
    has_no_home = 2 * by_class(labels.copies, minority) > by_class(labels.copies, labels.given >= 0)
    has_no_home &= labels.points[-1] > labels.points[0]
    # Slips come at one rate. Many more at one point mean that the features there fit both classes.
    repeated = labels.is_majority & (rows_at > 1)
    elsewhere = rows_at[repeated].sum() - rows_at[minority]
    outvoted_here = rows_at[minority] - labels.copies[majority]
    outvoted_elsewhere = (rows_at - labels.copies)[repeated].sum() - outvoted_here
    expected = torch.where(elsewhere > 0, outvoted_elsewhere / elsewhere * rows_at[minority], outvoted_here)
    is_too_many = labels.copies[minority] > expected + 3 * expected.sqrt() + 2
    is_overlap = (has_no_home[labels.given[minority]] | is_too_many) & ~labels.trusted[majority]
    return minority[~is_overlap], minority[is_overlap]


def _settle_identical_rows(posterior: Posterior, labels: UniqueLabels) -> Posterior:
    """Let the majority decide where identical rows disagree, unless the classes overlap there."""
    if labels.is_majority.all():
        return posterior
    slips, overlaps = _outvoted(labels)
    majority = labels.majority_label[slips]
    lead = labels.copies[majority].double() / (labels.copies[majority] + labels.copies[slips])
    lead = torch.where(labels.trusted[majority], 1, lead)
    cleared = torch.cat([majority, overlaps, labels.majority_label[overlaps]])
    if 4 * len(cleared.unique()) > int((labels.copies > 1).sum()):
        # Identical rows disagree so often that each has a label of its own: those that agree confirm each other.
        is_confirmed = labels.is_majority & (labels.copies >= _CONFIRMING)
        cleared = torch.cat([cleared, is_confirmed.nonzero()[:, 0]])

    changing = ("candidates", "probabilities", "scores", "suggested", "confidence")
    settled = replace(posterior, **{name: getattr(posterior, name).clone() for name in changing})
    settled.scores[slips] = lead.maximum(posterior.scores[slips])
    settled.scores[cleared] = 0
    settled.suggested[slips] = labels.given[majority]
    settled.confidence[slips] = settled.scores[slips].float()
    settled.candidates[slips, 0] = labels.given[majority]
    settled.candidates[cleared, 0] = labels.given[cleared]
    both = torch.cat([slips, cleared])
    settled.probabilities[both] = 0
    settled.probabilities[both, 0] = 1
    return settled


def _alternatives(posterior: Posterior, labels: UniqueLabels) -> dict[str, Any]:
    """Return the result's ``alternatives`` and ``evidence``, from which a review learns."""
    if posterior.leads is None:
        return {}
    is_given = posterior.candidates == labels.given[:, None]
    others = posterior.probabilities * ~is_given
    best, columns = others.topk(min(N_ALTERNATIVES, others.shape[1]))
    wrong = others.sum(1, keepdim=True).clamp(min=1e-30)
    # The score may have been lowered for a small class, or for overlap. A review shows whether that was right.
    lowered = wrong.logit(1e-6) - posterior.scores[:, None].logit(1e-6).to(wrong)
    evidence = torch.stack(
        [best / wrong, lowered.expand_as(best), *posterior.leads.gather(2, columns.expand(2, -1, -1))], 2
    )
    classes = torch.where(best > 0, labels.codes[posterior.candidates.gather(1, columns)], -1)
    whole, rows = DetectionResult.empty(labels.n_rows, 0, informative=True), labels.rows.cpu().numpy()
    whole.alternatives[rows, : best.shape[1]] = classes[labels.of_rows].cpu().numpy()
    whole.evidence[rows, : best.shape[1]] = evidence.half()[labels.of_rows].cpu().numpy()
    return {"alternatives": whole.alternatives, "evidence": whole.evidence}


def posterior_result(
    posterior: Posterior, graph: Graph, labels: UniqueLabels, noise_rate: float | None
) -> DetectionResult:
    """Return the flags and scores of all rows. If ``noise_rate`` is given, that share of the labels is flagged."""
    is_overlap, is_proven = (False, True) if posterior.loo is None else _measure_overlap(posterior.loo, labels)
    cut = best_cut(posterior.scores.cpu().numpy(), is_proven)
    if is_overlap:
        posterior = replace(posterior, scores=_discounted_if_backed(posterior.scores, graph, labels))
    posterior = _settle_identical_rows(posterior, labels)

    scores = posterior.scores[labels.of_rows]
    is_open = ((posterior.suggested >= 0) & (posterior.scores > 0))[labels.of_rows]
    flagged = flagged_rows(scores.cpu().numpy(), is_open.cpu().numpy(), noise_rate, cut)
    amounts = posterior.probabilities * labels.copies[:, None]
    result = replace(
        labels.result(posterior.candidates, labels.given[:, None], amounts),
        flagged=labels.rows.cpu().numpy()[flagged],
        scores=labels.on_all_rows(scores, 0.0),
        suggested=labels.as_codes(posterior.suggested[labels.of_rows]),
        confidence=labels.on_all_rows(posterior.confidence[labels.of_rows], 0.0),
        informative=posterior.informative,
        strength=posterior.strength,
        **_alternatives(posterior, labels),
    )
    if (loo := posterior.loo) is None:
        return result
    disagreement = loo.error_probability.double().maximum((loo.classes >= 0) & (loo.classes != labels.given))
    return replace(
        result,
        predicted=labels.as_codes(loo.classes[labels.of_rows]),
        predicted_probability=labels.on_all_rows(loo.probability[labels.of_rows], 0.0),
        confidence_rank=labels.on_all_rows(loo.confidence_rank[labels.of_rows], 1.0),
        noise_rate_upper=max(result.noise_rate, float(disagreement[labels.of_rows].mean())),
    )
