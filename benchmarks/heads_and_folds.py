"""The F1 of the flags with two heads, and with the logs of five folds pooled. A fifth of each label is wrong.

Each of 5,000 rows is an MNIST digit beside a Fashion-MNIST garment, and has a label for each. An MLP trains for ten
epochs with the default settings: on each label alone, on both with one shared body, and on each fold of one label.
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


def flags_of(datasets: Iterable[Dataset[Any]], positions: list[int], seed: int) -> list[np.ndarray]:
    """Train on each of ``datasets``, and return the flags of each label as the command line finds them in the logs."""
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
            trainer.fit(Heads(positions), DataLoader(dataset, 128, shuffle=True))
        opened = [open_logs([f"{folder}/{at}"], None, None, lambda _: None) for at in positions]
        assert all(len(log.samples.given) == _ROWS for log, _, _ in opened)
        return [np.isin(np.arange(_ROWS), log.record(entry).indices) for log, entry, _ in opened]


def run(data_dir: Path, seed: int) -> list[list[float]]:
    """Return, for each label, the F1 alone, with two heads, and over the folds."""
    pictures, truths = zip(
        *((x[:_ROWS], y[:_ROWS]) for x, y in (images(name, data_dir) for name in LABELS)), strict=True
    )
    given = [corrupt(truth, "uniform", _NOISE, 2 * seed + number) for number, truth in enumerate(truths)]
    x = np.hstack([part.reshape(_ROWS, -1) for part in pictures]).astype(np.float32) / 255
    dataset = TensorDataset(*map(torch.from_numpy, (x, *given)))
    fold_of = np.random.default_rng(seed).permutation(_ROWS) % _FOLDS
    folds = [Subset(dataset, np.flatnonzero(fold_of != fold).tolist()) for fold in range(_FOLDS)]
    together = flags_of([dataset], [1, 2], seed)
    return [
        [
            f1(flags, given[at] != truths[at])
            for flags in (*flags_of([dataset], [at + 1], seed), together[at], *flags_of(folds, [at + 1], seed))
        ]
        for at in range(2)
    ]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = options.parse_args()
    means = np.mean([run(args.data_dir, seed) for seed in args.seeds], 0)
    rows = [[name, *map("{:.3f}".format, row)] for name, row in zip(LABELS.values(), means, strict=True)]
    print(markdown(["Label", "Alone, on all rows", "Two heads", "Five folds, pooled"], rows))


if __name__ == "__main__":
    main()
