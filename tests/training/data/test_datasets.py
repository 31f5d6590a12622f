import csv
from collections import namedtuple
from pathlib import Path

import datasets
import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import (
    ConcatDataset,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
    random_split,
)
from torchvision import transforms
from torchvision.datasets import MNIST, ImageFolder

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.training.data.samples.items import with_label
from toy_training import DATA, Model, assert_cleaned, fit, late, loader, passes, tensors

Sample = namedtuple("Sample", ["x", "label", "row"])
ITEMS = [(torch.tensor(x), int(y), row) for row, (x, y) in enumerate(zip(DATA.x, DATA.given, strict=True))]


def hugging_face():
    table = datasets.Dataset.from_dict({"x": DATA.x.tolist(), "label": DATA.given, "row": range(151)})
    return table.cast_column("label", datasets.ClassLabel(names=["ant", "bee", "cat"])).with_format("torch")


def logged(epoch=0):
    return list(csv.DictReader(Path(f"lvo/epoch_{epoch:03d}.csv").read_text().splitlines()))


@pytest.mark.parametrize("action", ["mask", "relabel"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: ITEMS,
        lambda: [Sample(*item) for item in ITEMS],
        lambda: [Sample(*item)._asdict() for item in ITEMS],
        lambda: Subset(tensors(), torch.randperm(151)),
        lambda: ConcatDataset([Subset(ITEMS, range(60)), Subset(ITEMS, range(60, 151))]),
        hugging_face,
    ],
    ids=["tuples", "named tuples", "dicts", "Subset", "ConcatDataset", "Hugging Face"],
)
def test_kinds_of_dataset(make, action):
    assert_cleaned(fit(LVODataset(make()), LVOCallback(action)))


def test_class_names_reach_the_log():
    fit(LVODataset(hugging_face()), max_epochs=1)
    assert {row["suggested_name"] for row in logged() if row["suggested_label"] == "1"} == {"bee"}


def test_an_image_folder_is_read_without_decoding_and_respects_target_transform():
    for row, (x, label) in enumerate(zip(DATA.x, DATA.given, strict=True)):
        Path("images", "abc"[label]).mkdir(parents=True, exist_ok=True)
        Image.fromarray((100 + 100 * x[None]).astype(np.uint8)).save(f"images/{'abc'[label]}/{row}.png")
    opened = []

    def open_image(path):
        opened.append(path)
        return Image.open(path)

    class OnImages(Model):
        def forward(self, x):
            return super().forward(x.view(-1, 8) * 2.55 - 1)

        def unpack(self, batch):
            return *batch, batch[1]

    dataset = LVODataset(ImageFolder("images", transforms.ToTensor(), lambda label: 2 - label, open_image))
    assert not opened and dataset.given_labels.tolist() == sorted(2 - DATA.given, reverse=True)
    model = fit(dataset, LVOCallback("relabel"), OnImages())
    assert np.bincount([label for _, label in model.seen[1]]).tolist() == np.bincount(2 - DATA.truth).tolist()
    assert {int(Path(row["path"]).stem) for row in logged()} == DATA.wrong
    assert all(row["given_name"] == Path(row["path"]).parent.name for row in logged())


def test_torchvision_mnist():
    raw = Path("MNIST/raw")
    raw.mkdir(parents=True)
    for split in ("train", "t10k"):
        (raw / f"{split}-images-idx3-ubyte").write_bytes(np.array([2051, 3, 28, 28], ">i4").tobytes() + bytes(3 * 784))
        (raw / f"{split}-labels-idx1-ubyte").write_bytes(np.array([2049, 3], ">i4").tobytes() + bytes([7, 2, 7]))
    Path("corrections.csv").write_text("index,label\n1,5 - five\n")
    dataset = LVODataset(MNIST("."), corrections="corrections.csv")
    assert [label for _, label in dataset] == [7, 5, 7] and dataset.given_labels.tolist() == [7, 2, 7]


def test_labels_come_from_the_items_when_an_attribute_disagrees():
    class Stale(list):
        targets = (0,) * 151

    assert LVODataset(Stale(ITEMS)).given_labels.tolist() == DATA.given.tolist()


