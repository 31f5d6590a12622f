"""The detection tasks: features, given labels (-1 for none) and reference labels."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mlxtend.data import autompg_data, boston_housing_data
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from networks import fashion_features
from sources import arrays, corrupt, images, isolet, keep_labels


class Task(NamedTuple):
    x: np.ndarray
    given: np.ndarray
    truth: np.ndarray
    groups: np.ndarray | None = None


@cache
def mnist_components(data_dir: Path) -> tuple[np.ndarray, np.ndarray]:
    """The first 20,000 digits on 50 principal components."""
    x, y = images("mnist", data_dir)
    return PCA(50, random_state=0).fit_transform(x[:20_000].reshape(20_000, -1).astype(np.float32) / 255), y[:20_000]


def _mnist(data_dir: Path, kind: str, rate: float, n_labels: int | None, seed: int) -> Task:
    x, truth = mnist_components(data_dir)
    given = truth if n_labels is None else keep_labels(truth, n_labels, seed)
    return Task(x, corrupt(given, kind, rate, seed), truth)


def _long_tail(data_dir: Path, rate: float, seed: int) -> Task:
    x, y = mnist_components(data_dir)
    rng = np.random.default_rng(seed)
    sizes = np.geomspace(1750, 35, 10).round().astype(int)
    rows = np.concatenate([rng.choice(np.flatnonzero(y == c), size, replace=False) for c, size in enumerate(sizes)])
    return Task(x[rows], corrupt(y[rows], "uniform", rate, seed), y[rows])


def _isolet(data_dir: Path, rate: float, seed: int) -> Task:
    x, truth = isolet(data_dir)
    given = corrupt(keep_labels(truth, 40, seed, per_class=True), "uniform", rate, seed)
    return Task(x, given, truth)


def _crowd(data_dir: Path, name: str, answers: str, seed: int) -> Task:
    data = arrays(name, data_dir)
    x = scale(data["x"].astype(np.float64)) if name == "music_mturk" else data["x"]
    return Task(x.astype(np.float32), data[answers].astype(np.int64), data["y"].astype(np.int64))


def _full_size(data_dir: Path, answers: str, seed: int) -> Task:
    """The first CIFAR-10N pictures through DINOv2 at its own size, as ``encoder=`` gives them."""
    x, labels = arrays("cifar10n_dinov2_full", data_dir)["x"].astype(np.float32), arrays("cifar10n_images", data_dir)
    return Task(x, labels[answers][: len(x)].astype(np.int64), labels["y"][: len(x)].astype(np.int64))


def detection_tasks(data_dir: Path, cache_dir: Path) -> dict[str, Callable[[int], Task]]:
    """The tasks that the defaults were developed on; each takes a seed."""

    def fashion(kind: str, rate: float, seed: int) -> Task:
        return Task(*fashion_features(data_dir, cache_dir, 20_000, kind, rate, seed))

    return {
        "Fashion CNN, clean": partial(fashion, "uniform", 0.0),
        **{f"Fashion CNN, {r:.0%} uniform": partial(fashion, "uniform", r) for r in (0.2, 0.4, 0.7)},
        "Fashion CNN, 30% pair": partial(fashion, "pair", 0.3),
        "MNIST PCA, 40% pair": partial(_mnist, data_dir, "pair", 0.4, None),
        "MNIST PCA, 100 labels, 30% uniform": partial(_mnist, data_dir, "uniform", 0.3, 100),
        "MNIST PCA, long tail, clean": partial(_long_tail, data_dir, 0.0),
        "MNIST PCA, long tail, 20% uniform": partial(_long_tail, data_dir, 0.2),
        "ISOLET, clean": partial(_isolet, data_dir, 0.0),
        **{f"ISOLET, {r:.0%} uniform": partial(_isolet, data_dir, r) for r in (0.2, 0.6)},
        "CIFAR-10N, clean": partial(_crowd, data_dir, "cifar10n_mobilenet", "y"),
        **{f"CIFAR-10N, {a}": partial(_crowd, data_dir, "cifar10n_mobilenet", a) for a in ("aggregate", "worst")},
        "CIFAR-10N, DINOv2, clean": partial(_full_size, data_dir, "y"),
        **{f"CIFAR-10N, DINOv2, {a}": partial(_full_size, data_dir, a) for a in ("aggregate", "worst")},
        "AG News, clean": partial(_crowd, data_dir, "agnews_minilm", "y"),
        "AG News, human": partial(_crowd, data_dir, "agnews_minilm", "human"),
        "Music, clean": partial(_crowd, data_dir, "music_mturk", "y"),
        **{f"Music, {a}": partial(_crowd, data_dir, "music_mturk", a) for a in ("majority", "random")},
    }


def _injected(load: Callable[[], tuple[np.ndarray, np.ndarray]], kind: str, rate: float, seed: int) -> Task:
    x, truth = load()
    return Task(x.astype(np.float32), corrupt(truth, kind, rate, seed), truth)


def table_tasks(data_dir: Path) -> dict[str, Callable[[int], Task]]:
    """Sixteen real tables, with their own labels and with 15% of them made wrong."""
    data = arrays("tables", data_dir)

    def load(name: str) -> tuple[np.ndarray, np.ndarray]:
        return data[f"{name}_x"], np.unique(data[f"{name}_y"], return_inverse=True)[1]

    return {
        f"Table: {name}, {noise}": partial(_injected, partial(load, name), "uniform", rate)
        for name in sorted({key[:-2] for key in data})
        for noise, rate in (("clean", 0.0), ("15% uniform", 0.15))
    }


def _breast_cancer() -> tuple[np.ndarray, np.ndarray]:
    x, y = load_breast_cancer(return_X_y=True)
    return scale(x), y


def _above_median(x: np.ndarray, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return scale(x), (amounts > np.median(amounts)).astype(np.int64)


def _car_origins() -> tuple[np.ndarray, np.ndarray]:
    x, mileage = autompg_data()
    return scale(np.column_stack([x[:, :6], mileage])), x[:, 6].astype(np.int64) - 1


#: Clean tables whose classes overlap.
_TABLES = {
    "Diabetes": lambda: _above_median(*load_diabetes(return_X_y=True)),
    "Housing": lambda: _above_median(*boston_housing_data()),
    "Car origins": _car_origins,
}


def held_out_tasks() -> dict[str, Callable[[int], Task]]:
    """Tasks on data that played no part in choosing the defaults."""
    sets = {"Digits": partial(load_digits, return_X_y=True), "Breast cancer": _breast_cancer}
    noises = {"clean": ("uniform", 0.0), "10% uniform": ("uniform", 0.1), "30% pair": ("pair", 0.3)}
    return {
        f"Held out: {name}, {noise}": partial(_injected, load, *noises[noise])
        for name, load in sets.items()
        for noise in noises
    } | {f"Held out: {name}, clean": partial(_injected, load, "uniform", 0.0) for name, load in _TABLES.items()}
