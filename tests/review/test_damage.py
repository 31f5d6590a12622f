"""Files and failures that a scan or `apply` must name precisely, or come through."""

import os
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

import tiny_models
from lightning_lvo.review.cli import main
from toy_data import picture_folder
from toy_training import DATA

X = np.random.default_rng(0).normal(size=120).round(3)


def test_a_decimal_column_takes_a_suggestion_at_its_own_scale():
    values = 20 + 3 * X
    values[7] *= 10
    pd.DataFrame({"x": X, "label": [Decimal(f"{value:.1f}") for value in values]}).to_parquet("a.parquet")
    assert main(["scan", "a.parquet"]) == 0 and main(["apply", "lvo", "-o", "b.parquet", "--accept-above", "0"]) == 0
    fixed = pd.read_parquet("b.parquet").label[7]
    assert fixed.as_tuple().exponent == -1 and abs(float(fixed) - values[7] / 10) < 1


def test_an_amount_that_is_no_plain_number_is_named_by_its_line(capsys):
    pd.DataFrame({"x": X, "label": [f"{5000 + 100 * x:,.2f}" for x in X]}).to_csv("a.csv", index=False)
    assert main(["scan", "a.csv"]) == 1 and "line 2," in capsys.readouterr().err


def test_an_error_in_a_table_of_answers_names_the_line_of_the_file(capsys):
    table = pd.DataFrame({"task": np.arange(240) // 2, "worker": ["a", "b"] * 120, "x": X.repeat(2).astype(str)})
    table.loc[table.task == 30, "x"] = "about 3"
    table.assign(label=X.repeat(2) > 0).to_csv("a.csv", index=False)
    assert main(["scan", "a.csv"]) == 1 and "line 62," in capsys.readouterr().err


def test_a_full_disk_names_the_output(monkeypatch, capsys):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    pd.DataFrame({"x": X, "label": X > 0}).to_csv("a.csv", index=False)
    assert main(["scan", "a.csv"]) == 0
    monkeypatch.setattr(os, "fsync", full)
    assert main(["apply", "lvo", "-o", "b.csv"]) == 1 and "b.csv: No space" in capsys.readouterr().err


def test_a_hidden_file_is_not_copied_as_a_picture():
    picture_folder(Path("pictures"), DATA)
    next(Path("pictures").iterdir()).joinpath("._a.png").write_bytes(b"no picture")
    assert main(["scan", "pictures", "--encoder", tiny_models.picture_model("model")]) == 0
    assert main(["apply", "lvo", "-o", "fixed"]) == 0
    assert all(path.read_bytes() != b"no picture" for path in Path("fixed").rglob("*.png"))
