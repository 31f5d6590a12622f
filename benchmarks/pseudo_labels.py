"""``pseudo_label=True`` on 10,000 rows, of which 200 have a label and a fifth of those a wrong one.

The other arm is ``mask`` on the 200 labeled rows alone, for as many epochs of as many steps.
"""

import tempfile
from dataclasses import replace

import numpy as np
import torch
from torch.utils.data import DataLoader, RandomSampler, TensorDataset

from lightning_lvo import LVOCallback
from networks import fit
from sources import corrupt, keep_labels, parser
from tables import markdown
from training import Observer
from training_tasks import TASKS, Task

SETS = {"MNIST CNN": "mnist-uniform", "Fashion-MNIST CNN": "fashion-clean", "AG News head": "head-news-clean"}
_LABELS, _RATE, _EPOCHS = 200, 0.2, 10


def run(task: Task, pseudo_label: bool, seed: int) -> float:
    given = torch.from_numpy(corrupt(keep_labels(task.truth, _LABELS, seed), "uniform", _RATE, seed))
    dataset = TensorDataset(task.x, given) if pseudo_label else TensorDataset(task.x[given >= 0], given[given >= 0])
    loader = DataLoader(dataset, task.batch_size, sampler=RandomSampler(dataset, num_samples=len(task.x)))
    observer = Observer(replace(task, epochs=_EPOCHS), thorough=False)
    torch.manual_seed(seed)
    with tempfile.TemporaryDirectory() as log:
        fit(
            task.network(),
            loader,
            _EPOCHS,
            [LVOCallback(dirpath=log, verbose=False, pseudo_label=pseudo_label), observer],
        )
    return float(np.mean(observer.accuracies))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = options.parse_args()
    rows = []
    for title, name in SETS.items():
        runs = [[run(TASKS[name](args.data_dir, seed), arm, seed) for arm in (False, True)] for seed in args.seeds]
        rows.append([title, *(f"{accuracy:.1f}" for accuracy in np.mean(runs, 0))])
    print(markdown(["Test accuracy", "Labeled rows alone", "`pseudo_label=True`"], rows))


if __name__ == "__main__":
    main()
