"""A two-layer head trained on tags, numbers, soft labels and tokens, with a fifth of the labels wrong and with none.

The test metric is the F1 over all tags or over all entity tokens, R squared, or accuracy, in the last 3 epochs.
"dropped" has no callback and exactly the wrong labels left out, for as many steps.
"""

import tempfile
from argparse import Namespace
from collections.abc import Callable

import lightning as L
import numpy as np
import torch
import torch.nn.functional as F
from sklearn.metrics import f1_score, r2_score
from sklearn.preprocessing import scale
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import TensorDataset

import label_kinds_data as sets
from lightning_lvo import LVOCallback
from networks import Head, apply, fit
from sources import arrays, corrupt, parser
from tables import markdown

_EPOCHS, _TRAINING_SHARE, _SENTENCES, _LENGTH = 20, 0.7, 1500, 24
LOSSES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "multilabel": F.binary_cross_entropy_with_logits,
    "regression": lambda output, y: F.mse_loss(output[:, 0], y),
    "soft": F.cross_entropy,
    "token": lambda output, y: F.cross_entropy(output.flatten(0, 1), y.flatten()),
}


def _soft(args: Namespace, noise: str, seed: int) -> sets.Labeled:
    data = arrays("agnews_minilm", args.data_dir)
    truth = data["y"].astype(np.int64)
    given = corrupt(truth, "uniform", sets.RATE * (noise != "y"), seed)
    return sets.Labeled("soft", data["x"], *(0.025 + 0.9 * np.eye(4)[y] for y in (given, truth)), given != truth)


#: Each takes the arguments, a kind of noise and a seed; with the kind that is injected.
TASKS: dict[str, tuple[Callable[[Namespace, str, int], sets.Labeled], str]] = {
    "scene": (lambda args, noise, seed: sets.tags("scene", noise, args.data_dir, args.cache_dir, seed), "flip"),
    "air": (lambda args, noise, seed: sets.numbers("air_co", noise, 0, args.data_dir, args.cache_dir, seed), "shuffle"),
    "news": (_soft, "uniform"),
    "conll": (
        lambda args, noise, seed: sets.tokens("ner_conllpp", noise, args.data_dir, args.cache_dir, seed),
        "uniform",
    ),
}


class AnyHead(Head):
    def __init__(self, width: int, n_outputs: int, task: str, test: tuple[Tensor, Tensor]) -> None:
        super().__init__(width, n_outputs)
        self.task, self.test = task, test
        self.metrics: list[float] = []

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        return LOSSES[self.task](self(batch[0]), batch[1])

    def on_train_epoch_end(self) -> None:
        if self.current_epoch >= _EPOCHS - 3:
            self.metrics.append(100 * _metric(self.task, apply(self, self.test[0]).numpy(), self.test[1].numpy()))
            self.train()


def _metric(task: str, output: np.ndarray, truth: np.ndarray) -> float:
    if task == "multilabel":
        return f1_score(truth, output > 0, average="micro")
    if task == "token":
        return f1_score(truth[truth >= 0], output.argmax(2)[truth >= 0], labels=range(1, 9), average="micro")
    return r2_score(truth, output[:, 0]) if task == "regression" else (output.argmax(1) == truth.argmax(1)).mean()


def _tensors(data: sets.Labeled) -> list[Tensor]:
    """The features, and the given and reference labels. Sentences are padded or cut to one length."""
    x = torch.from_numpy(scale(data.x.astype(np.float64))).float()
    labels = [torch.from_numpy(y) for y in (data.given, data.truth)]
    if data.offsets is None:
        return [x, *(y.float() for y in labels)]

    def padded(values: Tensor, value: int) -> Tensor:
        sentences = values.tensor_split(data.offsets[1:].tolist())[:_SENTENCES]
        return pad_sequence([sentence[:_LENGTH] for sentence in sentences], True, value)

    return [padded(x, 0), *(padded(y, -100) for y in labels)]


def run(data: sets.Labeled, arm: str, seed: int) -> float:
    x, given, truth = _tensors(data)
    train, test = np.split(np.random.default_rng([seed, 2]).permutation(len(x)), [round(_TRAINING_SHARE * len(x))])
    if arm == "dropped" and data.task == "token":
        given = torch.where(given == truth, given, -100)
    elif arm == "dropped":
        train = np.resize(train[~data.wrong[train]], len(train))
    torch.manual_seed(seed)
    n_outputs = {"regression": 1, "token": 9}.get(data.task, given.shape[-1])
    model = AnyHead(x.shape[-1], n_outputs, data.task, (x[test], truth[test]))
    with tempfile.TemporaryDirectory() as log:
        callbacks: list[L.Callback] = (
            [LVOCallback(arm, dirpath=log, verbose=False)] if arm in ("mask", "relabel") else []
        )
        fit(model, TensorDataset(x[train], given[train]), _EPOCHS, callbacks, 16 if data.task == "token" else 64)
    return float(np.mean(model.metrics))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = options.parse_args()

    def mean(name: str, noise: str, arm: str) -> str:
        return f"{np.mean([run(TASKS[name][0](args, noise, seed), arm, seed) for seed in args.seeds]):.1f}"

    rows = [
        [
            name,
            *(mean(name, TASKS[name][1], arm) for arm in ("none", "mask", "relabel", "dropped")),
            " / ".join(mean(name, "y", arm) for arm in ("none", "mask")),
        ]
        for name in args.tasks
    ]
    print(markdown(["Task", "No callback", "`mask`", "`relabel`", "Dropped", "Clean: no callback / `mask`"], rows))


if __name__ == "__main__":
    main()
