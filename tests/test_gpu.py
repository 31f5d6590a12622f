"""The GPU path, on a mock device. The tests that need a real one are marked where the CPU's are."""

import ctypes
import sys
from types import SimpleNamespace
from unittest import mock

import faiss
import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode

import toy_labels
from lightning_lvo import LVOCallback, find_consensus, find_noisy_labels, propagate_labels
from lightning_lvo.filtering.graph import backends, faiss_gpu, neighborhood
from lightning_lvo.filtering.runtime import memory
from lightning_lvo.review.cli import main
from lightning_lvo.training.distributed import collectives
from mock_cuda import CUDA, MockCuda, on_gpu
from toy_data import blobs
from toy_training import DATA, Validated, assert_cleaned, loader, passes, tensors, trainer

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="the mock stands in for a GPU")


class MockAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def test_the_mock_refuses_mixed_devices_and_runs_out():
    with MockCuda(full_at=2):
        on_device = torch.ones(3, device="cuda")
        with pytest.raises(RuntimeError, match="same device"):
            on_device + torch.ones(3)
        assert (on_device + 1).is_cuda
        with pytest.raises(torch.OutOfMemoryError):
            on_device + 1


def test_a_whole_fit_searches_on_the_device_and_says_why_not_with_faiss():
    model, callback = Validated(), LVOCallback()
    with MockCuda():
        strategy = SingleDeviceStrategy(CUDA, MockAccelerator())
        trainer(callback, strategy=strategy, accelerator="auto").fit(
            model, loader(tensors()), loader(tensors(blobs(seed=1)))
        )
    assert_cleaned(model)
    assert passes()[0]["search"].startswith("exact, torch on cuda:0 (not faiss-gpu: the installed FAISS has no GPU")
    assert set(callback.audits["validation"].indices) == blobs(seed=1).wrong


COPIES = np.repeat(np.arange(151), 3)


@pytest.mark.parametrize(
    ("x", "given", "options"),
    [
        (DATA.x, DATA.given, {"search": "ivf"}),
        (DATA.x, DATA.given, {"threshold": 0.8}),
        (DATA.x, np.where(np.arange(151) < 60, DATA.given, -1), {}),
        (DATA.x, DATA.given, {"groups": np.arange(151) // 10}),
        (DATA.x[COPIES] + np.random.default_rng(0).normal(0, 1e-3, (453, 8)), DATA.given[COPIES], {}),
        (DATA.x[COPIES], np.roll(DATA.given[COPIES], 1), {}),
        (*blobs(n=1400, classes=70, spread=0.05, width=16)[:2], {}),
        (*blobs(n=2100, classes=70, spread=0.05, width=16)[:2], {"budget": 0.1}),
    ],
    ids=["IVF", "Algorithm 1", "few labels", "groups", "near copies", "identical rows", "many classes", "in batches"],
)
def test_the_filter_never_mixes_devices_and_runs_under_deterministic_true(x, given, options):
    expected = find_noisy_labels(x, given, backend="torch", **options)
    with MockCuda(), RefusingNondeterminism():
        report = find_noisy_labels(torch.tensor(x).cuda(), given, **options)
    assert set(report.indices) == set(expected.indices)


def other_labels_on(to_device):
    """The flags on tags, numbers and tokens, and a consensus."""
    tokens = toy_labels.tokens()
    found = [
        find_noisy_labels(to_device(data.x), data.given, backend="torch")
        for data in (toy_labels.tags(), toy_labels.numbers())
    ]
    found.append(find_noisy_labels(list(map(to_device, tokens.x)), tokens.given, backend="torch"))
    answers = toy_labels.answers(DATA.truth, np.array([0.8, 0.7]))
    return [set(report.indices) for report in found], find_consensus(to_device(DATA.x), answers).labels.tolist()


def test_other_labels_never_mix_devices():
    expected = other_labels_on(torch.tensor)
    with MockCuda(), RefusingNondeterminism():
        assert other_labels_on(lambda x: torch.tensor(x).cuda()) == expected


class RefusingNondeterminism(TorchFunctionMode):
    """The forward calls that torch.use_deterministic_algorithms lists for CUDA, and its older versions' cumsum."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, kwargs or {}
        if args and on_gpu(args[0]):
            assert name not in ("histc", "put_", "put", "kthvalue", "nll_loss") and "unpool" not in name
            assert name not in ("bincount", "median", "nanmedian") or not (args[1:] or {"weights", "dim"} & set(kwargs))
            assert name != "cumsum" or not args[0].is_floating_point()
            assert not name.startswith("scatter_reduce") or "prod" not in [*args[4:], *kwargs.values()]
        return func(*args, **kwargs)


def test_propagation_never_mixes_devices():
    with MockCuda():
        predicted = propagate_labels(torch.tensor(DATA.x).cuda(), np.where(np.arange(151) < 9, DATA.truth, -1))
    assert predicted.tolist() == DATA.truth.tolist()


@pytest.mark.parametrize("full_at", [1, 30, 200, 600])
def test_once_the_gpu_is_full_nothing_more_is_allocated_there(full_at):
    with MockCuda(full_at) as gpu, pytest.warns(UserWarning, match="continues on the CPU"):
        strided = torch.tensor(DATA.x.repeat(2, 1)).cuda()[:, ::2]
        report = find_noisy_labels(strided, DATA.given)
    assert set(report.indices) == DATA.wrong and gpu.allocations == full_at + 1


@pytest.mark.parametrize("message", ["cusolver error: CUSOLVER_STATUS_ALLOC_FAILED", "cudaMalloc error out of memory"])
def test_other_libraries_run_out_in_their_own_words(message):
    assert memory.is_out_of_memory(RuntimeError(message))
    assert not memory.is_out_of_memory(RuntimeError("CUDA error: device-side assert triggered"))


class FakeFaiss:
    """FAISS's GPU names. As in FAISS, resources whose first search failed are never to be used again."""

    def __init__(self, monkeypatch):
        self.failures, self.sizes, self.emptied = 0, [], []
        names = {"StandardGpuResources": lambda: mock.Mock(is_broken=False), "GpuDistanceParams": SimpleNamespace}
        names |= {"bfKnn": self.search, "get_num_gpus": lambda: 1, "DistanceDataType_F32": 0, "IndicesDataType_I64": 0}
        names |= {f"cast_integer_to_{kind}": int for kind in ("float_ptr", "idx_t_ptr", "cudastream_t")}
        for name, value in names.items():
            monkeypatch.setattr(faiss, name, value, raising=False)
        monkeypatch.setattr(faiss_gpu, "_survives_a_search", lambda index: True)
        monkeypatch.setattr(faiss_gpu, "_RESOURCES", {})

    def search(self, resources, call):
        assert not resources.is_broken
        if self.failures:
            self.failures -= 1
            resources.is_broken = True
            raise RuntimeError("StandardGpuResources: alloc fail type TemporaryMemoryBuffer (cudaMalloc error)")

        def at(address, kind, *shape):
            return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(kind)), shape)

        queries = at(call.queries, ctypes.c_float, call.numQueries, call.dims)
        base = at(call.vectors, ctypes.c_float, call.numVectors, call.dims)
        at(call.outIndices, ctypes.c_int64, call.numQueries, call.k)[:] = faiss.knn(queries, base, call.k)[1]
        self.sizes.append(call.numQueries * call.numVectors)
        self.emptied.append(torch.cuda.empty_cache.called)


