"""Two leave-one-out votes that draw on all the labels at once, where the graph draws on the nearest ones."""

import torch
from torch import Tensor

from lightning_lvo.filtering.graph.regressor import Ridge
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels
from lightning_lvo.filtering.runtime.blocks import blocks, sums_by

# The penalty, in units of a point's mean squared length; 0.2 to 5 detect alike.
_PENALTY = 0.3
# With this many labels per axis, a label's pull on its own fit is small, and the axes count as uncorrelated for it.
_TALL = 200


def linear_votes(coordinates: Tensor, labels: UniqueLabels, weights: Tensor, candidates: Tensor) -> Tensor:
    """Return how strongly a ridge regression on all the other labels predicts each candidate class, shape (l, K).

    The regression is fitted to one-hot targets, so a vote is near 0 or 1. ``coordinates`` are those of the points,
    ``weights`` are those of the l labels, and ``candidates`` are the (l, K) classes to vote on.
    """
    ridge = Ridge(coordinates, labels.points, weights, _PENALTY)
    width = len(ridge.inverse)
    class_sums = coordinates.new_zeros(labels.n_classes, width)
    for rows in ridge.blocks:
        class_sums.index_add_(0, labels.given[rows], ridge.inputs(rows) * weights[rows, None])
    coefficients = class_sums @ ridge.inverse

    votes = coordinates.new_empty(candidates.shape)
    all_classes = candidates.shape[1] == labels.n_classes
    is_tall = len(labels) >= _TALL * width
    for rows in blocks(len(labels), width if all_classes else width * candidates.shape[1], weights.device):
        block = ridge.inputs(rows)
        fitted = block @ coefficients.T if all_classes else (coefficients[candidates[rows]] * block[:, None]).sum(2)
        reach = block**2 @ ridge.inverse.diagonal() if is_tall else ridge.reach(block)
        leverage = (reach * weights[rows]).clamp(0, 0.999)[:, None]
        votes[rows] = (fitted - leverage * (candidates[rows] == labels.given[rows, None])) / (1 - leverage)
    return votes.nan_to_num().clamp(-1, 2)  # An extreme outlier must not extrapolate its way to certainty.


def center_votes(coordinates: Tensor, labels: UniqueLabels, weights: Tensor, candidates: Tensor) -> Tensor:
    """Return the log-likelihood of each label's point under a Gaussian around each candidate class, shape (l, K).

    It is 0 at the usual distance between two points. This vote helps where the classes are too many for a linear fit to
    tell apart. The arguments are those of ``linear_votes``.
    """
    width = coordinates.shape[1]
    sums = coordinates.new_zeros(labels.n_classes, width)
    for rows in blocks(len(labels), width, coordinates.device):
        sums.index_add_(0, labels.given[rows], coordinates[labels.points[rows]] * weights[rows, None])
    totals = sums_by(labels.given, weights, labels.n_classes)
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
