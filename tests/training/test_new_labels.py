"""Training on the annotators' consensus, and on predictions for unlabeled rows."""

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import Subset

from lightning_lvo import LVOCallback
from lightning_lvo.review.cli import main
from toy_data import blobs
from toy_labels import answers
from toy_training import Model, fit, loader, passes, same_weights, tensors, trainer

DATA = blobs(450, noise=0, spread=0.15)
ANSWERS = answers(DATA.truth, np.array([0.9, 0.7, 0.6]), share=0.7)
FEW = DATA._replace(given=np.where(np.arange(450) < 45, blobs(450, noise=0.15).given, -1))


class Strict(Model):
    def training_step(self, batch, batch_idx):
        assert (batch[1] >= 0).all()
        return super().training_step(batch, batch_idx)


def accuracy(model, epoch):
    rows, labels = np.array(model.seen[epoch]).T
    return (labels == DATA.truth[rows]).mean()


def test_training_gets_the_consensus_and_never_a_row_without_answers():
    blank = tensors(DATA._replace(given=np.zeros(450, int)))
    callback = LVOCallback(annotations=ANSWERS, initial_pass=False)
    model = fit(loader(blank), callback, Strict())
    assert accuracy(model, 0) < 0.85 < 0.98 < accuracy(model, 1)
    assert not model.rows(1) & set(np.flatnonzero((ANSWERS < 0).all(1)))
    assert passes()[0]["relabeled"] > 20
    assert [round(one["accuracy"], 1) for one in passes()[0]["annotators"]] == [0.9, 0.7, 0.6]


def test_answers_by_name_are_served_as_the_datasets_class_ids():
    dataset = tensors(DATA)
    named = np.array(["owl", "cat", "dog", None])[ANSWERS]
    with pytest.raises(ValueError, match=r"answer 'cat', but the dataset's labels are numbers, and it has no class"):
        fit(loader(dataset), LVOCallback(annotations=named))
    dataset.classes = ["owl", "cat", "dog"]
    assert accuracy(fit(loader(dataset), LVOCallback(annotations=named), Strict()), 1) > 0.98


def test_a_long_frame_for_the_set_that_was_split():
    rows, workers = np.nonzero(ANSWERS >= 0)
    frame = pd.DataFrame({"task": rows, "worker": workers, "label": ANSWERS[rows, workers]})
    model = fit(loader(Subset(tensors(DATA), range(449, 100, -1))), LVOCallback(annotations=frame), Strict())
    assert accuracy(model, 1) > 0.97 and min(model.rows(1)) > 100


def test_pseudo_labels_are_served_balanced_and_kept_apart():
    callback = LVOCallback(pseudo_label=True, initial_pass=False)
    model = fit(loader(tensors(FEW)), callback, Strict(), max_epochs=3)
    assert max(model.rows(0)) < 45 and len(model.rows(2)) > 300 and accuracy(model, 2) > 0.97
    sizes = np.bincount([label for row, label in set(model.seen[2]) if row >= 45])
    assert sizes.max() < 1.5 * sizes.min()
    assert [entry["judged"] for entry in passes()] == [45] * 3 and not callback.report.scores[45:].any()
    assert (callback.dataset.labels[45:] == -1).all()

    assert main(["export", "lvo"]) == 0
    table = pd.read_csv("labels.csv")
    predicted = table[table.status == "model-labelled"]
    assert len(predicted) == passes()[-1]["pseudo_labeled"] and (predicted.cleaned_label == -1).all()
    assert (predicted.model_label == DATA.truth[predicted.index]).mean() > 0.97


@pytest.mark.parametrize("options", [{"pseudo_label": True}, {"annotations": ANSWERS, "pseudo_label": True}])
def test_a_resumed_run_is_the_same(options):
    whole, resumed = Strict(), Strict()
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    trainer(LVOCallback(**options), saver, enable_checkpointing=True, max_epochs=3).fit(whole, loader(tensors(FEW)))
    trainer(LVOCallback(**options), max_epochs=3).fit(resumed, loader(tensors(FEW)), ckpt_path="saved/epoch=0.ckpt")
    assert same_weights(whole, resumed) and len(
        torch.load("saved/epoch=0.ckpt")["callbacks"]["LVOCallback"]["pseudo_labels"]
    )


def test_flag_cannot_go_with_pseudo_labels():
    with pytest.raises(ValueError, match="Choose one"):
        LVOCallback("flag", pseudo_label=True)
