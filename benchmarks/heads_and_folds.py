"""The F1 of the flags with two heads, and with the logs of five folds pooled. A fifth of each label is wrong.

Each of 5,000 rows is an MNIST digit beside a Fashion-MNIST garment, and has a label for each. An MLP trains for ten
epochs with the default settings: on each label alone, on each fold of one label, and on both labels with one shared
body. That last network is run with one callback at a time, and with both.
"""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset

from lightning_lvo import LVOCallback
from lightning_lvo.review.folds.opening import open_logs
from measures import f1
from sources import corrupt, images, parser
from tables import markdown

LABELS = {"mnist": "Digit", "fashion": "Garment"}
ARMS = ("One head", "One head, five folds", "Two heads, one callback", "Two heads, two callbacks")
_ROWS, _EPOCHS, _FOLDS, _NOISE = 5000, 10, 5, 0.2


class Heads(L.LightningModule):
    """One body, and a classifier for each label at one of the ``positions`` of an item."""

    def __init__(self, positions: list[int]) -> None:
        super().__init__()
        self.positions = positions
        self.body = nn.Sequential(nn.Linear(2 * 784, 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU())
        self.heads = nn.ModuleList(nn.Linear(128, 10) for _ in positions)

    def training_step(self, batch: list[torch.Tensor]) -> Any:
        features = self.body(batch[0])
        pairs = zip(self.heads, self.positions, strict=True)
        return sum(nn.functional.cross_entropy(head(features), batch[position]) for head, position in pairs)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-3)


def flags_of(datasets: Iterable[Dataset[Any]], trained: list[int], positions: list[int], seed: int) -> list[np.ndarray]:
    """Train on each of ``datasets``, and return the flags of each judged label as the command line finds them.

    ``trained`` are the positions of the labels in the loss, and ``positions`` those that have a callback.
    """
    with tempfile.TemporaryDirectory() as folder:
        for number, dataset in enumerate(datasets):
            torch.manual_seed(seed)
            callbacks: list[L.Callback] = [
                LVOCallback(label_key=at, dirpath=Path(folder, str(at), str(number)), verbose=False) for at in positions
            ]
            quiet: Any = dict.fromkeys(
                ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
            )
            trainer = L.Trainer(max_epochs=_EPOCHS, accelerator="cpu", callbacks=callbacks, **quiet)
            trainer.fit(Heads(trained), DataLoader(dataset, 128, shuffle=True))
        opened = [open_logs([f"{folder}/{at}"], None, None, lambda _: None) for at in positions]
        assert all(len(log.samples.given) == _ROWS for log, _, _ in opened)
        return [np.isin(np.arange(_ROWS), log.record(entry).indices) for log, entry, _ in opened]


def noisy_pairs(data_dir: Path, seed: int) -> tuple[TensorDataset, list[np.ndarray]]:
    """Return the dataset, and for each of its labels which rows have a wrong one."""
    pictures, truths = zip(
        *((x[:_ROWS], y[:_ROWS]) for x, y in (images(name, data_dir) for name in LABELS)), strict=True
    )
    given = [corrupt(truth, "uniform", _NOISE, 2 * seed + number) for number, truth in enumerate(truths)]
    x = np.hstack([part.reshape(_ROWS, -1) for part in pictures]).astype(np.float32) / 255
    return TensorDataset(*map(torch.from_numpy, (x, *given))), list(map(np.not_equal, given, truths))


def run(data_dir: Path, seed: int) -> list[list[float]]:
    """Return, for each label, its F1 under each of ``ARMS``."""
    dataset, wrong = noisy_pairs(data_dir, seed)
    fold_of = np.random.default_rng(seed).permutation(_ROWS) % _FOLDS
    folds = [Subset(dataset, np.flatnonzero(fold_of != fold).tolist()) for fold in range(_FOLDS)]
    together = flags_of([dataset], [1, 2], [1, 2], seed)
    rows = []
    for at, is_wrong, beside_the_other in zip((1, 2), wrong, together, strict=True):
        arms = [*flags_of([dataset], [at], [at], seed), *flags_of(folds, [at], [at], seed)]
        arms += [*flags_of([dataset], [1, 2], [at], seed), beside_the_other]
        rows.append([100 * f1(flags, is_wrong) for flags in arms])
    return rows


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = options.parse_args()
    means = np.mean([run(args.data_dir, seed) for seed in args.seeds], 0)
    rows = [[name, *map("{:.1f}".format, row)] for name, row in zip(LABELS.values(), means, strict=True)]
    print(markdown(["Label", *ARMS], rows))


if __name__ == "__main__":
    main()