def test_labels_passed_in_are_served_in_place_of_the_items_own():
    clean = TensorDataset(torch.tensor(DATA.x), torch.tensor(DATA.truth), torch.arange(151))
    assert_cleaned(fit(LVODataset(clean, DATA.given)))
    assert LVODataset(["a", "b"], ["x", "y"])[1] == ("b", "y")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (1, 2),
        (1.0, 2.0),
        (np.uint8(1), np.uint8(2)),
        (np.array([1.0]), np.array([2.0])),
        (torch.tensor(1, dtype=torch.int32), torch.tensor(2, dtype=torch.int32)),
        (torch.tensor([0.0, 1, 0]), torch.tensor([0.0, 0, 1])),
        ([0, 1, 0], [0, 0, 1]),
    ],
)
def test_a_new_label_has_the_old_ones_type(old, new):
    item = {"x": 0, "kind": old}
    assert repr(with_label(item, "kind", 2, MULTICLASS)) == repr({"x": 0, "kind": new}) and item["kind"] is old


def test_a_subclass_serves_through_its_own_getitem():
    class Doubled(LVODataset):
        def __getitem__(self, index):
            x, *rest = super().__getitem__(index)
            return 2 * x, *rest

    assert torch.equal(next(iter(loader(Doubled(tensors()))))[0], 2 * torch.tensor(DATA.x[:16]))


def test_embed_from_is_what_gets_embedded():
    scrambled = TensorDataset(torch.randn(151, 8), *tensors().tensors[1:])
    assert_cleaned(fit(LVODataset(scrambled, embed_from=tensors())))


@pytest.mark.parametrize("split", ["random_split", "nested Subset", "SubsetRandomSampler", "WeightedRandomSampler"])
def test_held_out_rows_are_never_judged_changed_or_served(split):
    dataset, callback = LVODataset(tensors()), LVOCallback()
    train, held_out = random_split(dataset, [110, 41])
    data = {
        "random_split": loader(train),
        "nested Subset": loader(Subset(train, range(109, -1, -1))),
        "SubsetRandomSampler": loader(dataset, sampler=SubsetRandomSampler(train.indices)),
        "WeightedRandomSampler": loader(
            dataset, sampler=WeightedRandomSampler(np.isin(range(151), train.indices), 300)
        ),
    }[split]
    model = fit(data, callback)
    assert set(callback.report.indices) == DATA.wrong & set(train.indices) != DATA.wrong
    assert not model.wrong(1) and not model.rows(1) & set(held_out.indices)
    assert [(int(row), int(label)) for _, label, row in held_out] == [(r, DATA.given[r]) for r in held_out.indices]
    assert not callback.report.scores[held_out.indices].any()


@pytest.mark.parametrize("marker", [-1, -100])
def test_unlabeled_rows_are_served_as_they_came(marker):
    data = DATA._replace(given=np.where(np.arange(151) % 4 == 0, marker, DATA.given))
    model = fit(LVODataset(tensors(data), unlabeled=marker))
    assert model.seen[1][::4] == [(row, marker) for row in range(0, 151, 4)]
    assert not model.wrong(1) and passes()[0]["judged"] == 113


def test_corrected_rows_are_trusted_and_dropped_ones_stay_masked():
    fixed, kept = sorted(DATA.wrong)[:2]
    dropped = min(set(range(151)) - DATA.wrong)
    Path("corrections.csv").write_text(
        f"index,label\n{fixed},{DATA.truth[fixed]}\n{kept},{DATA.given[kept]}\n{dropped},-1"
    )
    model = fit(LVODataset(tensors(), corrections="corrections.csv"), late())
    assert model.wrong(0) == DATA.wrong - {fixed} and model.wrong(1) == {kept}
    assert fixed in model.rows(1) and dropped not in model.rows(0) | model.rows(1)


def test_without_the_callback_a_dropped_row_is_replaced_from_its_own_split():
    Path("corrections.csv").write_text("index,label\n" + "".join(f"{row},drop\n" for row in range(0, 151, 5)))
    served = torch.cat(
        [rows for *_, rows in loader(Subset(LVODataset(tensors(), corrections="corrections.csv"), range(40)))]
    )
    assert len(served) == 40 and set(served.tolist()) == {row for row in range(40) if row % 5}


def test_keyword_inputs_and_a_head_that_is_not_declared_last():
    class Keywords(Model):
        def __init__(self):
            super().__init__()
            self.unused = nn.Linear(1, 1)

        def forward(self, x, scale=None):
            return super().forward(x)

        def unpack(self, batch):
            return batch["x"], batch["answer"], batch["row"]

    assert_cleaned(
        fit(LVODataset([{"row": r, "answer": y, "x": x} for x, y, r in ITEMS], label_key="answer"), model=Keywords())
    )


def test_embedding_from_a_named_layer():
    assert_cleaned(fit(callback=LVOCallback(embed="body.0")))
