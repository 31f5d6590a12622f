"""What a pass does to the next epoch, and what it leaves behind."""

import csv
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import RichProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import Dataset

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.filtering.runtime import progress
from toy_data import blobs
from toy_training import DATA, Model, assert_cleaned, fit, late, loader, passes, same_weights, tensors, trainer


def test_mask_serves_kept_samples_of_the_same_class_in_an_epoch_of_the_same_length():
    plain, callback = tensors(), LVOCallback()
    dataset = LVODataset(plain)
    model = fit(dataset, callback)
    assert_cleaned(model)
    assert [label for _, label in model.seen[1]] == DATA.given.tolist()
    assert set(np.flatnonzero(dataset.labels == -1)) == set(callback.report.indices) == DATA.wrong
    assert dataset.given_labels.tolist() == plain.tensors[1].tolist() == DATA.given.tolist()


def test_relabel_serves_the_suggestion():
    assert fit(callback=LVOCallback("relabel")).seen[1] == list(enumerate(DATA.truth))


def test_a_suggestion_below_min_confidence_is_masked():
    data = blobs(n=600, spread=0.4, noise=0.2)
    dataset, callback = LVODataset(tensors(data)), LVOCallback("relabel", min_confidence=0.95, noise_rate=0.2)
    fit(dataset, callback, max_epochs=1)
    sure = callback.report.confidence >= 0.95
    assert sure.any() and not sure.all()
    assert dataset.labels[callback.report.indices].tolist() == np.where(sure, callback.report.suggested, -1).tolist()


def test_ignore_index_is_served_when_asked_for():
    model = fit(LVODataset(tensors(), ignore_index=-100))
    assert model.seen[1] == list(enumerate(np.where(DATA.given == DATA.truth, DATA.given, -100)))


class Jittered(Dataset):
    def __len__(self):
        return len(DATA.x)

    def __getitem__(self, row):
        jitter = 0.01 * (torch.randn(8) + random.random() + np.random.rand())
        return torch.tensor(DATA.x[row]) + jitter, int(DATA.given[row]), row


@pytest.mark.parametrize("workers", [0, 1])
def test_flag_leaves_the_weights_bit_identical(workers):
    def train(wrap, *callbacks):
        model = Model(dropout=0.3)
        model.body.append(nn.BatchNorm1d(32))
        random.seed(0)
        np.random.seed(0)
        trainer(*callbacks, max_epochs=3).fit(model, loader(wrap(Jittered()), shuffle=True, num_workers=workers))
        return model

    callback = LVOCallback("flag")
    assert same_weights(train(LVODataset, callback), train(lambda dataset: dataset))
    assert DATA.f1(callback.report.indices) > 0.9


def test_frozen_layers_stay_frozen():
    model = Model()
    model.body.append(frozen := nn.BatchNorm1d(32).eval().requires_grad_(False))
    assert_cleaned(fit(model=model))
    assert not frozen.training and model.head.training and frozen.num_batches_tracked == 0


def test_a_sample_flagged_by_mistake_comes_back():
    right = min(set(range(151)) - DATA.wrong)

    def embed(module, batch):
        misplaced = (batch[2] == right)[:, None] & (module.current_epoch == 0)
        return torch.where(misplaced, torch.eye(8)[(DATA.truth[right] + 1) % 3], batch[0])

    model = fit(callback=late(embed=embed), max_epochs=4)
    assert right not in model.rows(1) and right in model.rows(3)
    assert [sum(entry[count] for entry in passes()) for count in ("new", "restored")] == [16, 1]


def test_a_warm_up_logs_but_changes_nothing():
    model = fit(callback=LVOCallback(start_epoch=1), max_epochs=3)
    assert model.wrong(1) == DATA.wrong and not model.wrong(2)
    assert [(entry["mode"], entry["flagged"], entry["masked"]) for entry in passes()[:2]] == [
        ("warm-up", 15, 0),
        ("active", 15, 15),
    ]


