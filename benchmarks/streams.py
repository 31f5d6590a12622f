"""The CNN on 10,000 Fashion-MNIST images with 40% wrong labels, served in three ways, with the one line in each.

map-style  20 epochs
stream     the same as WebDataset shards, read by 2 workers
one epoch  as many steps, in one long epoch of `max_steps`
"""

import math
import tempfile
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
import webdataset
from torch.utils.data import DataLoader, RandomSampler, TensorDataset

from lightning_lvo import LVOCallback
from lightning_lvo.records.stream_log import open_log
from measures import f1
from networks import apply, fit
from sources import parser
from tables import markdown
from training_tasks import TASKS, Task

ARMS = ("map-style", "stream", "one epoch")
_SHARDS = 10


class EveryFewSteps(L.Callback):
    """Keeps the test accuracy at three steps, one epoch apart, that end with the last."""

    def __init__(self, task: Task, steps_in_epoch: int) -> None:
        self.task = task
        self.steps = [(task.epochs - back) * steps_in_epoch for back in range(3)]
        self.accuracies: list[float] = []

    def on_train_batch_end(self, trainer: L.Trainer, module: L.LightningModule, *_: Any) -> None:
        if trainer.global_step in self.steps:
            self.accuracies.append(
                100 * float((apply(module, self.task.test_x).argmax(1).numpy() == self.task.test_y).mean())
            )
            module.train()


def _decoded(sample: dict[str, Any]) -> dict[str, Any]:
    x = torch.frombuffer(bytearray(sample["x"]), dtype=torch.float32).view(1, 28, 28)
    return {"__key__": sample["__key__"], 0: x, 1: int(sample["cls"])}


def _shards(task: Task, folder: str, seed: int) -> DataLoader[Any]:
    with webdataset.ShardWriter(f"{folder}/%d.tar", maxcount=len(task.x) // _SHARDS, verbose=0) as shards:
        for row, (x, label) in enumerate(zip(task.x.numpy(), task.given.tolist(), strict=True)):
            shards.write({"__key__": str(row), "x": x.tobytes(), "cls": label})
    stream = webdataset.WebDataset(f"{folder}/{{0..{_SHARDS - 1}}}.tar", shardshuffle=_SHARDS, seed=seed)
    return DataLoader(stream.shuffle(2000).map(_decoded), task.batch_size, num_workers=2)


def run(task: Task, arm: str, seed: int) -> list[float]:
    """The test accuracy and the F1 of the flags."""
    dataset = TensorDataset(task.x, torch.from_numpy(task.given))
    steps_in_epoch = math.ceil(len(dataset) / task.batch_size)
    observer = EveryFewSteps(task, steps_in_epoch)
    with tempfile.TemporaryDirectory() as folder:
        data: Any = _shards(task, folder, seed) if arm == "stream" else dataset
        if arm == "one epoch":
            data = DataLoader(dataset, task.batch_size, sampler=RandomSampler(dataset, num_samples=10**6))
        torch.manual_seed(seed)
        callback = LVOCallback(dirpath=f"{folder}/log", verbose=False)
        fit(task.network(), data, task.epochs, [callback, observer], task.batch_size, task.epochs * steps_in_epoch)
        log = open_log(Path(folder, "log"))
        flagged = log.samples.lasting_ids()[log.record(log.entry()).indices].astype(int)
    return [np.mean(observer.accuracies), 100 * f1(np.isin(np.arange(len(dataset)), flagged), task.given != task.truth)]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = options.parse_args()
    tasks = {seed: TASKS["fashion-uniform"](args.data_dir, seed) for seed in args.seeds}
    means = {arm: np.mean([run(task, arm, seed) for seed, task in tasks.items()], 0) for arm in ARMS}
    print(
        markdown(
            ["Served as", "Test accuracy", "F1"], [[arm, *map("{:.1f}".format, mean)] for arm, mean in means.items()]
        )
    )


if __name__ == "__main__":
    main()
