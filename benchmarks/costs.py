"""What the callback adds to a whole run, and what the report takes to open. speed.py runs these."""

import shutil
import tempfile
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from PIL import Image
from torch.utils.data import TensorDataset

from lightning_lvo import LVOCallback
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.cli import main as command
from networks import Head, SmallCNN, fit, standardize
from sources import arrays, corrupt, images
from training_tasks import TASKS

_EPOCHS = 20
_HOOKS = ("setup", "on_train_start", "on_train_batch_start", "on_train_batch_end", "on_train_epoch_end", "on_train_end")


class TimedCallback(LVOCallback):
    """Adds up the time inside its hooks, which a busy machine stretches as much as the rest of the same run."""

    seconds = 0.0

    def _timed(self, work: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*args: Any, **kwargs: Any) -> Any:
            start = time.perf_counter()
            result = work(*args, **kwargs)
            self.seconds += time.perf_counter() - start
            return result

        return timed

    def __getattribute__(self, name: str) -> Any:
        member = super().__getattribute__(name)
        return self._timed(member) if name in _HOOKS else member

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        # The set-up and the pass before training run from here, outside any hook, and maybe before `on_fit_start`.
        patch = self._patch
        patch.serve = self._timed(patch.serve)


def _seconds(dataset: Any, network: Callable[[], Any], epochs: int, callbacks: list[L.Callback]) -> float:
    torch.manual_seed(0)
    model = network()
    start = time.perf_counter()
    fit(model, dataset, epochs, callbacks)
    return time.perf_counter() - start


def _compare(dataset: Any, network: Callable[[], Any], repeats: int, epochs: int = _EPOCHS) -> None:
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as log:
            callback = TimedCallback(dirpath=log, verbose=False)
            with_callback = _seconds(dataset, network, epochs, [callback])
            passes = RunLog(Path(log)).passes
        without = _seconds(dataset, network, epochs, [])
        stages = sum((Counter(entry.get("stage_seconds", {})) for entry in passes), Counter())
        stages["the rest"] = callback.seconds - stages.total()
        print(f"  {without:.1f} s without, {with_callback:.1f} s with: {with_callback / without - 1:+.1%}")
        print(f"  inside its hooks: {callback.seconds / (with_callback - callback.seconds):+.1%} of that same run")
        print("  " + ", ".join(f"{name} {seconds:.2f} s" for name, seconds in stages.items()), flush=True)


def run(args: Namespace, noise_rate: float = 0.4) -> None:
    pixels, truth = (values[:20_000] for values in images("fashion", args.data_dir))
    _compare(
        TensorDataset(standardize(pixels), torch.from_numpy(corrupt(truth, "uniform", noise_rate, 0))),
        partial(SmallCNN, channels_last=False),
        args.repeats,
    )


def clean_run(args: Namespace) -> None:
    run(args, noise_rate=0)


def _small(picture: Image.Image) -> torch.Tensor:
    return standardize(np.array(picture.resize((32, 32))).transpose(2, 0, 1))


def jpeg(args: Namespace) -> None:
    from torchvision.datasets import ImageFolder

    data = arrays("cifar10n_images", args.data_dir)
    with tempfile.TemporaryDirectory() as root:
        for row, (pixels, label) in enumerate(zip(data["x"][:5000], data["worst"], strict=False)):
            Path(root, str(label)).mkdir(exist_ok=True)
            Image.fromarray(pixels).resize((192, 192)).save(Path(root, str(label), f"{row}.jpg"))
        _compare(ImageFolder(root, _small), partial(SmallCNN, True, channels_last=False), args.repeats)


def fine_tuning(args: Namespace) -> None:
    task = TASKS["resnet-worst"](args.data_dir, 0)
    _compare(TensorDataset(task.x, torch.from_numpy(task.given)), task.network, args.repeats, task.epochs)


def page(args: Namespace) -> None:
    from playwright.sync_api import sync_playwright

    truth = np.arange(50_000) % 10
    x = np.eye(10)[truth] + 0.1 * np.random.default_rng(0).normal(size=(len(truth), 10))
    with tempfile.TemporaryDirectory() as root, sync_playwright() as playwright:
        dataset: Any = TensorDataset(torch.from_numpy(x).float(), torch.from_numpy(corrupt(truth, "uniform", 0.4, 0)))
        dataset.paths = [f"{root}/{row}.png" for row in range(len(x))]
        Image.new("RGB", (64, 64)).save(f"{root}/all.png")
        picture = Path(root, "all.png").read_bytes()
        for path in dataset.paths:
            Path(path).write_bytes(picture)
        fit(Head(10, 10), dataset, 1, [LVOCallback(dirpath=f"{root}/log", verbose=False)], batch_size=500)
        command(["report", f"{root}/log", "-o", f"{root}/report.html"])
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        for _ in range(args.repeats):
            tab = browser.new_page()
            start = time.perf_counter()
            tab.goto(Path(root, "report.html").as_uri())
            tab.wait_for_selector("#stage .card")
            print(f"  {time.perf_counter() - start:.2f} s: {tab.inner_text('#run')}")
