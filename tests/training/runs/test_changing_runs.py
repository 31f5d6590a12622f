"""Runs whose data or settings change on the way, and runs that end before anything is acted on."""

import io
import sys

import numpy as np
import pytest
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import Subset

from lightning_lvo import LVOCallback, LVOWarning
from toy_data import blobs
from toy_training import DATA, Model, Validated, assert_cleaned, fit, late, loader, same_weights, tensors, trainer


class Undersampling(Model):
    whole = tensors()

    def train_dataloader(self):
        return loader(Subset(self.whole, np.random.default_rng(self.current_epoch).permutation(151)[:130].tolist()))


def test_another_subset_in_each_epoch_keeps_what_was_found_and_resumes():
    model, resumed, callback = Undersampling(), Undersampling(), late()
    options = {"reload_dataloaders_every_n_epochs": 1, "max_epochs": 4}
    trainer(callback, ModelCheckpoint("saved", "{epoch}", save_top_k=-1), enable_checkpointing=True, **options).fit(
        model
    )
    for epoch in (1, 2, 3):
        drawn_before = set().union(*(np.random.default_rng(e).permutation(151)[:130].tolist() for e in range(epoch)))
        assert not model.wrong(epoch) & drawn_before
    assert set(callback.report.indices) == DATA.wrong & set(model.trainer.train_dataloader.dataset.indices)
    trainer(late(), **options).fit(resumed, ckpt_path="saved/epoch=1.ckpt")
    assert not resumed.wrong(3)


def test_the_next_fold_after_testing_a_checkpoint():
    class Tested(Model):
        def test_step(self, batch, batch_idx):
            self(batch[0])

    callback = LVOCallback(audit=False)
    for fold in (blobs(n=151, seed=1), DATA):
        fitter = trainer(callback, enable_checkpointing=True)
        fitter.fit(Tested(), loader(tensors(fold)))
        assert set(callback.report.indices) == fold.wrong
        fitter.test(dataloaders=loader(tensors(fold)), ckpt_path="best", verbose=False)


@pytest.mark.parametrize("rule", [{}, {"threshold": 0.6}], ids=["noise model", "Algorithm 1"])
@pytest.mark.parametrize(
    ("options", "labels"),
    [({"action": "mask"}, DATA.given), ({"action": "relabel", "start_epoch": 5}, None), ({"action": "flag"}, None)],
)
@pytest.mark.filterwarnings("ignore:LVOCallback changed no label")
def test_a_relabel_run_resumed_under_other_settings(options, labels, rule):
    fit(callback=LVOCallback("relabel", **rule)).trainer.save_checkpoint("run.ckpt")
    model = Model()
    trainer(LVOCallback(**options, **rule), max_epochs=3).fit(model, loader(), ckpt_path="run.ckpt")
    assert all(label == DATA.given[row] for row, label in model.seen[2])
    assert model.wrong(2) == (DATA.wrong if labels is None else set())


def test_a_flag_run_resumed_under_mask_acts_at_once():
    fit(callback=LVOCallback("flag")).trainer.save_checkpoint("run.ckpt")
    model = Model()
    trainer(LVOCallback(), max_epochs=3).fit(model, loader(), ckpt_path="run.ckpt")
    assert_cleaned(model, epoch=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "no epoch followed"), ({"every_n_epochs": 5}, "every_n_epochs=5"), ({"start_epoch": 3}, "start_epoch=3")],
)
def test_a_run_that_ends_before_it_could_act_says_so(options, message):
    with pytest.warns(LVOWarning, match=message):
        fit(callback=late(**options), max_epochs=1)


def test_a_clean_run_says_that_nothing_was_changed(capsys):
    alone = Model()
    trainer().fit(alone, loader(tensors(blobs(noise=0))))
    assert same_weights(fit(tensors(blobs(noise=0))), alone)
    assert "no label was masked or changed" in capsys.readouterr().out


@pytest.mark.parametrize("mapping", [[1, 2, 0], [1, 0, 2]], ids=["shifted", "swapped"])
@pytest.mark.parametrize("size", [45, 600])
def test_other_class_ids_in_the_validation_set_are_named(mapping, size):
    held_out = blobs(n=size, noise=0, seed=1)
    held_out = held_out._replace(given=np.array(mapping)[held_out.given])
    with pytest.warns(LVOWarning, match="class ids look shifted or swapped.*its '1' is training's '0'"):
        trainer(LVOCallback()).fit(Validated(), loader(), loader(tensors(held_out)))


def test_a_console_that_lacks_a_letter_of_the_path(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    fit(callback=LVOCallback(dirpath="\u65e5\u5fd7"))
    assert b"\\u65e5" in console.buffer.getvalue()
