"""Passes by step."""

import json
from pathlib import Path

import pytest
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import RandomSampler

from lightning_lvo import LVOCallback
from lightning_lvo.review.cli import main
from toy_training import DATA, Model, fit, late, loader, passes, same_weights, tensors, trainer


def long_epoch(**options):
    dataset = tensors()
    return loader(dataset, sampler=RandomSampler(dataset, num_samples=4 * 160), **options)


def wrong_after(model, step):
    return {row for row, label in model.seen[0][16 * step :] if label != DATA.truth[row]}


@pytest.mark.parametrize("workers", [0, 2])
def test_new_labels_arrive_within_the_epoch(workers, capsys):
    model = fit(long_epoch(num_workers=workers), late(every_n_train_steps=10), max_epochs=1)
    assert wrong_after(model, 0) and not wrong_after(model, 11 + 2 * workers)
    assert [(entry["epoch"], entry["step"]) for entry in passes()] == [(0, 10), (0, 20), (0, 30), (0, 40)]
    assert Path("lvo/epoch_000_step_0000020.csv").exists() and "epoch 0, step 20:" in capsys.readouterr().out
    assert main(["show", "lvo", "--step", "20", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["step"] == 20


def test_one_long_epoch_of_max_steps_needs_no_argument():
    model = fit(long_epoch(), LVOCallback(initial_pass=False), max_steps=35, max_epochs=None)
    assert [entry["step"] for entry in passes()] == [10, 20, 30] and not wrong_after(model, 11)


def test_a_resumed_run_is_the_same():
    whole, resumed = Model(), Model()
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=10, save_top_k=-1)
    trainer(late(every_n_train_steps=4, dirpath="a"), saver, enable_checkpointing=True, max_epochs=3).fit(
        whole, loader()
    )
    trainer(late(every_n_train_steps=4, dirpath="b"), max_epochs=3).fit(
        resumed, loader(), ckpt_path="saved/step=10.ckpt"
    )
    assert same_weights(whole, resumed)
    assert [(one["step"], one["flagged"]) for one in passes("a")] == [
        (one["step"], one["flagged"]) for one in passes("b")
    ]


def test_steps_and_epochs_exclude_each_other():
    with pytest.raises(ValueError, match="every_n_epochs"):
        LVOCallback(every_n_train_steps=5, every_n_epochs=2)
