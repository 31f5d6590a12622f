"""Other kinds of label in the forms that projects give them."""

from pathlib import Path

import datasets
import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, random_split

import tiny_models
import toy_labels
from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.review.cli import main
from toy_labels import TAGS
from toy_training import DATA, trainer

TAGGED, NUMBERS = toy_labels.tags(), toy_labels.numbers()
pytestmark = pytest.mark.filterwarnings("error::lightning_lvo.LVOWarning")


class Net(L.LightningModule):
    def __init__(self, width, loss):
        super().__init__()
        self.layers, self.loss = nn.Sequential(nn.Linear(8, 16), nn.Linear(16, width)), loss

    def training_step(self, batch):
        return self.loss(self.layers, batch)

    def validation_step(self, batch):
        return self.training_step(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


def binary(layers, batch):
    return F.binary_cross_entropy_with_logits(layers(batch[0]), batch[1].float())


def flagged(model, loader, *more, **options):
    callback = LVOCallback("relabel", **options)
    trainer(callback).fit(model, loader, *more)
    assert main(["report", "lvo"]) == main(["export", "lvo"]) == 0
    return callback.report.ids[callback.report.indices]


@pytest.mark.parametrize("names", [TAGS, np.arange(4)])
def test_lists_of_tags_that_the_collate_function_encodes(names):
    def collate(items):
        return torch.stack([x for x, _ in items]), torch.tensor(np.array([np.isin(names, tags) for _, tags in items]))

    items = [(torch.tensor(x), names[row > 0].tolist()) for x, row in zip(TAGGED.x, TAGGED.given, strict=True)]
    assert TAGGED.f1(flagged(Net(4, binary), DataLoader(items, 32, collate_fn=collate))) > 0.95


def test_a_split_of_many_tags_with_a_validation_set():
    given = torch.tensor(np.pad(TAGGED.given, ((0, 0), (0, 96)))).bool()
    parts = random_split(TensorDataset(torch.tensor(TAGGED.x), given), [380, 20])
    assert TAGGED.f1(flagged(Net(100, binary), *(DataLoader(part, 32) for part in parts))) > 0.9


def test_named_parts_with_an_id_and_a_class_that_the_loss_does_not_use():
    columns = {
        "id": range(400),
        "site": np.arange(400) % 3,
        "x": NUMBERS.x,
        "price": np.tile(NUMBERS.given[:, None], 2),
    }
    table = datasets.Dataset.from_dict(columns).with_format("torch")
    model = Net(2, lambda layers, batch: F.smooth_l1_loss(layers(batch["x"]), batch["price"]))
    assert NUMBERS.f1(flagged(model, DataLoader(table, 32))) > 0.95


def test_a_wrapper_of_your_own_with_a_row_number_and_one_with_other_labels():
    dataset = TensorDataset(torch.tensor(TAGGED.x), torch.tensor(TAGGED.given), torch.arange(400))
    assert TAGGED.f1(flagged(Net(4, binary), DataLoader(LVODataset(dataset), 32))) > 0.95
    model = Net(1, lambda layers, batch: F.mse_loss(layers(batch[0]).squeeze(1), batch[1]))
    dataset = LVODataset(TensorDataset(torch.tensor(NUMBERS.x)), NUMBERS.given)
    assert NUMBERS.f1(flagged(model, DataLoader(dataset, 32), dirpath="other")) > 0.95


class Pretrained(L.LightningModule):
    def __init__(self, **options):
        super().__init__()
        self.model = transformers.AutoModelForSequenceClassification.from_pretrained(
            tiny_models.text_model("tiny"), **options
        )
        self.tokenizer = transformers.AutoTokenizer.from_pretrained("tiny")
        self.train()

    def training_step(self, batch):
        return self.model(**batch).loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 3e-3)

    def loader(self, labels, wrap=list):
        items = [
            {**self.tokenizer(text), "label": label} for text, label in zip(tiny_models.texts(), labels, strict=True)
        ]
        return DataLoader(wrap(items), 8, collate_fn=transformers.DataCollatorWithPadding(self.tokenizer))


def test_hugging_face_regression():
    model = Pretrained(num_labels=1)
    assert DATA.f1(flagged(model, model.loader((DATA.given + np.linspace(0, 0.1, 151)).tolist()))) > 0.8


def test_a_stream_of_texts_that_are_padded_anew_each_time():
    class Shuffled(IterableDataset):
        def __init__(self, items):
            self.items = items

        def __iter__(self):
            return (self.items[row] for row in torch.randperm(len(self.items)).tolist())

    model, callback = Pretrained(num_labels=3), LVOCallback(full_passes=True)
    trainer(callback, max_epochs=3).fit(model, model.loader(DATA.given.tolist(), Shuffled))
    assert main(["export", "lvo"]) == 0
    assert len(Path("labels.csv").read_text().splitlines()) == 1 + 151 and len(
        callback.report.indices
    ) == pytest.approx(15, abs=3)
