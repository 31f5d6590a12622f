"""The promise that the callback changes nothing but the labels, for seeded random loaders and streams."""

import random
from itertools import chain

import lightning as L
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, default_collate, get_worker_info

from lightning_lvo import LVOCallback
from toy_data import blobs
from toy_training import Model, same_weights, trainer

DATA = blobs(120)
pytestmark = pytest.mark.filterwarnings("ignore::lightning_lvo.LVOWarning")


class Samples:
    """Items that are jittered with the random numbers of torch, NumPy and Python."""

    def __init__(self, as_dict, jitter):
        self.as_dict, self.jitter = as_dict, jitter

    def __len__(self):
        return 120

    def __getitem__(self, row):
        x = torch.tensor(DATA.x[row]) + self.jitter * (torch.randn(8) + np.random.rand() + random.random())
        item = {"x": x, "label": int(DATA.given[row]), "row": row}
        return item if self.as_dict else tuple(item.values())


class Stream(IterableDataset):
    def __init__(self, samples, order):
        self.samples, self.order = samples, order

    def __iter__(self):
        rows = np.argsort(DATA.given) if self.order == "sorted" else np.arange(120)
        if worker := get_worker_info():
            rows = rows[worker.id :: worker.num_workers]
        if self.order == "shuffled":
            rows = rows[torch.randperm(len(rows)).numpy()]
        return map(self.samples.__getitem__, rows.tolist())


class SizedStream(Stream):
    def __len__(self):
        return 120


class Skipping:
    """Collates to None, which Lightning skips, where a batch holds one of the broken ``rows``."""

    def __init__(self, rows):
        self.rows = rows

    def __call__(self, items):
        rows = {item["row"] if isinstance(item, dict) else item[2] for item in items}
        return None if rows & set(self.rows) else default_collate(items)


class Refilling:
    """Writes each batch into the same tensors, and yields the same list."""

    def __init__(self, loader):
        self.loader = loader

    def __len__(self):
        return 120 // self.loader.batch_size  # Without a length, Lightning itself would read one batch ahead.

    def __iter__(self):
        buffers, served = [torch.empty(40, 8), torch.empty(40).long(), torch.empty(40).long()], []
        for batch in self.loader:
            parts = batch.values() if isinstance(batch, dict) else batch or ()
            served[:] = [buffer[: len(part)].copy_(part) for buffer, part in zip(buffers, parts, strict=False)]
            yield None if batch is None else served


class Watching(Model):
    """Keeps every batch, and then overwrites it, as a hook that normalizes in place does."""

    def __init__(self, dropout):
        super().__init__(dropout)
        self.batches = []

    def on_train_batch_end(self, outputs, batch, batch_idx):
        if batch is None:
            self.batches.append((self.current_epoch, batch_idx))
            return
        parts = self.unpack(batch)
        self.batches.append((self.current_epoch, batch_idx, type(batch), [part.tolist() for part in parts]))
        parts[0].zero_()


def drawn_run(seed, callback_options, is_random):
    """Train with a loader and a trainer that are drawn from ``seed``. ``is_random`` adds jitter and dropout."""
    pick = random.Random(seed).choice
    kind = pick(["map-style", "stream", "stream", "sized stream", "refilling", "used once"])
    samples = Samples(pick([False, True]), 0.01 * is_random)
    order = pick(["sorted", "plain", "shuffled" if is_random else "plain"])
    workers = pick([0, 0, 0, 2])
    loader = DataLoader(
        samples if kind == "map-style" else (SizedStream if kind == "sized stream" else Stream)(samples, order),
        pick([7, 16, 40]),
        shuffle=kind == "map-style" and is_random,
        num_workers=workers,
        persistent_workers=pick([False, workers > 0]),
        drop_last=pick([False, True]),
        collate_fn=Skipping(pick([(), (0,), (20, 33)])),
    )
    L.seed_everything(seed, workers=True, verbose=False)
    if kind == "refilling":
        loader = Refilling(loader)
    elif kind == "used once":
        loader = chain(*[DataLoader(loader.dataset, 16, collate_fn=loader.collate_fn)] * 9)
    limits = pick([{}, {"limit_train_batches": 3}, {"max_steps": 7}, {"accumulate_grad_batches": 2}])
    limits |= {"limit_train_batches": 5} if kind == "used once" else {}
    limits |= pick([{}, {"reload_dataloaders_every_n_epochs": 1}])
    steps = pick([None, 1, 4])
    callbacks = [] if callback_options is None else [LVOCallback(every_n_train_steps=steps, **callback_options)]
    model = Watching(0.1 * is_random)
    trainer(*callbacks, **limits).fit(model, loader)
    return model


@pytest.fixture(autouse=True)
def _leaves_no_seed(monkeypatch):
    monkeypatch.setenv("PL_SEED_WORKERS", "0")
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")


@pytest.mark.parametrize("seed", range(20))
def test_flag_serves_the_same_batches_as_no_callback(seed):
    plain, flagged = (drawn_run(seed, options, is_random=True) for options in (None, {"action": "flag"}))
    assert plain.batches and plain.batches == flagged.batches and same_weights(plain, flagged)


@pytest.mark.parametrize("seed", range(100, 110))
def test_reading_ahead_loses_and_changes_no_batch(seed):
    """The callback judges and reads ahead as under ``mask``, but may not act before an epoch that never comes."""
    plain, waiting = (drawn_run(seed, options, is_random=False) for options in (None, {"start_epoch": 9}))
    assert plain.batches and plain.batches == waiting.batches


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_hook_that_changes_the_users_loader_reaches_training(is_stream):
    class Switching(Model):
        def on_train_epoch_end(self):
            loader.collate_fn = lambda items: default_collate(items[:4])

    samples = Samples(as_dict=False, jitter=0)
    loader, model = DataLoader(Stream(samples, "plain") if is_stream else samples, 40), Switching()
    trainer(LVOCallback()).fit(model, loader)
    assert list(map(len, model.seen.values())) == [120, 12]
