"""The callback alone is the whole change: it finds the label, wraps the data, and leaves the user's objects alone."""

import csv
import dataclasses
import pickle
from pathlib import Path

import lightning as L
import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader, Dataset, Sampler, SequentialSampler, TensorDataset, random_split
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader as GraphLoader
from torch_geometric.nn import global_mean_pool

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.records.reader import RunLog
from toy_training import DATA, Model, assert_cleaned, fit, loader, same_weights, tensors, trainer

X, Y, ROWS = tensors().tensors


def unpacking(unpack):
    return type("Unpacking", (Model,), {"unpack": lambda _, batch: unpack(batch)})()


@pytest.mark.parametrize("options", [{}, {"num_workers": 1, "persistent_workers": True}])
def test_the_users_dataset_and_loader_stay_as_they_were(options, capsys):
    plain, callback = tensors(), LVOCallback()
    data = loader(plain, **options)
    assert_cleaned(fit(data, callback))
    assert data.dataset is plain is callback.dataset.dataset
    assert torch.cat([labels for _, labels, _ in data]).tolist() == DATA.given.tolist()
    assert "embedding the input of 'head' in training_step; the label is item[1]" in capsys.readouterr().out


def test_flag_on_unwrapped_data_leaves_the_weights_bit_identical():
    def train(*callbacks):
        model = Model(dropout=0.3)
        trainer(*callbacks).fit(model, loader(tensors(), shuffle=True))
        return model

    assert same_weights(train(LVOCallback("flag")), train())


def test_a_data_module_that_builds_and_splits_in_setup():
    class Data(L.LightningDataModule):
        def setup(self, stage):
            self.train_set, _ = random_split(tensors(), [120, 31])

        def train_dataloader(self):
            return loader(self.train_set)

    model, data = Model(), Data()
    trainer(LVOCallback(), reload_dataloaders_every_n_epochs=1).fit(model, datamodule=data)
    logged = list(csv.DictReader(Path("lvo/epoch_001.csv").read_text().splitlines()))
    assert not model.wrong(1)
    assert {int(row["source_index"]) for row in logged} == DATA.wrong & set(data.train_set.indices)
    assert all(data.train_set.indices[int(row["index"])] == int(row["source_index"]) for row in logged)


LENGTHS = torch.arange(151) // 7 % 5 + 1
MASKS = (torch.arange(6) < LENGTHS[:, None]).long()


@pytest.mark.parametrize("wrap", [lambda data: data, LVODataset], ids=["by the callback", "by hand"])
@pytest.mark.parametrize(
    ("make", "unpack"),
    [
        (lambda: TensorDataset(X, LENGTHS, Y, ROWS), lambda b: (b[0], b[2], b[3])),
        (lambda: TensorDataset(X, torch.tensor(DATA.truth), ROWS, Y), lambda b: (b[0], b[3], b[2])),
        (
            lambda: [{"x": x, "label": 0, "meta": {"kind": y, "row": row}} for x, y, row in tensors()],
            lambda b: (b["x"], b["meta"]["kind"], b["meta"]["row"]),
        ),
    ],
    ids=["lengths first", "an unused clean label first", "nested, beside a usual name"],
)
def test_the_label_is_the_one_that_the_loss_uses(make, unpack, wrap):
    assert_cleaned(fit(wrap(make()), LVOCallback("relabel"), unpacking(unpack)))


def test_a_mask_is_never_taken_for_the_label():
    assert LVODataset(TensorDataset(X, MASKS, Y)).given_labels.tolist() == DATA.given.tolist()


class TwoTasks(Model):
    def training_step(self, batch, batch_idx):
        extra = torch.nn.functional.cross_entropy(self.body(batch[0])[:, :6], batch[3])
        return super().training_step(batch[:3], batch_idx) + 0.1 * extra


def test_two_labels_are_refused_until_one_is_named():
    model = TwoTasks()
    with pytest.raises(ValueError, match="`label_key`: 3 or 1"):
        fit(TensorDataset(X, Y, ROWS, LENGTHS), model=model)
    assert not model.seen
    assert_cleaned(fit(TensorDataset(X, Y, ROWS, LENGTHS), LVOCallback(label_key=1), TwoTasks()))


def test_labels_that_the_step_looks_up_elsewhere_are_refused():
    class LooksUp(Model):
        def unpack(self, batch):
            return batch[0], Y[batch[0][:, 8].long()], batch[1]

        def forward(self, x):
            return super().forward(x[:, :8])

    with pytest.raises(ValueError, match=r"other labels.*label_key"):
        fit(TensorDataset(torch.cat([X, ROWS[:, None]], 1), LENGTHS), model=LooksUp())


def test_a_graph_stays_a_graph():
    graphs = [Data(x=x.repeat(1 + int(row) % 3, 1), y=y[None], row=row[None]) for x, y, row in tensors()]
    model = unpacking(lambda batch: (global_mean_pool(batch.x, batch.batch), batch.y, batch.row))
    assert_cleaned(fit(GraphLoader(graphs, 16), LVOCallback("relabel"), model))
    assert [int(graph.y) for graph in graphs] == DATA.given.tolist()


