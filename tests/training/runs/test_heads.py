"""One callback for each label of a model with several heads."""

import pickle
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, SequentialSampler, Subset, TensorDataset

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.review.cli import main
from toy_data import blobs
from toy_training import fit, passes, same_weights, tensors, trainer

ORDER = np.random.default_rng(0).permutation(300)
COLOR = blobs(300, noise=0.15)
SHAPE = type(COLOR)(*(values[ORDER] for values in blobs(300, classes=4, noise=0.15, seed=1)))
TABLE = TensorDataset(*map(torch.tensor, (np.hstack([COLOR.x, SHAPE.x]), COLOR.given, SHAPE.given, np.arange(300))))


class TwoHeads(L.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.color = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 3))
        self.shape = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 4))
        self.seen = {}

    def training_step(self, batch, batch_idx):
        x, colors, shapes, rows = batch
        self.seen.setdefault(self.current_epoch, []).extend(torch.stack([rows, colors, shapes], 1).tolist())
        loss = nn.functional.cross_entropy(self.color(x[:, :8]), colors)
        return loss + nn.functional.cross_entropy(self.shape(x[:, 8:]), shapes)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.05)

    def wrong(self, epoch):
        """The rows that were served with a wrong color, and those with a wrong shape."""
        rows, colors, shapes = np.array(self.seen[epoch]).T
        assert len(rows) == 300
        return set(rows[colors != COLOR.truth[rows]]), set(rows[shapes != SHAPE.truth[rows]])


class Stream(IterableDataset):
    def __iter__(self):
        return map(TABLE.__getitem__, range(300))


LOADERS = {
    "plain": lambda: DataLoader(TABLE, 32, shuffle=True),
    "workers": lambda: DataLoader(Subset(TABLE, range(300)), 32, num_workers=1, persistent_workers=True),
    "whole batches": lambda: DataLoader(TABLE, None, sampler=BatchSampler(SequentialSampler(TABLE), 32, False)),
    "stream": lambda: DataLoader(Stream(), 32),
}


def heads(first="mask", second="mask", **options):
    return [LVOCallback(first, label_key=1, **options), LVOCallback(second, label_key=2, **options)]


def trained(loader, *callbacks, ckpt_path=None, **options):
    model = TwoHeads()
    trainer(*callbacks, **options).fit(model, LOADERS[loader](), ckpt_path=ckpt_path)
    return model


@pytest.mark.parametrize("loader", LOADERS)
def test_one_head_masks_while_the_other_relabels(loader):
    model = trained(loader, *heads("mask", "relabel"))
    assert model.wrong(1) == (set(), set())
    served = {row for row, _, _ in model.seen[1]}
    assert served >= set(range(300)) - COLOR.wrong - SHAPE.wrong and len(served & SHAPE.wrong) > 30


@pytest.mark.parametrize("loader", ["plain", "stream"])
def test_each_head_judges_the_samples_that_the_other_masks(loader, capsys):
    color, shape = heads()
    trained(loader, color, shape)
    assert set(color.report.indices) == COLOR.wrong and set(shape.report.indices) == SHAPE.wrong
    assert [color.log_dir, shape.log_dir] == [Path("lvo/label_1").absolute(), Path("lvo/label_2").absolute()]
    assert "LVO label_2: embedding the input of 'shape.2'" in capsys.readouterr().out
    assert main(["export", "lvo/label_2"]) == 0


def test_a_head_for_a_number_beside_one_for_a_class_and_their_audits():
    class Measuring(TwoHeads):
        def training_step(self, batch, batch_idx):
            x, colors, sizes, rows = batch
            self.seen.setdefault(self.current_epoch, []).extend(rows.tolist())
            loss = nn.functional.cross_entropy(self.color(x[:, :8]), colors)
            return loss + nn.functional.mse_loss(self.shape(x[:, 8:])[:, 0], sizes)

        def validation_step(self, batch, batch_idx):
            pass

    x, colors, _, rows = TABLE.tensors
    sizes = x[:, 8:12] @ torch.arange(4.0) + 30 * (rows < 5)
    table, model = TensorDataset(x, colors, sizes, rows), Measuring()
    model.shape[2] = nn.Linear(32, 1)
    color, size = heads()
    trainer(color, size).fit(
        model, DataLoader(Subset(table, range(200)), 32), DataLoader(Subset(table, range(200, 300)), 32)
    )
    assert (color.report.task, size.report.task) == ("multiclass", "regression")
    assert set(size.report.indices) >= set(range(5)) and not set(model.seen[1]) & (COLOR.wrong | set(range(5)))
    assert set(color.audits["validation"].indices + 200) == COLOR.wrong - set(range(200)) and not size.audits


def test_a_head_that_only_flags_keeps_its_labels():
    wrong_colors, wrong_shapes = trained("plain", *heads("flag", "mask")).wrong(1)
    assert wrong_colors == COLOR.wrong - SHAPE.wrong and not wrong_shapes
    assert same_weights(trained("plain"), trained("plain", *heads("flag", "flag")))


def test_each_head_has_its_own_metrics_and_resumes_from_its_own_state():
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    whole = trained("whole batches", *heads(), saver, enable_checkpointing=True, max_epochs=3)
    assert whole.trainer.callback_metrics["lvo/label_2/flagged"] == len(SHAPE.wrong)
    resumed = trained("whole batches", *heads(dirpath="again"), ckpt_path="saved/epoch=0.ckpt", max_epochs=3)
    assert same_weights(whole, resumed) and len(passes("again")) == len(passes("again/run_2")) == 3


def test_a_callback_that_is_alone_keeps_its_key_in_the_checkpoint():
    callback = LVOCallback(label_key=1)
    fit(tensors(), callback).trainer.save_checkpoint("alone.ckpt")
    assert list(torch.load("alone.ckpt")["callbacks"]) == [pickle.loads(pickle.dumps(callback)).state_key]
    assert callback.state_key == "LVOCallback" and callback.log_dir.name == "lvo"


def test_heads_that_would_get_in_each_others_way_are_refused():
    with pytest.raises(ValueError, match="`label_key` of its own head"):
        trained("plain", LVOCallback(), LVOCallback(label_key=2))
    with pytest.raises(ValueError, match="An LVODataset holds one label"):
        trainer(*heads()).fit(TwoHeads(), DataLoader(LVODataset(TABLE), 32))
    with pytest.raises(ValueError, match="same `id_key`"):
        trained("stream", LVOCallback(label_key=1, id_key=3), LVOCallback(label_key=2))
