"""Leave-one-out ridge regression: a second opinion that draws on all labels, where the graph hears the nearest."""

import torch
from torch import Tensor

from lightning_lvo.filtering.graph.unique_labels import UniqueLabels
from lightning_lvo.filtering.runtime.blocks import blocks

# The penalty, in units of a point's mean squared length; 0.2 to 5 detect alike.
_PENALTY = 0.3
# With this many labels per axis, a label's pull on its own fit is small, and the axes count as uncorrelated for it.
_TALL = 200


def linear_votes(coordinates: Tensor, labels: UniqueLabels, weights: Tensor, candidates: Tensor) -> Tensor:
    """(l, K) each candidate's one-hot target, as predicted by a weighted fit to all the other claims."""
    width = coordinates.shape[1] + 1
    given = labels.given
    device = coordinates.device

    def read(rows: slice) -> Tensor:
        return torch.nn.functional.pad(coordinates.index_select(0, labels.points[rows]), (0, 1), value=1.0)

    gram = coordinates.new_zeros(width, width, dtype=torch.float64)
    class_sums = coordinates.new_zeros(labels.n_classes, width)
    for rows in blocks(len(labels), width, device):
        block = read(rows)
        weighted = block * weights[rows, None]
        gram += weighted.T @ block
        class_sums.index_add_(0, given[rows], weighted)
    gram.diagonal()[:-1] += _PENALTY * gram.diagonal()[:-1].sum() / gram[-1, -1] + 1e-12
    inverse = torch.linalg.inv(gram).float()
    coefficients = class_sums @ inverse

    votes = coordinates.new_empty(candidates.shape)
    all_classes = candidates.shape[1] == labels.n_classes
    is_tall = len(labels) >= _TALL * width
    for rows in blocks(len(labels), width if all_classes else width * candidates.shape[1], device):
        block = read(rows)
        fitted = block @ coefficients.T if all_classes else (coefficients[candidates[rows]] * block[:, None]).sum(2)
        reach = block**2 @ inverse.diagonal() if is_tall else (block @ inverse * block).sum(1)
        leverage = (reach * weights[rows]).clamp(0, 0.999)[:, None]
        votes[rows] = (fitted - leverage * (candidates[rows] == given[rows, None])) / (1 - leverage)
    return votes.nan_to_num().clamp(-1, 2)  # An extreme outlier must not extrapolate its way to certainty.
