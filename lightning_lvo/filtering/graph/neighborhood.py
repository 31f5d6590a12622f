"""From features to points, neighbor lists and a graph. Every task starts here."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.classes.graph_vote import is_sparse
from lightning_lvo.filtering.graph.metric import choose_metric
from lightning_lvo.filtering.graph.neighbors import Runner, find_neighbors
from lightning_lvo.filtering.graph.points import Points, place, scan
from lightning_lvo.filtering.inputs import first_of_each
from lightning_lvo.filtering.lgc.graph import Graph, build_graph, edge_lengths, gaussian_weights, local_weights
from lightning_lvo.filtering.options import Options

#: The share of true neighbors that an IVF search aims for. The noise model pools many votes and can spare a few;
#: Algorithm 1 and LGC are asked for by name, and stay closer to the exact graph.
NOISE_MODEL_RECALL, PAPER_RECALL = 0.9, 0.99


@dataclass(frozen=True)
class DetectionContext:
    """What else is known of the n rows.

    Attributes:
        groups: Their sources, as the first row of each.
        prior_scores: The scores of an earlier pass.
        focus: Which of them to judge. The others only vote, and their noise says nothing of these rows' noise.
        are_tokens: Whether each is a token of a sequence.
    """

    groups: np.ndarray | None = None
    prior_scores: np.ndarray | None = None
    focus: np.ndarray | None = None
    are_tokens: bool = False

    def at(self, rows: np.ndarray) -> "DetectionContext":
        """What is known of some rows."""
        return DetectionContext(
            None if self.groups is None else first_of_each(self.groups[rows]),
            None if self.prior_scores is None else self.prior_scores[rows],
            None if self.focus is None else self.focus[rows],
            self.are_tokens,
        )


@dataclass(frozen=True)
class Neighborhood:
    """Points, their (m, k) nearest ``neighbors`` at these ``lengths``, and the ``search`` that found them, in words."""

    points: Points
    neighbors: Tensor
    lengths: Tensor
    search: str
    folds: Tensor | None = None


def points_of(features: Tensor, codes: np.ndarray, options: Options, reduce: bool, device: torch.device) -> Points:
    """The (n,) ``codes`` of the labels help to choose the metric."""
    hashes, peaks = scan(features)
    metric = options.metric
    if metric == "auto" and options.sigma is not None:
        metric = "cosine"  # A width has meaning in one metric only.
    elif metric == "auto":
        metric = choose_metric(features, hashes, peaks, torch.tensor(codes, device=features.device))
    return place(features, hashes, peaks, metric, reduce, device)


def neighborhood_of(
    options: Options, recall: float, backend: str, runner: Runner, points: Points, folds: Tensor | None
) -> Neighborhood:
    """No point has a neighbor in its own one of ``folds``."""
    neighbors, kind = find_neighbors(points.search, options.n_neighbors, options.search, recall, backend, runner, folds)
    return Neighborhood(points, neighbors, edge_lengths(points.search, neighbors), kind, folds)


def graph_of(near: Neighborhood, n_labels: int, sigma: float | None, paper: bool) -> Graph:
    """With the ``paper``'s kernel, or one that adapts to each neighborhood."""
    lengths = near.lengths.double() if paper or is_sparse(n_labels, len(near.lengths)) else near.lengths
    if paper or sigma is not None:
        return build_graph(near.neighbors, gaussian_weights(lengths, sigma and sigma / near.points.unit))
    return build_graph(near.neighbors, local_weights(lengths, near.neighbors))
