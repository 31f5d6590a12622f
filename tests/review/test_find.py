"""``find`` reads the same features and labels from every kind of file."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_lvo.review.cli import main
from toy_training import DATA

TABLE = pd.DataFrame(DATA.x)
NAMED = TABLE.add_prefix("f").assign(label=DATA.given)


def flagged(*arguments):
    assert main(["find", *arguments, "-o", "found"]) == 0
    return {int(row["index"]) for row in csv.DictReader(Path("found/epoch_000.csv").read_text().splitlines())}


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("x.pt", lambda name: torch.save(torch.tensor(DATA.x).bfloat16(), name)),
        ("x.npz", lambda name: np.savez(name, DATA.x)),
        ("x.csv", lambda name: np.savetxt(name, DATA.x, delimiter=",")),
        ("x.txt", lambda name: np.savetxt(name, DATA.x)),
        ("x.csv", TABLE.to_csv),
        ("x.csv", lambda name: TABLE.to_csv(name, index=False, sep=";", decimal=",")),
        ("x.csv", TABLE.sample(frac=1, random_state=0).to_csv),
        ("x.parquet", pd.DataFrame({"embedding": list(DATA.x)}).to_parquet),
    ],
)
def test_features(name, save):
    save(name)
    np.save("y.npy", DATA.given)
    assert flagged(name, "y.npy") == DATA.wrong


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("both.pt", lambda name: torch.save({"features": torch.tensor(DATA.x), "y": torch.tensor(DATA.given)}, name)),
        ("both.npz", lambda name: np.savez(name, first=DATA.x, second=DATA.given)),
        ("both.csv", NAMED.to_csv),
        ("both.parquet", NAMED.sample(frac=1, random_state=0).to_parquet),
    ],
)
def test_features_and_labels_in_one_file(name, save):
    save(name)
    assert flagged(name, name) == DATA.wrong


def test_minus_one_as_a_class(capsys):
    np.save("x.npy", DATA.x)
    Path("y.csv").write_text("\n".join(map(str, np.where(DATA.given == 0, -1, 1))))
    assert main(["find", "x.npy", "y.csv"]) == 0
    assert "--unlabeled" in capsys.readouterr().err
    assert flagged("x.npy", "y.csv", "--unlabeled", "") == set(np.flatnonzero((DATA.given == 0) != (DATA.truth == 0)))


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("x.pt", lambda name: torch.save(Trap(), name), "without other Python objects"),
        ("x.npz", lambda name: np.savez(name, a=DATA.x, b=DATA.x), "Name the one to use 'features'"),
        ("x.csv", lambda name: Path(name).write_text("a,b\n1,2\n3,x\n"), "line 3, column 2: 'x' is not a number"),
        ("x.csv", lambda name: Path(name).write_text(",2,4\n3,5,7\n"), "line 1, column 1: '' is not a number"),
        ("x.parquet", lambda name: Path(name).write_text("1,2"), "not a whole Parquet file"),
    ],
)
def test_a_bad_file_gets_its_cause(name, save, message, capsys):
    save(name)
    np.save("y.npy", DATA.given)
    assert main(["find", name, "y.npy"]) == 1
    assert message in capsys.readouterr().err
    assert not Path("ran").exists()
