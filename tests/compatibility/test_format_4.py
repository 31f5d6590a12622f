"""Log format 3 and state format 4, as 0.2.0 stored them, must open in every release. Never regenerate format_4/.

Each kind of label has a folder with the log of two epochs under "relabel", the checkpoint and the pickles of that run,
its export, and corrections that give the true label of its first five wrong rows.
"""

import json
import pickle
from pathlib import Path

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import toy_labels
from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.review.cli import main
from stored_files import table, unpickled
from toy_data import blobs
from toy_training import DATA, passes, trainer

ANSWERS = toy_labels.answers(DATA.truth, np.array([0.9, 0.7, 0.4]), share=0.9)
TOYS = {
    "classes": toy_labels.Toy(*DATA),
    "tags": toy_labels.tags(250),
    "numbers": toy_labels.numbers(300),
    "tokens": toy_labels.tokens(50),
    "annotators": toy_labels.Toy(*DATA),
    "stream": toy_labels.Toy(*blobs(320)),
}
KINDS = {"classes": "multiclass", "tags": "multilabel", "numbers": "regression", "tokens": "token"}
LOGS = [*TOYS, "scan"]


class Net(L.LightningModule):
    def __init__(self, kind):
        super().__init__()
        torch.manual_seed(0)
        self.kind, self.seen = kind, {}
        self.body, self.head = nn.Linear(8, 16), nn.Linear(16, {"tags": 4, "numbers": 1}.get(kind, 3))

    def training_step(self, batch):
        x, y, rows = batch
        self.seen.setdefault(self.current_epoch, {}).update(zip(rows.tolist(), y.numpy().copy(), strict=True))
        output = self.head(self.body(x))
        if self.kind == "tags":
            return F.binary_cross_entropy_with_logits(output, y)
        if self.kind == "numbers":
            return F.mse_loss(output[:, 0], y)
        return F.cross_entropy(output.flatten(0, -2), y.flatten())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)

    def wrong(self, epoch):
        return {row for row, label in self.seen[epoch].items() if not is_right(self.kind, row, label)}


class Stream(IterableDataset):
    def __iter__(self):
        return iter(items("stream"))


def is_right(kind, row, label):
    truth = TOYS[kind].truth[row]
    label = np.atleast_1d(label)[: np.size(truth)]
    return bool(((np.abs(label - truth) < 0.6) | (label == -100)).all())


def items(kind):
    toy = TOYS[kind]
    if kind == "tokens":
        return [(x, toy.given[row], row) for row, x in enumerate(toy.x)]
    labels = torch.tensor(toy.given).float() if kind == "tags" else torch.tensor(toy.given)
    return TensorDataset(torch.tensor(toy.x), labels, torch.arange(len(labels)))


def padded(batch):
    x, y, rows = zip(*batch, strict=True)
    x, y = ([torch.as_tensor(part) for part in parts] for parts in (x, y))
    return pad_sequence(x, True), pad_sequence(y, True, -100), torch.tensor(rows)


def loader(kind, dataset=None):
    if dataset is None:
        dataset = Stream() if kind == "stream" else items(kind)
    return DataLoader(dataset, 32, collate_fn=padded if kind == "tokens" else None)


def callback_for(kind):
    options = {"annotators": {"annotations": ANSWERS}, "stream": {"id_key": 2}}.get(kind, {})
    return LVOCallback("relabel", dirpath=f"{kind}/log", **options)


def assert_same_arrays(report, path):
    with np.load(path) as stored:
        for name, values in stored.items():
            if name == "priority":  # It is computed on opening, and its last bit depends on the processor.
                np.testing.assert_allclose(report.priority, values, rtol=1e-12)
            else:
                np.testing.assert_array_equal(getattr(report, name), values, name)


