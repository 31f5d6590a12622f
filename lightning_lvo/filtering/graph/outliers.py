"""Scores the rows that belong to no class: they are far from all other rows, or the labels around them disagree."""

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.graph.neighborhood import Neighborhood
from lightning_lvo.filtering.graph.points import Points

_NEIGHBORS = 10
# A row is far when its squared distance lies this many interquartile ranges beyond the upper quartile.
_FENCE = 3.0
# It must also be this many times the median one, and this share of that between any two rows: in few dimensions,
# the rim of every class is sparse.
_MIN_RATIO, _MIN_SPREAD = 1.5, 0.05
# Where two classes meet, labels agree about 0.4 as well as usual. Where they agree less than this, many classes do.
_MIN_AGREEMENT = 0.25
# Quantiles need no more points, and the first ones are a random sample.
_SAMPLE = 20_000
# A point counts toward them for each of its rows, up to this many: copies that were not found count one by one too.
_MAX_COPIES = 30


def _quartiles(values: Tensor) -> Tensor:
    return values[:_SAMPLE].quantile(values.new_tensor([0.25, 0.5, 0.75]))


def _distance_excess(points: Points, neighbors: Tensor, lengths: Tensor) -> Tensor:
    """Return each point's mean squared distance to its neighbors, scaled so that the median is 0 and the fence is 1."""
    squares = lengths[:, :_NEIGHBORS].float().clamp(max=1e15) ** 2
    if points.has_rest:  # What two points have outside the axes is unrelated, so its squares add up.
        rest = points.search[:, -1].clamp(max=1e15)
        squares += 2 * rest[:, None] * rest[neighbors[:, :_NEIGHBORS]]
    mean = squares.mean(1)
    rows = torch.bincount(points.of_row[points.of_row >= 0], minlength=len(mean)).clamp(1, _MAX_COPIES)
    lower, median, upper = _quartiles(mean.repeat_interleave(rows))
    spread = 2 * points.search[:_SAMPLE].clamp(-1e15, 1e15).square().sum(1).median()
    fence = torch.stack([upper + _FENCE * (upper - lower), _MIN_RATIO * median, _MIN_SPREAD * spread]).max()
    return torch.nan_to_num((mean - median) / (fence - median), 0, posinf=0)


def _disagreement_excess(agreement: Tensor) -> Tensor:
    """Return how little the labels around each label agree, scaled so that the median is 0 and the fence is 1."""
    lower, median, upper = _quartiles(agreement)
    fence = torch.minimum(_MIN_AGREEMENT * median, lower - (upper - lower))
    return torch.div(median - agreement, (median - fence).clamp(min=1e-6))


def outlier_scores(near: Neighborhood, rows: Tensor | None = None, agreement: Tensor | None = None) -> np.ndarray:
    """Return each row's outlier score, shape (n,). It lies between 0 and 1, and is 0.5 at the fence.

    Args:
        near: The points and their neighbors.
        rows: The rows for which ``agreement`` is given.
        agreement: How much more than chance the labels around each of ``rows`` agree with each other.
    """
    excess = _distance_excess(near.points, near.neighbors, near.lengths)[near.points.of_row]
    if agreement is not None:
        excess[rows] = excess[rows].maximum(_disagreement_excess(agreement))
    scores = 0.5 + torch.atan(3 * (excess.double() - 1)) / torch.pi
    return (scores * (near.points.of_row >= 0)).cpu().numpy()
