"""The filter's stages in order, on checked input: place, search, build the graph, judge."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.backends import choose_backend
from lightning_lvo.filtering.claims import Claims, gather_claims
from lightning_lvo.filtering.geometry import Points, place
from lightning_lvo.filtering.graph import Graph, build_graph, edge_lengths, gaussian_weights, local_weights
from lightning_lvo.filtering.inputs import Labels
from lightning_lvo.filtering.memory import falling_back_to_cpu, require_memory
from lightning_lvo.filtering.neighbors import Runner, is_exact, plan_search, run_share
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.outcomes import by_algorithm_1, by_noise_model
from lightning_lvo.filtering.propagation import strongest_classes
from lightning_lvo.filtering.verdict import Verdict
from lightning_lvo.filtering.votes import is_sparse

_Result = TypeVar("_Result")
# The share of true neighbors that an IVF search aims for. The noise model pools many votes and can spare a few;
# Algorithm 1 and LGC are asked for by name, and stay closer to the exact graph.
_NOISE_MODEL_RECALL, _PAPER_RECALL = 0.9, 0.99


@cache
def _announce(search: str) -> None:
    logging.getLogger("lightning_lvo").info("Neighbor search: %s", search)


class _Run:
    """One run of the stages on one device."""

    def __init__(self, options: Options, paper: bool, backend: str, device: torch.device, runner: Runner) -> None:
        self.options, self.paper, self.backend, self.device, self.runner = options, paper, backend, device, runner
        self.seconds: dict[str, float] = {}
        self.search = "none"

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        # The search's threads do not inherit inference mode, and could not write to tensors made under it.
        with torch.inference_mode(False), torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            yield
        self.seconds[name] = time.perf_counter() - start

    def claims(self, features: Tensor, labels: Labels, trusted: np.ndarray) -> tuple[Points, Claims]:
        with self.stage("prepare"):
            points = place(features, self.options.metric, not self.paper, self.device)
            codes, is_trusted = (torch.tensor(values, device=self.device) for values in (labels.codes, trusted))
            return points, gather_claims(points.of_row, codes, is_trusted, len(labels.classes))

    def graph(self, points: Points, claims: Claims) -> Graph:
        count = len(points.search)
        with self.stage("search"):
            exact = is_exact(self.options.search, points.search, self.backend)
            self.search = f"{'exact' if exact else 'IVF'}, {self.backend}"
            _announce(self.search)
            k, recall = min(self.options.n_neighbors, count - 1), _PAPER_RECALL if self.paper else _NOISE_MODEL_RECALL
            if k:
                neighbors = self.runner(plan_search(points.search, k, self.backend, exact, recall), self.backend)
            else:  # A lone point is its own neighbor, so that its copies still vote on each other.
                neighbors = torch.zeros(1, 1, dtype=torch.int32, device=self.device)
        with self.stage("graph"):
            lengths, sigma = edge_lengths(points.search, neighbors), self.options.sigma
            if self.paper or is_sparse(len(claims), count):
                lengths = lengths.double()
            if self.paper or sigma is not None:
                return build_graph(neighbors, gaussian_weights(lengths, sigma and sigma / points.unit))
            return build_graph(neighbors, local_weights(lengths, neighbors))


def _neighbor_rows(graph: Graph, points: Points, claims: Claims) -> np.ndarray:
    """(n, k) the rows nearest to each row, one for each point; first an identical row that outvotes it."""
    speaker = points.first_row.int()
    leading = claims.leads[claims.of_rows]
    speaker.scatter_reduce_(
        0, claims.points[claims.of_rows[leading]], claims.rows[leading].int(), "amin", include_self=False
    )
    near = speaker.index_select(0, graph.neighbors.flatten()).view_as(graph.neighbors)
    rows = near.index_select(0, points.of_row.clamp(min=0))
    outvoted = claims.rows[~leading & (claims.leader[claims.of_rows] >= 0)]
    rows[outvoted] = torch.cat([speaker[points.of_row[outvoted], None], rows[outvoted, :-1]], 1)
    rows[points.of_row < 0] = -1
    return rows.cpu().numpy()


def _on_best_device(
    features: Tensor, labels: Labels, options: Options, work: Callable[[str, torch.device], _Result]
) -> _Result:
    require_memory(len(features), features.shape[1], len(labels.classes), options)
    return falling_back_to_cpu(work, *choose_backend(options.backend, features.device, options.n_neighbors))


def judge(
    features: Tensor, labels: Labels, trusted: np.ndarray, options: Options, runner: Runner = run_share
) -> Verdict:
    """Judge every label. ``runner`` carries out the neighbor search, and may share it with other processes."""

    def work(backend: str, device: torch.device) -> Verdict:
        run = _Run(options, not options.uses_noise_model, backend, device, runner)
        verdict = Verdict.acquittal(len(features), len(labels.classes))
        points, claims = run.claims(features, labels, trusted)
        if claims.n_classes < 2:
            verdict.informative = len(labels.classes) < 2
            return verdict
        graph = run.graph(points, claims)
        with run.stage("judge"):
            if options.uses_noise_model:
                by_noise_model(verdict, graph, points.full, claims, options.alpha)
            else:
                by_algorithm_1(verdict, graph, claims, options)
            verdict.neighbors = _neighbor_rows(graph, points, claims)
        return replace(verdict, search=run.search, seconds=run.seconds)

    return _on_best_device(features, labels, options, work)


def classify(features: Tensor, labels: Labels, options: Options) -> np.ndarray:
    """(n,) LGC's class code for every row; -1 where no label arrives."""

    def work(backend: str, device: torch.device) -> np.ndarray:
        run = _Run(options, True, backend, device, run_share)
        points, claims = run.claims(features, labels, np.zeros(len(features), dtype=bool))
        if not len(claims):
            return labels.codes
        graph = run.graph(points, claims)
        with run.stage("judge"):
            rows_at = torch.bincount(claims.points[claims.of_rows])[claims.points].double()
            best = strongest_classes(graph, claims.points, claims.given, claims.copies / rows_at, options.alpha, 1)
            codes = torch.where(best >= 0, claims.codes[best], -1)[points.of_row, 0].cpu().numpy()
        return np.where(points.of_row.cpu().numpy() >= 0, codes, labels.codes)

    return _on_best_device(features, labels, options, work)
