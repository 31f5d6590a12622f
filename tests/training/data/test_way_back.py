"""A log leads back to the user's table and files: it has their ids and their class names."""

import warnings
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from torch.utils.data import Dataset, Subset
from torchvision.datasets import ImageFolder

from lightning_lvo import LVOCallback, LVODataset, LVOWarning
from lightning_lvo.review.cli import main
from lightning_lvo.training.data.fetcher import fetcher_of
from toy_training import DATA, Model, fit, tensors

X, Y, ROWS = tensors().tensors
FILES = [f"take {row}.flac" for row in range(151)]
PART = np.random.default_rng(0).permutation(151)[:120].tolist()
NAMES = np.array(["owl", "bat", "elk"])


def dataset_with(item, **attributes):
    dataset = type("Own", (Dataset,), {"__len__": lambda _: 151, "__getitem__": item})()
    vars(dataset).update(attributes)
    return dataset


def samples_of(dataset):
    return fetcher_of(LVODataset(dataset)).labels.samples


def plain_item(self, row):
    return X[row], Y[row], row


@pytest.mark.parametrize(
    "dataset",
    [
        dataset_with(plain_item, wavs=np.array(FILES)),
        dataset_with(plain_item, clips=list(map(Path, FILES))),
        dataset_with(plain_item, column=pd.Series(FILES)),
        dataset_with(plain_item, records=[{"speaker": "a", "audio": file} for file in FILES]),
        dataset_with(plain_item, table=pd.DataFrame({"clip": FILES, "label": DATA.given})),
        dataset_with(lambda self, row: (X[row], Y[row], FILES[row])),
        dataset_with(lambda self, row: {"x": X[row], "y": Y[row], "meta": {"from": Path(FILES[row])}}, targets=Y),
        datasets.Dataset.from_dict({"x": DATA.x, "label": DATA.given, "clip": FILES}),
    ],
    ids=["array", "paths", "series", "records", "frame", "tuple", "nested item", "Hugging Face"],
)
def test_file_names_are_ids_wherever_they_are_kept(dataset):
    assert samples_of(Subset(dataset, PART)).ids == [FILES[row] for row in PART]


def test_a_list_in_another_order_gives_no_wrong_ids():
    def backwards(self, row):
        return X[FILES.index(self.files[150 - row])], Y[150 - row]

    assert samples_of(dataset_with(backwards, files=FILES)).ids is None
    assert samples_of(dataset_with(plain_item, files=FILES, order=np.arange(151)[::-1])).ids is None


def test_apply_finds_the_rows_by_their_file_names():
    pd.DataFrame({"clip": FILES, "label": DATA.given})[::-1].to_csv("clips.csv", index=False)
    fit(Subset(dataset_with(plain_item, files=FILES), PART))
    assert main(["apply", "lvo", "--table", "clips.csv", "-o", "fixed.csv"]) == 0
    assert set(FILES) - set(pd.read_csv("fixed.csv")["clip"]) == {FILES[row] for row in DATA.wrong & set(PART)}


def test_a_frame_gives_its_former_index_and_its_class_names():
    table = pd.DataFrame({"kind": np.arange(151) % 2, "label": NAMES[DATA.given]}, index=np.arange(151)[::-1])
    samples = samples_of(Subset(dataset_with(plain_item, table=table.reset_index()), PART))
    assert samples.ids == [150 - row for row in PART] and samples.names == NAMES.tolist()


def test_a_hugging_face_dataset_that_has_lost_its_rows_is_warned_of():
    table = datasets.Dataset.from_dict({"id": range(151), "x": DATA.x, "label": DATA.given}).shuffle(0)

    def train(dataset):
        fit(dataset.with_format("torch"), LVOCallback(dirpath=dataset._fingerprint), Keyed(), max_epochs=1)

    class Keyed(Model):
        def unpack(self, batch):
            return batch["x"], batch["label"], batch["label"]

    with pytest.warns(LVOWarning, match="id column"):
        train(table.map(lambda row: {"x": row["x"]}, remove_columns=["id"]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", LVOWarning)
        train(table.map(lambda row: {"x": row["x"]}))
        train(table.remove_columns("id"))


@pytest.mark.parametrize(
    ("renumber", "names"),
    [
        (lambda row, label: label if row % 10 else (label + 1) % 3, ["bat", "elk", "owl"]),
        (lambda row, label: 2 - label if row % 10 else label, ["owl", "elk", "bat"]),
        (lambda row, label: label + 1, ["bat", "elk", "owl"]),
        (lambda row, label: int(label == 0), None),
    ],
    ids=["noise", "reversed, with noise", "from 1", "merged"],
)
def test_renumbered_samples_get_their_folders_names(renumber, names):
    for row in range(30):
        Path("data", NAMES[row % 3], "more").mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (2, 2)).save(Path("data", NAMES[row % 3], "more", f"{row}.png"))
    folder = ImageFolder("data")
    folder.samples = [(path, renumber(row, label)) for row, (path, label) in enumerate(folder.samples)]
    assert samples_of(folder).names == names
