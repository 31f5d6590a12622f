"""The training tasks: a network, its data, and which of the labels are wrong."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.preprocessing import scale
from sklearn.tree import DecisionTreeClassifier
from torch import Tensor

from networks import Classifier, Head, SlowLearner, SmallCNN, standardize
from pretrained import MiniLM, ResNet, for_minilm, for_resnet
from sources import arrays, corrupt, images, isolet

_TRAINING_SHARE = 0.7
_SMALL_SETS = {"digits": load_digits, "cancer": load_breast_cancer, "wine": load_wine}
UCI_TABLES = ("glass", "sonar", "ionosphere", "pima", "soybean")
TABLES = (
    *("banana", "chess", "contraceptive", "german", "hayes-roth", "heart", "marketing", "monk-2"),
    *("movement_libras", "mushroom", "segment", "splice", "tae", "titanic", "vehicle", "vowel"),
)
_FINE_TUNING_TEST_ROWS = 2000


@dataclass(frozen=True)
class Task:
    """Training inputs with their given and reference labels, a test set, and how to train.

    Accuracy is the mean of the ``last_epochs``. ``features`` go to the callback.
    """

    network: Callable[[], Classifier]
    x: Tensor
    given: np.ndarray
    truth: np.ndarray
    test_x: Tensor
    test_y: np.ndarray
    epochs: int = 20
    batch_size: int = 64
    augmented: bool = False
    last_epochs: int = 3
    features: np.ndarray | None = None


def _table(source: str, data_dir: Path) -> dict[str, np.ndarray]:
    if source in _SMALL_SETS:
        return dict(zip("xy", _SMALL_SETS[source](return_X_y=True), strict=True))
    if source == "isolet":
        return dict(zip("xy", isolet(data_dir), strict=True))
    if source in UCI_TABLES:
        return {name: arrays("small_tables", data_dir)[f"{source}_{name}"] for name in "xy"}
    if source in TABLES:
        return {name: arrays("tables", data_dir)[f"{source}_{name}"] for name in "xy"}
    if source == "cifar10n_dinov2_full":
        x, labels = arrays(source, data_dir)["x"], arrays("cifar10n_images", data_dir)
        return {"x": x} | {name: labels[name][: len(x)] for name in ("y", "aggregate", "worst")}
    return arrays(source, data_dir)


def _head(
    source: str, noise: str, rate: float, data_dir: Path, seed: int, most_rows: float = np.inf, **schedule: int
) -> Task:
    """``noise`` is a kind of injected noise, or the name of an array of people's answers."""
    data = _table(source, data_dir)
    x = torch.from_numpy(scale(data["x"].astype(np.float64))).float()
    truth = data["y"].astype(np.int64)
    given = data[noise].astype(np.int64) if noise in data else corrupt(truth, noise, rate, seed)
    order = np.random.default_rng([seed, 2]).permutation(len(x))
    train, test = np.split(order, [round(min(most_rows, _TRAINING_SHARE * len(x)))])
    network = partial(Head, x.shape[1], int(truth.max()) + 1)
    return Task(network, x[train], given[train], truth[train], x[test], truth[test], **schedule)


def _labeled_by_trees(data_dir: Path, seed: int) -> Task:
    """Each of 40 shallow trees learns from 1,000 rows outside the task, and labels a fortieth of the training rows."""
    x, truth = isolet(data_dir)
    rng = np.random.default_rng(seed)
    outside, train, test = np.split(rng.permutation(len(x)), [2300, 6300])
    given = truth.copy()
    for number, share in enumerate(np.array_split(train, 40)):
        seen = rng.choice(outside, 1000, replace=False)
        tree = DecisionTreeClassifier(criterion="entropy", max_depth=6, max_features=0.2, random_state=number)
        given[share] = tree.fit(x[seen], truth[seen]).predict(x[share])
    inputs = torch.from_numpy(scale(x.astype(np.float64))).float()
    return Task(partial(Head, x.shape[1], 26), inputs[train], given[train], truth[train], inputs[test], truth[test])


def _pictures(
    network: Callable[[], Classifier],
    source: str,
    size: int,
    noise: str,
    rate: float,
    data_dir: Path,
    seed: int,
    **schedule: int,
) -> Task:
    pixels, truth = (array[:size] for array in images(source, data_dir))
    if noise == "worst":
        given = arrays("cifar10n_images", data_dir)["worst"].astype(np.int64)
    else:
        given = corrupt(truth, noise, rate, seed)
    test_pixels, test_y = images(source, data_dir, train=False)
    return Task(network, standardize(pixels), given, truth, standardize(test_pixels), test_y, **schedule)


