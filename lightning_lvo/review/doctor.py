"""The ``doctor`` command prints what is installed and which backend runs, and tries each backend on made-up data."""

import platform
import time
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import torch

import lightning_lvo
from lightning_lvo.filtering.graph.backends import choose_backend, unavailable_reason
from lightning_lvo.filtering.graph.neighbors import find_neighbors
from lightning_lvo.filtering.runtime.precision import plain_arithmetic

_PACKAGES = ("torch", "lightning", "pytorch-lightning", "numpy", "faiss-gpu", "faiss-cpu")
_ROWS, _CLASSES, _NEIGHBORS = 3000, 10, 15
# Rounding may swap the last neighbor, and flip a label that lies at the cut.
_MIN_AGREEMENT = 0.98
_FILTERS: dict[str, dict[str, Any]] = {"filter": {}, "IVF": {"search": "ivf"}, "Algorithm 1": {"budget": 0.1}}


def _versions() -> str:
    found = [f"lightning-lvo {lightning_lvo.__version__}", f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found.append(f"{package} {version(package)}")
    return f"{', '.join(found)}; {platform.system()} {platform.machine()}"


def _trial_data() -> tuple[torch.Tensor, np.ndarray]:
    """Return the features and labels of well-separated classes. The first tenth of the labels are wrong."""
    truth = np.arange(_ROWS) % _CLASSES
    features = np.eye(32)[truth] + 0.1 * np.random.default_rng(0).normal(size=(_ROWS, 32))
    shifts = np.where(np.arange(_ROWS) < _ROWS // 10, 1 + np.arange(_ROWS) // _CLASSES % (_CLASSES - 1), 0)
    return torch.from_numpy(features).float(), (truth + shifts) % _CLASSES


def _answers(backend: str, device: torch.device) -> dict[str, set[int]]:
    """Return the pairs of neighbors that the backend finds, and the rows that each filter flags with it."""
    features, labels = _trial_data()
    features = features.to(device)
    with plain_arithmetic(device):
        neighbors = find_neighbors(features, _NEIGHBORS, "exact", 1.0, backend)[0].cpu().numpy()
    answers = {"search": set((neighbors + _ROWS * np.arange(_ROWS)[:, None]).ravel().tolist())}
    for name, options in _FILTERS.items():
        report = lightning_lvo.find_noisy_labels(features, labels, backend=backend, **options)
        answers[name] = set(report.indices.tolist())
    return answers


def _checked(backend: str, device: torch.device, expected: dict[str, set[int]]) -> tuple[str, bool]:
    """Return a line on how well the backend's answers agree with the ``expected`` ones, and whether it passes."""
    started = time.perf_counter()
    try:
        answers = _answers(backend, device)
    except Exception as error:  # The user wants to see whatever goes wrong.
        return f"FAILED with {type(error).__name__}: {error}", False
    agreement = {name: len(answers[name] & rows) / len(answers[name] | rows) for name, rows in expected.items()}
    is_right = min(agreement.values()) >= _MIN_AGREEMENT
    figures = ", ".join(f"{name} {share:.1%}" for name, share in agreement.items())
    return f"{'ok' if is_right else 'WRONG'} ({figures}; {time.perf_counter() - started:.1f} s)", is_right


def examine() -> Iterator[tuple[str, bool]]:
    """Yield each line of the command's output, together with False if the line reports a failure."""
    yield _versions(), True
    cpu = torch.device("cpu")
    best = torch.device("cuda", torch.cuda.current_device()) if torch.cuda.is_available() else cpu
    yield f"GPU: {'none that torch can use' if best == cpu else torch.cuda.get_device_name(best)}", True
    reason = unavailable_reason("faiss-gpu", best, _NEIGHBORS)
    why = f"since faiss-gpu cannot run: {reason}" if reason else "since a trial search succeeded"
    yield f"Backend for a model on {best}: {choose_backend('auto', best, _NEIGHBORS)[0]}, {why}.", True

    features = _trial_data()[0].double()
    exact = torch.cdist(features, features).fill_diagonal_(torch.inf).topk(_NEIGHBORS, largest=False).indices
    expected = {"search": set((exact + _ROWS * torch.arange(_ROWS)[:, None]).flatten().tolist())}
    expected |= {name: set(range(_ROWS // 10)) for name in _FILTERS}
    yield "How well each backend finds the exact neighbors and the wrong labels of a small made-up data set:", True
    for backend, device in dict.fromkeys([("torch", cpu), ("faiss-cpu", cpu), ("torch", best), ("faiss-gpu", best)]):
        reason = unavailable_reason(backend, device, _NEIGHBORS)
        if backend == "faiss-cpu" and platform.system() == "Darwin":
            reason = "its OpenMP runtime can crash beside torch's on macOS"
        result, is_right = (f"skipped: {reason}", True) if reason else _checked(backend, device, expected)
        yield f"  {backend} on {device}: {result}", is_right
