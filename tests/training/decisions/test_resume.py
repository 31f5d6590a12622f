import os
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.records.reader import RunLog
from toy_data import blobs
from toy_training import DATA, Model, fit, late, loader, passes, same_weights, tensors, trainer


def with_checkpoints(action="mask", epochs=3, **when):
    model, saver = Model(), ModelCheckpoint("saved", "{step}", save_top_k=-1, **when)
    trainer(LVOCallback(action), saver, max_epochs=epochs, enable_checkpointing=True).fit(model, loader())
    return model


def resume(step, data=None, action="mask", **options):
    model = Model()
    fitter = trainer(LVOCallback(action), max_epochs=3, **options)
    fitter.fit(model, data or loader(), ckpt_path=f"saved/step={step}.ckpt", weights_only=True)
    return model


@pytest.mark.parametrize("action", ["mask", "relabel"])
@pytest.mark.parametrize("when", [{}, {"every_n_train_steps": 10}], ids=["epoch end", "last batch"])
@pytest.mark.parametrize("workers", [0, 2])
def test_resuming_gives_the_weights_of_an_unbroken_run(action, when, workers):
    unbroken = with_checkpoints(action, **when)
    resumed = resume(10, loader(num_workers=workers), action)
    assert resumed.seen[1] == unbroken.seen[1] and not resumed.wrong(1)
    assert same_weights(resumed, unbroken)


def test_from_mid_epoch_the_same_labels_are_in_force():
    unbroken = with_checkpoints(every_n_train_steps=13)
    resumed = resume(13, loader(num_workers=1))
    assert resumed.seen[1] == unbroken.seen[1][: len(resumed.seen[1])] and len(resumed.seen[1]) > 100


def test_a_resumed_run_continues_its_own_log():
    with_checkpoints(epochs=2)
    resume(20)
    assert [(entry["epoch"], entry["new"]) for entry in passes()] == [(0, 0), (1, 0), (2, 0)]
    assert not Path("lvo/run_2").exists()


@pytest.mark.parametrize(("options", "folder"), [({}, "lvo/run_2"), ({"default_root_dir": "other"}, "other/lvo")])
def test_resuming_from_an_earlier_checkpoint_leaves_the_first_log_alone(options, folder):
    with_checkpoints()
    before = {path: path.read_bytes() for path in Path("lvo").iterdir()}
    resume(10, **options)
    assert {path: path.read_bytes() for path in before} == before
    log = RunLog(Path(folder))
    assert log.times_flagged(log.entry(2)).max() == 3


def test_state_from_another_dataset_is_refused():
    with_checkpoints(epochs=1)
    with pytest.raises(ValueError, match="another dataset"):
        resume(10, loader(LVODataset(tensors(blobs(n=151, seed=1)))))


def test_corrections_added_before_resuming_overrule_the_state():
    with_checkpoints(epochs=1)
    row = min(DATA.wrong)
    Path("corrections.csv").write_text(f"index,label\n{row},{DATA.given[row]}\n")
    assert resume(10, loader(LVODataset(tensors(), corrections="corrections.csv"))).wrong(1) == {row}


def test_state_carries_a_format_version():
    with_checkpoints(epochs=1)
    state = torch.load("saved/step=10.ckpt", weights_only=True)["callbacks"]["LVOCallback"]
    assert state["format_version"] == 5
    with pytest.raises(ValueError, match="Upgrade"):
        LVOCallback().load_state_dict({**state, "format_version": 6})


@pytest.mark.parametrize("writes_before", range(7, 11))
def test_a_kill_during_any_write_leaves_the_earlier_log_readable(writes_before, monkeypatch):
    writes = iter(range(99))

    def die_with_half_a_file(descriptor):
        if next(writes) == writes_before:
            os.ftruncate(descriptor, 10)
            raise SystemExit

    monkeypatch.setattr(os, "fsync", die_with_half_a_file)
    with pytest.raises(SystemExit):
        fit(callback=late())
    log = RunLog(Path("lvo"))
    assert [entry["epoch"] for entry in log.passes] == [0] and set(log.record(log.entry(0)).indices) == DATA.wrong
