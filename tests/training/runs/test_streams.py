"""The one line on streams."""

import warnings
from pathlib import Path
from unittest import mock

import datasets
import litdata
import numpy as np
import pandas as pd
import psutil
import pytest
import torch
import webdataset
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from lightning_lvo import LVOCallback, LVOWarning
from lightning_lvo.review.cli import main
from lightning_lvo.training.runs.streams.batches import Batch
from lightning_lvo.training.runs.streams.checks import LabelWatch
from lightning_lvo.training.runs.streams.judging import WindowJudge
from toy_data import blobs
from toy_training import Model, passes, same_weights, trainer

DATA = blobs(640)


class Stream(IterableDataset):
    """In a new order each time. Each worker has its own rows."""

    def __init__(self, repeats=1):
        self.repeats = repeats

    def __iter__(self):
        worker = get_worker_info()
        rows = torch.arange(640)[worker.id :: worker.num_workers] if worker else torch.arange(640)
        for _ in range(self.repeats):
            for row in rows[torch.randperm(len(rows))].tolist():
                yield torch.tensor(DATA.x[row]), int(DATA.given[row]), row


class ByName(Model):
    def unpack(self, batch):
        return (batch["x"], batch["label"], batch["row"]) if isinstance(batch, dict) else batch


def run(loader, *callbacks, ckpt_path=None, model=None, **options):
    model = model or ByName(dropout=0.1)
    trainer(*callbacks, **options).fit(model, loader, ckpt_path=ckpt_path)
    return model


def wrong(pairs):
    return {row for row, label in pairs if label != DATA.truth[row]}


def assert_cleaned(model, epoch=1):
    assert len(model.seen[epoch]) == 640 and not wrong(model.seen[epoch])
    assert model.rows(epoch) >= set(range(640)) - DATA.wrong


def exported_flags():
    assert main(["export", "lvo"]) == 0
    table = pd.read_csv("labels.csv", dtype={"id": str})
    assert len(table) == 640
    return set(table.id[table.cleaned_label < 0])


@pytest.mark.parametrize("workers", [0, 2])
def test_samples_are_known_by_their_content_in_any_worker(workers):
    model = run(DataLoader(Stream(), 32, num_workers=workers), LVOCallback(initial_pass=False), max_epochs=4)
    assert wrong(model.seen[0]) == DATA.wrong
    assert_cleaned(model, 1)
    assert_cleaned(model, 3)
    assert [entry["epoch"] for entry in passes()] == [1, 2]  # The last epoch is cleaned from memory.


def test_batches_of_one_sample_are_replaced_by_an_untouched_earlier_one():
    class Overwriting(ByName):
        def on_train_batch_end(self, outputs, batch, batch_idx):
            assert batch[0].abs().sum() > 0
            batch[0].zero_()

    model = run(DataLoader(Stream(), 1), LVOCallback(initial_pass=False), model=Overwriting(), max_epochs=2)
    assert_cleaned(model)


def test_the_only_earlier_batch_may_be_masked_too():
    class WrongAtBothEnds(IterableDataset):
        def __iter__(self):
            first, *others = sorted(DATA.wrong)
            for row in (first, *sorted(set(range(640)) - DATA.wrong), *others):
                yield torch.tensor(DATA.x[row]), int(DATA.given[row]), row

    model = run(DataLoader(WrongAtBothEnds(), 1), LVOCallback(initial_pass=False), max_epochs=2)
    assert_cleaned(model)


def test_a_window_keeps_no_files_open():
    class Counting(ByName):
        most_files = 0

        def on_train_batch_start(self, batch, batch_idx):
            self.most_files = max(self.most_files, psutil.Process().num_fds())

    before = psutil.Process().num_fds()
    model = run(DataLoader(Stream(), 4, num_workers=1), LVOCallback(), model=Counting(), max_epochs=1)
    assert model.most_files < before + 100


def test_relabeling_and_the_log_by_id():
    model = run(DataLoader(Stream(), 32), LVOCallback("relabel", id_key=2))
    assert_cleaned(model)
    assert len(model.rows(1) & DATA.wrong) > 55
    assert main(["report", "."]) == main(["apply", "lvo", "-o", "fixed.csv", "--accept-above", "0"]) == 0
    fixed = pd.read_csv("fixed.csv")
    assert (fixed.label == DATA.truth[fixed.id]).all()


def test_flag_is_bit_identical():
    callback = LVOCallback("flag", id_key=2, every_n_train_steps=15)
    assert same_weights(run(DataLoader(Stream(), 32)), run(DataLoader(Stream(), 32), callback))
    assert exported_flags() == set(map(str, DATA.wrong))


def test_an_endless_stream_of_the_same_samples():
    model = run(DataLoader(Stream(10**6), 32), LVOCallback(initial_pass=False), max_steps=70, max_epochs=None)
    assert len(model.seen[0]) == 70 * 32 and not wrong(model.seen[0][25 * 32 :])


