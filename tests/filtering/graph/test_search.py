import logging

import faiss
import numpy as np
import pytest
import torch

import toy_labels
from lightning_lvo import find_consensus, find_noisy_labels
from lightning_lvo.filtering.graph import backends, neighbors
from lightning_lvo.filtering.graph.neighbors import plan_search, run_share
from lightning_lvo.filtering.runtime import memory
from toy_data import blobs

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
DATA = blobs()


def recall(points, found):
    exact = torch.cdist(points.double(), points.double()).fill_diagonal_(torch.inf).topk(10, largest=False).indices
    return (found[:, :, None] == exact[:, None]).any(2).double().mean()


@pytest.mark.parametrize("backend", ["torch", "faiss-cpu"])
def test_the_exact_search_is_exact(backend):
    points = torch.randn(1500, 12)
    assert recall(points, run_share(plan_search(points, 10, backend, True, 1.0), backend)) > 0.9999


@pytest.mark.parametrize("backend", ["torch", "faiss-cpu"])
def test_hard_data_gets_more_probes_for_the_same_recall(backend):
    candidates = []
    for width in (3, 40):
        points = torch.randn(4000, width)
        plan = plan_search(points, 10, backend, False, 0.95)
        assert recall(points, run_share(plan, backend)) > 0.93
        candidates.append(len(plan.candidates))
    assert candidates[1] > 2 * candidates[0]


def test_a_recall_out_of_reach_is_reported(monkeypatch):
    monkeypatch.setattr(neighbors, "_MAX_DISTANCES", 300)
    with pytest.warns(UserWarning, match="search='exact'"):
        plan_search(torch.randn(4000, 64), 10, "torch", False, 0.95)


@pytest.mark.parametrize("exact", [True, False])
def test_shares_of_a_search_add_up_to_the_whole(exact):
    plan = plan_search(torch.randn(3000, 5), 10, "torch", exact, 0.95)
    assert torch.equal(sum(run_share(plan, "torch", rank, 3) for rank in range(3)), run_share(plan, "torch"))


def test_no_point_is_its_own_neighbor_among_near_duplicates():
    points = 100 + 1e-5 * torch.randn(200, 4)
    found = run_share(plan_search(points, 10, "faiss-cpu", True, 1.0), "faiss-cpu")
    assert (found != torch.arange(200)[:, None]).all()


@pytest.mark.parametrize("search", ["exact", "ivf"])
@pytest.mark.parametrize("backend", ["torch", "faiss-cpu"])
def test_a_forced_choice_is_used_and_logged_once(backend, search, caplog):
    neighbors._announce.cache_clear()
    with caplog.at_level(logging.INFO, "lightning_lvo"):
        for _ in range(2):
            assert set(find_noisy_labels(DATA.x, DATA.given, backend=backend, search=search).indices) == DATA.wrong
    assert [message.lower() for message in caplog.messages] == [f"neighbor search: {search}, {backend}"]


def test_faiss_is_left_as_it_was():
    before = faiss.cvar.distance_compute_blas_threshold, faiss.omp_get_max_threads()
    find_noisy_labels(DATA.x, DATA.given, backend="faiss-cpu")
    assert (faiss.cvar.distance_compute_blas_threshold, faiss.omp_get_max_threads()) == before and before[0] > 1


def test_without_faiss_torch_serves(monkeypatch):
    monkeypatch.setattr(backends, "_has_faiss", lambda: False)
    assert backends.choose_backend("auto", torch.device("cpu"), 15)[0] == "torch"
    with pytest.raises(RuntimeError, match="pip install faiss-cpu"):
        find_noisy_labels(DATA.x, DATA.given, backend="faiss-cpu")


def test_asking_for_a_missing_gpu_raises(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(RuntimeError, match="no CUDA device"):
        find_noisy_labels(DATA.x, DATA.given, backend="faiss-gpu")


def test_a_full_gpu_falls_back_to_the_cpu():
    def work(backend, device):
        if device.type == "cuda":
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return backend

    with pytest.warns(UserWarning, match="continues on the CPU"):
        assert memory.falling_back_to_cpu(work, "faiss-gpu", torch.device("cuda")) == "faiss-cpu"


@needs_cuda
@pytest.mark.parametrize("options", [{}, {"search": "ivf"}, {"threshold": 0.8}])
@pytest.mark.parametrize("backend", ["torch", "faiss-gpu"])
def test_the_gpu_agrees_with_the_cpu(backend, options):
    if backend == "faiss-gpu" and not hasattr(faiss, "StandardGpuResources"):
        pytest.skip("needs faiss-gpu")
    data = blobs(n=3000, spread=0.2)
    on_gpu = find_noisy_labels(torch.tensor(data.x).cuda(), data.given, backend=backend, **options)
    on_cpu = find_noisy_labels(data.x, data.given, backend="torch", **options)
    assert len(np.setxor1d(on_gpu.indices, on_cpu.indices)) <= 3


@needs_cuda
@pytest.mark.parametrize("data", [toy_labels.tags(), toy_labels.numbers()])
def test_tags_and_numbers_on_a_gpu(data):
    assert data.f1(find_noisy_labels(torch.tensor(data.x).cuda(), data.given).indices) > 0.95


@needs_cuda
def test_a_consensus_on_a_gpu():
    data = blobs()
    assert (find_consensus(torch.tensor(data.x).cuda(), data.given).labels == data.truth).all()
