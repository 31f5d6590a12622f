"""Finds the k nearest neighbors of every point: exactly in small sets, and by an inverted file (IVF) in large ones.

Either search is a list of independent brute-force jobs, which threads and ranks can share.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.graph.backends import in_words, nearest, run_jobs
from lightning_lvo.filtering.runtime.progress import progress

# Up to here an exact search takes about as long as building the cells.
_EXACT_ON_CPU, _EXACT_ON_GPU = 8_000, 200_000
_QUERIES_PER_JOB = 1024
# Points per cell: fewer would make the matrix products too small to be fast.
_CELL_SIZE = 192
# The cells only have to be compact, not optimal, so k-means gets a small sample and few steps.
_SAMPLE_PER_CELL, _KMEANS_STEPS = 24, 4
# Queries whose exact neighbors measure the recall, to about one point in a hundred.
_RECALL_QUERIES = 256
# Distances for each point beyond which more recall is not worth the time; the search then warns. Ranking the cells
# counts twice against this, and a quarter is always left for candidates.
_MAX_DISTANCES = 8192


@dataclass(frozen=True)
class Plan:
    """Job j finds, for ``queries[query_ends[j]:query_ends[j + 1]]``, neighbors among its slice of ``candidates``.

    A job with too few candidates searches all the points.
    """

    points: Tensor
    k: int
    queries: Tensor
    query_ends: Tensor
    candidates: Tensor
    candidate_ends: Tensor


#: Runs all the jobs of a plan on a backend and returns the (m, k) neighbors.
Runner = Callable[[Plan, str], Tensor]


def _take(values: Tensor, rows: Tensor) -> Tensor:
    if values.is_cuda:
        return values[rows]
    return torch.from_numpy(np.take(values.numpy(), rows.numpy(), 0))  # torch would start threads in each thread.


def _without_self(found: Tensor, queries: Tensor) -> Tensor:
    """Drop each query from its own k + 1 results, by id: among near-duplicates it need not come first."""
    is_past_self = (found[:, :-1] == queries[:, None]).cumsum(1) > 0
    return torch.where(is_past_self, found[:, 1:], found[:, :-1])


def run_share(plan: Plan, backend: str, rank: int = 0, ranks: int = 1) -> Tensor:
    """Run every ``ranks``-th job of ``plan``, from the job ``rank`` on, and return the (m, k) int32 neighbors.

    The rows of the other jobs are 0, so that the results of all ranks add up to the whole.
    """
    found = plan.points.new_zeros(len(plan.points), plan.k + 1, dtype=torch.int32)
    query_ends = plan.query_ends.tolist()
    candidate_ends = plan.candidate_ends.tolist()

    def work(job: int) -> None:
        span = slice(query_ends[job], query_ends[job + 1])
        queries = _take(plan.points, plan.queries[span])
        candidates = plan.candidates[candidate_ends[job] : candidate_ends[job + 1]]
        if len(candidates) > plan.k:
            found[span] = _take(candidates, nearest(backend, queries, _take(plan.points, candidates), plan.k + 1))
        else:
            found[span] = nearest(backend, queries, plan.points, plan.k + 1)
        advance(1)

    jobs = [job for job in range(rank, len(query_ends) - 1, ranks) if query_ends[job] < query_ends[job + 1]]
    with progress("neighbors", len(jobs)) as advance:
        run_jobs(backend, work, jobs)
    neighbors = found.new_empty(len(found), plan.k)
    neighbors[plan.queries] = _without_self(found, plan.queries)
    return neighbors


def _nearest_in_jobs(backend: str, queries: Tensor, base: Tensor, k: int, step: int = 4096) -> Tensor:
    found = queries.new_empty(len(queries), k, dtype=torch.int32)

    def work(start: int) -> None:
        part = nearest(backend, queries[start : start + step], base, k)
        if found.is_cuda:
            found[start : start + step] = part
        else:
            found.numpy()[start : start + step] = part.numpy()

    run_jobs(backend, work, range(0, len(queries), step))
    return found


def _centroids(backend: str, points: Tensor, count: int) -> Tensor:
    sample = points[: count * _SAMPLE_PER_CELL]  # Points come in hash order, which is random.
    centroids = sample[:count]
    for _ in range(_KMEANS_STEPS):
        cells = _nearest_in_jobs(backend, sample, centroids, 1)[:, 0]
        sizes = torch.bincount(cells, minlength=count)[:, None]
        means = torch.zeros_like(centroids).index_add_(0, cells, sample) / sizes
        centroids = torch.where(sizes > 0, means, centroids)
    return centroids


def _probes_needed(backend: str, points: Tensor, centroids: Tensor, k: int, recall: float) -> int:
    """Return in how many cells each point must be listed for sample queries to find ``recall`` of their neighbors."""
    queries = torch.arange(max(0, len(points) - _RECALL_QUERIES), len(points), device=points.device)
    candidates = max(_MAX_DISTANCES - 2 * len(centroids), _MAX_DISTANCES // 4)
    most = min(len(centroids), max(2, candidates * len(centroids) // len(points)))
    truth = _without_self(_nearest_in_jobs(backend, points[queries], points, k + 1, step=128), queries)
    homes = _nearest_in_jobs(backend, points[queries], centroids, 1)
    listed = _nearest_in_jobs(backend, points[truth.flatten()], centroids, most, step=1024).view(len(queries), k, most)
    reached = (listed == homes[:, None]).sum((0, 1)).cumsum(0) / truth.numel()
    if reached[-1] < recall - 0.1:
        warn(
            f"The approximate search finds {reached[-1]:.0%} of the true neighbors: the features fill many "
            "dimensions evenly. Those it finds are still close. Pass search='exact' for all of them, at more time."
        )
    return min(most, int((reached < recall).sum()) + 1)


def _grouped(cells: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Sort the rows of an (m, p) table of cells by cell. Return them, and where each cell's rows end."""
    # A cell's own points come first, so that few later ones displace a neighbor already found.
    order = cells.T.flatten().argsort(stable=True)
    rows = order.remainder_(len(cells)).int()
    return rows, torch.nn.functional.pad(torch.bincount(cells.flatten(), minlength=count).cumsum(0), (1, 0))


