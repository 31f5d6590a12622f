"""Log format 2 and state format 3, as 0.1.0 stored them, must open in every release. Never regenerate format_3/."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.review.cli import main
from stored_files import table, unpickled
from toy_data import blobs
from toy_training import DATA, Model, fit, loader, passes, tensors, trainer

NAMES = ["ant", "bee", "cat"]


def test_the_log_opens_with_its_audit(capsys):
    assert main(["show", "log", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert [(entry["epoch"], entry["relabeled"]) for entry in facts["epochs"]] == [(0, 15), (1, 15)]
    assert facts["audits"]["validation"]["flagged"] == 6
    assert [main([command, "log"]) for command in ("show", "report")] == [0, 0]


@pytest.mark.parametrize(("log", "export"), [("log", "export.csv"), ("cautious", "cautious_export.csv")])
def test_the_export_keeps_every_column_and_value(log, export):
    assert main(["export", log, "-o", "now.csv"]) == 0
    for then, now in zip(table(export), table("now.csv"), strict=True):
        del then["check"]  # It ends with a checksum of the whole file.
        if (
            then["suggested_label"] != "-1" and now["status"] != then["status"]
        ):  # Every flag is taken out, where that release took out only the worst.
            assert now["cleaned_label"] == "-1"
            then = {name: cell for name, cell in then.items() if not name.startswith(("cleaned", "status"))}
        assert then.items() <= now.items()


def test_the_corrections_apply():
    assert LVODataset(tensors(), corrections="corrections.csv", class_names=NAMES).labels[:3].tolist() == [1, 1, -1]


def test_the_checkpoint_resumes_and_its_log_goes_on():
    model = Model()
    data = loader(LVODataset(tensors(), class_names=NAMES))
    fitter = trainer(LVOCallback("relabel", dirpath="log"), max_epochs=4)
    fitter.fit(model, data, ckpt_path="run.ckpt", weights_only=True)
    assert model.seen == {2: list(enumerate(DATA.truth)), 3: list(enumerate(DATA.truth))}
    assert [(entry["epoch"], entry["new"]) for entry in passes("log")] == [(0, 15), (1, 0), (2, 0), (3, 0)]


def test_a_state_that_masked_at_random_masks_the_same_rows():
    stored = torch.load("cautious_state.pt", weights_only=True)
    callback = LVOCallback()
    callback.load_state_dict(stored)
    model = fit(LVODataset(tensors(blobs(n=300, noise=0.3, spread=0.5))), callback)
    assert set(range(300)) - model.rows(0) == set(stored["changed"].tolist())


def test_the_pickled_report_opens():
    report = unpickled("report")
    assert set(report.indices) == DATA.wrong
    assert report.groups.tolist() == (np.arange(151) // 2).tolist()
    assert report.to_frame().given_label.tolist() == DATA.given.tolist()


def test_the_pickled_datasets_serve_their_labels():
    dataset = unpickled("dataset")
    assert [int(label) for _, label, _ in dataset] == dataset.labels.tolist() == DATA.truth.tolist()
    assert dataset.given_labels.tolist() == DATA.given.tolist()
    assert [int(label) for _, label, _ in unpickled("cleaned")] == DATA.truth.tolist()


@pytest.mark.parametrize("name", ["dataset", "unused_dataset"])
def test_a_pickled_dataset_trains(name):
    dataset = pickle.loads(pickle.dumps(unpickled(name)))
    assert fit(loader(dataset, num_workers=1, persistent_workers=True)).wrong(1) <= {3}  # One trusts that row.


def test_the_pickled_callback_keeps_its_reports_and_settings():
    callback = pickle.loads(pickle.dumps(unpickled("callback")))
    assert set(callback.report.indices) == DATA.wrong
    assert set(callback.audits["validation"].indices) == blobs(n=60, seed=1).wrong
    assert callback.log_dir == Path("log")
    assert fit(callback=callback).seen[1] == list(enumerate(DATA.truth))
    assert json.loads(Path("log/run_2/summary.json").read_text())["settings"]["min_confidence"] == 0.8
