"""Test accuracy with no callback, with each action, and with an oracle that drops exactly the wrong labels.

Each finished run is appended to --results and is not repeated, so the table can be built in several sittings.
Delete that file after changing the package.
"""

import json
import resource
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import lightning as L
import numpy as np
import torch
from torch.utils.data import Dataset, TensorDataset

from networks import FlipsAndShifts, SmallCNN, apply, fit, standardize
from sources import arrays, corrupt, images, parser
from tables import markdown

EPOCHS = 20
ARMS = ("none", "flag", "mask", "relabel", "oracle")


class Task(NamedTuple):
    source: str
    size: int
    noise: str
    rate: float = 0.0


TASKS = {
    "mnist-uniform": Task("mnist", 10_000, "uniform", 0.5),
    "mnist-pair": Task("mnist", 10_000, "pair", 0.45),
    "fashion-uniform": Task("fashion", 10_000, "uniform", 0.4),
    "fashion-clean": Task("fashion", 10_000, "uniform"),
    "cifar-worst": Task("cifar", 15_000, "worst"),
    "cifar-clean": Task("cifar", 15_000, "uniform"),
    "mnist-full": Task("mnist", 60_000, "uniform", 0.5),
}


def run(task: Task, arm: str, seed: int, data_dir: Path, extra: Sequence[L.Callback] = ()) -> dict[str, float]:
    """Train once; return the last epoch's test accuracy, the seconds, and the process's peak memory so far."""
    pixels, truth = (array[: task.size] for array in images(task.source, data_dir))
    if task.noise == "worst":
        given = arrays("cifar10n_images", data_dir)["worst"].astype(np.int64)
    else:
        given = corrupt(truth, task.noise, task.rate, seed)
    rows = given == truth if arm == "oracle" else slice(None)
    x, y = standardize(pixels[rows]), torch.from_numpy(given[rows])
    plain = TensorDataset(x, y)
    dataset: Dataset[Any] = FlipsAndShifts(x, y) if task.source == "cifar" else plain
    torch.manual_seed(seed)
    model, callbacks = SmallCNN(color=task.source == "cifar"), list(extra)
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as log:
        if arm in ("flag", "mask", "relabel"):
            from lightning_lvo import LVOCallback, LVODataset

            dataset = LVODataset(dataset, embed_from=None if dataset is plain else plain)
            callbacks.append(LVOCallback(arm, dirpath=log, verbose=False))
        fit(model, dataset, EPOCHS, callbacks)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    test_pixels, test_labels = images(task.source, data_dir, train=False)
    accuracy = (apply(model, standardize(test_pixels)).argmax(1).numpy() == test_labels).mean()
    return {"accuracy": 100 * float(accuracy), "seconds": seconds, "peak_gb": peak}


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--tasks", nargs="+", choices=TASKS, default=[name for name in TASKS if name != "mnist-full"])
    options.add_argument("--arms", nargs="+", choices=ARMS, default=ARMS)
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options.add_argument("--results", type=Path, help="default: training.jsonl in the cache folder")
    args = options.parse_args()
    results = args.results or args.cache_dir / "training.jsonl"
    results.parent.mkdir(parents=True, exist_ok=True)
    results.touch()

    def accuracy(name: str, arm: str, seed: int) -> float:
        for row in map(json.loads, results.read_text().splitlines()):
            if (row["task"], row["arm"], row["seed"]) == (name, arm, seed):
                return float(row["accuracy"])
        measured = run(TASKS[name], arm, seed, args.data_dir)
        line = json.dumps({"task": name, "arm": arm, "seed": seed, **measured})
        print(line, flush=True)
        with results.open("a") as file:
            file.write(line + "\n")
        return measured["accuracy"]

    def cell(name: str, arm: str) -> str:
        if arm == "oracle" and name.endswith("clean"):
            return ""
        values = [accuracy(name, arm, seed) for seed in args.seeds]
        return f"{np.mean(values):.1f}" + (f" ± {np.std(values, ddof=1):.1f}" if len(values) > 1 else "")

    print(markdown(["Task", *args.arms], [[name, *(cell(name, arm) for arm in args.arms)] for name in args.tasks]))


if __name__ == "__main__":
    main()