def test_a_frozen_dataclass_keeps_its_type():
    Item = dataclasses.make_dataclass("Item", ["x", "target"], frozen=True)
    assert LVODataset([Item(0.5, 1), Item(1.5, 2)], [2, 1])[0] == Item(0.5, 2)


def test_corrections_go_to_the_callback():
    Path("c.csv").write_text("index,label\n" + "".join(f"{row},{DATA.truth[row]}\n" for row in DATA.wrong))
    assert not fit(tensors(), LVOCallback(corrections="c.csv")).wrong(0)
    with pytest.raises(ValueError, match="Give `corrections` to that"):
        fit(LVODataset(tensors()), LVOCallback(corrections="c.csv"))


class Shifted(Dataset):
    """The last 100 rows, backwards, and brought back to their usual place."""

    def __init__(self, base):
        self.base = base

    def __len__(self):
        return 100

    def __getitem__(self, index):
        x, label, row = self.base[150 - index]
        return x - 500, label, row


def test_behind_the_users_own_wrapper():
    model = fit(Shifted(LVODataset(TensorDataset(X + 500, Y, ROWS))))
    assert not model.wrong(1)
    assert min(model.rows(1)) > 50


class EvenRows(Sampler):
    epochs = 0

    def __len__(self):
        return 76

    def __iter__(self):
        self.epochs += 1
        return iter((2 * torch.randperm(76)).tolist())


def test_rows_that_the_users_sampler_holds_out_never_stand_in():
    sampler = EvenRows()
    model = fit(loader(tensors(), sampler=sampler))
    assert not model.wrong(1)
    assert all(row % 2 == 0 for row in model.rows(1))
    assert sampler.epochs == 2


@pytest.mark.parametrize("action", ["mask", "relabel"])
def test_a_dataset_that_is_indexed_by_lists(action):
    data = DataLoader(tensors(), batch_size=None, sampler=BatchSampler(SequentialSampler(range(151)), 16, False))
    assert_cleaned(fit(data, LVOCallback(action)))


def test_the_labeled_one_of_several_loaders_with_a_hook_on_the_whole_batch():
    class Both(Model):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch["labeled"][0] + 0 * batch["other"].sum(), *batch["labeled"][1:]]

    model = Both()
    trainer(LVOCallback()).fit(model, {"other": DataLoader(torch.rand(5, 2), 5), "labeled": loader(tensors())})
    assert_cleaned(model)


def test_without_workers_no_shared_memory_is_needed(monkeypatch):
    def full(_):
        raise RuntimeError("No space left on device")

    monkeypatch.setattr(torch.Tensor, "share_memory_", full)
    assert_cleaned(fit(LVODataset(tensors())))
    with pytest.raises(RuntimeError, match="Enlarge /dev/shm"):
        fit(loader(tensors(), num_workers=1, persistent_workers=True))


def test_workers_that_were_running_before_the_fit_get_the_labels_too():
    data = loader(num_workers=1, persistent_workers=True)
    next(iter(data))
    assert_cleaned(fit(data))


def test_attributes_reach_the_wrapped_dataset():
    plain = tensors()
    plain.classes = ["a", "b", "c"]
    dataset = LVODataset(plain)
    dataset.transform = abs
    assert dataset.classes is plain.classes and plain.transform is abs
    assert dataset[[4, 2]][2].tolist() == [4, 2] and dataset[-1][2] == 150
    assert not hasattr(dataset, "absent")
    assert pickle.loads(pickle.dumps(dataset)).classes == ["a", "b", "c"]


class Echo(Model):
    def predict_step(self, batch):
        return torch.stack(batch[1:], 1)


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("with_callback", [True, False])
def test_in_predict_row_i_is_sample_i(with_callback, workers):
    dataset, callback = LVODataset(tensors()), LVOCallback()
    model = fit(dataset, callback, Echo())
    predicted = trainer(*[callback] * with_callback).predict(model, loader(dataset, num_workers=workers))
    assert torch.cat(predicted).T.tolist() == [DATA.given.tolist(), list(range(151))]
    with pytest.warns(UserWarning, match="serve another sample") as caught:
        served = {int(row) for *_, row in dataset}
    assert len(caught) == 1 and not served & DATA.wrong


def test_token_ids_get_a_readable_preview():
    class Words:
        def decode(self, ids, skip_special_tokens=False):
            return " ".join(f"w{one}" for one in ids if one or not skip_special_tokens)

    items = [{"mask": MASKS[r], "ids": torch.tensor([r + 2, 0]), "x": x, "labels": y, "r": r} for x, y, r in tensors()]
    model = unpacking(lambda batch: (batch["x"], batch["labels"], batch["r"]))
    model.tokenizer = Words()
    fit(items, model=model)
    previews = RunLog(Path("lvo")).previews()
    assert all(previews[row] == {"text": f"w{row + 2}"} for row in DATA.wrong)


def test_minus_100_means_unlabeled_as_in_the_loss():
    callback = LVOCallback()
    fit(TensorDataset(X, torch.where(ROWS % 4 == 0, -100, Y), ROWS), callback)
    assert callback.report.classes.tolist() == [0, 1, 2]
    assert set(callback.report.indices) == {row for row in DATA.wrong if row % 4}
