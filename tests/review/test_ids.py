"""Samples keep their ids and classes their names, from training to the fixed data."""

import shutil
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import pytest
from torch.utils.data import Subset
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

from lightning_lvo import LVOCallback, LVODataset, find_noisy_labels
from lightning_lvo.review.cli import main
from toy_data import picture_folder
from toy_training import DATA, Model, OnPictures, fit, loader, tensors

KEYS = [f"k{row}" for row in range(151)]
WRONG_KEYS = {KEYS[row] for row in DATA.wrong}


class OnRecords(Model):
    def training_step(self, batch, *_):
        return super().training_step((batch["x"], batch["label"], batch["row"]), 0)


def records(**ids):
    columns = {**ids, "x": DATA.x, "label": DATA.given, "row": np.arange(151)}
    return datasets.Dataset.from_dict(columns).shuffle(seed=0).with_format("torch")


@pytest.mark.parametrize(("column", "id_key"), [("id", None), ("ticket", "ticket")])
def test_from_a_shuffled_dataset_back_to_its_table(column, id_key, capsys):
    callback = LVOCallback(id_key=id_key)
    fit(records(**{column: KEYS}), callback, OnRecords())
    assert set(callback.report.ids[callback.report.indices]) == WRONG_KEYS
    assert "lightning-lvo review" in capsys.readouterr().out
    pd.DataFrame({column: KEYS, "label": DATA.given}).to_csv("data.csv", index=False)
    assert main(["apply", "lvo", "--table", "data.csv", "-o", "fixed.csv", "--accept-above", "0.5"]) == 0
    assert pd.read_csv("fixed.csv").to_dict("list") == {column: KEYS, "label": DATA.truth.tolist()}


def test_repeated_ids_are_refused():
    with pytest.raises(ValueError, match="`id_key` must give each sample an id of its own"):
        fit(records(ticket=["same"] * 151), LVOCallback(id_key="ticket"), OnRecords())


def test_rows_outside_the_split_stay_in_the_table():
    fit(loader(Subset(tensors(), range(150, 30, -1))))
    pd.DataFrame({"label": DATA.given}).to_csv("data.csv", index=False)
    assert main(["apply", "lvo", "--table", "data.csv", "-o", "fixed.csv", "--accept-above", "0.5"]) == 0
    assert pd.read_csv("fixed.csv")["label"].tolist() == [*DATA.given[:31], *DATA.truth[31:]]


def test_a_frame_keeps_its_index():
    report = find_noisy_labels(pd.DataFrame(DATA.x, index=KEYS), pd.Series(DATA.given, index=KEYS))
    assert set(report.to_frame().query("flagged").index) == WRONG_KEYS


@pytest.mark.parametrize("n_labels", [151, 150])
def test_find_joins_two_tables_by_id_and_refuses_a_mismatch(n_labels):
    pd.DataFrame(DATA.x).add_prefix("x").assign(id=KEYS, label=DATA.given * 1000).to_csv("x.csv", index=False)
    labels = pd.DataFrame({"id": KEYS, "label": DATA.given}).sample(n_labels, random_state=0)
    labels.to_csv("y.csv", index=False)
    assert main(["find", "x.csv", "y.csv"]) == (n_labels != 151)
    if n_labels == 151:
        main(["export", "lvo"])
        assert set(pd.read_csv("labels.csv").query("status == 'flagged'")["id"]) == WRONG_KEYS


def test_a_new_class_does_not_change_what_stored_decisions_mean():
    def open_folder():
        return ImageFolder("pictures", ToTensor())

    picture_folder("pictures", DATA)
    before = open_folder()
    fit(before, model=OnPictures())
    assert main(["apply", "lvo", "-o", "decided.csv", "--accept-above", "0.5"]) == 0
    names = [before.classes[label] for label in LVODataset(before, corrections="decided.csv").labels]
    shutil.copytree(Path("pictures", before.classes[0]), "pictures/0 first")
    after = open_folder()
    labels = LVODataset(after, corrections="decided.csv").labels
    assert [after.classes[label] for label in labels[-151:]] == names
