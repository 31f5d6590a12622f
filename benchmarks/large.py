"""Time and memory of large jobs. speed.py runs these.

The classes are Gaussian and fill 128 dimensions evenly, the hard case for a search. A fifth of the labels are wrong.
"""

import json
import os
import socket
import tempfile
import threading
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import pandas as pd
import psutil
import torch
from torch.utils.data import DataLoader, Dataset

from lightning_lvo import LVOCallback, LVOWarning, find_consensus, find_noisy_labels
from measures import f1
from networks import Classifier
from sources import corrupt

_WIDTH = 128


class Usage:
    """The ``seconds`` of some work, and the process's private memory in GB ``before`` it and at its ``peak``."""

    seconds = before = peak = 0.0


@contextmanager
def measured() -> Iterator[Usage]:
    """Pages of a mapped file do not count."""
    usage, done = Usage(), threading.Event()

    def private() -> float:
        memory = psutil.Process().memory_info()
        return (memory.rss - memory.shared) / 2**30

    def watch() -> None:
        while not done.wait(0.02):
            usage.peak = max(usage.peak, private())

    usage.before, start = private(), time.perf_counter()
    threading.Thread(target=watch, daemon=True).start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LVOWarning)
            yield usage
    finally:
        usage.seconds = time.perf_counter() - start
        done.set()


