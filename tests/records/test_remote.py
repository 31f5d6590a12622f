"""Logs on an S3 server on the loopback address."""

import gc
import json
import re
import tempfile
import uuid
from pathlib import Path

import fsspec
import pandas as pd
import pytest
import s3fs
from fsspec.implementations.memory import MemoryFileSystem
from lightning.pytorch.callbacks import ModelCheckpoint
from moto.server import ThreadedMotoServer
from torch.utils.data import IterableDataset

from lightning_lvo import LVOCallback, LVOWarning
from lightning_lvo.records import remote
from lightning_lvo.review.cli import main
from toy_training import DATA, Model, Validated, assert_cleaned, fit, late, loader, tensors, trainer


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def bucket(endpoint, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint, "key": "test", "secret": "test"})
    monkeypatch.setattr(remote, "_PAUSES", (0, 0))
    name = uuid.uuid4().hex
    fsspec.filesystem("s3").mkdir(name)
    return f"s3://{name}"


def epochs_in(url):
    return [entry["epoch"] for entry in json.loads(fsspec.filesystem("s3").cat(f"{url}/summary.json"))["passes"]]


def test_a_remote_root_and_the_commands(bucket, capsys):
    callback = LVOCallback()
    trainer(callback, default_root_dir=bucket).fit(Validated(), loader(tensors()), loader(tensors()))
    assert callback.log_dir == f"{bucket}/lvo" and epochs_in(callback.log_dir) == [0, 1]
    assert main(["export", bucket]) == main(["report", callback.log_dir]) == 0
    assert set(pd.read_csv("labels.csv").query("cleaned_label < 0").index) == DATA.wrong
    capsys.readouterr()
    assert main(["show", bucket, "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["folder"] == callback.log_dir and "validation" in facts["audits"]
    assert main(["show", f"{bucket}/nothing"]) == 1 and "no run log" in capsys.readouterr().err


def test_a_second_run_gets_its_own_folder_and_a_resumed_one_goes_on(bucket):
    first, second = late(dirpath=bucket), late(dirpath=bucket)
    fit(callback=first, max_epochs=1)
    trainer(second, ModelCheckpoint("saved", "{epoch}"), enable_checkpointing=True).fit(Model(), loader())
    for dirpath in (bucket, f"{bucket}/elsewhere"):
        trainer(late(dirpath=dirpath), max_epochs=3).fit(Model(), loader(), ckpt_path="saved/epoch=1.ckpt")
    assert second.log_dir == f"{bucket}/run_2" and epochs_in(bucket) == [0]
    assert epochs_in(f"{bucket}/run_2") == epochs_in(f"{bucket}/elsewhere") == [0, 1, 2]
    assert main(["export", f"{bucket}/elsewhere"]) == 0


def test_a_failed_upload_is_retried_then_warned_of_and_made_up_for(bucket, monkeypatch):
    put, attempts = s3fs.S3FileSystem._put_file, []

    async def flaky(self, local, target, **options):
        if target.endswith("epoch_000.npz"):
            attempts.append(target)
            if len(attempts) <= 4:
                raise ConnectionError("made to fail")
        return await put(self, local, target, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_put_file", flaky)
    s3fs.S3FileSystem.clear_instance_cache()
    with pytest.warns(LVOWarning, match="Could not upload.*made to fail") as caught:
        assert_cleaned(fit(callback=late(dirpath=bucket)))
    s3fs.S3FileSystem.clear_instance_cache()
    assert len(attempts) == 5 and sum("upload" in str(one.message) for one in caught) == 1
    assert epochs_in(bucket) == [0, 1] and main(["export", bucket, "--epoch", "0"]) == 0


def test_a_log_stays_here_if_the_store_goes_away_during_the_run(monkeypatch):
    url, put = f"memory://{uuid.uuid4().hex}", MemoryFileSystem.put_file
    monkeypatch.setattr(remote, "_PAUSES", ())
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd()))
    fit(callback=late(dirpath=url), max_epochs=1)
    gc.collect()
    assert not list(Path().glob("lightning-lvo-*"))

    def until_the_second_pass(self, local, target, **options):
        if "epoch_001" in target:
            raise ConnectionError("made to fail")
        return put(self, local, target, **options)

    monkeypatch.setattr(MemoryFileSystem, "put_file", until_the_second_pass)
    with pytest.warns(LVOWarning, match=f"Could not upload the log to {url}/run_2") as caught:
        fit(callback=late(dirpath=url))
    (kept,) = {found[1] for one in caught if (found := re.search("It stays in (.*) until", str(one.message)))}
    del caught
    gc.collect()
    assert list(Path.cwd().rglob("summary.json")) == [Path(kept, "summary.json")]
    assert main(["export", kept, "--epoch", "1"]) == 0


def test_neither_a_new_nor_a_resumed_run_fetches_the_windows_of_a_stream(monkeypatch):
    class Stream(IterableDataset):
        def __iter__(self):
            return map(tensors().__getitem__, range(151))

    def run(**options):
        callback = LVOCallback(dirpath=url, every_n_train_steps=5, full_passes=True)
        fitter = trainer(callback, max_epochs=1 + len(options))
        fitter.fit(Model(), loader(Stream()), **options)
        return fitter

    url, get, fetched = f"memory://{uuid.uuid4().hex}", MemoryFileSystem.get_file, []
    run().save_checkpoint("run.ckpt")
    monkeypatch.setattr(MemoryFileSystem, "get_file", lambda *given: fetched.append(given[1]) or get(*given))
    run(ckpt_path="run.ckpt")
    run()
    assert [Path(name).name for name in fetched] == ["summary.json"] * 2
    assert main(["export", url, "--epoch", "0"]) == 0 and len(pd.read_csv("labels.csv")) == 151
