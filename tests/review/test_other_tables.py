"""``scan``, corrections, ``export`` and ``apply`` on tags, numbers, soft labels and tokens."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tiny_models
import toy_labels
from lightning_lvo.review.cli import main
from toy_labels import BIO, TAGS
from toy_training import DATA

TAGGED, NUMBERS = toy_labels.tags(), toy_labels.numbers()


def frame(x, labels):
    return pd.DataFrame({"id": [f"s{row}" for row in range(len(x))], "vector": x.tolist(), "label": labels})


def save(table, path):
    if path.endswith(".parquet"):
        table.to_parquet(path)
    elif path.endswith(".jsonl"):
        table.to_json(path, orient="records", lines=True)
    else:
        table.to_csv(path, index=False)


def fixed_labels(path, *options):
    output = f"fixed{Path(path).suffix}"
    assert main(["apply", "lvo", "-o", output, "--accept-above", "0", "--force", *options]) == 0
    if path.endswith(".csv"):
        return pd.read_csv(output, dtype=str, keep_default_na=False).label.tolist()
    cells = (pd.read_parquet(output) if path.endswith(".parquet") else pd.read_json(output, lines=True)).label
    return [cell.tolist() if hasattr(cell, "tolist") else cell for cell in cells]


@pytest.mark.parametrize(
    ("path", "spell"),
    [
        ("a.csv", lambda row: ";".join(TAGS[row > 0])),
        ("a.csv", lambda row: ", ".join(TAGS[row > 0])),
        ("a.csv", lambda row: str(TAGS[row > 0].tolist())),
        ("a.parquet", lambda row: TAGS[row > 0].tolist()),
        ("a.jsonl", lambda row: np.flatnonzero(row).tolist()),
        ("a.parquet", lambda row: row.tolist()),
    ],
)
def test_tags_are_mended_in_the_tables_own_style(path, spell, capsys):
    save(frame(TAGGED.x, list(map(spell, TAGGED.given))), path)
    assert main(["scan", path]) == 0 and "task: multilabel" in capsys.readouterr().err
    assert sum(cell != spell(row) for cell, row in zip(fixed_labels(path), TAGGED.truth, strict=True)) <= 4
    assert {"missing_tags", "extra_tags"} <= set(pd.read_csv("lvo/epoch_000.csv"))


def test_numbers_beside_plain_columns():
    table = pd.DataFrame(NUMBERS.x.round(3), columns=list("abcdefgh")).assign(label=NUMBERS.given.round(2).astype(str))
    table.loc[0, "label"] = ""
    table.to_csv("a.csv", index=False)
    assert main(["scan", "a.csv"]) == main(["show", "lvo"]) == 0
    cells = fixed_labels("a.csv")
    assert NUMBERS.f1([row for row in range(400) if cells[row] != table.label[row]]) > 0.9
    assert np.abs(np.array(cells[1:], float) - NUMBERS.truth[1:]).max() < 0.6 and cells[0] == ""


def test_soft_labels_stay_soft():
    given, truth = ((0.1 + 0.7 * np.eye(3)[y]).round(1).tolist() for y in (DATA.given, DATA.truth))
    save(frame(DATA.x, given), "a.parquet")
    assert main(["scan", "a.parquet"]) == 0 and fixed_labels("a.parquet") == truth


def tagged_sentences():
    """The words, the given tags and the right ones."""
    rng = np.random.default_rng(0)
    truth = [rng.integers(3, size=rng.integers(4, 8)) for _ in range(150)]
    words = [[tiny_models.TOPICS[tag].split()[0] for tag in tags] for tags in truth]
    given = [
        [(tag + (row % 10 == 0 and at == row // 10 % 4)) % 3 for at, tag in enumerate(tags)]
        for row, tags in enumerate(truth)
    ]
    return words, *([[BIO[tag] for tag in tags] for tags in rows] for rows in (given, truth))


@pytest.mark.parametrize(("path", "spell"), [("a.jsonl", list), ("a.csv", " ".join)])
def test_tokens(path, spell):
    words, given, truth = ([spell(row) for row in rows] for rows in tagged_sentences())
    save(pd.DataFrame({"tokens": words, "label": given}), path)
    assert main(["scan", path, "--encoder", tiny_models.text_model("tiny")]) == 0
    assert sum(cell != right for cell, right in zip(fixed_labels(path), truth, strict=True)) <= 2
    Path("short.csv").write_text("index,label\n0,O;O\n")
    assert main(["apply", "lvo", "-o", "other.csv", "--corrections", "short.csv"]) == 1


def test_corrections_and_an_edited_export(capsys):
    save(frame(TAGGED.x, [";".join(TAGS[row > 0]) for row in TAGGED.given]), "a.csv")
    assert main(["scan", "a.csv"]) == main(["export", "lvo"]) == 0
    Path("c.csv").write_text("id,label\ns0,Owl; cat\ns1,(none)\n")
    cells = fixed_labels("a.csv", "--corrections", "c.csv")
    assert (set(cells[0].split(";")), cells[1]) == ({"cat", "owl"}, "")
    n_flagged = json.loads(Path("lvo/summary.json").read_text())["passes"][0]["flagged"]
    assert len(fixed_labels("a.csv", "--corrections", "labels.csv")) == 400 - n_flagged
    for cell, message in (("cat;emu", "unknown label 'emu'"), ("", "label is empty")):
        Path("c.csv").write_text(f"id,label\ns0,{cell}\n")
        assert main(["export", "lvo", "--corrections", "c.csv"]) == 1 and message in capsys.readouterr().err


def test_other_spellings_of_a_tag_are_that_tag(capsys):
    cells = [";".join(TAGS[row > 0]) for row in TAGGED.given]
    save(frame(TAGGED.x, ["CAT", "dog.;\uff46ox", "N/A", *cells[3:]]), "a.csv")
    assert (
        main(["scan", "a.csv"]) == main(["export", "lvo"]) == 0 and "'CAT' is read as 'cat'" in capsys.readouterr().err
    )
    assert pd.read_csv("labels.csv", keep_default_na=False).given_label[:3].tolist() == ["cat", "dog;fox", ""]


def test_a_class_name_with_a_separator_stays_a_class(capsys):
    save(frame(DATA.x, np.array(["hen, rooster", "cat; tabby", "cat; persian"])[DATA.given]), "a.csv")
    assert main(["scan", "a.csv"]) == 0 and "task: multiclass" in capsys.readouterr().err
