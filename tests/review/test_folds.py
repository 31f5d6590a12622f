"""The logs of runs on splits of one dataset, read as one."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import Subset, SubsetRandomSampler, TensorDataset
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

from lightning_lvo import LVOCallback
from lightning_lvo.review.cli import main
from lightning_lvo.review.folds.opening import open_logs
from lightning_lvo.review.server.session import Session
from toy_data import blobs, picture_folder
from toy_training import Model, OnPictures, fit, loader, tensors

DATA = blobs(180)
PARTS = np.random.default_rng(0).permutation(180)


def kept(fold, n_folds=3):
    return np.flatnonzero(PARTS % n_folds != fold)


def train(dataset, dirpath, model=None, **options):
    fit(dataset, LVOCallback("flag", dirpath=dirpath, verbose=False, **options), model, max_epochs=1)


def copied(rows):
    """A dataset of its own, which knows nothing of the whole but the row numbers in its items."""
    return TensorDataset(*(column[rows] for column in tensors(DATA).tensors))


def exported(*places):
    assert main(["export", *places, "--force"]) == 0
    return pd.read_csv("labels.csv")


def assert_covers_every_row_once(table):
    assert table.given_label.tolist() == DATA.given.tolist()
    assert set(table.index[table.cleaned_label < 0]) == DATA.wrong


def test_the_commands_pool_the_folds_below_a_folder(capsys):
    train(Subset(tensors(DATA), range(100)), "logs/older")
    for fold in range(3):
        train(Subset(tensors(DATA), kept(fold)), f"logs/fold_{fold}")
    assert_covers_every_row_once(exported("logs"))
    assert "pooling 3 runs, which hold 180 samples" in capsys.readouterr().err
    assert len(exported("logs/fold_0")) == 120

    pd.DataFrame({"label": DATA.given, "x": DATA.x[:, 0]}).to_csv("table.csv", index=False)
    assert main(["apply", "logs", "--table", "table.csv", "-o", "fixed.csv", "--accept-above", "0"]) == 0
    assert pd.read_csv("fixed.csv").label.tolist() == DATA.truth.tolist()
    assert main(["report", "."]) == 0 and len(list(Path().rglob("lvo_pooled_*"))) == 1
    capsys.readouterr()
    assert main(["show", "logs", "--json"]) == 0 and json.loads(capsys.readouterr().out)["n_samples"] == 180


@pytest.mark.parametrize("n_folds", [2, 3])
def test_folds_that_samplers_draw_into_one_dirpath(n_folds):
    for fold in range(n_folds):
        train(loader(tensors(DATA), sampler=SubsetRandomSampler(kept(fold, n_folds).tolist())), "lvo")
    assert_covers_every_row_once(exported("lvo"))


def test_folds_that_are_datasets_of_their_own_are_matched_by_id():
    for fold in range(3):
        train(copied(kept(fold)), f"memory://{Path.cwd().name}/fold_{fold}", id_key=2)
    table = exported(f"memory://{Path.cwd().name}")
    assert table.id.tolist() == list(range(180))
    assert_covers_every_row_once(table)


def test_other_splits_are_pooled_only_when_they_are_named():
    for name, rows in (("first", range(120)), ("second", range(60, 180))):
        train(Subset(tensors(DATA), rows), f"logs/{name}")
    assert len(exported("logs")) == 120
    assert_covers_every_row_once(exported("logs/first", "logs/second"))


def test_logs_that_cannot_be_matched_are_refused(capsys):
    for fold in range(2):
        train(copied(kept(fold)), f"logs/fold_{fold}")
    assert len(exported("logs")) == 120
    assert main(["export", "logs/fold_0", "logs/fold_1"]) == 1 and "not splits of one" in capsys.readouterr().err


def test_a_decision_on_one_fold_holds_for_all():
    row = min(DATA.wrong)
    for fold in range(3):
        rows = kept(fold).tolist()
        is_first_with_it = fold == (PARTS[row] + 1) % 3
        corrections = {rows.index(row): int(DATA.truth[row])} if is_first_with_it else None
        train(Subset(tensors(DATA), rows), f"logs/{fold}", corrections=corrections)
    assert exported("logs").loc[row, ["cleaned_label", "status"]].tolist() == [DATA.truth[row], "corrected"]


def test_what_a_review_of_the_folds_decides_is_found_again():
    for fold in range(3):
        train(Subset(tensors(DATA), kept(fold)), f"logs/{fold}")
    log, entry, _ = open_logs(["logs"], None, None, print)
    session, row = Session(log, entry), min(DATA.wrong)
    session.exchange("tab", [("train", row, session.cards(session.main, [row])[row]["suggested"], None)], "")
    session.close()
    assert exported(".").loc[row, ["cleaned_label", "status"]].tolist() == [DATA.truth[row], "corrected"]


def test_folds_of_tags_keep_their_suggestions():
    class Tagging(Model):
        def training_step(self, batch, batch_idx):
            return torch.nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    truth = torch.tensor([[1.0, 1, 0], [0, 1, 1], [0, 0, 0]])[DATA.truth]
    given = truth.clone()
    given[:6, 0] = 1 - given[:6, 0]
    for fold in range(3):
        train(
            Subset(TensorDataset(torch.tensor(DATA.x), given), kept(fold)), f"logs/{fold}", Tagging(), features=DATA.x
        )
    assert main(["apply", "logs", "-o", "fixed.csv", "--accept-above", "0"]) == 0
    fixed = pd.read_csv("fixed.csv", dtype=str, keep_default_na=False)
    assert set(fixed.index[fixed.status == "accepted"]) == set(range(6))
    assert fixed.label.groupby(DATA.truth).nunique().tolist() == [1, 1, 1]


def test_folds_of_a_folder_of_pictures_are_written_as_one_folder():
    picture_folder("pictures", DATA)
    whole = ImageFolder("pictures", ToTensor())
    for fold in range(3):
        train(Subset(whole, kept(fold)), f"logs/{fold}", OnPictures())
    assert main(["apply", "logs", "-o", "fixed", "--accept-above", "0"]) == 0
    classes = {int(path.stem): whole.class_to_idx[path.parent.name] for path in Path("fixed").glob("*/*.png")}
    assert classes == dict(enumerate(DATA.truth))
