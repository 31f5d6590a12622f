"""Leave-one-out predictions of any numbers, from the graph and from a ridge regression."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.graph.groups import folds_of
from lightning_lvo.filtering.graph.neighborhood import (
    NOISE_MODEL_RECALL,
    Neighborhood,
    graph_of,
    neighborhood_of,
    points_of,
)
from lightning_lvo.filtering.graph.neighbors import Runner
from lightning_lvo.filtering.lgc.graph import Graph
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.runtime.blocks import blocks, sums_by
from lightning_lvo.filtering.runtime.stopwatch import Stopwatch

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
        cls,
        features: Tensor,
        codes: np.ndarray,
        groups: np.ndarray | None,
        options: Options,
        runner: Runner,
        backend: str,
        watch: Stopwatch,
    ) -> "Geometry | None":
        """None if the rows have fewer than two distinct points. ``codes`` help to choose the metric."""
        with watch.stage("prepare"):
            points = points_of(features, codes, options, True, watch.device)
        if len(points.search) < 2:
            return None
        with watch.stage("search"):
            folds = folds_of(points, None if groups is None else torch.tensor(groups, device=watch.device))
            near = neighborhood_of(options, NOISE_MODEL_RECALL, backend, runner, points, folds)
        with watch.stage("graph"):
            return cls(near, graph_of(near, len(points.search), options.sigma, paper=False))

    @property
    def has_point(self) -> Tensor:
        """(n,) False for a row of zeros under the cosine metric."""
        return self.near.points.of_row >= 0

    def neighbor_rows(self) -> np.ndarray:
        """(n, k) the nearest rows of each row, one for each point."""
        points = self.near.points
        rows = points.first_row[self.near.neighbors][points.of_row].int()
        return torch.where(self.has_point[:, None], rows, -1).cpu().numpy()


class _Fold:
    """Predicts at every point from the (m,) ``weights`` of the other points."""

    def __init__(self, geometry: Geometry, weights: Tensor) -> None:
        self.graph = geometry.graph
        self.weights = weights
        self.coordinates = geometry.near.points.full
        self.returns = torch.segment_reduce(self.graph.affinity.square(), "sum", lengths=self.graph.ends.diff())
        self.masses = self._walks(weights[:, None])

        count, width = self.coordinates.shape
        gram = weights.new_zeros(width + 1, width + 1, dtype=torch.float64)
        self.blocks = list(blocks(count, width, weights.device))
        for rows in self.blocks:
            gram += (self._inputs(rows) * weights[rows, None]).T @ self._inputs(rows)
        gram.diagonal()[:-1] += _PENALTY * gram.diagonal()[:-1].sum() / gram[-1, -1].clamp(min=1e-6)
        gram.diagonal().add_(1e-9)
        self.inverse = torch.linalg.inv(gram).float()
        reach = torch.cat([(self._inputs(rows) @ self.inverse * self._inputs(rows)).sum(1) for rows in self.blocks])
        self.reach = reach.minimum(0.999 / weights)[:, None]

    def _inputs(self, rows: slice) -> Tensor:
        return torch.nn.functional.pad(self.coordinates[rows], (0, 1), value=1.0)

    def _walks(self, sums: Tensor) -> Tensor:
        """(2, m, c) what arrives in one step, and in one or two. Walks that return to their start are left out."""
        one = self.graph.multiply(sums)
        return torch.stack([one, one + self.graph.multiply(one) - self.returns[:, None] * sums])

    def by_graph(self, sums: Tensor) -> Tensor:
        slack = _MEAN_SHARE * self.masses.mean(1, keepdim=True) + 1e-20
        mean = sums.sum(0) / self.weights.sum().clamp(min=1e-20)
        return (self._walks(sums) + slack * mean) / (self.masses.clamp(min=0) + slack)

    def by_ridge(self, sums: Tensor) -> Tensor:
        moments = torch.stack([self._inputs(rows).T @ sums[rows] for rows in self.blocks]).sum(0)
        coefficients = self.inverse @ moments
        fitted = torch.addmm(coefficients[-1], self.coordinates, coefficients[:-1])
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
        """(2, n, c) the mean of the (n, c) ``targets`` within one step on the graph, and within two."""
        return self._predicted(_Fold.by_graph, targets)

    def by_ridge(self, targets: Tensor) -> Tensor:
        """(n, c) a linear fit to them."""
        return self._predicted(_Fold.by_ridge, targets)
