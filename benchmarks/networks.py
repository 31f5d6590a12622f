"""The small networks that the benchmarks train, and the features they give."""

import itertools
import logging
import warnings
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from sources import corrupt, images

logging.disable(logging.INFO)
warnings.filterwarnings("ignore", module="lightning[.]")


class Classifier(L.LightningModule):
    """A ``body`` and a linear ``head``, trained by Adam at 0.001."""

    body: nn.Module
    head: nn.Module

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.body(x))

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3, fused=True)


class SmallCNN(Classifier):
    """Two convolutions for 28 x 28 gray images, or three with batch norm for 32 x 32 color; 128 features.

    ``channels_last`` computes the same function in about half the time on a CPU.
    """

    def __init__(self, color: bool = False, channels_last: bool = True) -> None:
        super().__init__()
        widths = [3, 16, 32, 64] if color else [1, 16, 32]
        layers: list[nn.Module] = []
        for before, after in itertools.pairwise(widths):
            norm = nn.BatchNorm2d(after) if color else nn.Identity()
            layers += [nn.Conv2d(before, after, 3, padding=1), norm, nn.MaxPool2d(2), nn.ReLU()]
        self.body = nn.Sequential(*layers, nn.Flatten(), nn.Linear(1024 if color else 1568, 128), nn.ReLU())
        self.head = nn.Linear(128, 10)
        if channels_last:
            self.to(memory_format=torch.channels_last)


class Head(Classifier):
    """Two layers on frozen features. It memorizes within a few epochs."""

    def __init__(self, width: int, n_classes: int) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(width, 256), nn.ReLU(), nn.Dropout(0.2), nn.Linear(256, 128), nn.ReLU())
        self.head = nn.Linear(128, n_classes)


class _Patches(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cut = nn.Conv2d(1, 32, 7, stride=7)
        self.positions = nn.Parameter(torch.randn(16, 32))
        self.layer = nn.TransformerEncoderLayer(32, 2, 64, dropout=0.0, batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        patches = self.cut(x).flatten(2).transpose(1, 2)
        return self.layer(patches + self.positions).mean(1)


class SlowLearner(Classifier):
    """One transformer layer on 7 x 7 patches. It takes many epochs to tell some classes apart."""

    def __init__(self) -> None:
        super().__init__()
        self.body = _Patches()
        self.head = nn.Linear(32, 10)


class FlipsAndShifts(Dataset[tuple[Tensor, Tensor]]):
    """Images mirrored at random and moved by up to 4 pixels."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.padded, self.targets = nn.functional.pad(x, (4, 4, 4, 4), mode="reflect"), y

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        top, left, flip = torch.randint(18, (3,)).tolist()
        image = self.padded[index, :, top % 9 : top % 9 + 32, left % 9 : left % 9 + 32]
        return (image.flip(2) if flip % 2 else image), self.targets[index]


def standardize(x: np.ndarray) -> Tensor:
    """uint8 pixels as floats around zero."""
    return torch.from_numpy(x).float().div_(255).sub_(0.4).div_(0.3)


def fit(
    model: L.LightningModule,
    dataset: Any,
    epochs: int,
    callbacks: list[L.Callback],
    batch_size: int = 64,
    max_steps: int = -1,
) -> None:
    """Train quietly, on a dataset or its loader."""
    loader = dataset if isinstance(dataset, DataLoader) else DataLoader(dataset, batch_size=batch_size, shuffle=True)
    L.Trainer(
        max_epochs=epochs,
        max_steps=max_steps,
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(model, loader)


@torch.no_grad()
def apply(module: nn.Module, x: Tensor) -> Tensor:
    """The module's output for all of ``x``, in evaluation mode."""
    return torch.cat([module.eval()(block) for block in x.split(256)])


def fashion_features(
    data_dir: Path, cache_dir: Path, size: int, kind: str, rate: float, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Features of a CNN trained 3 epochs on noisy Fashion-MNIST, the noisy labels and the reference labels."""
    pixels, truth = (array[:size] for array in images("fashion", data_dir))
    given = corrupt(truth, kind, rate, seed)
    path = cache_dir / f"fashion_{size}_{kind}_{rate}_{seed}.npy"
    if not path.exists():
        torch.manual_seed(seed)
        model, x = SmallCNN(), standardize(pixels)
        fit(model, TensorDataset(x, torch.from_numpy(given)), 3, [])
        cache_dir.mkdir(parents=True, exist_ok=True)
        np.save(path, apply(model.body, x).numpy())
    return np.load(path), given, truth
