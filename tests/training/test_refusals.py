"""What cannot work fails before the first epoch, with the fix."""

import pytest
import torch
from torch import nn
from torch.utils.data import ConcatDataset, IterableDataset, TensorDataset, default_collate
from torchvision.transforms import v2

from lightning_lvo import LVOCallback, LVODataset
from toy_training import Model, assert_cleaned, fit, loader, tensors, trainer


class Stream(IterableDataset):
    def __iter__(self):
        return iter(tensors())


class NoLinear(Model):
    def forward(self, x):
        return x[:, :3] + self.head.bias


def sorting(items):
    return default_collate(sorted(items, key=lambda item: float(item[0][5])))


def mixing(items):
    x, labels, rows = default_collate(items)
    return x, v2.MixUp(num_classes=3)(x.view(-1, 1, 2, 4), labels)[1], rows


@pytest.mark.parametrize(
    ("data", "model", "options", "message"),
    [
        (lambda: loader(Stream()), Model, {"groups": [0, 1]}, "`groups` needs a map-style"),
        (lambda: loader(ConcatDataset([LVODataset(tensors()), LVODataset(tensors())])), Model, {}, "wrap it once"),
        (lambda: loader(collate_fn=sorting), Model, {}, "collate_fn="),
        (lambda: loader(collate_fn=mixing), Model, {}, "collate_fn="),
        (loader, NoLinear, {}, "no linear layer.*embed="),
        (loader, Model, {"embed": "neck"}, "not a layer.*'head'"),
        (loader, Model, {"embed": lambda module, batch: batch[0].mean(0)}, "one vector for each sample"),
        (loader, Model, {"preview": lambda row: row}, "string, a picture or None"),
        (loader, Model, {"dirpath": "nowhere://logs"}, "Cannot reach nowhere://logs"),
    ],
)
def test_a_run_that_cannot_be_served(data, model, options, message):
    module = model()
    with pytest.raises(ValueError, match=message):
        fit(data(), LVOCallback(**options), module)
    assert not module.seen


def test_the_fixes_work():
    assert_cleaned(fit(loader(collate_fn=sorting), LVOCallback(collate_fn=default_collate)))
    assert_cleaned(fit(callback=LVOCallback(embed=lambda module, batch: batch[0]), model=NoLinear()))


def test_two_callbacks():
    with pytest.raises((ValueError, RuntimeError), match="LVOCallback"):
        trainer(LVOCallback(), LVOCallback("flag")).fit(Model(), loader())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dataset": Stream()}, "map-style"),
        ({"dataset": TensorDataset(torch.zeros(5, 2), torch.zeros(5, 4, 4))}, "each pixel or box"),
        ({"dataset": [{"x": 1, "answer": 0}]}, "'answer'.*label_key"),
        ({"dataset": tensors(), "labels": [0, 1]}, "2 rows but the dataset has 151"),
        ({"dataset": tensors(), "embed_from": [0]}, "1 rows but the dataset has 151"),
        ({"dataset": tensors(), "class_names": ["one"]}, "one name for each class"),
    ],
)
def test_a_dataset_that_cannot_be_wrapped(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LVODataset(**arguments)


def test_lazy_layers_are_left_for_the_first_batch():
    model = Model()
    model.head = nn.LazyLinear(3)
    assert_cleaned(fit(model=model))
