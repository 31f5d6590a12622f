"""The distance to each class's center: a third opinion where classes are too many for a linear fit to tell apart."""

import torch
from torch import Tensor

from lightning_lvo.filtering.graph.unique_labels import UniqueLabels
from lightning_lvo.filtering.runtime.blocks import blocks


def center_votes(coordinates: Tensor, labels: UniqueLabels, weights: Tensor, candidates: Tensor) -> Tensor:
    """(l, K) the log-likelihood of a Gaussian around each candidate's other labels; 0 at a usual distance."""
    width = coordinates.shape[1]
    sums = coordinates.new_zeros(labels.n_classes, width)
    for rows in blocks(len(labels), width, coordinates.device):
        sums.index_add_(0, labels.given[rows], coordinates[labels.points[rows]] * weights[rows, None])
    totals = weights.new_zeros(labels.n_classes).index_add_(0, labels.given, weights)
    usual = 2 * coordinates[:4096].square().sum(1).median().clamp(min=1e-30)

    squares = coordinates.new_empty(candidates.shape)
    for rows in blocks(len(labels), width * candidates.shape[1], coordinates.device):
        block = coordinates[labels.points[rows], None]
        own = (candidates[rows] == labels.given[rows, None]) * weights[rows, None]
        others = (totals[candidates[rows]] - own).clamp(min=1e-6)
        centers = (sums[candidates[rows]] - own[..., None] * block) / others[..., None]
        squares[rows] = torch.linalg.vector_norm(centers - block, dim=2) ** 2
    variance = squares.amin(1).median().clamp(min=1e-3 * float(usual)) / width
    return torch.nan_to_num((usual - squares) / (2 * variance)).clamp(min=0)
