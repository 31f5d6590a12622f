"""The one line on streams."""

import datasets
import litdata
import pandas as pd
import psutil
import pytest
import torch
import webdataset
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from lightning_lvo import LVOCallback, LVOWarning
from lightning_lvo.review.cli import main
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