def _features(truth: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Around the center of each row's class; or of its several, around their sum."""
    rng = np.random.default_rng(0)
    centers = rng.standard_normal((truth.max() + 1, _WIDTH), dtype=np.float32)
    x = np.empty((len(truth), _WIDTH), np.float32) if out is None else out
    for start in range(0, len(truth), 10_000):
        block = centers[truth[start : start + 10_000]].reshape(-1, truth[0].size, _WIDTH).sum(1)
        x[start : start + 10_000] = block + rng.standard_normal(block.shape, dtype=np.float32)
    return x


def _classes(n: int) -> tuple[np.ndarray, np.ndarray]:
    truth = np.random.default_rng(1).integers(10, size=n)
    return truth, corrupt(truth, "uniform", 0.2, 0)


def _flagged(title: str, x: Any, given: Any, wrong: np.ndarray) -> float:
    with measured() as usage:
        flagged = find_noisy_labels(x, given).indices
    score = f1(np.isin(np.arange(len(wrong)), flagged), wrong)
    print(f"  {title}: {usage.seconds:.1f} s, {usage.peak:.2f} GB, F1 {score:.3f}", flush=True)
    return usage.seconds


def disk(args: Namespace) -> None:
    seconds = []
    for n in (1_000_000, 10_000_000):
        truth, given = _classes(n)
        with tempfile.TemporaryDirectory() as folder:
            _features(truth, np.lib.format.open_memmap(f"{folder}/x.npy", "w+", np.float32, (n, _WIDTH))).flush()
            seconds.append(_flagged(f"{n:,} rows", f"{folder}/x.npy", given, given != truth))
    print(f"  {seconds[1] / seconds[0]:.1f} times the time")


def tags(args: Namespace) -> None:
    seconds = []
    for n in (10_000, 100_000):
        rng = np.random.default_rng(0)
        topics = rng.integers(500, size=n)
        truth = np.column_stack([topics, 500 + (topics + rng.integers(3, size=n)) % 500])
        wrong = rng.random(n) < 0.2
        given = [
            [*row, *rng.integers(1000, size=int(adds)).tolist()]
            for row, adds in zip(truth.tolist(), wrong, strict=True)
        ]
        given = [sorted(set(row)) for row in given]
        seconds.append(_flagged(f"{n:,} rows, 1,000 tags", _features(truth), given, wrong))
    print(f"  {seconds[1] / seconds[0]:.1f} times the time")


def tokens(args: Namespace) -> None:
    seconds = []
    for n in (100_000, 1_000_000):
        truth = _classes(n)[0]
        given = corrupt(truth, "uniform", 0.02, 0).reshape(-1, 20)
        wrong = (given != truth.reshape(-1, 20)).any(1)
        seconds.append(_flagged(f"{n:,} tokens", _features(truth).reshape(-1, 20, _WIDTH), given, wrong))
    print(f"  {seconds[1] / seconds[0]:.1f} times the time")


def answers(args: Namespace) -> None:
    rng = np.random.default_rng(0)
    truth, given = _classes(300_000)
    x = _features(truth)
    rows, workers = rng.integers(len(x), size=1_000_000), rng.integers(5000, size=1_000_000)
    is_wrong = rng.random(len(rows)) > rng.uniform(0.5, 0.95, 5000)[workers]
    labels = (truth[rows] + is_wrong * rng.integers(1, 10, len(rows))) % 10
    alone = _flagged("one label for each of 300,000 rows", x, given, given != truth)
    with measured() as usage:
        report = find_consensus(x, pd.DataFrame({"task": rows, "worker": workers, "label": labels}))
    accuracy = (report.labels == truth).mean()
    print(f"  1,000,000 answers: {usage.seconds:.1f} s, {usage.peak:.2f} GB, accuracy {accuracy:.3f}")
    print(f"  {usage.seconds / alone:.1f} times the time")


class _Generated(Dataset[Any]):
    """400,000 rows that take no memory until they are read."""

    def __init__(self) -> None:
        self.truth, self.targets = _classes(400_000)
        rng = np.random.default_rng(0)
        self.centers, self.noise = (rng.standard_normal((n, 32), dtype=np.float32) for n in (10, 1000))

    def __len__(self) -> int:
        return len(self.truth)

    def __getitem__(self, row: int) -> tuple[np.ndarray, int]:
        noise = self.noise[row % 1000] + self.noise[row // 1000, ::-1]
        return self.centers[self.truth[row]] + noise / 2**0.5, int(self.targets[row])


class _Wide(Classifier):
    def __init__(self, folder: str) -> None:
        super().__init__()
        torch.manual_seed(0)
        self.body, self.head, self.folder = torch.nn.Linear(32, 512), torch.nn.Linear(512, 10), folder


class _MeasuredCallback(LVOCallback):
    def on_train_batch_end(self, trainer: Any, module: Any, *rest: Any) -> None:
        with measured() as usage:
            super().on_train_batch_end(trainer, module, *rest)
        data = self.dataset.dataset
        score = f1(np.isin(np.arange(len(data)), self.report.indices), data.targets != data.truth)
        Path(module.folder, f"{trainer.global_rank}.json").write_text(json.dumps([usage.peak - usage.before, score]))


def _one_pass(n_ranks: int) -> np.ndarray:
    """For each rank, the memory that it adds and the F1."""
    with tempfile.TemporaryDirectory() as folder:
        trainer = L.Trainer(
            accelerator="cpu",
            devices=n_ranks,
            strategy="ddp_spawn",
            max_epochs=1,
            limit_train_batches=1,
            callbacks=[
                _MeasuredCallback(
                    "flag", dirpath=f"{folder}/log", initial_pass=False, verbose=False, every_n_train_steps=1
                )
            ],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(_Wide(folder), DataLoader(_Generated(), 1024))
        return np.array([json.loads(path.read_text()) for path in sorted(Path(folder).glob("*.json"))])


def ranks(args: Namespace) -> None:
    os.environ.update(MASTER_ADDR="127.0.0.1", GLOO_SOCKET_IFNAME=socket.if_indextoname(1), OMP_NUM_THREADS="1")
    alone, shared = _one_pass(1), _one_pass(4)
    print(f"  one process adds {alone[0, 0]:.2f} GB, F1 {alone[0, 1]:.3f}")
    print(f"  4 ranks add {shared[:, 0].round(2).tolist()} GB, F1 {shared[0, 1]:.3f}")
    print(f"  at most {shared[:, 0].max() / alone[0, 0]:.2f} of a single process's")
