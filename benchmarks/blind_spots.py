"""Detection tasks for what a filter overlooks: near copies, samples of no class, rare classes and narrow features."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from torch.utils.data import TensorDataset

from networks import SmallCNN, apply, fit, standardize
from sources import arrays, corrupt, images
from tasks import Task, mnist_components

_ROWS_WITH_COPIES = 6000


@cache
def _backbone(data_dir: Path) -> torch.nn.Module:
    """A CNN trained on the last 20,000 Fashion-MNIST images, which no task here uses."""
    pixels, labels = (array[-20_000:] for array in images("fashion", data_dir))
    torch.manual_seed(0)
    model = SmallCNN()
    fit(model, TensorDataset(standardize(pixels), torch.from_numpy(labels)), 2, [])
    return model.body


def _jittered(x: torch.Tensor, seed: int) -> torch.Tensor:
    """Like frames of a video: moved by up to half a pixel, with a little sensor noise."""
    generator = torch.Generator().manual_seed(seed)
    moves = torch.eye(2, 3).repeat(len(x), 1, 1)
    moves[:, :, 2] = (torch.rand(len(x), 2, generator=generator) - 0.5) / 14
    grid = torch.nn.functional.affine_grid(moves, list(x.shape), align_corners=False)
    moved = torch.nn.functional.grid_sample(x, grid, padding_mode="border", align_corners=False)
    return moved + 0.05 * torch.randn(x.shape, generator=generator)


def _sources(copies: tuple[int, int], seed: int) -> np.ndarray:
    sizes = np.random.default_rng(seed).integers(copies[0], copies[1] + 1, _ROWS_WITH_COPIES)
    return np.repeat(np.arange(_ROWS_WITH_COPIES), sizes)[:_ROWS_WITH_COPIES]


def _frames(data_dir: Path, copies: tuple[int, int], seed: int) -> Task:
    pixels, truth = (array[:_ROWS_WITH_COPIES] for array in images("fashion", data_dir))
    sources = _sources(copies, seed)
    x = apply(_backbone(data_dir), _jittered(standardize(pixels[sources]), seed)).numpy()
    return Task(x, corrupt(truth, "uniform", 0.2, seed)[sources], truth[sources], sources)


def _noisy_copies(data_dir: Path, copies: tuple[int, int], seed: int) -> Task:
    x, truth = (array[:_ROWS_WITH_COPIES] for array in mnist_components(data_dir))
    sources = _sources(copies, seed)
    noise = np.random.default_rng(seed).normal(0, 0.15 * x.std(), x.shape).astype(np.float32)
    return Task(x[sources] + noise, corrupt(truth, "uniform", 0.2, seed)[sources], truth[sources], sources)


def _digit_copies(copies: tuple[int, int], seed: int) -> Task:
    """500 of scikit-learn's digits, 10% of them with a wrong label."""
    x, truth = load_digits(return_X_y=True)
    sources = _sources(copies, seed)
    sources = sources[sources < 500]
    noise = np.random.default_rng(seed).normal(0, 0.5, (len(sources), 64))
    return Task(x[sources] + noise, corrupt(truth[:500], "uniform", 0.1, seed)[sources], truth[sources], sources)


def _narrow(data_dir: Path, rate: float, seed: int) -> Task:
    """The digits 0, 1 and 7 on two principal components, moved away from the origin as measurements are."""
    x, y = mnist_components(data_dir)
    rows = np.flatnonzero(np.isin(y, (0, 1, 7)))[:3000]
    truth = np.unique(y[rows], return_inverse=True)[1]
    return Task(PCA(2).fit_transform(x[rows]) + 20, corrupt(truth, "uniform", rate, seed), truth)


def _rare(data_dir: Path, binned: bool, seed: int) -> Task:
    """Shirts, as 1.5% of the pictures, against the rest. ``binned`` leaves three categorical features."""
    pixels, y = (array[:12_000] for array in images("fashion", data_dir))
    rng = np.random.default_rng(seed)
    rows = np.concatenate([np.flatnonzero(y != 6)[:7880], rng.choice(np.flatnonzero(y == 6), 120, replace=False)])
    x = apply(_backbone(data_dir), standardize(pixels[rows])).numpy()
    if binned:
        thirds = PCA(3).fit_transform(x).argsort(0).argsort(0) * 3 // len(x)
        x = np.eye(3, dtype=np.float32)[thirds].reshape(len(x), -1)
    truth = (y[rows] == 6).astype(np.int64)
    return Task(x, truth, truth)


def blind_spot_tasks(data_dir: Path) -> dict[str, Callable[[int], Task]]:
    """Each takes a seed."""
    sizes = {"3": (3, 3), "10": (10, 10), "1 to 30": (1, 30)}
    return {
        **{f"Fashion frames, {name} copies": partial(_frames, data_dir, size) for name, size in sizes.items()},
        **{f"Digits, {name} copies": partial(_digit_copies, size) for name, size in sizes.items()},
        "MNIST PCA, 1 to 30 copies": partial(_noisy_copies, data_dir, (1, 30)),
        "Two features, 20% uniform": partial(_narrow, data_dir, 0.2),
        "Two features, clean": partial(_narrow, data_dir, 0.0),
        "Rare class, clean": partial(_rare, data_dir, False),
        "Rare class in categories, clean": partial(_rare, data_dir, True),
    }


def _strays(x: np.ndarray, y: np.ndarray, strays: np.ndarray, seed: int) -> Task:
    """``strays`` get random labels, and the reference label -1."""
    labels = np.random.default_rng(seed).integers(y.max() + 1, size=len(strays))
    return Task(np.concatenate([x, strays]), np.concatenate([y, labels]), np.concatenate([y, labels * 0 - 1]))


def _other_pictures(data_dir: Path, seed: int) -> Task:
    pixels, y = (array[:8000] for array in images("fashion", data_dir))
    digits = images("mnist", data_dir)[0][100 * seed : 100 * seed + 100]
    x, strays = (apply(_backbone(data_dir), standardize(part)).numpy() for part in (pixels, digits))
    return _strays(x, y, strays, seed)


def _left_out_class(x: np.ndarray, y: np.ndarray, count: int, seed: int) -> Task:
    is_known = y < y.max()
    strays = np.random.default_rng(seed).permutation(x[~is_known])[:count]
    return _strays(x[is_known], y[is_known], strays, seed)


def outlier_tasks(data_dir: Path) -> dict[str, Callable[[int], Task]]:
    """Each takes a seed."""

    def table(name: str, count: int, seed: int) -> Task:
        data = arrays(name, data_dir)
        return _left_out_class(data["x"].astype(np.float32), data["y"].astype(np.int64), count, seed)

    return {
        "100 digits among Fashion-MNIST": partial(_other_pictures, data_dir),
        "200 nines among the other digits": lambda seed: _left_out_class(*mnist_components(data_dir), 200, seed),
        "50 trucks among the rest of CIFAR-10": partial(table, "cifar10n_mobilenet", 50),
        "20 of one letter among the rest of ISOLET": partial(table, "isolet", 20),
    }
