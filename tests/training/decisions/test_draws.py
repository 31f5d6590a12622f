"""While the flags are not clear-cut and nothing shows memorizing, doubtful labels take turns to sit out."""

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.review.cli import main
from toy_data import blobs
from toy_training import Model, fit, loader, passes, same_weights, tensors, trainer

OVERLAPPING = blobs(n=900, noise=0.3, spread=0.5)


def on_inputs(action="mask", **options):
    return LVOCallback(action, embed=lambda _, batch: batch[0], **options)


def train(callback, epochs, data=OVERLAPPING):
    return fit(loader(LVODataset(tensors(data)), batch_size=64), callback, max_epochs=epochs)


def test_a_label_sits_out_as_often_as_it_is_doubted_and_never_for_good():
    callback = on_inputs()
    model = train(callback, 11)
    assert {entry["mode"] for entry in passes()} == {"cautious"}
    absences = np.array([sum(row not in rows for rows in map(model.rows, range(1, 11))) for row in range(900)])
    scores = callback.report.scores
    assert np.median(absences[scores > 0.9]) in (7, 8)
    assert np.median(absences[scores < 0.05]) == 0
    assert (absences == 10).sum() < 0.2 * len(callback.report.indices)  # Only the control group.


def test_overlap_alone_makes_few_sit_out():
    train(on_inputs(), 3, blobs(n=900, noise=0, spread=0.6))
    assert min(entry["noise_rate_upper"] for entry in passes()) > 0.15
    assert max(entry["masked"] for entry in passes()) < 0.04 * 900


def test_relabel_teaches_no_guess():
    assert same_weights(train(on_inputs("relabel"), 3), train(on_inputs("mask"), 3))


def test_the_dataset_that_is_kept_lacks_the_surest_flags_and_not_the_last_draw():
    callback = on_inputs()
    train(callback, 3)
    dropped = callback.dataset.labels == -1
    flagged = callback.report.indices
    assert 0.9 * passes()[-1]["masked"] < dropped.sum() == dropped[flagged].sum() <= passes()[-1]["masked"]
    for label in range(3):
        worst_first = dropped[flagged[OVERLAPPING.given[flagged] == label]].tolist()
        assert worst_first == sorted(worst_first, reverse=True)
    assert len(callback.dataset.cleaned()) == 900 - dropped.sum()
    main(["export", "lvo"])
    assert (np.loadtxt("labels.csv", delimiter=",", skiprows=1, usecols=2) == -1).tolist() == dropped.tolist()


@pytest.mark.parametrize("stops_first", [False, True], ids=["from a checkpoint", "after a finished fit"])
def test_a_resumed_run_draws_the_same(stops_first):
    unbroken, resumed = Model(), Model()
    data = loader(LVODataset(tensors(OVERLAPPING)), batch_size=64)
    trainer(on_inputs(), max_epochs=4).fit(unbroken, data)
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    trainer(on_inputs(), saver, max_epochs=2 if stops_first else 3, enable_checkpointing=True).fit(Model(), data)
    trainer(on_inputs(), max_epochs=4).fit(resumed, data, ckpt_path="saved/epoch=1.ckpt", weights_only=True)
    assert resumed.seen[2] == unbroken.seen[2] != unbroken.seen[3]
    assert same_weights(unbroken, resumed)


def test_half_as_many_sit_out_until_the_network_has_learned_the_classes():
    def absences(learning_rate):
        model = Model()
        model.configure_optimizers = lambda: torch.optim.SGD(model.parameters(), learning_rate)
        callback = LVOCallback(embed="body")
        fit(LVODataset(tensors(OVERLAPPING)), callback, model, max_epochs=6)
        flagged = callback.report.indices[:100]
        return np.mean([[row not in rows for row in flagged] for rows in map(model.rows, range(2, 6))])

    assert absences(1e-6) < 0.55 < 0.7 < absences(0.1)
