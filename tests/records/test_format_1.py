"""Files stored in format 1 must open in every release. Never regenerate format_1/; add a folder for a new format."""

import shutil
from pathlib import Path

import pytest
import torch

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.cli import main
from toy_training import DATA, fit, passes, tensors


@pytest.fixture(autouse=True)
def _stored_files(tmp_path):
    shutil.copytree(Path(__file__).with_name("format_1"), tmp_path, dirs_exist_ok=True)


def test_the_log_opens_whole():
    log = RunLog(Path("log"))
    found = log.findings(0)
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
