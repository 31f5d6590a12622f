"""Transforms are found under any name, and items are left out whatever makes the collate function drop them."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.utils.data import Dataset, default_collate
from torchvision.transforms import v2

from lightning_lvo import LVOCallback
from toy_training import DATA, fit, loader, tensors

X, Y, ROWS = tensors().tensors
pytestmark = pytest.mark.filterwarnings("error::lightning_lvo.LVOWarning")


class RandomShift:
    """It is called with keywords, as in Albumentations, and draws from a generator of its own."""

    generator = torch.Generator()

    def __call__(self, image):
        return {"image": image + 0.3 * torch.randint(2, (8,), generator=self.generator)}


class Pictures(Dataset):
    def __init__(self, apply, **attributes):
        self.apply = apply
        vars(self).update(attributes)

    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        return self.apply(self, X[row].view(1, 2, 4), row).flatten(), Y[row], row


JITTER = v2.Compose([v2.RandomErasing(1.0, scale=(0.3, 0.6), value=5), v2.GaussianBlur(3, (0.1, 9))])


@pytest.mark.parametrize(
    "dataset",
    [
        Pictures(lambda self, x, _: self.by_split["train"](x), by_split={"train": JITTER, "test": None}),
        Pictures(lambda self, x, _: self.config.steps[0](x), config=SimpleNamespace(steps=[JITTER])),
        Pictures(lambda self, x, _: self.pipeline(x), pipeline=nn.Sequential(*JITTER.transforms)),
        Pictures(lambda self, x, row: self.both(x, row)[0], both=JITTER),
        Pictures(lambda self, x, _: self.shift(image=x.flatten())["image"], shift=RandomShift()),
        Pictures(lambda self, _, row: self.raw[row][0], raw=Pictures(lambda self, x, _: self.t(x), t=JITTER)),
        type("Shared", (Pictures,), {"prepare": JITTER})(lambda self, x, _: self.prepare(x)),
    ],
    ids=["dict", "config", "Sequential", "two arguments", "keywords", "inner dataset", "class attribute"],
)
def test_a_transform_is_taken_out_wherever_the_dataset_keeps_it(dataset):
    seen, before = [], dict(vars(dataset))
    fit(dataset, LVOCallback("flag", embed=lambda _, batch: seen.append(batch) or batch[0]), max_epochs=1)
    assert all(torch.equal(x, X[rows]) for x, _, rows in seen)
    assert vars(dataset) == before and len(JITTER.transforms) == 2


BROKEN = set(range(3, 151, 9))


def kept(items):
    return [item for item in items if int(item[2]) not in BROKEN]


def refilling(items):
    return default_collate((kept(items) * len(items))[: len(items)])


@pytest.mark.parametrize("options", [{}, {"drop_last": True, "num_workers": 1}])
@pytest.mark.parametrize(
    "collate",
    [lambda items: default_collate(kept(items)), refilling, lambda items: kept(items) and default_collate(kept(items))],
    ids=["dropped", "refilled", "an empty list if none is left"],
)
def test_items_that_the_collate_function_drops_are_left_out(collate, options):
    callback = LVOCallback()
    fit(loader(tensors(), collate_fn=collate, **options), callback)
    assert set(callback.report.indices) == DATA.wrong - BROKEN


def test_a_collate_function_that_cuts_every_batch_short_is_refused():
    with pytest.raises(ValueError, match="collate_fn drops"):
        fit(loader(tensors(), collate_fn=lambda items: default_collate(items[:10])), LVOCallback(label_key=1))
