"""A small module that records what reaches its training step, and a quiet Trainer."""

import json
from pathlib import Path

import lightning as L
import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_lvo import LVOCallback, LVODataset
from toy_data import blobs

DATA = blobs(n=151)
NAMES = ["</script><b>", "=1+1", "\x1b[31mred"]
QUIET = {
    "accelerator": "cpu",
    "max_epochs": 2,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def tensors(data=DATA):
    """Items of features, label and row number."""
    return TensorDataset(torch.tensor(data.x), torch.tensor(data.given), torch.arange(len(data.x)))


class Recording:
    def __init__(self, dropout=0.0):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Dropout(dropout))
        self.head = nn.Linear(32, 3)
        self.seen, self.validations = {}, 0

    def forward(self, x):
        return self.head(self.body(x))

    def unpack(self, batch):
        return tuple(batch.values()) if isinstance(batch, dict) else batch

    def training_step(self, batch, batch_idx):
        x, labels, rows = self.unpack(batch)
        self.record(rows, labels)
        return nn.functional.cross_entropy(self(x), labels.clamp(min=-1), ignore_index=-1)

    @torch.compiler.disable
    def record(self, rows, labels):
        self.seen.setdefault(self.current_epoch, []).extend(zip(rows.tolist(), labels.tolist(), strict=True))

    def configure_optimizers(self):
        return torch.optim.SGD([p for p in self.parameters() if p.requires_grad], lr=0.05, momentum=0.5)

    def rows(self, epoch):
        return {row for row, _ in self.seen[epoch]}

    def wrong(self, epoch):
        """The rows that were served with a wrong label."""
        return {row for row, label in self.seen[epoch] if label >= 0 and label != DATA.truth[row]}


class Model(Recording, L.LightningModule):
    pass


class Validated(Model):
    def validation_step(self, batch, batch_idx):
        self.validations += batch_idx == 0 and not self.trainer.sanity_checking
        self.log("constant", 1.0)


def loader(dataset=None, **options):
    return DataLoader(LVODataset(tensors()) if dataset is None else dataset, **{"batch_size": 16, **options})


def trainer(*callbacks, **options):
    return L.Trainer(callbacks=list(callbacks), **{**QUIET, **options})


def fit(data=None, callback=None, model=None, **options):
    """Train on a dataset or a loader, and return the module."""
    model = Model() if model is None else model
    data = data if isinstance(data, DataLoader) else loader(data)
    trainer(callback or LVOCallback(), **options).fit(model, data)
    return model


def assert_cleaned(model, epoch=1):
    """This epoch saw every right label and no other."""
    assert model.wrong(epoch) == set()
    assert model.rows(epoch) >= set(np.flatnonzero(DATA.given == DATA.truth))


def late(action="mask", **options):
    """A callback that leaves the first epoch alone, and embeds after every epoch."""
    return LVOCallback(action, initial_pass=False, full_passes=True, **options)


def same_weights(first, second):
    return all(map(torch.equal, first.state_dict().values(), second.state_dict().values()))


def passes(folder="lvo"):
    return json.loads(Path(folder, "summary.json").read_text())["passes"]


class OnPictures(Model):
    """For the pictures of `toy_data.picture_folder`. It has no row numbers to record."""

    def training_step(self, batch, batch_idx):
        colors = (batch[0].mean((2, 3)) * 255 - 60) / 130
        return nn.functional.cross_entropy(self(nn.functional.pad(colors, (0, 5))), batch[1])
