"""A segmentation head on CamVid's feature maps, with one class marked as another in 30% of the pictures.

With --network own-loss, the loss has no ignore_index. With from-scratch, a small network trains on the pictures at half
their size.

python benchmarks/objects_training.py --data-dir DATA
"""

import argparse
import logging
import tempfile
import warnings
from pathlib import Path

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import objects_data as sets
from lightning_lvo import LVOCallback
from lightning_lvo.tasks.masks import VOID
from tables import markdown

#: For each seed, the class that is marked wrongly, and as what.
MISTAKES = [("pavement", "road"), ("tree", "building"), ("car", "road")]
_EPOCHS, _WRONG_SHARE, _TRAINING_SHARE = 8, 0.3, 0.7


class Head(L.LightningModule):
    def __init__(self, width: int, n_classes: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(width, 64, 1), nn.ReLU(), nn.Conv2d(64, n_classes, 1))

    def forward(self, maps: Tensor) -> Tensor:
        return self.layers(maps.float())

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1], ignore_index=VOID)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-3)


class WithOwnLoss(Head):
    """The same loss, written out. The callback knows no value that it ignores, and must leave out whole pictures."""

    def training_step(self, batch: list[Tensor]) -> Tensor:
        is_labeled = batch[1] != VOID
        return -self(batch[0]).log_softmax(1).gather(1, (batch[1] * is_labeled)[:, None])[:, 0][is_labeled].mean()


class FromScratch(Head):
    """Five convolutions, whose outputs are enlarged to the picture's size."""

    def __init__(self, width: int, n_classes: int) -> None:
        super().__init__(width, n_classes)
        layers: list[nn.Module] = []
        for before, after, stride, step in ((width, 16, 2, 1), (16, 32, 2, 1), (32, 32, 1, 2), (32, 64, 1, 4)):
            layers += [nn.Conv2d(before, after, 3, stride, step, step), nn.BatchNorm2d(after), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Conv2d(64, n_classes, 1), nn.Upsample(scale_factor=4, mode="bilinear"))


NETWORKS = {"head": Head, "own-loss": WithOwnLoss, "from-scratch": FromScratch}


def mean_iou(predicted: Tensor, right: Tensor, n_classes: int) -> float:
    pairs = (right * n_classes + predicted)[right != VOID]
    counts = torch.bincount(pairs, minlength=n_classes**2).reshape(n_classes, n_classes)
    return float((counts.diag() / (counts.sum(0) + counts.sum(1) - counts.diag())).mean())


def trained(network: type[Head], maps: Tensor, masks: Tensor, n_classes: int, seed: int, has_callback: bool) -> Head:
    torch.manual_seed(seed)
    head = network(maps.shape[1], n_classes)
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        callbacks = [LVOCallback(dirpath=folder, max_previews=0, verbose=False)] * has_callback
        trainer = L.Trainer(max_epochs=_EPOCHS, callbacks=callbacks, enable_model_summary=False, **quiet)
        trainer.fit(head, DataLoader(TensorDataset(maps, masks), 8, shuffle=True))
    return head.eval()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--network", choices=NETWORKS, default="head")
    arguments = parser.parse_args()
    data = sets.camvid(arguments.data_dir)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    network = NETWORKS[arguments.network]
    if network is FromScratch:
        pixels = np.stack([np.array(picture.reduce(2)) for picture in data.pictures])
        maps = torch.from_numpy(pixels).permute(0, 3, 1, 2) / 255 - 0.4
    else:
        maps = torch.from_numpy(np.stack(sets.feature_maps(data.pictures)))
    step = data.labels[0].shape[0] // maps.shape[2]
    right = torch.from_numpy(np.stack(data.labels)[:, step // 2 :: step, step // 2 :: step]).long()
    rows = []
    for seed, names in enumerate(MISTAKES):
        rng = np.random.default_rng(seed)
        train, test = np.split(rng.permutation(len(maps)), [round(_TRAINING_SHARE * len(maps))])
        source, target = map(data.names.index, names)
        clean = right[train]
        is_wrong = (clean == source) & torch.from_numpy(rng.random(len(train)) < _WRONG_SHARE)[:, None, None]
        noisy, ignored = clean.masked_fill(is_wrong, target), clean.masked_fill(is_wrong, VOID)
        rows.append([])
        for masks, has_callback in ((noisy, False), (noisy, True), (ignored, False), (clean, False), (clean, True)):
            head = trained(network, maps[train], masks, len(data.names), seed, has_callback)
            with torch.no_grad():
                rows[-1].append(100 * mean_iou(head(maps[test]).argmax(1), right[test], len(data.names)))
    titles = [*(" as ".join(names) for names in MISTAKES), "Mean"]
    figures = np.vstack([rows, np.mean(rows, 0)]).round(1)
    header = ["Mean IoU", "No callback", "With", "Those pixels ignored", "Clean: no callback", "Clean: with"]
    print(markdown(header, ([title, *row] for title, row in zip(titles, figures, strict=True))))


if __name__ == "__main__":
    main()