def _fine_tuning(model: str, noise: str, epochs: int, data_dir: Path, seed: int) -> Task:
    test = slice(_FINE_TUNING_TEST_ROWS)
    if model == "resnet":
        data = arrays("cifar10n_images", data_dir)
        x = for_resnet(images("cifar", data_dir)[0][:4000])
        test_x = for_resnet(images("cifar", data_dir, train=False)[0][test])
        network, batch_size = ResNet, 64
    else:
        data = arrays("agnews_text", data_dir)
        x = for_minilm(data["text"][:3000])
        test_x = for_minilm(data["test_text"][test])
        network, batch_size = MiniLM, 32
    given, truth = (data[name][: len(x)].astype(np.int64) for name in (noise, "y"))
    return Task(network, x, given, truth, test_x, data["test_y"][test], epochs, batch_size, last_epochs=1)


def _resnet_with_dinov2(data_dir: Path, seed: int) -> Task:
    features = arrays("cifar10n_dinov2_full", data_dir)["x"]
    return replace(_fine_tuning("resnet", "worst", 3, data_dir, seed), features=features)


def _with_dinov2(noise: str, shuffled: bool, data_dir: Path, seed: int) -> Task:
    features = arrays("cifar10n_dinov2", data_dir)["x"]
    if shuffled:
        features = np.random.default_rng(seed).permutation(features)
    return replace(_color(noise, 0, data_dir, seed, augmented=True), features=features)


_gray = partial(_pictures, SmallCNN)
_color = partial(_pictures, partial(SmallCNN, color=True), "cifar", 15_000)
_slow = partial(_pictures, SlowLearner, epochs=15, batch_size=128)

#: Each takes the data folder and a seed.
TASKS: dict[str, Callable[[Path, int], Task]] = {
    "resnet-worst": partial(_fine_tuning, "resnet", "worst", 3),
    "resnet-clean": partial(_fine_tuning, "resnet", "y", 3),
    "resnet-one-epoch-worst": partial(_fine_tuning, "resnet", "worst", 1),
    "resnet-dinov2-worst": _resnet_with_dinov2,
    "minilm-human": partial(_fine_tuning, "minilm", "human", 3),
    "minilm-clean": partial(_fine_tuning, "minilm", "y", 3),
    "minilm-one-epoch-human": partial(_fine_tuning, "minilm", "human", 1),
    "head-cifar-worst": partial(_head, "cifar10n_mobilenet", "worst", 0),
    "head-cifar-aggregate": partial(_head, "cifar10n_mobilenet", "aggregate", 0),
    "head-cifar-clean": partial(_head, "cifar10n_mobilenet", "y", 0),
    "head-dinov2-worst": partial(_head, "cifar10n_dinov2_full", "worst", 0),
    "head-dinov2-aggregate": partial(_head, "cifar10n_dinov2_full", "aggregate", 0),
    "head-dinov2-clean": partial(_head, "cifar10n_dinov2_full", "y", 0),
    "head-news-human": partial(_head, "agnews_minilm", "human", 0),
    "head-news-clean": partial(_head, "agnews_minilm", "y", 0),
    "head-music-majority": partial(_head, "music_mturk", "majority", 0),
    "head-music-clean": partial(_head, "music_mturk", "y", 0),
    "head-wine-uniform": partial(_head, "wine", "uniform", 0.1),
    "slow-mnist-uniform": partial(_slow, "mnist", 3000, "uniform", 0.3),
    "slow-mnist-clean": partial(_slow, "mnist", 3000, "uniform", 0),
    "slow-fashion-uniform": partial(_slow, "fashion", 3000, "uniform", 0.3),
    "slow-fashion-clean": partial(_slow, "fashion", 3000, "uniform", 0),
    "mnist-uniform": partial(_gray, "mnist", 10_000, "uniform", 0.5),
    "mnist-pair": partial(_gray, "mnist", 10_000, "pair", 0.45),
    "fashion-uniform": partial(_gray, "fashion", 10_000, "uniform", 0.4),
    "fashion-clean": partial(_gray, "fashion", 10_000, "uniform", 0),
    "cifar-worst": partial(_color, "worst", 0),
    "cifar-augmented-worst": partial(_color, "worst", 0, augmented=True),
    "cifar-augmented-clean": partial(_color, "uniform", 0, augmented=True),
    "cifar-dinov2-worst": partial(_with_dinov2, "worst", False),
    "cifar-dinov2-clean": partial(_with_dinov2, "uniform", False),
    "cifar-shuffled-features-worst": partial(_with_dinov2, "worst", True),
    **{f"table-{name}-clean": partial(_head, name, "y", 0, epochs=30) for name in UCI_TABLES},
    **{f"table-{name}-clean": partial(_head, name, "y", 0, most_rows=700, epochs=30) for name in TABLES},
    "table-segment-uniform": partial(_head, "segment", "uniform", 0.3, most_rows=400, epochs=30),
    "head-isolet-trees": _labeled_by_trees,
    "head-isolet-uniform": partial(_head, "isolet", "uniform", 0.3),
    "head-digits-pair": partial(_head, "digits", "pair", 0.3),
    "head-cancer-clean": partial(_head, "cancer", "y", 0),
    "head-wine-clean": partial(_head, "wine", "y", 0),
}
