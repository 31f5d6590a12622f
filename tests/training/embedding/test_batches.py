"""The pass gives the module the batches that it needs, free of augmentation, or says why it cannot."""

import random
import warnings

import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset, default_collate

from lightning_lvo import LVOCallback, LVOWarning
from toy_training import DATA, Model, assert_cleaned, fit, late, loader, passes, tensors

X, Y, ROWS = tensors().tensors


def with_forward(forward):
    return type("Own", (Model,), {"forward": lambda self, x: forward(super(type(self), self).forward, x)})()


def checking(is_allowed, error=AssertionError):
    def forward(usual, x):
        if not is_allowed(len(x)):
            raise error("CUDA out of memory." if error is torch.OutOfMemoryError else "another size")
        return usual(x)

    return with_forward(forward)


@pytest.mark.parametrize(
    ("is_allowed", "options"),
    [
        (lambda size: size == 50, {"batch_size": 50, "drop_last": True}),
        (lambda size: size % 2 == 0, {"drop_last": True}),
        (lambda size: size <= 16, {}),
        (lambda size: size == 151, {"batch_size": 151}),
    ],
    ids=["fixed", "even", "at most", "the whole set"],
)
def test_a_module_that_takes_only_some_batch_sizes(is_allowed, options):
    callback = LVOCallback()
    assert not fit(loader(tensors(), **options), callback, checking(is_allowed)).wrong(1)
    assert set(callback.report.indices) == DATA.wrong


def test_running_out_of_memory_halves_the_batch():
    callback = late(batch_size=128)
    assert_cleaned(fit(tensors(), callback, checking(lambda size: size <= 20, torch.OutOfMemoryError)))


@pytest.mark.parametrize("embed", [None, "body"])
def test_frames_folded_into_the_batch(embed):
    clips = TensorDataset(X[:, None] + 0.05 * torch.randn(151, 3, 8), Y, ROWS)
    model = with_forward(lambda usual, x: usual(x.flatten(0, 1)).unflatten(0, x.shape[:2]).mean(1))
    assert_cleaned(fit(clips, LVOCallback(embed=embed), model))


@pytest.mark.parametrize("broken", [lambda item: None, lambda item: (None, *item[1:])], ids=["None", "no input"])
def test_broken_items_that_the_collate_function_drops(broken):
    items = [broken(item) if row % 10 == 0 else item for row, item in enumerate(tensors())]

    def collate(some):
        return default_collate([item for item in some if item is not None and item[0] is not None])

    callback = LVOCallback()
    assert not fit(loader(items, collate_fn=collate), callback).wrong(1)
    assert set(callback.report.indices) == {row for row in DATA.wrong if row % 10}


def mixing_sometimes(items):
    x, y, rows = default_collate(items)
    return (torch.lerp(x, x.flip(0), 0.4) if np.random.rand() < 0.25 else x), y, rows


def sorting_into_a_dict(items):
    return dict(zip("abc", default_collate(sorted(items, key=lambda item: float(item[0][5]))), strict=True))


@pytest.mark.parametrize("embed", [None, lambda module, batch: module.unpack(batch)[0]])
@pytest.mark.parametrize("collate", [mixing_sometimes, sorting_into_a_dict])
def test_a_collate_function_that_mixes_or_sorts_is_refused(collate, embed):
    with pytest.raises(ValueError, match="collate_fn="):
        fit(loader(tensors(), collate_fn=collate), LVOCallback(embed=embed, label_key=1))


class Compose:
    """As another library would write it, with a generator of its own."""

    def __init__(self, *transforms):
        self.transforms = transforms

    def __call__(self, x):
        for transform in self.transforms:
            x = transform(x)
        return x


class Roll:
    def __init__(self, scale=1):
        self.generator, self.scale = random.Random(0), scale

    def __call__(self, x):
        return self.scale * x.roll(self.generator.choice([0, 0, 1]))


class Transformed(TensorDataset):
    def __getitem__(self, row):
        x, *rest = super().__getitem__(row)
        return self.transform(x), *rest


def test_another_librarys_random_step_is_taken_out():
    data, seen = Transformed(300 * X, Y, ROWS), []
    data.transform = Compose(Roll(), lambda x: x / 300)
    with warnings.catch_warnings():
        warnings.simplefilter("error", LVOWarning)
        fit(data, late(embed=lambda _, batch: seen.append(batch[0]) or batch[0]))
    torch.testing.assert_close(torch.cat(seen[-3:]), X)
    assert len(data.transform.transforms) == 2


def test_a_random_step_that_also_scales_stays_in_with_a_warning():
    data = Transformed(300 * X, Y, ROWS)
    data.transform = Compose(Roll(1 / 300))
    with pytest.warns(LVOWarning, match="embed_from"):
        fit(data, max_epochs=1)


def test_an_error_inside_a_pass_costs_that_pass_alone():
    def embed(module, batch):
        return batch[0] if module.current_epoch != 1 else {}["made to fail"]

    with pytest.warns(LVOWarning, match="skips this pass.*KeyError"):
        model = fit(tensors(), late(embed=embed), max_epochs=3)
    assert_cleaned(model, epoch=2)
    assert [entry["mode"] for entry in passes()] == ["active", "skipped", "active"]
