"""``apply`` writes the fixed dataset, and no command loses anything of the user's."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from torch.utils.data import Subset
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.review.cli import main
from toy_data import picture_folder
from toy_training import DATA, OnPictures, fit, tensors

NAMES = ["ant", "bee", "cat"]
WRONG = sorted(DATA.wrong)


def train_on_folder(wrap=lambda data: data):
    picture_folder("pictures", DATA)
    fit(wrap(ImageFolder("pictures", ToTensor())), model=OnPictures(), max_epochs=1)


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in Path(folder).rglob("*.png")}


def labels_in(folder):
    return {int(Path(path).stem): label for path, label in ImageFolder(folder).samples}


def path_of(row):
    return f"{NAMES[DATA.given[row]]}/{row:03d}.png"


def test_a_folder_is_fixed_and_every_picture_is_accounted_for():
    train_on_folder()
    originals = contents("pictures")
    fixed, kept, dropped = WRONG[:3]
    decisions = {fixed: NAMES[DATA.truth[fixed]], kept: NAMES[DATA.given[kept]], dropped: "drop"}
    Path("c.csv").write_text("path,label\n" + "".join(f"{path_of(row)},{label}\n" for row, label in decisions.items()))
    assert main(["apply", "lvo", "-o", "out", "--corrections", "c.csv"]) == 0

    expected = {row: DATA.given[row] for row in range(151) if row not in WRONG[2:]} | {fixed: DATA.truth[fixed]}
    assert labels_in("out") == expected
    assert contents("pictures") == originals
    manifest = pd.read_csv("out/manifest.csv")
    assert manifest.status.value_counts().to_dict() == {"kept": 136, "undecided": 12, "corrected": 2, "dropped": 1}
    assert all(
        Path(move.source).read_bytes() == Path("out", move.target).read_bytes() for move in manifest.itertuples()
    )

    assert main(["apply", "lvo", "-o", "out", "--accept-above", "0.9"]) == 0
    assert labels_in("out") == dict(enumerate(DATA.truth))
    assert len(contents("out")) == 151


def test_an_interrupted_run_can_be_repeated(monkeypatch):
    train_on_folder()
    copies, copy = iter(range(999)), shutil.copy2

    def die_in_the_middle(source, target):
        if next(copies) == 50:
            Path(target).write_bytes(b"half")
            raise KeyboardInterrupt
        copy(source, target)

    monkeypatch.setattr(shutil, "copy2", die_in_the_middle)
    with pytest.raises(KeyboardInterrupt):
        main(["apply", "lvo", "-o", "out"])
    assert main(["apply", "lvo", "-o", "out"]) == 0
    assert sorted(contents("out").values()) == sorted(contents("pictures").values())
    assert next(copies) == 152


def test_the_pictures_of_other_splits_come_along():
    train_on_folder(lambda data: Subset(data, range(0, 151, 2)))
    assert main(["apply", "lvo", "-o", "out"]) == 0
    assert sorted(contents("out").values()) == sorted(contents("pictures").values())


def test_a_class_name_cannot_lead_out_of_the_output():
    train_on_folder(lambda data: LVODataset(data, class_names=["../x", "/tmp", ".."]))
    before = set(Path().rglob("*"))
    assert main(["apply", "lvo", "-o", "out", "--accept-above", "0"]) == 0
    assert all(path.parts[0] == "out" for path in set(Path().rglob("*")) - before)
    assert len(ImageFolder("out")) == 151 and len(ImageFolder("out").classes) == 3


@pytest.mark.parametrize(
    ("output", "message"), [("pictures/fixed", "overlaps"), (".", "overlaps"), ("mine", "--force")]
)
def test_an_output_folder_that_holds_the_users_files_is_refused(output, message, capsys):
    train_on_folder()
    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("mine")
    assert main(["apply", "lvo", "-o", output]) == 1
    assert message in capsys.readouterr().err


def test_without_files_it_writes_labels_that_read_back():
    fit(tensors())
    assert main(["apply", "lvo", "-o", "fixed.csv", "--accept-above", "0.9"]) == 0
    assert pd.read_csv("fixed.csv").label.tolist() == DATA.truth.tolist()
    assert LVODataset(tensors(), corrections="fixed.csv").labels.tolist() == DATA.truth.tolist()


def test_corrections_stay_with_their_files_when_a_picture_is_added():
    train_on_folder()
    main(["apply", "lvo", "-o", "fixed.csv", "--accept-above", "0"])
    shutil.copy("pictures/" + path_of(0), "pictures/ant/-01.png")
    dataset = LVODataset(ImageFolder("pictures"), corrections="fixed.csv")
    assert dataset.labels[1:].tolist() == [DATA.truth[int(Path(path).stem)] for path, _ in dataset.samples[1:]]


@pytest.mark.parametrize("command", [["export", "lvo"], ["report", "lvo"], ["apply", "lvo"]])
def test_a_file_of_the_users_is_replaced_only_by_force(command, capsys):
    fit(tensors())
    Path("mine.csv").write_text("index,label\n0,1\n")
    assert main([*command, "-o", "mine.csv"]) == 1
    assert "--force" in capsys.readouterr().err and Path("mine.csv").read_text() == "index,label\n0,1\n"
    assert main([*command, "-o", "mine.csv", "--force"]) == main([*command, "-o", "mine.csv"]) == 0


def test_an_edited_export_is_safe_and_serves_as_corrections():
    right = sorted(set(range(151)) - DATA.wrong)
    dataset = LVODataset(tensors(), class_names=NAMES, corrections={right[0]: "drop"}, trusted=[right[1]])
    fit(dataset)
    main(["export", "lvo"])
    table = pd.read_csv("labels.csv")
    assert table.status[[right[0], right[1], right[2], WRONG[0]]].tolist() == ["dropped", "unjudged", "kept", "masked"]

    table.loc[WRONG[0], "cleaned_label"] = DATA.truth[WRONG[0]]
    table.loc[WRONG[1], "cleaned_name"] = NAMES[DATA.given[WRONG[1]]]
    table.to_csv("labels.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    assert main(["export", "lvo"]) == 1
    expected = np.where(np.isin(np.arange(151), [right[0], *WRONG[2:]]), -1, DATA.given)
    expected[WRONG[0]] = DATA.truth[WRONG[0]]
    assert LVODataset(tensors(), class_names=NAMES, corrections="labels.csv").labels.tolist() == expected.tolist()


def test_damaged_previews_do_not_block_the_report(run, capsys):
    Path("logs/lvo/previews.json").write_text("{")
    assert main(["report", "logs"]) == 0
    assert "without previews" in capsys.readouterr().err


@pytest.mark.parametrize("action", ["mask", "relabel"])
def test_the_cleaned_dataset_and_the_frame(action):
    callback = LVOCallback(action)
    fit(tensors(), callback)
    cleaned, frame = callback.dataset.cleaned(), callback.report.to_frame()
    rows = [row for row in range(151) if action == "relabel" or row not in DATA.wrong]
    assert [(int(row), int(label)) for _, label, row in cleaned] == [(row, DATA.truth[row]) for row in rows]
    assert cleaned.indices == rows
    assert frame.index[frame.flagged].tolist() == WRONG
    assert frame.suggested_label.fillna(frame.given_label).tolist() == DATA.truth.tolist()
