"""A NaN or -1 among a row's tags is neither judged nor changed, from the function to the fixed table."""

from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import toy_labels
from lightning_lvo import LVOCallback, LVODataset, find_noisy_labels
from lightning_lvo.review.cli import main
from toy_labels import TAGS
from toy_training import trainer

X, GIVEN, TRUTH = toy_labels.tags(600)
UNKNOWN = np.random.default_rng(1).random(GIVEN.shape) < 1 / 3
WITH_NAN = np.where(UNKNOWN, np.nan, GIVEN)
# As in CheXpert, where a tag is blank if the report is silent, and -1 if it is unsure.
MIXED = np.where(UNKNOWN & (np.arange(600)[:, None] % 2 == 0), -1, WITH_NAN)
KNOWN = toy_labels.Toy(X, GIVEN * ~UNKNOWN, TRUTH * ~UNKNOWN)
pytestmark = pytest.mark.filterwarnings("error::lightning_lvo.LVOWarning")


@pytest.mark.parametrize(
    "labels",
    [
        MIXED,
        np.where(UNKNOWN, -1, GIVEN),
        pd.DataFrame(WITH_NAN).astype("Int8"),
        np.where(UNKNOWN, None, GIVEN).tolist(),
    ],
    ids=["NaN and -1", "integers", "a nullable frame", "lists with None"],
)
def test_the_function_judges_the_known_tags_alone(labels):
    report = find_noisy_labels(X, labels)
    assert report.task == "multilabel" and KNOWN.f1(report.indices) > 0.9
    assert not report.label_scores[UNKNOWN].any()
    np.testing.assert_array_equal(report.suggested == -1, UNKNOWN[report.indices])
    assert len(report.to_frame()) >= len(report.indices)


def test_clean_tags_stay_clean_where_one_source_lacks_a_tag():
    labels = TRUTH.astype(float)
    labels[TRUTH[:, 0] == 1, 1:3] = labels[:100, 3] = np.nan
    assert len(find_noisy_labels(X, labels).indices) <= 3


def by_weight(logits, y):
    return (F.binary_cross_entropy_with_logits(logits, y.nan_to_num().clamp(min=0), reduction="none") * (y >= 0)).mean()


def by_index(logits, y):
    return F.binary_cross_entropy_with_logits(logits[y >= 0], y[y >= 0])


def unsure_is_present(logits, y):
    return F.binary_cross_entropy_with_logits(logits, y.nan_to_num().abs())


class Tagger(L.LightningModule):
    def __init__(self, loss):
        super().__init__()
        torch.manual_seed(0)
        self.layers, self.loss, self.seen = nn.Sequential(nn.Linear(8, 16), nn.Linear(16, 4)), loss, {}

    def on_train_epoch_start(self):
        self.seen = {}

    def training_step(self, batch):
        self.seen.update(zip(batch[2].tolist(), batch[1].numpy(), strict=True))
        return self.loss(self.layers(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


def dataset():
    return TensorDataset(torch.tensor(X), torch.tensor(MIXED).float(), torch.arange(600))


@pytest.mark.parametrize("loss", [by_weight, by_index, unsure_is_present])
def test_training_gets_the_mended_tags_and_its_own_markers(loss):
    model, callback = Tagger(loss), LVOCallback("relabel")
    trainer(callback).fit(model, DataLoader(dataset(), 32))
    rows, served = list(model.seen), np.array(list(model.seen.values()))
    np.testing.assert_array_equal(served[UNKNOWN[rows]], MIXED[rows][UNKNOWN[rows]])
    assert (served != TRUTH[rows])[~UNKNOWN[rows]].sum() <= 3 and len(KNOWN.wrong & set(rows)) > len(KNOWN.wrong) / 2
    assert KNOWN.f1(callback.report.indices) > 0.9


def test_apply_mends_the_known_cells_and_leaves_the_others():
    table = pd.DataFrame(MIXED, columns=TAGS).astype("Int8")
    table.assign(age=X[:, 0]).to_csv("tags.csv", index=False)
    trainer(LVOCallback("flag"), max_epochs=1).fit(
        Tagger(by_index), DataLoader(LVODataset(dataset(), class_names=TAGS), 32)
    )
    assert main(["report", "lvo"]) == main(["export", "lvo"]) == 0 and "?owl" in Path("labels.csv").read_text()
    assert main(["apply", "lvo", "--table", "tags.csv", "--accept-above", "0", "-o", "fixed.csv"]) == 0
    fixed = pd.read_csv("fixed.csv")[TAGS].to_numpy()
    np.testing.assert_array_equal(fixed[UNKNOWN], MIXED[UNKNOWN])
    assert (fixed != TRUTH)[~UNKNOWN].sum() <= 4


@pytest.mark.parametrize(
    ("correction", "served"),
    [
        ("dog;?fox;?owl", [0, 1, np.nan, -1]),
        ("dog", [0, 1, np.nan, -1]),
        ("(none)", [0, 0, np.nan, -1]),
        ("fox;?cat", [-1, 0, 1, -1]),
        ([1, 1, 0, np.nan], [1, 1, 0, -1]),
    ],
)
def test_a_correction_fills_in_only_the_unknown_tags_that_it_names(correction, served):
    items = [(0.5, np.array([1, 0, np.nan, -1])), (1.5, np.array([0.0, 1, 1, 0]))]
    np.testing.assert_array_equal(LVODataset(items, class_names=TAGS, corrections={0: correction})[0][1], served)


def test_a_filled_in_cell_of_the_scanned_table_is_a_correction():
    table = pd.DataFrame(WITH_NAN, columns=TAGS).astype("Int8").assign(id=range(600), a=X[:, 0], b=X[:, 1])
    table.to_csv("tags.csv", index=False)
    assert main(["scan", "tags.csv", "--label", *TAGS]) == 0
    table[["id", *TAGS]].assign(**dict(zip(TAGS, TRUTH.T, strict=True)))[:20].to_csv("checked.csv", index=False)
    assert main(["apply", "lvo", "--corrections", "checked.csv", "-o", "fixed.csv"]) == 0
    np.testing.assert_array_equal(pd.read_csv("fixed.csv")[TAGS][:20], TRUTH[:20])
