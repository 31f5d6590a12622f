import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from lightning.pytorch.callbacks import LambdaCallback

from lightning_lvo import LVOCallback
from lightning_lvo.review.cli import main
from toy_training import DATA, NAMES, Model, fit, loader, trainer


def exported(*arguments):
    assert main(["export", *arguments, "-o", "out/labels.csv"]) == 0
    with open("out/labels.csv", newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return [int(row[name]) for row in rows]


def test_show_finds_the_log_below_the_trainers_directory(run, capsys):
    assert main(["show", "logs"]) == 0
    text = capsys.readouterr().out
    assert ["0", "15", "0", "0", "15", "0", "9.9%", "(a", "guess)"] in [line.split() for line in text.splitlines()]
    assert "\x1b" not in text and "\\x1b[31mred" in text


def test_show_as_json(run, capsys):
    main(["show", "logs/lvo", "--json", "--epoch", "0"])
    facts = json.loads(capsys.readouterr().out)
    assert facts["epoch"] == 0 and len(facts["epochs"]) == 2 and sum(pair["count"] for pair in facts["confused"]) == 15
    assert all(worst["suggested_name"] == NAMES[DATA.truth[worst["index"]]] for worst in facts["worst"])


def test_export_has_a_row_for_each_sample(run):
    rows, wrong = exported("logs"), DATA.given != DATA.truth
    assert column(rows, "index") == list(range(151)) and column(rows, "given_label") == DATA.given.tolist()
    assert column(rows, "cleaned_label") == np.where(wrong, -1, DATA.given).tolist()
    assert column(rows, "epochs_flagged") == (2 * wrong).tolist()
    assert [float(row["score"]) for row in rows] == pytest.approx(run.report.scores, abs=1e-6)
    assert rows[5]["path"] == "'@images/<img src=x>5.png" and "'=1+1" in {row["given_name"] for row in rows}


def test_export_after_relabeling_and_with_corrections():
    fit(callback=LVOCallback("relabel"))
    Path("c.csv").write_text("index,label\n0,-1\n")
    assert column(exported(".", "--corrections", "c.csv"), "cleaned_label") == [-1, *DATA.truth[1:]]


def test_the_log_can_be_read_while_training_runs():
    statuses = []
    reader = LambdaCallback(on_train_epoch_start=lambda *_: statuses.append(main(["report", "."])))
    trainer(LVOCallback(initial_pass=False), reader).fit(Model(), loader())
    assert statuses == [1, 0]


def test_a_second_run_is_found_and_the_first_is_mentioned(capsys):
    fit(max_epochs=1)
    fit(max_epochs=2)
    capsys.readouterr()
    main(["show", ".", "--json"])
    output = capsys.readouterr()
    assert len(json.loads(output.out)["epochs"]) == 2 and "1 other run" in output.err


@pytest.mark.parametrize("kind", ["npy", "one-hot", "csv"])
def test_find_writes_the_same_log(kind):
    np.save("x.npy", DATA.x)
    np.save("y.npy", np.eye(3)[DATA.given] if kind == "one-hot" else DATA.given)
    Path("y.csv").write_text("label\n" + "\n".join(map(str, DATA.given)))
    assert main(["find", "x.npy", "y.csv" if kind == "csv" else "y.npy", "-o", "found"]) == 0
    assert column(exported("found"), "cleaned_label") == np.where(DATA.given == DATA.truth, DATA.given, -1).tolist()
    assert main(["report", "found"]) == 0


def rewrite(name, change):
    path = Path("logs/lvo", name)
    path.write_bytes(change(path.read_bytes()))


@pytest.mark.parametrize("command", ["show", "export", "report"])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda: Path("logs").rename("moved"), "not a folder"),
        (lambda: Path("logs/lvo/summary.json").unlink(), "no run log"),
        (lambda: Path("logs/lvo/epoch_001.npz").unlink(), "Cannot read"),
        (lambda: rewrite("summary.json", lambda raw: raw[:90]), "damaged"),
        (lambda: rewrite("summary.json", lambda raw: b"[]"), "damaged"),
        (lambda: rewrite("summary.json", lambda raw: raw.replace(b'"flagged": 15', b'"flagged": null')), "damaged"),
        (lambda: rewrite("summary.json", lambda raw: raw.replace(b'_version": ', b'_version": 9')), "Upgrade"),
        (lambda: rewrite("epoch_001.npz", lambda raw: raw[:200] + bytes(50) + raw[250:]), "damaged"),
        (lambda: rewrite("samples.npz", lambda raw: b""), "damaged"),
    ],
)
def test_a_bad_log_gets_one_line(run, command, damage, message, capsys):
    damage()
    assert main([command, "logs"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("show logs --epoch 9", "no pass for epoch 9"),
        ("export logs -o logs/lvo/epoch_000.csv", "would replace"),
        ("export logs -o logs", "is a folder"),
        ("find absent.npy y.npy", "Cannot read"),
        ("find logs/lvo/summary.json y.npy", "not a whole .npy"),
    ],
)
def test_bad_arguments_get_one_line(run, arguments, message, capsys):
    assert main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_command_starts_without_torch(run):
    command = [sys.executable, "-X", "importtime", "-m", "lightning_lvo", "report", "logs"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "numpy" in imports and "torch" not in imports