def test_faiss_works_again_after_it_has_run_out_and_its_calls_are_small(monkeypatch):
    fake = FakeFaiss(monkeypatch)
    fake.failures = 1
    monkeypatch.setattr(faiss_gpu, "_DISTANCES_PER_CALL", 5000)
    with MockCuda():
        with pytest.warns(UserWarning, match="continues on the CPU"):
            assert set(find_noisy_labels(DATA.x, DATA.given).indices) == DATA.wrong
        torch.cuda.empty_cache.reset_mock()
        assert set(find_noisy_labels(DATA.x, DATA.given).indices) == DATA.wrong
    assert len(fake.sizes) == 5 and max(fake.sizes) <= 5000 and all(fake.emptied)


def team_of_two(monkeypatch, others_size):
    team = collectives.Collectives(SimpleNamespace(strategy=SimpleNamespace(root_device=CUDA)))
    team.comm_device = CUDA
    monkeypatch.setattr(team, "all_gather", lambda size: [size, others_size])
    return team


def test_ranks_agree_on_the_room_for_messages_before_they_send(monkeypatch):
    with MockCuda():
        assert len(team_of_two(monkeypatch, 2**18)._staging()) == 2**18
        with pytest.raises(torch.OutOfMemoryError, match="A rank is out of memory"):
            team_of_two(monkeypatch, 0)._staging()
    with MockCuda(full_at=0), pytest.raises(torch.OutOfMemoryError, match="A rank is out of memory"):
        team_of_two(monkeypatch, 2**26)._staging()


def test_a_helping_rank_whose_trial_search_fails_uses_torch(monkeypatch):
    FakeFaiss(monkeypatch)
    monkeypatch.setattr(faiss_gpu, "_survives_a_search", lambda index: False)
    team, prepared = team_of_two(monkeypatch, 0), []
    monkeypatch.setattr(team, "_search", lambda prepare: prepared.append(prepare()))
    layout = dict.fromkeys(("points", "queries", "query_ends", "candidates", "candidate_ends"), ((1,), torch.int32))
    with MockCuda():
        team._help_search(layout, 15, "faiss-gpu", True)
    assert [backend for _, backend in prepared] == ["torch"]


def test_tf32_stays_out_of_the_filter(monkeypatch):
    seen, find = [], neighborhood.find_neighbors
    monkeypatch.setattr(
        neighborhood, "find_neighbors", lambda *a: seen.append(torch.get_float32_matmul_precision()) or find(*a)
    )
    torch.set_float32_matmul_precision("high")
    try:
        find_noisy_labels(DATA.x, DATA.given)
        assert (seen, torch.get_float32_matmul_precision()) == (["highest"], "high")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_doctor_tries_every_backend(monkeypatch, capsys):
    FakeFaiss(monkeypatch)
    with MockCuda():
        assert main(["doctor"]) == 0
    output = capsys.readouterr().out
    assert f"torch {torch.__version__.partition('+')[0]}" in output and "on cuda:0: faiss-gpu, since" in output
    assert output.count(": ok (") == 4


def test_the_doctor_notices_a_wrong_search(monkeypatch, capsys):
    nearest = backends._torch_nearest
    monkeypatch.setattr(
        backends, "_torch_nearest", lambda queries, base, k: nearest(queries.round(decimals=1), base, k)
    )
    assert main(["doctor"]) == 1
    output = capsys.readouterr().out
    assert "torch on cpu: WRONG" in output and "faiss-cpu on cpu: ok" in output and "no CUDA device" in output


def test_a_faiss_that_fails_to_import_is_passed_over(monkeypatch, tmp_path):
    (tmp_path / "faiss.py").write_text("raise OSError('libcublas.so: cannot open shared object file')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "faiss")
    assert set(find_noisy_labels(DATA.x, DATA.given).indices) == DATA.wrong
