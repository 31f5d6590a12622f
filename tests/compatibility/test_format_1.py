"""Files stored in format 1 must open in every release. Never regenerate format_1/; add a folder for a new format."""

from pathlib import Path

import torch

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.cli import main
from stored_files import table, unpickled
from toy_training import DATA, Model, assert_cleaned, fit, loader, passes, tensors, trainer


def test_the_log_opens_whole():
    log = RunLog(Path("log"))
    found = log.record(log.entry(0))
    assert log.samples.given.tolist() == DATA.given.tolist() and log.samples.names == ["ant", "bee", "cat"]
    assert set(found.indices) == DATA.wrong and found.suggested.tolist() == DATA.truth[found.indices].tolist()
    assert log.previews()[found.indices[0]] == {"text": f"row {found.indices[0]}"}
    assert [main([command, "log"]) for command in ("show", "export", "report")] == [0, 0, 0]


def test_the_state_puts_its_labels_in_force():
    callback = LVOCallback()
    callback.load_state_dict(torch.load("state.pt", weights_only=True))
    assert fit(callback=callback).wrong(0) == set()
    assert [entry["new"] for entry in passes()] == [15, 0]


def test_the_corrections_apply():
    dataset = LVODataset(tensors(), corrections="corrections.csv", class_names=["ant", "bee", "cat"])
    assert dataset.labels[:3].tolist() == [1, 2, -1]


def test_the_export_keeps_every_column_and_value():
    assert main(["export", "relabeled", "-o", "now.csv"]) == 0
    for then, now in zip(table("export.csv"), table("now.csv"), strict=True):
        if int(then["index"]) == 0:  # It is trusted, and so has no score of its own.
            del then["score"]
        assert then.items() <= now.items()


def test_the_checkpoint_resumes_and_its_log_goes_on():
    Path("relabeled").rename("lvo")
    model = Model()
    data = loader(LVODataset(tensors(), class_names=["ant", "bee", "cat"]))
    trainer(LVOCallback("relabel"), max_epochs=3).fit(model, data, ckpt_path="run.ckpt", weights_only=True)
    assert model.seen == {1: list(enumerate(DATA.truth)), 2: list(enumerate(DATA.truth))}
    assert [(entry["epoch"], entry["new"]) for entry in passes()] == [(0, 15), (1, 0), (2, 0)]
    assert [main([command, "lvo", "--epoch", "0"]) for command in ("show", "report")] == [0, 0]
    assert main(["export", "lvo"]) == 0
    assert [int(row["epochs_flagged"]) for row in table("labels.csv")] == (3 * (DATA.given != DATA.truth)).tolist()


def test_the_pickled_report_opens():
    report = unpickled("report")
    assert set(report.indices) == DATA.wrong
    assert report.suggested.tolist() == DATA.truth[report.indices].tolist()
    assert (report.groups.tolist(), report.outliers.tolist()) == (list(range(151)), [])
    assert report.to_frame().flagged.sum() == 15
    assert "15 of 151" in repr(report)


def test_the_pickled_dataset_serves_its_labels_and_trains():
    dataset = unpickled("dataset")
    assert [int(label) for _, label, _ in dataset] == dataset.labels.tolist() == DATA.truth.tolist()
    assert dataset.given_labels.tolist() == DATA.given.tolist()
    assert_cleaned(fit(loader(dataset, num_workers=1, persistent_workers=True)))


def test_the_pickled_callback_keeps_its_report_and_settings():
    callback = unpickled("callback")
    assert set(callback.report.indices) == DATA.wrong
    assert fit(callback=callback).seen[1] == list(enumerate(DATA.truth))
