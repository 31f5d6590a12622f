"""``scan`` on folders and tables of texts, sounds and pictures, and on data in splits."""

from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import pytest
import soundfile

import tiny_models
import toy_labels
from scanning import accept_all, flags_of, latest_log, refusal, scan
from toy_data import blobs, picture_folder
from toy_training import DATA

NAMES = ("ant", "bee", "cat")


def rows_of(log, indices):
    return {int(Path(log.samples.paths[row]).stem) for row in indices}


def write_text(path, row):
    encoding = ["utf-8", "utf-8-sig", "utf-16"][row % 3]
    path.write_text(tiny_models.texts()[row], encoding=encoding)


def write_sound(path, row):
    rate = [8000, 22050][row % 2]
    wave = 0.3 * np.sin(2 * np.pi * [300, 900, 2700][DATA.truth[row]] * (1 + row / 3000) * np.arange(rate // 4) / rate)
    soundfile.write(path, np.column_stack([wave] * (1 + row % 2)), rate)


KINDS = [(write_text, ".txt", tiny_models.text_model), (write_sound, ".flac", tiny_models.sound_model)]


@pytest.mark.parametrize(("write", "ending", "model"), [*KINDS, (write_text, "", tiny_models.text_model)])
def test_class_folders_of_texts_and_sounds(write, ending, model, capsys):
    for row, label in enumerate(DATA.given):
        Path("data", NAMES[label]).mkdir(parents=True, exist_ok=True)
        write(Path("data", NAMES[label], f"{row}{ending}"), row)
    flags, _ = scan(capsys, "data", "--encoder", model("model"))
    assert len(rows_of(latest_log(), flags) ^ DATA.wrong) <= 2
    accept_all("fixed")
    assert sum(path.parent.name == NAMES[DATA.truth[int(path.stem)]] for path in Path("fixed").glob("*/*")) >= 149


@pytest.mark.parametrize(("write", "ending", "model"), KINDS)
def test_a_table_of_their_paths(write, ending, model, capsys):
    Path("clips").mkdir()
    for row in range(151):
        write(Path(f"clips/{row}{ending}"), row)
    pd.DataFrame({"filename": [f"{row}{ending}" for row in range(151)], "label": DATA.given}).to_csv(
        "a.csv", index=False
    )
    assert len(set(scan(capsys, "a.csv", "--encoder", model("model"))[0]) ^ DATA.wrong) <= 2
    Path(f"clips/7{ending}").unlink()
    assert f"7{ending}" in refusal(capsys, "a.csv", "--encoder", "model")


def test_sounds_inside_a_parquet_file_and_one_that_is_damaged(capsys):
    cells = []
    for row in range(151):
        write_sound(Path("clip.wav"), row)
        cells.append({"bytes": Path("clip.wav").read_bytes(), "path": None})
    pd.DataFrame({"audio": cells, "label": DATA.given}).to_parquet("a.parquet")
    assert len(set(scan(capsys, "a.parquet", "--encoder", tiny_models.sound_model("model"))[0]) ^ DATA.wrong) <= 2
    cells[4] = {"bytes": b"RIFF....WAVE", "path": None}
    pd.DataFrame({"audio": cells, "label": DATA.given}).to_parquet("a.parquet")
    assert "line 5, column 'audio'" in refusal(capsys, "a.parquet", "--encoder", "model")


def test_split_folders_stay_apart_and_a_leak_is_reported(capsys):
    test = blobs(60, seed=1)
    picture_folder("data/Training", DATA)
    picture_folder("data/test", test)
    Path("data/test/ant/900.png").write_bytes(next(Path("data/Training/ant").iterdir()).read_bytes())
    Path("data/Training/ant/notes.pdf").touch()
    flags, told = scan(capsys, "data", "--encoder", tiny_models.picture_model("model"))
    log = latest_log()
    audit = log.audits()["test"]
    assert len(log.samples.given) == 151 and len(rows_of(log, flags) ^ DATA.wrong) <= 2
    assert len(rows_of(audit, flags_of(audit)) - {900} ^ test.wrong) <= 1
    assert rows_of(audit, audit.record(audit.entry()).leaks[:, 0]) == {900}
    assert "1 samples leak from the training split" in told and "notes.pdf" in told
    accept_all("fixed")
    assert [len(list(Path("fixed", split).glob("*/*.png"))) for split in ("Training", "test")] == [151, 61]


def test_classes_may_be_named_like_splits(capsys):
    picture_folder("data", DATA, ("bus", "test", "train"))
    scan(capsys, "data", "--encoder", tiny_models.picture_model("model"))
    assert latest_log().samples.names == ["bus", "test", "train"]


def in_splits(data):
    table = pd.DataFrame({"vector": data.x.tolist(), "label": data.given.tolist()})
    return {"train": table[:200], "validation": table[198:300], "test": table[299:]}


@pytest.mark.parametrize("data", [blobs(400), toy_labels.tags(), toy_labels.numbers()])
def test_the_hubs_parquet_layout(data, capsys):
    Path("repo/data").mkdir(parents=True)
    for split, table in in_splits(data).items():
        table.to_parquet(f"repo/data/{split}-00000-of-00001.parquet", index=False)
    flags, told = scan(capsys, "repo")
    audits = latest_log().audits()
    found = {*flags, *(198 + flags_of(audits["validation"])), *(299 + flags_of(audits["test"]))}
    assert len(latest_log().samples.given) == 200 and data.f1(np.array(list(found))) > 0.85
    assert audits["validation"].record(audits["validation"].entry()).leaks.tolist() == [[0, 198], [1, 199]]
    assert "1 test samples leak from the validation split" in told


def test_a_saved_dataset_whose_test_split_has_no_labels(capsys):
    tables = in_splits(blobs(400))
    tables["test"] = tables["test"].assign(label=-1)
    splits = {split: datasets.Dataset.from_pandas(table, preserve_index=False) for split, table in tables.items()}
    datasets.DatasetDict(splits | {"extra": splits["test"]}).save_to_disk("saved")
    told = scan(capsys, "saved")[1]
    assert "no labels to judge" in told and "left out: ['extra']" in told
    assert "102 rows of 'validation'" in scan(capsys, "saved", "--part", "validation")[1]


def test_a_folder_of_tables_is_refused_with_the_table_to_scan(capsys):
    Path("data").mkdir()
    Path("data/train.csv").write_text("text,label\n")
    assert "such as data/train.csv" in refusal(capsys, "data")
    assert "--label is for a table" in refusal(capsys, "data", "--label", "kind")


@pytest.mark.parametrize(("columns", "said"), [(["vector", "shop"], "; 1 samples leak"), (["shop"], "not looked for")])
def test_rows_that_share_a_category_are_no_leaks(columns, said, capsys):
    data = blobs(300)
    noise = np.random.default_rng(0).normal(size=(300, 4))
    table = pd.DataFrame({"vector": noise.tolist(), "shop": np.array(NAMES)[data.truth], "label": data.given})
    Path("repo").mkdir()
    table[:200].to_parquet("repo/train.parquet", index=False)
    table[199:].to_parquet("repo/test.parquet", index=False)
    assert said in scan(capsys, "repo", "--columns", *columns)[1]
