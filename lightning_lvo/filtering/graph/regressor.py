"""Predicts numbers at each row from all the other rows, by the graph and by a ridge regression."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.graph.affinity import Graph
from lightning_lvo.filtering.graph.neighborhood import GraphBuilder, Neighborhood
from lightning_lvo.filtering.runtime.blocks import blocks, sums_by

# The ridge's penalty, in units of a point's mean squared length; 0.3 to 2 detect alike.
_PENALTY = 1.0
# The mean of all rows counts for this share of a usual vote, so that a point that no label reaches gets that.
_MEAN_SHARE = 1e-3


@dataclass(frozen=True)
class Geometry:
    """The neighborhood and the graph of n rows."""

    near: Neighborhood
    graph: Graph

    @classmethod
    def of(
        cls, builder: GraphBuilder, features: Tensor, codes: np.ndarray, groups: np.ndarray | None
    ) -> "Geometry | None":
        """Return the geometry of ``features``, or None if they have fewer than two distinct points.

        The (n,) label ``codes`` help to choose the metric. No row has a neighbor in its own one of ``groups``.
        """
        points = builder.points(features, codes)
        if len(points.search) < 2:
            return None
        near = builder.search(points, groups)
        return cls(near, builder.graph(near, len(points.search)))

    @property
    def has_point(self) -> Tensor:
        """Whether each row has a point, shape (n,). A row of zeros has none under the cosine metric."""
        return self.near.points.of_row >= 0

    def neighbor_rows(self) -> np.ndarray:
        """Return the (n, k) nearest rows of each row. Identical rows appear once."""
        return self.near.neighbor_rows(self.near.points.first_row).cpu().numpy()


class Ridge:
    """A weighted ridge regression with an intercept, from which each sample can be left out in closed form.

    Args:
        coordinates: (m, d) the points.
        points: (l,) the point of each sample.
        weights: (l,) the weight of each sample.
        penalty: The penalty, in units of a point's mean squared length.
    """

    def __init__(self, coordinates: Tensor, points: Tensor, weights: Tensor, penalty: float) -> None:
        self.coordinates = coordinates
        self.points = points
        width = coordinates.shape[1] + 1
        self.blocks = list(blocks(len(points), width, weights.device))
        gram = weights.new_zeros(width, width, dtype=torch.float64)
        for rows in self.blocks:
            inputs = self.inputs(rows)
            gram += (inputs * weights[rows, None]).T @ inputs
        gram.diagonal()[:-1] += penalty * gram.diagonal()[:-1].sum() / gram[-1, -1].clamp(min=1e-6)
        gram.diagonal().add_(1e-9)  # This keeps the fit solvable where all points or all weights are zero.
        self.inverse = torch.linalg.inv(gram).float()

    def inputs(self, rows: slice) -> Tensor:
        """Return the coordinates of some samples, with a last column of ones for the intercept."""
        return torch.nn.functional.pad(self.coordinates.index_select(0, self.points[rows]), (0, 1), value=1.0)

    def reach(self, inputs: Tensor) -> Tensor:
        """Return how far a sample of weight 1 pulls its own fitted value, for each row of ``inputs``."""
        return torch.sum(inputs @ self.inverse * inputs, 1)


class _Fold:
    """Predicts at every point from the (m,) ``weights`` of the other points."""

    def __init__(self, geometry: Geometry, weights: Tensor) -> None:
        self.graph = geometry.graph
        self.weights = weights
        self.returns = self.graph.returns()
        self.masses = self._walks(weights[:, None])
        points = torch.arange(len(weights), device=weights.device)
        self.ridge = ridge = Ridge(geometry.near.points.full, points, weights, _PENALTY)
        reach = torch.cat([ridge.reach(ridge.inputs(rows)) for rows in ridge.blocks])
        self.reach = reach.minimum(0.999 / weights)[:, None]

    def _walks(self, sums: Tensor) -> Tensor:
        """Return what arrives at each point in one step, and in up to two, as (2, m, c). Walks back to the start are
        left out.
        """
        one = self.graph.multiply(sums)
        return torch.stack([one, one + self.graph.multiply(one) - self.returns[:, None] * sums])

    def by_graph(self, sums: Tensor) -> Tensor:
        slack = _MEAN_SHARE * self.masses.mean(1, keepdim=True) + 1e-20
        mean = sums.sum(0) / self.weights.sum().clamp(min=1e-20)
        return (self._walks(sums) + slack * mean) / (self.masses.clamp(min=0) + slack)

    def by_ridge(self, sums: Tensor) -> Tensor:
        moments = torch.stack([self.ridge.inputs(rows).T @ sums[rows] for rows in self.ridge.blocks]).sum(0)
        coefficients = self.ridge.inverse @ moments
        fitted = torch.addmm(coefficients[-1], self.ridge.coordinates, coefficients[:-1])
        return (fitted - self.reach * sums) / (1 - self.reach * self.weights[:, None])


class Regressor:
    """Predicts each of n rows without itself, its identical rows and its group. The others count by ``weights``."""

    def __init__(self, geometry: Geometry, weights: Tensor) -> None:
        near = geometry.near
        self.of_row = near.points.of_row.clamp(min=0)
        self.weights = weights * geometry.has_point
        self.n_points = len(near.lengths)
        at_points = sums_by(self.of_row, self.weights, self.n_points)
        outsides = [None] if near.folds is None else [near.folds != fold for fold in near.folds.unique()]
        self.folds = [
            (outside, _Fold(geometry, at_points * (1 if outside is None else outside))) for outside in outsides
        ]

    def _predicted(self, predict: Callable[[_Fold, Tensor], Tensor], targets: Tensor) -> Tensor:
        sums = targets.new_zeros(self.n_points, targets.shape[1])
        sums.index_add_(0, self.of_row, targets * self.weights[:, None])
        parts = (
            predict(fold, sums) if outside is None else predict(fold, sums * outside[:, None]) * ~outside[:, None]
            for outside, fold in self.folds
        )
        return reduce(torch.add, parts).index_select(-2, self.of_row)

    def by_graph(self, targets: Tensor) -> Tensor:
        """Return the mean of the (n, c) ``targets`` within one step on the graph and within two, shape (2, n, c)."""
        return self._predicted(_Fold.by_graph, targets)

    def by_ridge(self, targets: Tensor) -> Tensor:
        """Return the ridge regression's prediction of the (n, c) ``targets``, in the same shape."""
        return self._predicted(_Fold.by_ridge, targets)
