"""Leads from features to points, neighbor lists and a graph. Every noise model starts here."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.graph.affinity import (
    Graph,
    build_graph,
    edge_lengths,
    gaussian_weights,
    is_sparse,
    local_weights,
)
from lightning_lvo.filtering.graph.backends import choose_backend
from lightning_lvo.filtering.graph.groups import folds_of
from lightning_lvo.filtering.graph.metric import choose_space
from lightning_lvo.filtering.graph.neighbors import Runner, find_neighbors
from lightning_lvo.filtering.graph.points import Points, place, scan
from lightning_lvo.filtering.inputs import first_of_each
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.runtime.memory import falling_back_to_cpu
from lightning_lvo.filtering.runtime.precision import plain_arithmetic

#: The share of true neighbors that an IVF search aims for. The noise model pools many votes and can spare a few;
#: Algorithm 1 and LGC are asked for by name, and stay closer to the exact graph.
NOISE_MODEL_RECALL, PAPER_RECALL = 0.8, 0.99
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class DetectionContext:
    """What is known of the n rows beside their features and labels.

    Attributes:
        groups: (n,) each row's source, given as the first row of that source.
        prior_scores: (n,) scores from an earlier pass. A label's vote has the weight 1 - score.
        focus: (n,) whether to judge each row. The others only vote, and the noise matrix is not counted on them.
        keeps_rare_uses: Whether suspects keep their full vote while wrong labels are rarer than wrong predictions.
            This protects the rarer of two right classes that share one place, such as the two uses of a word.
    """

    groups: np.ndarray | None = None
    prior_scores: np.ndarray | None = None
    focus: np.ndarray | None = None
    keeps_rare_uses: bool = False

    def at(self, rows: np.ndarray) -> "DetectionContext":
        """Return the context of some ``rows``."""
        return DetectionContext(
            None if self.groups is None else first_of_each(self.groups[rows]),
            None if self.prior_scores is None else self.prior_scores[rows],
            None if self.focus is None else self.focus[rows],
            self.keeps_rare_uses,
        )


@dataclass(frozen=True)
class Neighborhood:
    """The nearest neighbors of m points.

    Attributes:
        points: The points.
        neighbors: (m, k) the nearest other points, nearest first.
        lengths: (m, k) the distances to them.
        search: The backend and the kind of search, in words.
        folds: (m,) each point's fold if the user gave groups. No point has a neighbor in its own fold.
    """

    points: Points
    neighbors: Tensor
    lengths: Tensor
    search: str
    folds: Tensor | None = None

    def neighbor_rows(self, representatives: Tensor) -> Tensor:
        """Return the (n, k) nearest rows of each row, given a row that stands for each point; -1 without a point."""
        near = representatives.int().index_select(0, self.neighbors.flatten()).view_as(self.neighbors)
        rows = near.index_select(0, self.points.of_row.clamp(min=0))
        return rows.masked_fill_(self.points.of_row[:, None] < 0, -1)


@dataclass
class GraphBuilder:
    """Turns features into points, neighbors and a graph on one device, and times each of these stages.

    ``follows_paper`` selects the paper's graph in place of the noise model's. docs/method.md compares the two.
    """

    options: Options
    runner: Runner
    backend: str
    device: torch.device
    follows_paper: bool
    seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time of the ``with`` block to the stage ``name``."""
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start

    def tensor(self, values: np.ndarray) -> Tensor:
        """Return a copy of ``values`` on the builder's device."""
        return torch.tensor(values, device=self.device)

    def points(self, features: Tensor, codes: np.ndarray) -> Points:
        """Return the distinct rows of ``features`` as points. The (n,) label ``codes`` help to choose the metric."""
        with self.stage("prepare"):
            metric = self.options.metric
            if metric == "auto" and self.options.sigma is None:
                given = torch.tensor(codes, device=features.device)
                features, hashes, peaks, metric = choose_space(features, given, not self.follows_paper)
            else:
                hashes, peaks = scan(features)
                metric = "cosine" if metric == "auto" else metric  # A kernel width has a meaning in one metric only.
            return place(features, hashes, peaks, metric, not self.follows_paper, self.device)

    def search(self, points: Points, groups: np.ndarray | None = None) -> Neighborhood:
        """Return the nearest neighbors of ``points``. Given (n,) ``groups``, no point has one in its own group."""
        recall = PAPER_RECALL if self.follows_paper else NOISE_MODEL_RECALL
        k, search = self.options.n_neighbors, self.options.search
        with self.stage("search"):
            folds = None if groups is None else folds_of(points, self.tensor(groups))
            neighbors, kind = find_neighbors(points.search, k, search, recall, self.backend, self.runner, folds)
            return Neighborhood(points, neighbors, edge_lengths(points.search, neighbors), kind, folds)

    def graph(self, near: Neighborhood, n_labels: int) -> Graph:
        """Return the weighted graph of ``near``. It is in float64 if ``n_labels`` are few for its points."""
        sigma = self.options.sigma
        with self.stage("graph"):
            is_fine = self.follows_paper or is_sparse(n_labels, len(near.lengths))
            lengths = near.lengths.double() if is_fine else near.lengths
            if self.follows_paper or sigma is not None:
                return build_graph(near.neighbors, gaussian_weights(lengths, sigma and sigma / near.points.unit))
            return build_graph(near.neighbors, local_weights(lengths, near.neighbors))


def _on_host(features: Tensor) -> Tensor:
    """Return ``features`` on the CPU. Copying a strided tensor as it is would first make it contiguous on the GPU."""
    if not features.is_cuda:
        return features
    span = 1 + sum((size - 1) * stride for size, stride in zip(features.shape, features.stride(), strict=True))
    return features.as_strided((span,), (1,)).cpu().as_strided(features.shape, features.stride(), 0)


def on_best_device(
    work: Callable[[Tensor, GraphBuilder], _Result], features: Tensor, options: Options, runner: Runner
) -> _Result:
    """Return ``work(features, builder)`` with a builder on the best backend, or on the CPU if the GPU is full."""

    def attempt(backend: str, device: torch.device) -> _Result:
        builder = GraphBuilder(options, runner, backend, device, follows_paper=not options.uses_noise_model)
        with plain_arithmetic(device):
            return work(_on_host(features) if device.type == "cpu" else features, builder)

    return falling_back_to_cpu(attempt, *choose_backend(options.backend, features.device, options.n_neighbors))
