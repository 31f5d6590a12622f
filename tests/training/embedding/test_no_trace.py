"""Whatever a step changes, a run under `flag` is the run without the callback."""

import copy
import random

import numpy as np
import pytest
import torch
import torchmetrics
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import nn
from torch.nn.utils import prune
from torch.utils.data import Subset, TensorDataset

from lightning_lvo import LVOCallback
from toy_training import DATA, Model, assert_cleaned, fit, loader, same_weights, tensors, trainer

CALLS = 0


class Slotted:
    __slots__ = ("count",)


def mean_teacher(m):
    for slow, fast in zip(m.teacher.parameters(), m.head.parameters(), strict=True):
        slow.lerp_(fast, 0.1)


def swap_in(m):
    m.live = copy.deepcopy(m.body.state_dict())
    m.body.load_state_dict({name: 0.9 * value for name, value in m.live.items()})


def rebind(m):
    m.body[0].weight.data = m.body[0].weight.data * 0.99


def prune_once(m):
    if not prune.is_pruned(m.spare):
        prune.random_unstructured(m.spare, "weight", 0.3)


def count_globally(m):
    global CALLS
    CALLS += 1
    m.head.bias.add_(1e-4 * CALLS)


def set_rate(m):
    m.trainer.optimizers[0].param_groups[0]["lr"] *= 0.99


def decay_momentum(m):
    for state in m.trainer.optimizers[0].state.values():
        state["momentum_buffer"].mul_(0.5)


def count_on_the_class(m):
    type(m).total += 1


def count_in_a_slot(m):
    m.slotted.count += 1


EFFECTS = [
    *(mean_teacher, swap_in, rebind, prune_once, count_globally, set_rate, decay_momentum),
    *(count_on_the_class, count_in_a_slot),
    lambda m: m.head.weight.clamp_(-0.15, 0.15),
    lambda m: torch._foreach_mul_(list(m.head.parameters()), 0.99),
    lambda m: torch.add(m.large, 1, out=m.large),
    lambda m: m.schedule.step(),
    lambda m: m.hidden["metrics"][0].update(torch.ones(2)),
    lambda m: m.norm.train()(torch.randn(4, 2)),
    lambda m: m.array.__iadd__(m.generator.random()),
    lambda m: m.large.__setitem__(0, random.random() + np.random.rand()),
    lambda m: m.body[0].bias.requires_grad_(not m.body[0].bias.requires_grad),
]


def with_effects(before, after, validates):
    class Busy(Model):
        total = 0

        def __init__(self):
            super().__init__(dropout=0.1)
            self.teacher = copy.deepcopy(self.head).requires_grad_(False)
            self.spare, self.norm = nn.Linear(4, 4), nn.BatchNorm1d(2)
            self.register_buffer("large", torch.zeros(100_000))
            self.hidden = {"metrics": [torchmetrics.SumMetric()]}
            self.array, self.generator, self.slotted = np.zeros(2), np.random.default_rng(0), Slotted()
            self.slotted.count = 0

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            self.schedule = torch.optim.lr_scheduler.StepLR(optimizer, 3, 0.9)
            return optimizer

        def training_step(self, batch, batch_idx):
            with torch.no_grad():
                for effect in before:
                    effect(self)
            return super().training_step(batch, batch_idx)

        def validation_step(self, batch, batch_idx):
            for effect in before if validates else ():
                effect(self)
            self(batch[0])
            for effect in after:
                effect(self)

    return Busy()


def everything(model):
    optimizer = model.trainer.optimizers[0].state_dict()
    tensors = [
        *model.state_dict().items(),
        *((at, state["momentum_buffer"]) for at, state in optimizer["state"].items()),
    ]
    return {
        "tensors": [(name, value.numpy().tobytes()) for name, value in tensors],
        "optimizer": (optimizer["param_groups"], model.schedule.state_dict()),
        "counts": (
            CALLS,
            model.total,
            model.slotted.count,
            model.array.tolist(),
            float(model.hidden["metrics"][0].sum_value),
        ),
        "random": (random.random(), np.random.rand(), float(torch.rand(())), model.generator.random()),
    }


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=15)
@given(
    st.lists(st.sampled_from(EFFECTS), min_size=3, max_size=9),
    st.lists(st.sampled_from(EFFECTS), max_size=2),
    st.booleans(),
)
def test_a_module_with_random_side_effects_trains_as_without_the_callback(before, after, validates):
    def train(*callbacks):
        global CALLS
        CALLS = 0
        random.seed(0)
        np.random.seed(0)
        model = with_effects(before, after, validates)
        fitter = trainer(*callbacks, num_sanity_val_steps=0)
        fitter.fit(model, loader(tensors(), shuffle=True, batch_size=64), loader(tensors(), batch_size=151))
        return everything(model)

    callback = LVOCallback("flag", verbose=False, full_passes=True)
    assert train(callback) == train()
    assert DATA.f1(callback.report.indices) > 0.8


def test_hooks_see_the_users_own_dataset():
    whole = tensors()
    whole.labels = whole.tensors[1]
    part = Subset(whole, range(151))

    class Looking(Model):
        def on_train_epoch_start(self):
            assert self.trainer.train_dataloader.dataset is part
            assert self.trainer.train_dataloader.dataset.dataset.labels is whole.labels

    assert_cleaned(fit(part, model=Looking()))


def test_a_strategy_that_peeks_at_the_training_loader_changes_nothing():
    class Peeking(SingleDeviceStrategy):
        def setup(self, trainer):
            trainer.fit_loop._data_source.dataloader()
            super().setup(trainer)

    class Validating(Model):
        def validation_step(self, batch, batch_idx):
            self.validations = max(self.validations, int(batch[2].max()))

    model = Validating()
    held_out = TensorDataset(*tensors().tensors[:2], torch.zeros(151))
    trainer(LVOCallback(), strategy=Peeking(), accelerator="auto").fit(model, loader(tensors()), loader(held_out))
    assert_cleaned(model)
    assert model.validations == 0


def test_a_generator_that_the_dataset_owns_is_put_back():
    class Jittered(TensorDataset):
        def __getitem__(self, row):
            x, *rest = super().__getitem__(row)
            return x + 0.01 * self.generator.random(), *rest

    def train(*callbacks):
        model, data = Model(), Jittered(*tensors().tensors)
        data.generator = np.random.default_rng(0)
        trainer(*callbacks).fit(model, loader(data))
        return model

    with pytest.warns(UserWarning, match="embed_from"):
        assert same_weights(train(LVOCallback("flag")), train())