def test_every_n_epochs():
    model = fit(callback=late(every_n_epochs=2), max_epochs=4)
    assert [bool(model.wrong(epoch)) for epoch in range(4)] == [True, True, False, False]
    assert [entry["epoch"] for entry in passes()] == [1, 3]


def test_weak_features_are_acted_on_with_caution():
    fit(
        LVODataset(tensors(blobs(n=1500, noise=0, spread=0.7))),
        LVOCallback(embed=lambda _, batch: batch[0]),
        max_epochs=1,
    )
    (entry,) = passes()
    assert entry["masked"] < entry["flagged"] / 2


@pytest.mark.parametrize("options", [{}, {"threshold": 0.6}])
@pytest.mark.parametrize("embed", [lambda _, b: torch.randn(len(b[0]), 8), lambda _, b: torch.ones(len(b[0]), 8)])
def test_embeddings_that_say_nothing_change_nothing(embed, options):
    with pytest.warns(UserWarning, match="say nothing about the labels"):
        model = fit(callback=LVOCallback(embed=embed, **options))
    assert model.seen[1] == model.seen[0]


def test_a_class_is_never_masked_out_of_existence():
    dataset = LVODataset(tensors(), np.where(np.isin(np.arange(151), [0, 50, 100]), 3, DATA.truth))
    model, callback = Model(), LVOCallback(threshold=0.5)
    model.head = nn.Linear(32, 4)
    fit(dataset, callback, model)
    assert set(callback.report.indices) == {0, 50, 100}
    assert len({row for row, label in model.seen[1] if label == 3}) == 1


def test_nan_embeddings_skip_one_pass():
    callback = late(embed=lambda module, batch: batch[0] * (torch.nan if module.current_epoch == 1 else 1))
    with pytest.warns(UserWarning, match="NaN"):
        model = fit(callback=callback, max_epochs=3)
    assert_cleaned(model, epoch=2)
    assert [entry["mode"] for entry in passes()] == ["active", "skipped", "active"]


def test_trusted_rows_are_served_as_given():
    trusted = sorted(DATA.wrong)[:4]
    model = fit(LVODataset(tensors(), trusted=trusted), max_epochs=4)
    assert all(model.wrong(epoch) >= set(trusted) for epoch in range(4))
    assert model.wrong(3) == set(trusted)


def test_the_log_the_metrics_and_the_console(capsys):
    fit(logger=CSVLogger("logs"))
    folder = Path("logs/lightning_logs/version_0")
    lines = (folder / "lvo/epoch_001.csv").read_text().splitlines()
    assert lines[0] == "index,given_label,suggested_label,score,confidence,action"
    rows = list(csv.DictReader(lines))
    assert {(int(r["index"]), int(r["given_label"]), int(r["suggested_label"]), r["action"]) for r in rows} == {
        (row, DATA.given[row], DATA.truth[row], "mask") for row in DATA.wrong
    }
    metrics = list(csv.DictReader((folder / "metrics.csv").read_text().splitlines()))
    assert [float(row["lvo/flagged"]) for row in metrics] == [15, 15]
    assert float(metrics[0]["lvo/noise_rate"]) == pytest.approx(0.1, abs=0.01)
    assert capsys.readouterr().out.count("15 of 151 flagged") == 3


@pytest.mark.parametrize("kind", [TQDMProgressBar, RichProgressBar, None])
def test_the_progress_bar_follows_the_trainers(kind, capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")  # Rich draws only on a terminal.
    bars = [kind()] if kind else []
    trainer(late(), *bars, enable_progress_bar=bool(kind), max_epochs=1).fit(Model(), loader())
    output = capsys.readouterr()
    assert ("LVO embedding" in output.err, "LVO embedding" in output.out) == (
        kind is TQDMProgressBar,
        kind is RichProgressBar,
    )


@pytest.mark.parametrize(
    "options",
    [{"action": "drop"}, {"start_epoch": -1}, {"every_n_epochs": 0}, {"min_confidence": 2}, {"embed": 3}, {"alpha": 1}],
)
def test_options_are_checked_at_once(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LVOCallback(**options)