def test_a_stream_that_is_seen_once_is_judged_before_it_is_trained_on():
    class Texts(Stream):
        def __iter__(self):
            return ((*item, f"sample {item[2]}") for item in super().__iter__())

    class Reading(Model):
        def unpack(self, batch):
            return batch[:3]

    callback = LVOCallback(
        encoder=lambda texts: DATA.x[[int(text.split()[1]) for text in texts]], every_n_train_steps=9
    )
    assert_cleaned(run(DataLoader(Texts(), 32), callback, model=Reading(), max_epochs=1), 0)
    assert [entry["embedded"] for entry in passes()] == [9 * 32] * 3  # The short last window is filled up.


def test_a_resumed_run_remembers():
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    run(DataLoader(Stream(), 32), LVOCallback(id_key=2), saver, enable_checkpointing=True, max_epochs=3)
    stored = torch.load("saved/epoch=2.ckpt", weights_only=True)["callbacks"]["LVOCallback"]["stream"]
    assert len(stored["records"]) < 5 * 640
    model = run(
        DataLoader(Stream(), 32), LVOCallback(id_key=2, dirpath="lvo"), ckpt_path="saved/epoch=2.ckpt", max_epochs=4
    )
    assert_cleaned(model, 3)
    assert exported_flags() == set(map(str, DATA.wrong))


def webdataset_shards():
    with webdataset.ShardWriter("shard-%d.tar", maxcount=160, verbose=0) as shards:
        for row in range(640):
            shards.write(
                {"__key__": f"k{row}", "x.npy": DATA.x[row], "label.cls": int(DATA.given[row]), "row.cls": row}
            )
    return webdataset.WebDataset("shard-{0..3}.tar", shardshuffle=4).shuffle(200).decode()


def test_webdataset_by_key():
    stream = webdataset_shards().rename(x="x.npy", label="label.cls", row="row.cls")
    assert_cleaned(run(DataLoader(stream, 32, num_workers=2), LVOCallback()))
    assert exported_flags() == {f"k{row}" for row in DATA.wrong}


def test_a_web_loader_of_ready_batches():
    batches = webdataset_shards().to_tuple("x.npy", "label.cls", "row.cls").batched(32)
    assert_cleaned(run(webdataset.WebLoader(batches, batch_size=None, num_workers=2).with_epoch(20), LVOCallback()))


def test_hugging_face_streaming():
    table = datasets.Dataset.from_dict({"x": DATA.x, "label": DATA.given, "row": range(640)})
    assert_cleaned(run(DataLoader(table.to_iterable_dataset(4).shuffle(0).with_format("torch"), 32), LVOCallback()))


def test_litdata_keeps_its_place_in_a_checkpoint():
    cache = litdata.streaming.Cache("chunks", chunk_size=80)
    for row in range(640):
        cache[row] = {"x": torch.tensor(DATA.x[row]), "label": int(DATA.given[row]), "row": row}
    cache.done()
    cache.merge()
    loader = litdata.StreamingDataLoader(litdata.StreamingDataset("chunks", shuffle=True), batch_size=32)
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=5, save_top_k=-1)
    assert_cleaned(run(loader, LVOCallback(), saver, enable_checkpointing=True))
    (state,) = torch.load("saved/step=5.ckpt", weights_only=False)["loops"]["fit_loop"]["state_dict"]["combined_loader"]
    assert state["num_samples_yielded"] == 5 * 32


def test_a_module_that_needs_its_own_hooks_first():
    class Late(ByName):
        def on_train_start(self):
            self.scale = 1.0

        def forward(self, x):
            return super().forward(x * self.scale)

    assert_cleaned(run(DataLoader(Stream(), 32), LVOCallback(), model=Late()))


def test_what_a_stream_cannot_do_is_said():
    with pytest.warns(LVOWarning, match="checked no label"):
        run(DataLoader(Stream(), 32), LVOCallback(initial_pass=False), max_epochs=1)
    with pytest.raises(ValueError, match="id_key='name'"):
        run(DataLoader(Stream(), 32), LVOCallback(id_key="name"))
    with pytest.raises(ValueError, match="one row for each sample"):
        run(DataLoader(Stream(), 32, collate_fn=lambda items: (torch.zeros(70), torch.zeros(32))), LVOCallback())


