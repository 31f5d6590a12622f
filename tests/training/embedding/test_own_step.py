"""Embeddings come from the user's own step, free of augmentation, and the pass leaves no trace."""

import random
from collections import Counter
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import Dataset, TensorDataset
from torchvision.transforms import v2

import toy_training
from lightning_lvo import LVOCallback
from lightning_lvo.training.decisions import views
from toy_training import DATA, Model, loader, same_weights, tensors, trainer

X, Y, ROWS = tensors().tensors


def fit(data, callback=None, model=None, **options):
    """The last pass comes after the last step."""
    return toy_training.fit(data, callback or LVOCallback(full_passes=True), model, **options)


@pytest.fixture
def embedded(monkeypatch):
    """The vectors of each pass."""
    seen, detect = [], views.detect
    monkeypatch.setattr(views, "detect", lambda vectors, *rest: seen.append(vectors.clone()) or detect(vectors, *rest))
    return seen


def with_step(step, **methods):
    """The toy model without `forward`, with this training step, and with more heads to choose from."""
    members = {"forward": L.LightningModule.forward, "training_step": lambda self, b: step(self, b[0], b[1]), **methods}
    model = type("Own", (Model,), members)()
    model.centers = nn.Parameter(torch.randn(3, 32))
    model.aux, model.conv, model.gate, model.one = (
        nn.Linear(8, 3),
        nn.Conv2d(32, 3, 1),
        nn.Linear(32, 32),
        nn.Linear(32, 1),
    )
    return model


def logits(m, x):
    return m.head(m.body(x))


def mixed(m, x, y, order):
    share = np.random.beta(1, 1)
    output = logits(m, share * x + (1 - share) * x[order])
    return share * F.cross_entropy(output, y) + (1 - share) * F.cross_entropy(output, y[order])


STEPS = {
    "plain": lambda m, x, y: F.cross_entropy(logits(m, x), y),
    "by hand": lambda m, x, y: -logits(m, x).log_softmax(1)[torch.arange(len(y)), y].mean(),
    "one-hot": lambda m, x, y: -(logits(m, x).log_softmax(1) * F.one_hot(y, 3)).sum(1).mean(),
    "matrix": lambda m, x, y: F.cross_entropy(m.body(x) @ m.centers.T, y),
    "prototypes": lambda m, x, y: F.cross_entropy(-(m.body(x)[:, None] - m.centers).square().mean(2), y),
    "convolution": lambda m, x, y: F.cross_entropy(
        m.conv(m.body(x)[..., None, None].expand(-1, -1, 2, 2)).mean((2, 3)), y
    ),
    "auxiliary first": lambda m, x, y: 0.3 * F.cross_entropy(m.aux(x), y) + F.cross_entropy(logits(m, x), y),
    "auxiliary last": lambda m, x, y: F.cross_entropy(logits(m, x), y) + 0.3 * F.cross_entropy(m.aux(x), y),
    "a later layer": lambda m, x, y: -logits(m, x).log_softmax(1).gather(1, y[:, None]).mean() + m.aux(x).mean() ** 2,
    "two views": lambda m, x, y: F.cross_entropy(logits(m, torch.cat([x, 0.9 * x])), y.repeat(2)),
    "MixUp": lambda m, x, y: mixed(m, x, y, torch.randperm(len(y))),
    "MixUp by rolling": lambda m, x, y: F.cross_entropy(logits(m, 0.7 * x + 0.3 * x.roll(1, 0)), y),
    "noise now and then": lambda m, x, y: F.cross_entropy(
        logits(m, x + (random.random() < 0.2) * torch.randn_like(x)), y
    ),
    "noise from the second epoch": lambda m, x, y: F.cross_entropy(
        logits(m, x + torch.randn_like(x) if m.current_epoch else x), y
    ),
}


@pytest.mark.parametrize("step", STEPS)
def test_the_embedding_is_the_classifiers_input(step, embedded):
    model = fit(tensors(), model=with_step(STEPS[step]))
    torch.testing.assert_close(embedded[-1], model.body(X))


def test_a_cosine_head_after_a_gate(embedded):
    def features(m, x):
        return F.normalize(m.body(x) * m.gate(m.body(x)).sigmoid())

    model = with_step(lambda m, x, y: F.cross_entropy(10 * F.linear(features(m, x), F.normalize(m.centers)), y))
    fit(tensors(), model=model)
    torch.testing.assert_close(embedded[-1], features(model, X))


def test_one_logit_for_two_classes(embedded):
    model = with_step(lambda m, x, y: F.binary_cross_entropy_with_logits(m.one(m.body(x))[:, 0], y))
    callback = LVOCallback(full_passes=True)
    fit(TensorDataset(X, (Y == 0).float()), callback, model)
    torch.testing.assert_close(embedded[-1], model.body(X))
    assert set(callback.report.indices) == set(np.flatnonzero((DATA.given == 0) != (DATA.truth == 0)))


