"""Evidence over epochs: it holds up when the network memorizes, and waits when it learns slowly."""

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn

from lightning_lvo import LVOCallback, LVODataset, find_noisy_labels
from lightning_lvo.review.cli import main
from toy_data import blobs
from toy_training import DATA, Model, fit, loader, passes, same_weights, tensors, trainer

# So wide that a small network can tell every row from the others.
WIDE = blobs(n=600, classes=4, noise=0.3, spread=0.3, width=100)


class Memorizer(Model):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(100, 128), nn.ReLU())
        self.head = nn.Linear(128, 4)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 5e-3)


def memorize(callback, epochs=12, data=WIDE, **options):
    return fit(loader(LVODataset(tensors(data)), batch_size=32), callback, Memorizer(), max_epochs=epochs, **options)


@pytest.mark.parametrize("action", ["flag", "mask", "relabel"])
def test_the_last_report_holds_up_when_the_network_memorizes(action, capsys):
    callback = LVOCallback(action)
    model = memorize(callback)
    assert WIDE.f1(callback.report.indices) > 0.8
    assert passes()[-1]["flagged"] == len(callback.report.indices)
    assert "memorizing" in [entry["mode"] for entry in passes()]
    assert "memorizes labels" in capsys.readouterr().out
    if action == "flag":
        last_epoch_alone = find_noisy_labels(model.body(torch.tensor(WIDE.x)), WIDE.given)
        assert WIDE.f1(last_epoch_alone.indices) < 0.3


def test_doubtful_rows_sit_out_without_being_called_wrong(capsys):
    callback = LVOCallback()
    memorize(callback, epochs=5)
    entry = passes()[-1]
    masked = callback.dataset.labels == -1
    assert entry["mode"] == "memorizing"
    assert entry["masked"] == masked.sum() > entry["flagged"]
    main(["export", "lvo"])
    exported = np.loadtxt("labels.csv", delimiter=",", skiprows=1, usecols=2)
    assert (exported == -1).tolist() == masked.tolist()
    main(["show", "lvo"])
    assert "After epoch 4: the network memorizes" in capsys.readouterr().out


def test_classes_that_are_not_yet_told_apart_are_left_to_be_learned():
    data = blobs(n=900, classes=6, noise=0, spread=0.15)
    blind = torch.eye(8)
    blind[1] = blind[0]  # Classes 0 and 1 fall together, with a slight lean each way.
    blind[1, 7] = 0.1
    model = Model()
    model.head = nn.Linear(32, 6)
    fit(LVODataset(tensors(data)), LVOCallback(embed=lambda _, batch: batch[0] @ blind), model, max_epochs=3)
    assert min(entry["flagged"] for entry in passes()) > 30
    assert max(entry["masked"] for entry in passes()) < 10


def test_a_memorizing_network_is_kept_from_as_many_labels_as_may_be_wrong():
    callback = LVOCallback()
    memorize(callback, epochs=8)
    entry = passes()[-1]
    assert entry["masked"] == int(600 * entry["noise_rate_upper"])
    assert callback.report.scores[callback.dataset.labels == -1].min() < 0.02


def test_noise_that_fades_while_nothing_is_memorized_is_forgotten():
    clean = blobs(n=3000, noise=0, spread=0.5)
    learned = torch.tensor(clean.x)
    confused = learned.clone()
    confused[::4] = learned.roll(1, 0)[::4]  # At first, a quarter of the rows lie in another class.
    callback = LVOCallback(embed=lambda model, batch: (learned if model.current_epoch else confused)[batch[2]])
    fit(loader(LVODataset(tensors(clean)), batch_size=128), callback, max_epochs=3)
    first, _, last = passes()
    assert first["flagged"] > 700
    assert last["flagged"] < 150
    assert last["masked"] < 40


@pytest.mark.parametrize(("noise", "relabels"), [(0.2, True), (0.3, False)])
def test_predictions_that_contradict_a_third_of_the_labels_are_not_taught(noise, relabels):
    callback = LVOCallback("relabel", min_confidence=0.5)
    memorize(callback, epochs=5, data=blobs(n=600, classes=4, noise=noise, spread=0.3, width=100))
    entry = passes()[-1]
    assert entry["mode"] == "memorizing"
    assert (callback.report.confidence >= 0.5).sum() > 50
    assert (entry["noise_rate_upper"] < 1 / 3) == (entry["relabeled"] > 0) == relabels
    assert ("too weak to relabel" in entry["reason"]) != relabels


def test_noise_in_a_single_class_is_acted_on():
    data = blobs(n=600, classes=6, noise=0)
    data.given[:240:6] = 1
    model = Model()
    model.head = nn.Linear(32, 6)
    assert not fit(LVODataset(tensors(data)), model=model).rows(1) & data.wrong


def test_a_known_noise_rate_sets_the_count_and_lifts_the_caps():
    data = blobs(n=600, spread=0.6, noise=0.1)
    report = find_noisy_labels(data.x, data.given, noise_rate=0.25)
    ranking = np.argsort(-find_noisy_labels(data.x, data.given).scores, kind="stable")
    assert report.noise_rate == 0.25
    assert set(report.indices) == set(ranking[:150])
    fit(LVODataset(tensors(data)), LVOCallback(noise_rate=0.25))
    assert [(entry["flagged"], entry["masked"]) for entry in passes()] == [(150, 150)] * 2


@pytest.mark.parametrize("options", [{"noise_rate": 20}, {"noise_rate": -0.1}, {"noise_rate": 0.2, "budget": 5}])
def test_a_bad_noise_rate_is_refused(options):
    with pytest.raises(ValueError, match="`noise_rate`"):
        find_noisy_labels(DATA.x, DATA.given, **options)


@pytest.mark.parametrize("action", ["mask", "relabel"])
@pytest.mark.parametrize("epoch", [0, 2], ids=["while measuring", "once memorizing"])
def test_a_memorizing_run_resumes_bit_for_bit(action, epoch):
    first, second = LVOCallback(action), LVOCallback(action)
    saver = L.pytorch.callbacks.ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    unbroken, resumed = Memorizer(), Memorizer()
    trainer(first, saver, max_epochs=5, enable_checkpointing=True).fit(unbroken, loader(LVODataset(tensors(WIDE))))
    trainer(second, max_epochs=5).fit(
        resumed, loader(LVODataset(tensors(WIDE))), ckpt_path=f"saved/epoch={epoch}.ckpt", weights_only=True
    )
    assert same_weights(unbroken, resumed)
    assert first.report.scores.tolist() == second.report.scores.tolist()


def test_the_state_does_not_grow_with_the_classes():
    def stored_values(classes):
        model, callback = Model(), LVOCallback(embed=lambda _, batch: batch[0])
        model.head = nn.Linear(32, classes)
        fit(LVODataset(tensors(blobs(n=1500, classes=classes, spread=0.02))), callback, model, max_epochs=1)
        return sum(values.numel() for values in callback.state_dict()["evidence"].values())

    assert stored_values(150) == stored_values(3)
