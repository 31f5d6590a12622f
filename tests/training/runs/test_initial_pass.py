"""Features that never saw the labels: the model's own before its first step, `features=` and `encoder=`."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import Subset, TensorDataset
from torchvision import models, transforms
from torchvision.datasets import ImageFolder

import tiny_models
from lightning_lvo import LVOCallback, LVOWarning
from lightning_lvo.encoders.hugging_face import HuggingFaceEncoder
from lightning_lvo.review.cli import main
from lightning_lvo.training.embedding.pretrained import is_pretrained
from toy_data import blobs, picture_folder
from toy_training import DATA, Model, OnPictures, assert_cleaned, fit, loader, passes, same_weights, tensors, trainer

OVERLAPPING = blobs(n=900, noise=0.3, spread=0.55)
# The model's inputs say nothing, so only the outside features can find the wrong labels.
BLIND = TensorDataset(torch.randn(151, 8, generator=torch.Generator().manual_seed(0)), *tensors().tensors[1:])


def initial_pass():
    return json.loads(Path("lvo/summary.json").read_text())["initial_pass"]


def deep(pretrained):
    model = Model()
    model.body.append(nn.Linear(32, 32))
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    other = blobs(n=300, noise=0, spread=0.55, seed=5)
    for _ in range(40 * pretrained):
        nn.functional.cross_entropy(model(torch.tensor(other.x)), torch.tensor(other.given)).backward()
        optimizer.step()
        optimizer.zero_grad()
    return model


def test_weights_tell_a_pretrained_model_from_a_random_one():
    assert is_pretrained(deep(True))
    encoder = nn.TransformerEncoderLayer(64, 2)
    assert not any(map(is_pretrained, [deep(False), models.resnet18(), encoder, nn.LSTM(32, 32), nn.Linear(2, 2)]))


@pytest.mark.parametrize("workers", [0, 1])
def test_a_run_of_one_epoch_trains_on_cleaned_labels_from_its_first_batch(workers, capsys):
    assert_cleaned(fit(loader(tensors(), num_workers=workers), max_epochs=1), epoch=0)
    assert "LVO before training: 15 of 151 flagged" in capsys.readouterr().out
    assert [main([command, "lvo", "--epoch", "-1"]) for command in ("show", "export", "report")] == [0, 0, 0]


@pytest.mark.parametrize("pretrained", [True, False])
def test_uncertain_flags_are_believed_of_a_pretrained_model_only(pretrained):
    model = fit(tensors(OVERLAPPING), model=deep(pretrained), max_epochs=1)
    share_trained_on = len(model.rows(0) & OVERLAPPING.wrong) / len(OVERLAPPING.wrong)
    assert share_trained_on < 0.25 if pretrained else share_trained_on == 1
    assert (initial_pass() is not None) == pretrained


def test_a_random_model_is_only_tried_on_a_sample_of_a_large_set():
    before_training = []

    def embed(module, batch):
        before_training.extend(batch[2].tolist() if module.global_step == 0 else [])
        return batch[0]

    fit(loader(tensors(blobs(n=5000, spread=0.7)), batch_size=500), LVOCallback(embed=embed), max_epochs=1)
    assert 1000 <= len(set(before_training)) < 1100


@pytest.mark.parametrize("options", [{"initial_pass": False}, {"start_epoch": 1}])
def test_the_first_epoch_can_be_left_alone(options):
    assert fit(callback=LVOCallback(**options)).wrong(0) == DATA.wrong


def test_a_module_that_is_ready_only_at_its_first_batch_gets_the_pass_then():
    class Late(Model):
        def on_train_epoch_start(self):
            self.scale = 1.0

        def forward(self, x):
            return super().forward(self.scale * x)

    assert fit(tensors(), model=Late()).wrong(0) == {row for row in DATA.wrong if row < 16}


@pytest.mark.filterwarnings("ignore:The embeddings after epoch")
@pytest.mark.parametrize("form", ["array", "tensor", "path"])
def test_features_find_what_the_model_cannot(form):
    np.save("features.npy", DATA.x)
    callback = LVOCallback(features={"array": DATA.x, "tensor": torch.tensor(DATA.x), "path": "features.npy"}[form])
    model = fit(BLIND, callback, max_epochs=3)
    assert not any(map(model.wrong, range(3)))
    assert set(callback.report.indices) == DATA.wrong
    assert passes()[-1]["fixed_share"] > 0.95


def test_features_may_have_the_rows_of_the_set_that_was_split():
    model = fit(Subset(BLIND, range(150, 20, -1)), LVOCallback(features=DATA.x), max_epochs=1)
    assert not model.wrong(0) and len(model.rows(0)) > 110


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": DATA.x[:150]}, "150 rows, but the training set has 151"),
        ({"features": DATA.x * np.nan}, "NaN"),
        ({"features": "missing.npy"}, "Cannot read"),
        ({"encoder": len}, "picture or a text"),
        ({"encoder": lambda texts: np.zeros((1, 4)), "preview": str}, "one vector for each"),
        ({"encoder": "no/such-model", "preview": str}, "Cannot load encoder"),
        ({"encoder": len, "features": DATA.x}, "Pass one"),
        ({"features": DATA.x, "budget": 5}, "noise_rate"),
    ],
)
def test_bad_features_are_refused_before_the_first_batch(options, message):
    model = Model()
    with pytest.raises(ValueError, match=message):
        fit(tensors(), LVOCallback(**options), model)
    assert not model.seen


def test_misordered_features_get_no_weight_and_a_warning():
    shuffled = np.random.default_rng(0).permutation(OVERLAPPING.x)
    with pytest.warns(LVOWarning, match="`features` say nothing.*row i"):
        model = fit(tensors(OVERLAPPING), LVOCallback(features=shuffled), max_epochs=3)
    assert same_weights(model, fit(tensors(OVERLAPPING), max_epochs=3))


def test_weak_features_give_way_to_a_better_model():
    clean = blobs(n=900, noise=0)
    weak = clean.x + np.random.default_rng(0).normal(0, 1.2, clean.x.shape)
    callback = LVOCallback(features=weak)
    fit(tensors(clean), callback, max_epochs=3)
    assert passes()[-1]["masked"] < 10 and len(callback.report.indices) < 10


def test_features_are_scored_once_and_a_resumed_run_keeps_them():
    calls = []

    def callback():
        return LVOCallback(encoder=lambda rows: calls.extend(rows) or DATA.x[list(map(int, rows))], preview=str)

    unbroken, resumed = Model(), Model()
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    trainer(callback(), saver, max_epochs=3, enable_checkpointing=True).fit(unbroken, loader(tensors()))
    trainer(callback(), max_epochs=3).fit(resumed, loader(tensors()), ckpt_path="saved/epoch=0.ckpt")
    assert len(calls) == 151 and same_weights(unbroken, resumed)


def test_a_text_encoder_is_loaded_from_a_folder_and_its_vectors_are_cached(monkeypatch):
    texts = tiny_models.texts()
    items = [{"x": x, "label": y, "row": row, "id": f"id{row}", "text": texts[row]} for x, y, row in BLIND]
    model = Model()
    model.unpack = lambda batch: (batch["x"], batch["label"], batch["row"])
    folder = tiny_models.text_model("encoder")
    assert not fit(items, LVOCallback(encoder=folder), model, max_epochs=1).wrong(0)

    monkeypatch.setattr(HuggingFaceEncoder, "__call__", lambda *_: pytest.fail("encoded again"))
    callback = LVOCallback(encoder=folder)
    fit(items, callback, model, max_epochs=1)
    assert set(callback.report.indices) == DATA.wrong


def test_a_picture_encoder_reads_the_files_and_leaves_the_random_state_alone():
    picture_folder("pictures", DATA)
    pictures = ImageFolder("pictures", transforms.Compose([transforms.ToTensor(), torch.zeros_like]))
    callback = LVOCallback("flag", encoder=tiny_models.picture_model("encoder"))

    def train(*callbacks):
        model = OnPictures(dropout=0.2)
        trainer(*callbacks, max_epochs=1).fit(model, loader(pictures, shuffle=True))
        return model

    assert same_weights(train(callback), train())
    assert {int(Path(pictures.samples[row][0]).stem) for row in callback.report.indices} == DATA.wrong


def test_a_cache_that_cannot_be_written_costs_a_warning(monkeypatch):
    Path("file").touch()
    monkeypatch.setenv("LIGHTNING_LVO_CACHE", "file")
    callback = LVOCallback(encoder=tiny_models.text_model("encoder"), preview=tiny_models.texts().__getitem__)
    with pytest.warns(LVOWarning, match="without the cache"):
        assert not fit(BLIND, callback, max_epochs=1).wrong(0)
