"""The method from top to bottom, on checked input: points, neighbors, graph, judge, verdict."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.claims import Claims, gather_claims
from lightning_lvo.filtering.inputs import Labels
from lightning_lvo.filtering.lgc.graph import Graph, build_graph, edge_lengths, gaussian_weights, local_weights
from lightning_lvo.filtering.lgc.judge import by_algorithm_1
from lightning_lvo.filtering.lgc.propagation import strongest_classes
from lightning_lvo.filtering.memory import on_best_device
from lightning_lvo.filtering.noise.graph_vote import Votes, is_sparse
from lightning_lvo.filtering.noise.judge import by_noise_model
from lightning_lvo.filtering.noise.model import labels_predict_each_other
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.ruling import Ruling
from lightning_lvo.filtering.search.neighbors import Runner, find_neighbors, run_share
from lightning_lvo.filtering.search.points import Points, place
from lightning_lvo.filtering.stopwatch import Stopwatch
from lightning_lvo.filtering.verdict import Verdict

# The share of true neighbors that an IVF search aims for. The noise model pools many votes and can spare a few;
# Algorithm 1 and LGC are asked for by name, and stay closer to the exact graph.
_NOISE_MODEL_RECALL, _PAPER_RECALL = 0.9, 0.99


def judge(
    features: Tensor, labels: Labels, trusted: np.ndarray, options: Options, runner: Runner = run_share
) -> Verdict:
    """Judge every label. ``runner`` carries out the neighbor search, and may share it with other processes."""
    work = partial(_judge, features, labels, trusted, options, runner)
    return on_best_device(work, features, len(labels.classes), options)


def _judge(
    features: Tensor,
    labels: Labels,
    trusted: np.ndarray,
    options: Options,
    runner: Runner,
    backend: str,
    device: torch.device,
) -> Verdict:
    watch = Stopwatch(device)
    paper = not options.uses_noise_model
    n_classes = len(labels.classes)
    with watch.stage("prepare"):
        points = place(features, options.metric, not paper, device)
        claims = _claims(points, labels, trusted)
    if claims.n_classes < 2:
        return Verdict.acquittal(len(features), n_classes, informative=n_classes < 2)
    with watch.stage("search"):
        recall = _PAPER_RECALL if paper else _NOISE_MODEL_RECALL
        neighbors, search = find_neighbors(points.search, options.n_neighbors, options.search, recall, backend, runner)
    with watch.stage("graph"):
        graph = _graph(points, neighbors, claims, options.sigma, paper)
    with watch.stage("judge"):
        ruling = _ruling(graph, points, claims, options)
        verdict = Verdict.of(ruling, claims, _neighbor_rows(graph, points, claims), n_classes)
    return replace(verdict, search=search, seconds=watch.seconds)


def _claims(points: Points, labels: Labels, trusted: np.ndarray) -> Claims:
    device = points.of_row.device
    codes = torch.tensor(labels.codes, device=device)
    return gather_claims(points.of_row, codes, torch.tensor(trusted, device=device), len(labels.classes))


def _graph(points: Points, neighbors: Tensor, claims: Claims, sigma: float | None, paper: bool) -> Graph:
    lengths = edge_lengths(points.search, neighbors)
    if paper or is_sparse(len(claims), len(neighbors)):
        lengths = lengths.double()
    if paper or sigma is not None:
        return build_graph(neighbors, gaussian_weights(lengths, sigma and sigma / points.unit))
    return build_graph(neighbors, local_weights(lengths, neighbors))


def _ruling(graph: Graph, points: Points, claims: Claims, options: Options) -> Ruling:
    if options.uses_noise_model:
        return by_noise_model(graph, points.full, claims, options)
    informative = labels_predict_each_other(Votes(graph, claims, options.alpha), claims)
    return by_algorithm_1(graph, claims, options, informative)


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


def classify(features: Tensor, labels: Labels, options: Options) -> np.ndarray:
    """(n,) LGC's class code for every row; -1 where no label arrives."""
    return on_best_device(partial(_classify, features, labels, options), features, len(labels.classes), options)


def _classify(features: Tensor, labels: Labels, options: Options, backend: str, device: torch.device) -> np.ndarray:
    with Stopwatch(device).stage("classify"):
        points = place(features, options.metric, False, device)
        claims = _claims(points, labels, np.zeros(len(features), dtype=bool))
        if not len(claims):
            return labels.codes
        neighbors, _ = find_neighbors(points.search, options.n_neighbors, options.search, _PAPER_RECALL, backend)
        graph = _graph(points, neighbors, claims, options.sigma, paper=True)
        rows_at = torch.bincount(claims.points[claims.of_rows])[claims.points].double()
        best = strongest_classes(graph, claims.points, claims.given, claims.copies / rows_at, options.alpha, 1)
        codes = torch.where(best >= 0, claims.codes[best], -1)[points.of_row, 0].cpu().numpy()
    return np.where(points.of_row.cpu().numpy() >= 0, codes, labels.codes)