def is_exact(search: str, points: Tensor, backend: str) -> bool:
    """Return whether the option ``search`` means an exact search for these points on this backend."""
    limit = _EXACT_ON_GPU if points.is_cuda and backend != "faiss-cpu" else _EXACT_ON_CPU
    return search == "exact" or (search == "auto" and len(points) <= limit)


def plan_search(points: Tensor, k: int, backend: str, exact: bool, recall: float) -> Plan:
    """Return the jobs of a search for 1 <= k < m neighbors. Unless it is ``exact``, it aims at the given ``recall``.

    In the inverted file, a point is listed in its few nearest cells and is queried in the nearest one alone, so each
    cell is one matrix product and no results have to be merged.
    """
    count = len(points)
    if exact:
        ends = torch.tensor([*range(0, count, _QUERIES_PER_JOB), count], device=points.device)
        everyone = torch.arange(count, dtype=torch.int32, device=points.device)
        return Plan(points, k, everyone, ends, everyone[:0], torch.zeros_like(ends))
    n_cells = max(1, min(count // _CELL_SIZE, int(3 * math.sqrt(count))))
    centroids = _centroids(backend, points, n_cells)
    cells = _nearest_in_jobs(backend, points, centroids, _probes_needed(backend, points, centroids, k, recall))
    return Plan(points, k, *_grouped(cells[:, :1], n_cells), *_grouped(cells, n_cells))


@cache
def _announce(description: str) -> None:
    logging.getLogger("lightning_lvo").info("Neighbor search: %s", description)


def _across_folds(plan: Plan, folds: Tensor) -> Plan:
    """Split each job of ``plan`` by fold, so that no point finds a neighbor in its own fold."""
    everyone = torch.arange(len(folds), dtype=torch.int32, device=folds.device)
    candidate_ends = plan.candidate_ends.tolist()
    jobs = zip(plan.queries.split(plan.query_ends.diff().tolist()), pairwise(candidate_ends), strict=True)
    queries, candidates = [], []
    for asking, (start, end) in jobs if len(plan.candidates) else [(everyone, (0, 0))]:
        listed = plan.candidates[start:end]
        for fold in folds[asking].unique():
            others = listed[folds[listed] != fold]
            queries.append(asking[folds[asking] == fold])
            candidates.append(others if len(others) > plan.k else everyone[folds != fold])

    def ends(parts: list[Tensor]) -> Tensor:
        return torch.tensor([0, *map(len, parts)], device=folds.device).cumsum(0)

    return Plan(plan.points, plan.k, torch.cat(queries), ends(queries), torch.cat(candidates), ends(candidates))


def find_neighbors(
    points: Tensor,
    n_neighbors: int,
    search: str,
    recall: float,
    backend: str,
    runner: Runner = run_share,
    folds: Tensor | None = None,
) -> tuple[Tensor, str]:
    """Return the (m, k) nearest neighbors of each point, and the kind of search in words.

    Args:
        points: (m, d) float32 coordinates.
        n_neighbors: How many to find. There are fewer in a very small set.
        search: "auto", "exact" or "ivf".
        recall: The share of the true neighbors that an IVF search aims to find.
        backend: What ``choose_backend`` returned.
        runner: Carries out the jobs, and may share them with other processes.
        folds: (m,) if given, no point gets a neighbor from its own fold.
    """
    exact = is_exact(search, points, backend)
    description = f"{'exact' if exact else 'IVF'}, {in_words(backend, points.device, n_neighbors)}"
    _announce(description)
    k = min(n_neighbors, len(points) - 1)
    if not k:  # A lone point is its own neighbor, so that its copies still vote on each other.
        return torch.zeros(1, 1, dtype=torch.int32, device=points.device), description
    if folds is None:
        return runner(plan_search(points, k, backend, exact, recall), backend), description
    k = max(1, min(k, len(points) - int(torch.bincount(folds).max()) - 1))
    return runner(_across_folds(plan_search(points, k, backend, exact, recall), folds), backend), description
