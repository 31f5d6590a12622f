"""Round after round of review: nothing that was decided is asked again, deleted, or passed over in silence."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import Subset, TensorDataset
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

import tiny_models
from lightning_lvo import LVODataset
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.cli import main
from toy_data import picture_folder
from toy_training import DATA, OnPictures, fit, tensors

NAMES = np.array(["ant", "bee", "cat"])
CONFIRMED, FIXED, DROPPED, *UNDECIDED = sorted(DATA.wrong)
DECISIONS = {CONFIRMED: NAMES[DATA.given[CONFIRMED]], FIXED: NAMES[DATA.truth[FIXED]], DROPPED: "drop"}


def run(command):
    return main(command.split())


def scanned(has_ids=True, id_name="id", label="label"):
    table = pd.DataFrame(
        {id_name: [f"s{row}" for row in range(151)], "vector": DATA.x.tolist(), label: NAMES[DATA.given]}
    )
    table[table.columns[0 if has_ids else 1 :]].to_csv("data.csv", index=False)
    keys = {id_name: [f"s{row}" for row in DECISIONS]} if has_ids else {"index": list(DECISIONS)}
    pd.DataFrame(keys | {label: list(DECISIONS.values())}).to_csv("c.csv", index=False)
    assert run(f"scan data.csv --label {label}") == 0


def test_undecided_flags_are_left_out_in_plain_words_or_kept(capsys):
    scanned()
    assert run("apply lvo -o a.csv --corrections c.csv") == 0
    told = capsys.readouterr().out
    assert f"Left out: {len(UNDECIDED)} flagged" in told and "--undecided keep" in told and "1 confirmed" in told
    assert run("apply lvo -o b.csv --corrections c.csv --undecided keep") == 0
    assert (len(pd.read_csv("a.csv")), len(pd.read_csv("b.csv"))) == (150 - len(UNDECIDED), 150)


@pytest.mark.parametrize("option", ["", "--corrections c.csv"])
@pytest.mark.parametrize("has_ids", [True, False])
def test_decisions_carry_over_to_a_scan_of_the_fixed_table(has_ids, option):
    scanned(has_ids)
    assert run("apply lvo -o one.csv --corrections c.csv") == run("scan one.csv -o second") == 0
    samples = RunLog(Path("second")).samples
    assert samples.settled.sum() == 2 and (samples.original != samples.given).sum() == 1
    assert (
        run(f"apply second -o two.csv {option}") == run("scan two.csv -o third") == run("apply third -o three.csv") == 0
    )
    assert Path("three.csv").read_text() == Path("one.csv").read_text()


@pytest.mark.parametrize("name", ["c.csv", "one.csv.decisions.csv"])
def test_decisions_carry_over_to_training_with_class_ids(name):
    scanned(has_ids=False)
    assert run("apply lvo -o one.csv --corrections c.csv") == 0
    table = pd.read_csv("one.csv")
    labels = torch.tensor([list(NAMES[::-1]).index(label) for label in table.label])
    data = TensorDataset(torch.tensor(list(map(json.loads, table.vector))), labels, torch.arange(len(table)))
    assert LVODataset(data, corrections=name).labels.tolist() == labels.tolist()
    fit(LVODataset(Subset(data, range(len(table) - 1, -1, -1)), corrections=name), default_root_dir="logs")
    assert run("apply logs -o two.csv --table one.csv") == 0
    assert Path("two.csv").read_text() == Path("one.csv").read_text()


def test_a_run_on_the_fixed_table_that_got_no_corrections_deletes_no_confirmed_row():
    scanned(has_ids=False)
    assert run("apply lvo -o one.csv --corrections c.csv") == 0
    table = pd.read_csv("one.csv")
    labels = torch.tensor([list(NAMES).index(label) for label in table.label])
    fit(
        TensorDataset(torch.tensor(list(map(json.loads, table.vector))), labels, torch.arange(len(table))),
        default_root_dir="logs",
    )
    assert run("apply logs -o two.csv --table one.csv") == 0
    assert Path("two.csv").read_text() == Path("one.csv").read_text()


def test_the_applied_corrections_still_mean_the_original_table():
    scanned(has_ids=False)
    assert run("apply lvo -o one.csv --corrections c.csv") == run("apply lvo -o two.csv --corrections c.csv") == 0
    assert Path("two.csv").read_text() == Path("one.csv").read_text()


def test_carried_decisions_are_not_put_on_rows_that_have_moved(capsys):
    scanned(has_ids=False)
    assert run("apply lvo -o one.csv --corrections c.csv") == 0
    pd.read_csv("one.csv")[1:].to_csv("one.csv", index=False)
    assert run("scan one.csv -o second") == 0
    assert "without the earlier decisions" in capsys.readouterr().err
    assert not RunLog(Path("second")).samples.settled.any()


def test_decisions_carry_over_to_the_fixed_folder():
    picture_folder("pictures", DATA)
    fit(ImageFolder("pictures", ToTensor()), model=OnPictures(), max_epochs=1)
    lines = [f"{NAMES[DATA.given[row]]}/{row:03d}.png,{label}\n" for row, label in DECISIONS.items()]
    Path("c.csv").write_text("path,label\n" + "".join(lines))
    assert run("apply lvo -o fixed --corrections c.csv") == 0
    fit(LVODataset(ImageFolder("fixed", ToTensor()), corrections="c.csv"), model=OnPictures(), default_root_dir="logs")
    assert run("apply logs -o again") == 0
    assert len(ImageFolder("again")) == len(ImageFolder("fixed"))


@pytest.mark.parametrize(("id_name", "label"), [("ticket_id", "queue"), ("uid", "status"), ("id", "name")])
def test_corrections_may_use_the_tables_own_column_names(id_name, label):
    scanned(True, id_name, label)
    assert run("apply lvo -o a.csv --corrections c.csv") == 0
    assert pd.read_csv("a.csv", index_col=id_name)[label][f"s{FIXED}"] == DECISIONS[FIXED]


def test_corrections_may_use_the_tables_names_for_a_runs_class_ids():
    fit(tensors())
    pd.DataFrame({"label": NAMES[DATA.given]}).to_csv("data.csv", index=False)
    Path("c.csv").write_text(f"index,label\n{FIXED},{DECISIONS[FIXED]}\n")
    assert run("apply lvo -o a.csv --table data.csv --corrections c.csv --undecided keep") == 0
    assert pd.read_csv("a.csv").label[FIXED] == DECISIONS[FIXED]


def test_label_studios_csv_is_joined_by_our_keys_and_not_by_its_own_id():
    scanned()
    Path("c.csv").write_text(f"id,lvo_id,lvo_index,sentiment\n1,s{FIXED},{FIXED},{DECISIONS[FIXED]}\n")
    assert run("export lvo --corrections c.csv") == 0
    assert pd.read_csv("labels.csv").query("status == 'corrected'")["index"].tolist() == [FIXED]


@pytest.mark.parametrize("line", ["typo,drop,", "typo,ant,", "s1,ant,test"])
def test_a_correction_that_matches_no_row_is_an_error(line, capsys):
    scanned()
    Path("c.csv").write_text(f"id,label,split\ns0,ant,\n{line}\n")
    assert run("apply lvo -o a.csv --corrections c.csv") == 1
    assert "c.csv, line 3" in capsys.readouterr().err and not Path("a.csv").exists()


def test_the_top_rows_come_with_their_text():
    scanned()
    pd.read_csv("data.csv").assign(body=[f"words of sample {row}" for row in range(151)]).to_csv(
        "data.csv", index=False
    )
    assert run("scan data.csv --columns vector") == run("export lvo --top 20 --corrections c.csv") == 0
    top = pd.read_csv("labels.csv")
    assert len(top) == 20 and not set(top["index"]) & set(DECISIONS)
    assert all(f"words of sample {row}" in text for row, text in zip(top["index"], top.text, strict=True))


def test_among_the_top_rows_only_those_that_were_filled_in_are_decided():
    scanned()
    assert run("export lvo --top 151 -o top.csv") == 0
    top = pd.read_csv("top.csv", index_col="index")
    top.assign(label=pd.Series(DECISIONS)).to_csv("top.csv")
    assert run("export lvo --corrections top.csv") == 0
    decided = pd.read_csv("labels.csv").query("status in ('corrected', 'dropped')")
    assert decided.cleaned_label.replace("-1", "drop").to_dict() == DECISIONS


@pytest.mark.parametrize("command", ["export lvo", "report lvo", "export lvo --label-studio"])
def test_not_even_force_replaces_the_users_table(command):
    scanned()
    before = Path("data.csv").read_bytes()
    Path("link.csv").symlink_to("data.csv")
    assert run(f"{command} -o data.csv --force") == run(f"{command} -o link.csv --force") == 1
    assert Path("data.csv").read_bytes() == before


def test_nor_the_labels_that_find_read():
    np.save("x.npy", DATA.x)
    pd.DataFrame({"label": DATA.given}).to_csv("labels.csv", index=False)
    assert (run("find x.npy labels.csv"), run("export lvo --force")) == (0, 1)


def test_label_studios_export_gets_a_ground_truth_for_each_fix():
    def annotation(name):
        return {"result": [{"from_name": "kind", "to_name": "body", "type": "choices", "value": {"choices": [name]}}]}

    tasks = [
        {"id": row, "data": {"vector": DATA.x[row].tolist()}, "annotations": [annotation(name) | {"completed_by": 1}]}
        for row, name in enumerate(NAMES[DATA.given])
    ]
    Path("a.json").write_text(json.dumps(tasks))
    Path("c.csv").write_text(f"id,label\n{FIXED},{DECISIONS[FIXED]}\n{DROPPED},drop\n")
    assert run("scan a.json") == run("apply lvo -o b.json --corrections c.csv --undecided keep") == 0
    tasks[FIXED]["annotations"].append(annotation(DECISIONS[FIXED]) | {"ground_truth": True})
    assert json.loads(Path("b.json").read_text()) == tasks[:DROPPED] + tasks[DROPPED + 1 :]


def test_every_split_of_a_parquet_folder_is_fixed_and_its_decisions_carry_over():
    Path("set").mkdir()
    for split, shift in (("train", 0), ("test", 0.01)):
        table = pd.DataFrame({"vector": (DATA.x + shift).tolist(), "label": NAMES[DATA.given]})
        table.to_parquet(f"set/{split}-00000-of-00001.parquet")
    pd.DataFrame({"index": list(DECISIONS), "label": DECISIONS.values(), "split": "test"}).to_csv("c.csv", index=False)
    assert run("scan set") == run("apply lvo -o one --corrections c.csv --accept-above 0") == 0
    assert run("scan one -o second") == run("apply second -o two") == 0
    expected = NAMES[DATA.truth].tolist()
    assert pd.read_parquet("two/train-00000-of-00001.parquet").label.tolist() == expected
    expected[CONFIRMED] = DECISIONS[CONFIRMED]
    del expected[DROPPED]
    assert pd.read_parquet("two/test-00000-of-00001.parquet").label.tolist() == expected


def test_every_split_of_a_folder_is_fixed_and_its_decisions_carry_over():
    for split in ("train", "val"):
        picture_folder(f"set/{split}", DATA)
    lines = [f"{NAMES[DATA.given[row]]}/{row:03d}.png,{label},validation\n" for row, label in DECISIONS.items()]
    Path("c.csv").write_text("path,label,split\n" + "".join(lines))
    options = f"--encoder {tiny_models.picture_model('model')} --full-precision"
    assert run(f"scan set {options}") == run("apply lvo -o one --corrections c.csv --accept-above 0") == 0
    assert run(f"scan one -o second {options}") == run("apply second -o two") == 0
    assert (len(ImageFolder("two/train")), len(ImageFolder("two/val"))) == (151, 150)
    assert Path(f"two/val/{DECISIONS[CONFIRMED]}/{CONFIRMED:03d}.png").exists()
