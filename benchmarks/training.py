"""Test accuracy, and the quality of the last report, beside what users would do instead.

none     no callback
flag     the callback trains exactly as without it, so this also gives the last and the best epoch of no callback,
         and two rankings from its logits after each epoch
mask, relabel
         the callback at its defaults
known    "mask", told the true `noise_rate`
paper    "mask" through Algorithm 1, as in configs/paper.yaml
oracle   no callback, and exactly the wrong labels dropped, for as many steps as the other arms

Each finished run is appended to --results and is not repeated, so several processes can fill one table.
Delete that file after changing the package.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np
import torch
from sklearn.metrics import average_precision_score
from torch import Tensor
from torch.utils.data import TensorDataset

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.records.reader import RunLog
from measures import f1
from networks import FlipsAndShifts, apply, fit
from sources import parser
from tables import markdown
from training_tasks import TASKS, Task

ACTIONS = ("flag", "mask", "relabel")
ARMS = ("none", *ACTIONS, "known", "paper", "oracle")
Results = dict[tuple[str, str], list[dict[str, float]]]


class Observer(L.Callback):
    """Keeps the test accuracy of the last epochs; if ``thorough``, of all, and the training logits too."""

    def __init__(self, task: Task, thorough: bool) -> None:
        self.task = task
        self.thorough = thorough
        self.accuracies: list[float] = []
        self.logits: list[Tensor] = []

    def on_train_epoch_end(self, trainer: L.Trainer, module: L.LightningModule) -> None:
        if self.thorough or trainer.current_epoch >= self.task.epochs - self.task.last_epochs:
            predicted = apply(module, self.task.test_x).argmax(1).numpy()
            self.accuracies.append(100 * float((predicted == self.task.test_y).mean()))
        if self.thorough and (self.task.given != self.task.truth).any():
            self.logits.append(apply(module, self.task.x))
        module.train()


def _margin(values: Tensor, given: np.ndarray) -> np.ndarray:
    """The given class's value, less the largest other one."""
    own = torch.from_numpy(given)[:, None]
    return (values.gather(1, own)[:, 0] - values.scatter(1, own, -torch.inf).amax(1)).numpy()


def _peers(observer: Observer, task: Task) -> dict[str, float]:
    measured = {"best": max(observer.accuracies)}
    wrong = task.given != task.truth
    if wrong.any():
        area = np.mean([_margin(logits, task.given) for logits in observer.logits], 0)
        mean_probability = torch.stack(observer.logits).softmax(2).mean(0)
        measured["area_under_margin"] = 100 * average_precision_score(wrong, -area)
        measured["mean_probability"] = 100 * average_precision_score(wrong, -_margin(mean_probability, task.given))
    return measured


def _last_report(callback: LVOCallback, task: Task) -> dict[str, float]:
    passes = RunLog(callback.log_dir).passes
    wrong = task.given != task.truth
    measured = {"most_changed": 100 * max(entry["masked"] + entry["relabeled"] for entry in passes) / len(wrong)}
    measured["passes"] = sum(entry["embedded"] for entry in passes) / len(wrong)
    measured["flagged"] = 100 * len(callback.report.indices) / len(wrong)
    if wrong.any():
        measured["f1"] = 100 * f1(np.isin(np.arange(len(wrong)), callback.report.indices), wrong)
        measured["average_precision"] = 100 * average_precision_score(wrong, callback.report.scores)
    return measured


def _options(arm: str, task: Task) -> dict[str, Any]:
    if arm == "known":
        return {"noise_rate": round(float((task.given != task.truth).mean()), 2)}
    return {"threshold": 0.8} if arm == "paper" else {"action": arm}


def run(task: Task, arm: str, seed: int) -> dict[str, float]:
    """Train once, and return the figures of that arm, in percent."""
    rows = np.resize(np.flatnonzero(task.given == task.truth), len(task.x)) if arm == "oracle" else slice(None)
    x, y = task.x[rows], torch.from_numpy(task.given[rows])
    dataset: Any = FlipsAndShifts(x, y) if task.augmented else TensorDataset(x, y)
    observer = Observer(task, thorough=arm == "flag")
    torch.manual_seed(seed)
    if arm in ("none", "oracle"):
        fit(task.network(), dataset, task.epochs, [observer], task.batch_size)
        measured = {}
    else:
        dataset = LVODataset(dataset, embed_from=TensorDataset(x, y) if task.augmented else None)
        with tempfile.TemporaryDirectory() as log:
            callback = LVOCallback(dirpath=log, verbose=False, features=task.features, **_options(arm, task))
            fit(task.network(), dataset, task.epochs, [callback, observer], task.batch_size)
            measured = _last_report(callback, task) | (_peers(observer, task) if arm == "flag" else {})
    return {"accuracy": float(np.mean(observer.accuracies[-task.last_epochs :])), **measured}


def _run_once(name: str, arm: str, seed: int, data_dir: Path, results: Path) -> dict[str, float]:
    for row in map(json.loads, results.read_text().splitlines()):
        if (row["task"], row["arm"], row["seed"]) == (name, arm, seed):
            return row
    row = {"task": name, "arm": arm, "seed": seed, **run(TASKS[name](data_dir, seed), arm, seed)}
    print(json.dumps(row), flush=True)
    with results.open("a") as file:
        file.write(json.dumps(row) + "\n")
    return row


def _tables(results: Results, names: list[str], arms: list[str]) -> str:
    def mean(name: str, arm: str, key: str) -> str:
        values = [row[key] for row in results.get((name, arm), []) if key in row]
        return f"{np.mean(values):.1f}" if values else "-"

    def by_action(name: str, key: str) -> str:
        return " / ".join(mean(name, action, key) for action in ACTIONS)

    def most_masked(name: str) -> str:
        return f"{max((row['most_changed'] for row in results.get((name, 'mask'), [])), default=0):.1f}"

    trained = [arm for arm in arms if arm not in ("none", "flag")]
    accuracy = [
        [
            name,
            f"{mean(name, 'none' if 'none' in arms else 'flag', 'accuracy')} / {mean(name, 'flag', 'best')}",
            *(mean(name, arm, "accuracy") for arm in trained),
            most_masked(name),
        ]
        for name in names
    ]
    ranking = [
        [
            name,
            by_action(name, "f1"),
            by_action(name, "average_precision"),
            mean(name, "flag", "area_under_margin"),
            mean(name, "flag", "mean_probability"),
        ]
        for name in names
        if not name.endswith("clean")
    ]
    first = markdown(["Test accuracy", "No callback: last / best", *trained, "Most masked"], accuracy)
    second = markdown(["Last report", "F1", "Average precision", "Area under the margin", "Mean probability"], ranking)
    return f"{first}\n\nFlag / mask / relabel, and the average precision of the two peers:\n\n{second}"


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), metavar="TASK")
    options.add_argument("--arms", nargs="+", choices=ARMS, default=[*ACTIONS, "oracle"])
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options.add_argument("--results", type=Path, help="default: training.jsonl in the cache folder")
    args = options.parse_args()
    path = args.results or args.cache_dir / "training.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    results = {
        (name, arm): [_run_once(name, arm, seed, args.data_dir, path) for seed in args.seeds]
        for name in args.tasks
        for arm in args.arms
        if not (name.endswith("clean") and arm in ("oracle", "known"))
    }
    print(_tables(results, args.tasks, args.arms))


if __name__ == "__main__":
    main()