@pytest.mark.parametrize("kind", LOGS)
def test_the_log_opens(kind, capsys):
    assert main(["show", f"{kind}/log", "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)["epochs"]
    assert shown[-1]["flagged"] == passes(f"{kind}/log")[-1]["flagged"] > 0
    assert [main([command, f"{kind}/log"]) for command in ("show", "report")] == [0, 0]


@pytest.mark.parametrize("kind", LOGS)
def test_the_export_keeps_every_column_and_value(kind):
    assert main(["export", f"{kind}/log", "-o", "now.csv"]) == 0
    for then, now in zip(table(f"{kind}/export.csv"), table("now.csv"), strict=True):
        del then["check"]  # It ends with a checksum of the whole file.
        assert then.items() <= now.items()


@pytest.mark.parametrize("kind", [*KINDS, "stream"])
def test_apply_writes_the_labels_that_it_wrote_then(kind):
    assert main(["apply", f"{kind}/log", "-o", "now.csv", "--accept-above", "0.5"]) == 0
    for then, now in zip(table(f"{kind}/applied.csv"), table("now.csv"), strict=True):
        then.pop("check", None)
        assert then.items() <= now.items()


def test_apply_mends_the_scanned_table():
    assert main(["apply", "scan/log", "-o", "now.csv", "--corrections", "scan/corrections.csv"]) == 0
    fixed = pd.read_csv("now.csv")
    assert fixed.equals(pd.read_csv("scan/applied.csv"))
    assert (fixed.label == np.array(["ant", "bee", "cat"])[DATA.truth[fixed.id - 1000]]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_corrections_apply(kind):
    dataset = LVODataset(items(kind), task=KINDS[kind], corrections=f"{kind}/corrections.csv")
    assert all(is_right(kind, row, dataset[row][1]) for row in sorted(TOYS[kind].wrong)[:5])


@pytest.mark.parametrize("kind", TOYS)
def test_the_checkpoint_resumes_and_its_log_goes_on(kind):
    before, model = passes(f"{kind}/log"), Net(kind)
    fitter = trainer(callback_for(kind), max_epochs=4)
    fitter.fit(model, loader(kind), ckpt_path=f"{kind}/run.ckpt", weights_only=True)
    assert list(model.seen) == [2, 3] and len(model.wrong(2)) <= 1
    assert len(model.seen[2].keys() & TOYS[kind].wrong) > len(TOYS[kind].wrong) / 2  # They are served relabeled.
    assert passes(f"{kind}/log")[: len(before)] == before
    assert kind == "stream" or passes(f"{kind}/log")[-1]["epoch"] == 3
    assert [main([command, f"{kind}/log"]) for command in ("show", "export", "report")] == [0, 0, 0]


@pytest.mark.parametrize("kind", KINDS)
def test_the_pickled_report_opens(kind):
    report = unpickled(f"{kind}/report")
    assert_same_arrays(report, f"{kind}/report.npz")
    assert TOYS[kind].f1(report.indices) > 0.9
    assert report.to_frame().flagged.sum() == len(report.indices)
    assert repr(pickle.loads(pickle.dumps(report))) == repr(report)


def test_the_pickled_consensus_opens():
    consensus = unpickled("annotators/consensus")
    assert_same_arrays(consensus, "annotators/consensus.npz")
    assert consensus.confusion.shape == (3, 3, 3) and "3 annotators" in repr(consensus)


@pytest.mark.parametrize("kind", KINDS)
def test_the_pickled_datasets_serve_their_labels_and_train(kind):
    dataset, cleaned = unpickled(f"{kind}/datasets")
    for served in (dataset, cleaned):
        assert sum(not is_right(kind, *served[at][:0:-1]) for at in range(len(served))) <= 1
    model = Net(kind)
    trainer(LVOCallback()).fit(model, loader(kind, pickle.loads(pickle.dumps(dataset))))
    assert len(model.wrong(1)) <= 1


@pytest.mark.parametrize("kind", TOYS)
def test_the_pickled_callback_keeps_its_report_and_settings(kind):
    callback = pickle.loads(pickle.dumps(unpickled(f"{kind}/callback")))
    assert len(callback.report.indices) == passes(f"{kind}/log")[-1]["flagged"]
    assert callback.log_dir == Path(kind, "log")
    model = Net(kind)
    trainer(callback).fit(model, loader(kind))
    assert len(model.wrong(1)) <= 1
    assert json.loads(Path(kind, "log/run_2/summary.json").read_text())["settings"]["action"] == "relabel"