class Keyed(IterableDataset):
    """Two halves whose keys both count from 0. ``url`` gives the shard of each half, if the items name it."""

    def __init__(self, url=None):
        self.url = url

    def __iter__(self):
        for row in range(640):
            item = {
                "x": torch.tensor(DATA.x[row]),
                "label": int(DATA.given[row]),
                "row": row,
                "__key__": f"k{row % 320}",
            }
            yield item | ({"__url__": self.url.format(row // 320)} if self.url else {})


@pytest.mark.parametrize("url", ["s3://data/{}/0.tar?token=secret", "pipe:fetch --token secret s3://data/{}/0.tar -"])
def test_a_key_need_only_be_unique_in_its_shard(url):
    model = run(DataLoader(Keyed(url), 32), LVOCallback("relabel", every_n_train_steps=10), max_epochs=3)
    assert_cleaned(model, 2)
    assert exported_flags() <= {f"{row // 320}/0.tar/k{row % 320}" for row in DATA.wrong}
    assert not any(b"secret" in path.read_bytes() for path in Path("lvo").rglob("*.*"))


@pytest.mark.parametrize("steps", [None, 10])
@pytest.mark.parametrize("id_key", [None, "__key__"])
def test_samples_that_share_an_id_are_known_by_their_content(id_key, steps):
    callback = LVOCallback("relabel", id_key=id_key, every_n_train_steps=steps)
    with pytest.warns(LVOWarning, match="share an id but not their label"):
        model = run(DataLoader(Keyed(), 32), callback, max_epochs=3)
    assert_cleaned(model, 2)
    assert all(label == DATA.truth[row] for row, label in model.seen[0] if row not in DATA.wrong)
    exported_flags()


def test_batches_that_are_empty_or_cannot_be_taken_apart_are_served_as_they_came():
    class Odd:
        def __iter__(self):
            batches = list(DataLoader(Stream(), 32))
            return iter([None, *batches[:9], {}, None, None, [torch.zeros(3), torch.zeros(2)], *batches[9:]])

    class Skipping(ByName):
        odd = ()

        def training_step(self, batch, batch_idx):
            if len(batch) == 3:
                return super().training_step(batch, batch_idx)
            self.odd += (len(batch),)
            return None

    with pytest.warns(LVOWarning, match="serves a batch without judging it"):
        model = run(Odd(), LVOCallback(), model=Skipping())
    assert_cleaned(model)
    assert model.odd == (0, 2, 0, 2)


def test_a_loader_that_refills_numpy_buffers_in_one_dict():
    class Refilling:
        def __iter__(self):
            batch = {"x": np.empty((32, 8), np.float32), "label": np.empty(32, int), "row": np.empty(32, int)}
            for rows in np.arange(640).reshape(-1, 32):
                batch["x"][:], batch["label"][:], batch["row"][:] = DATA.x[rows], DATA.given[rows], rows
                yield batch

    class FromNumpy(ByName):
        def unpack(self, batch):
            return map(torch.as_tensor, super().unpack(batch))

    assert_cleaned(run(Refilling(), LVOCallback(), model=FromNumpy()))


def test_what_a_hook_writes_to_the_trainers_loader_reaches_the_users():
    class Annealing(ByName):
        def on_train_epoch_start(self):
            self.trainer.train_dataloader.strength = self.current_epoch

    loader = DataLoader(Stream(), 32)
    run(loader, LVOCallback(), model=Annealing())
    assert loader.strength == 1


@pytest.mark.parametrize("labels", [DATA.given, DATA.truth], ids=["given class", "true class"])
def test_a_stream_that_is_sorted_by_class_is_not_called_clean(labels, capsys):
    class Sorted(IterableDataset):
        def __iter__(self):
            return ((torch.tensor(DATA.x[row]), int(DATA.given[row]), row) for row in labels.argsort().tolist())

    with pytest.warns(LVOWarning) as caught:
        model = run(DataLoader(Sorted(), 32), LVOCallback(every_n_train_steps=5))
    assert sum("sorted by class" in str(one.message) for one in caught) == 1 and len(model.seen[1]) == 640
    assert "the stream is not shuffled" in capsys.readouterr().out


def test_small_windows_of_many_shuffled_classes_are_not_called_sorted():
    watch, rng = LabelWatch(), np.random.default_rng(0)
    for n_classes, size in [(2, 4), (3, 16), (1000, 64)]:
        watch._counts.clear()
        for _ in range(200):
            labels = rng.integers(n_classes, size=size)
            watch.see([Batch.of((rng.random(size), labels), None, "id")], 1)
    assert not watch.is_sorted


def test_a_stream_may_begin_with_a_window_that_has_no_labels():
    class LabeledLater(IterableDataset):
        def __iter__(self):
            return ((torch.tensor(DATA.x[row]), int(DATA.given[row]) if row >= 320 else -1, row) for row in range(640))

    model = run(DataLoader(LabeledLater(), 32), LVOCallback(every_n_train_steps=10))
    assert len(model.seen[1]) == 640 and not wrong(model.seen[1][320:])


def test_a_map_style_dataset_of_one_class_trains_too():
    items = [(torch.tensor(DATA.x[row]), 0, row) for row in range(64)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert run(DataLoader(items, 32), LVOCallback()).rows(1) == set(range(64))


def test_a_resumed_run_changes_no_label_before_its_own_start_epoch():
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    run(DataLoader(Stream(), 32), LVOCallback(id_key=2), saver, enable_checkpointing=True, max_epochs=3)
    waiting = LVOCallback(id_key=2, start_epoch=9)
    with mock.patch.object(WindowJudge, "__call__", return_value=None):  # Only the memory can act.
        model = run(DataLoader(Stream(), 32), waiting, ckpt_path="saved/epoch=2.ckpt", max_epochs=4)
    assert wrong(model.seen[3]) == DATA.wrong
