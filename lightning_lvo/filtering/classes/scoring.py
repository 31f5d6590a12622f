"""Turns the noise model's posterior into flags, and into a score for each row."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_lvo.filtering.classes.cuts import best_cut, flagged_rows
from lightning_lvo.filtering.classes.identical_rows import settle_identical_rows
from lightning_lvo.filtering.classes.model import LOOPrediction, Posterior
from lightning_lvo.filtering.classes.view_stats import DEEP_SHARE, are_confident
from lightning_lvo.filtering.graph.affinity import Graph
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels
from lightning_lvo.filtering.result import N_ALTERNATIVES, DetectionResult

# The disagreement is mostly overlap if it is less than this share as frequent deep inside the classes as overall.
_THIN = 0.45
# Fewer disagreements with confident predictions than this may all be the prediction's own mistakes.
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
    deep = disagrees[loo.confidence_rank[heard] < DEEP_SHARE]
    is_overlap = bool(deep.mean() < _THIN * disagrees.mean())
    confident = disagrees[are_confident(loo.confidence_rank, loo.probability)[heard]]
    return is_overlap, not is_overlap or int(confident.sum()) >= _MIN_PROOF


def _discounted_if_backed(scores: Tensor, graph: Graph, labels: UniqueLabels) -> Tensor:
    """Return the (l,) ``scores``, lowered for each label that over a third of its labeled neighbors share."""
    near = labels.class_at(len(graph))[graph.neighbors[labels.points]]
    is_backed = (near == labels.given[:, None]).sum(1) > _BACKED * (near >= 0).sum(1)
    lowered = _BACKED_ODDS * scores
    return torch.where(is_backed, lowered / (lowered + 1 - scores), scores)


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
    posterior, outvoted = settle_identical_rows(posterior, labels)

    scores = posterior.scores[labels.of_rows]
    is_open = (posterior.suggested >= 0) & (posterior.scores > 0)
    if not posterior.informative and noise_rate is None:
        # The scores then only rank the labels. Identical rows still contradict each other, whatever the features.
        is_open &= torch.zeros_like(is_open).index_fill_(0, outvoted, True)
    is_open = is_open[labels.of_rows]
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
