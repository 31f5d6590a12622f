"""Tells classes that overlap from labels that are wrong.

Wrong labels fall anywhere, also deep inside a class. Where classes merely overlap, the disagreements thin out as the
prediction gets surer.
"""

import torch
from torch import Tensor

from lightning_lvo.filtering.classes.model import LOOPrediction
from lightning_lvo.filtering.graph.affinity import Graph
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels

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


def measure_overlap(loo: LOOPrediction, labels: UniqueLabels) -> tuple[bool, bool]:
    """Return whether the disagreements with the prediction are mostly overlap, and whether any of them proves noise."""
    heard = loo.classes >= 0
    disagrees = (loo.classes != labels.given)[heard].double()
    deep = disagrees[loo.confidence_rank[heard] < _DEEP]
    is_overlap = bool(deep.mean() < _THIN * disagrees.mean())
    return is_overlap, not is_overlap or int(deep.sum()) >= _MIN_PROOF


def discounted_if_backed(scores: Tensor, graph: Graph, labels: UniqueLabels) -> Tensor:
    """Return the (l,) ``scores``, lowered for each label that over a third of its labeled neighbors share."""
    near = labels.class_at(len(graph))[graph.neighbors[labels.points]]
    is_backed = (near == labels.given[:, None]).sum(1) > _BACKED * (near >= 0).sum(1)
    lowered = _BACKED_ODDS * scores
    return torch.where(is_backed, lowered / (lowered + 1 - scores), scores)