def numpy_mixup(m, x, y):
    return mixed(m, x / 300, y, np.random.permutation(len(y)))


def test_the_validation_step_serves_where_training_mixes(embedded):
    model = with_step(numpy_mixup, validation_step=lambda m, b, _: m.log("top", logits(m, b[0] / 300).max()))
    fit(TensorDataset(300 * X, Y), model=model)
    torch.testing.assert_close(embedded[-1], model.body(X))


def test_forward_serves_where_the_only_step_mixes(embedded):
    model = fit(TensorDataset(300 * X, Y), model=with_step(numpy_mixup, forward=lambda m, x: logits(m, x / 300)))
    torch.testing.assert_close(embedded[-1], model.body(X))


def test_forward_is_not_used_if_it_lacks_the_steps_normalization():
    with pytest.raises(ValueError, match=r"mixes.*validation_step"):
        fit(TensorDataset(300 * X, Y), model=with_step(numpy_mixup, forward=logits))


@pytest.mark.parametrize("always", [True, False])
def test_augmentation_in_a_transfer_hook_stays_out(always, embedded):
    def hook(m, batch, _):
        return [batch[0] + torch.randn_like(batch[0]), batch[1]] if always or m.trainer.training else batch

    model = fit(tensors(), model=with_step(STEPS["plain"], on_after_batch_transfer=hook))
    torch.testing.assert_close(embedded[-1], model.body(X))


class Pictures(Dataset):
    def __init__(self, transform):
        self.transform = transform

    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        return self.transform(X[row].view(1, 2, 4)).flatten(), Y[row]


@pytest.mark.parametrize(
    "augment", [v2.RandomHorizontalFlip(), v2.RandomCrop((2, 4), 1), v2.Lambda(lambda x: x + torch.randn_like(x))]
)
def test_the_datasets_random_transforms_stay_out(augment, embedded):
    transform = v2.Compose([augment, v2.Normalize([0.0], [0.5])])
    data = Pictures(transform)
    model = fit(data, model=with_step(STEPS["plain"]))
    torch.testing.assert_close(embedded[-1], model.body(2 * X))
    assert data.transform is transform and len(transform.transforms) == 2


class Meter:
    total = 0.0


class Busy(Model):
    """It keeps every kind of count, before and after its classifier, and optimizes by hand."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization = False
        self.steps, self.outputs, self.counts, self.meter = 0, [], Counter(), Meter()
        self.generator = torch.Generator().manual_seed(0)
        self.register_buffer("mean", torch.zeros(8))
        self.accuracy = torchmetrics.Accuracy("multiclass", num_classes=3)

    def training_step(self, batch, batch_idx):
        x, y, _ = batch
        self.steps += 1
        self.counts["rows"] += len(y)
        self.meter.total += float(torch.rand((), generator=self.generator))
        self.mean += 0.01 * x.mean(0)
        self.log("before", 1.0, on_epoch=True)
        self.logger.log_metrics({"direct": 1.0})
        print("a step")
        output = self(x)
        self.accuracy(output, y)
        loss = -output.log_softmax(1).gather(1, y[:, None]).mean()
        self.outputs.append(float(loss.detach()))
        self.optimizers().zero_grad()
        self.manual_backward(loss)
        self.optimizers().step()


def test_the_pass_leaves_no_trace(capsys):
    def train(name, *callbacks):
        model = Busy()
        trainer(*callbacks, logger=CSVLogger(name), log_every_n_steps=1).fit(model, loader(tensors(), shuffle=True))
        counts = [model.steps, model.outputs, model.counts, model.meter.total, model.accuracy.update_count]
        lines = Path(name, "lightning_logs/version_0/metrics.csv").read_text().count("\n")
        return model, [*counts, model.trainer.global_step, lines, capsys.readouterr().out, float(torch.rand(()))]

    callback = LVOCallback("flag", verbose=False)
    (watched, traces), (alone, expected) = train("with", callback), train("without")
    assert traces == expected
    assert same_weights(watched, alone)
    assert set(callback.report.indices) == DATA.wrong


@pytest.mark.parametrize(
    "batches", [{"batch_size": 1}, {"batch_size": 1, "batch_sampler": [range(0, 151, 2), range(1, 151, 2)]}]
)
def test_samples_of_several_sizes(batches, embedded):
    bags = [(x.repeat(1 + int(row) % 2, 1), y) for x, y, row in tensors()]
    model = with_step(lambda m, x, y: F.cross_entropy(m.head(m.body(x).mean(1)), y))
    fit(loader(bags, **batches), model=model)
    torch.testing.assert_close(embedded[-1], model.body(X))
