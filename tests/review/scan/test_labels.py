"""``scan`` reads each form of label, and asks where cells can be read in two ways."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tiny_models
import toy_labels
from scanning import accept_all, latest_log, plain, refusal, scan
from toy_data import blobs
from toy_labels import BIO, TAGS

DATA, TAGGED, NUMBERS = blobs(), toy_labels.tags(), toy_labels.numbers()


def test_a_column_for_each_tag_is_mended_and_unknown_cells_stay_empty(capsys):
    table = plain(TAGGED.x).assign(**dict(zip(TAGS, TAGGED.given.T.astype(object), strict=True)))
    table.loc[::7, "owl"] = None
    table.to_csv("a.csv", index=False)
    assert "--label cat dog fox" in refusal(capsys, "a.csv")
    flags, told = scan(capsys, "a.csv", "--label", *TAGS)
    assert "task: multilabel" in told and TAGGED.f1(flags) > 0.9
    accept_all("fixed.csv")
    fixed = pd.read_csv("fixed.csv")[TAGS]
    assert fixed.isna().equals(table[TAGS].isna()) and ((fixed != TAGGED.truth) & fixed.notna()).sum().sum() <= 4


def test_one_hot_columns_are_classes(capsys):
    plain(DATA.x).join(pd.get_dummies(DATA.given, prefix="is", dtype=int)).to_csv("a.csv", index=False)
    flags, told = scan(capsys, "a.csv", "--label", "is_0", "is_1", "is_2")
    assert "task: multiclass" in told and set(flags) == DATA.wrong
    accept_all("fixed.csv")
    assert np.array_equal(pd.read_csv("fixed.csv").filter(like="is_"), np.eye(3)[DATA.truth])


def test_several_outputs(capsys):
    plain(NUMBERS.x).assign(speed=NUMBERS.given.round(2), load=2.0 * NUMBERS.x[:, 4]).to_parquet("a.parquet")
    flags, told = scan(capsys, "a.parquet", "--label", "speed", "load")
    assert "task: regression" in told and NUMBERS.f1(flags) > 0.85
    accept_all("fixed.parquet")
    assert np.abs(pd.read_parquet("fixed.parquet").speed - NUMBERS.truth).max() < 1


def test_the_path_may_follow_the_label(capsys):
    plain(DATA.x).assign(kind=DATA.given).to_csv("a.csv", index=False)
    assert set(scan(capsys, "--label", "kind", "a.csv")[0]) == DATA.wrong


@pytest.mark.parametrize("mark", ["#", " ", " / ", "+"])
def test_tags_are_found_whatever_joins_them(mark, capsys):
    plain(TAGGED.x).assign(label=[mark.join(TAGS[row > 0]) for row in TAGGED.given]).to_csv("a.csv", index=False)
    flags, told = scan(capsys, "a.csv")
    assert "task: multilabel" in told and TAGGED.f1(flags) > 0.9


def test_a_mark_that_the_user_names(capsys):
    plain(TAGGED.x).assign(label=[" and ".join(TAGS[row > 0]) for row in TAGGED.given]).to_csv("a.csv", index=False)
    assert TAGGED.f1(scan(capsys, "a.csv", "--separator", " and ")[0]) > 0.9
    assert latest_log().samples.task.tags == tuple(TAGS)


@pytest.mark.parametrize(
    "names", [["very bad", "bad", "neutral", "good", "very good"], ["sci/tech", "sport", "1-2", "3-4", "a, b"]]
)
def test_class_names_with_a_mark_are_classes(names, capsys):
    data = blobs(classes=5)
    plain(data.x).assign(label=np.array(names)[data.given]).to_csv("a.csv", index=False)
    assert set(scan(capsys, "a.csv")[0]) == data.wrong


WHOLE = (30 + 5 * NUMBERS.truth).round().astype(int)


@pytest.mark.parametrize(
    ("name", "cells", "task"),
    [
        ("SalePrice", 100 * WHOLE, "regression"),
        ("label", np.arange(400) % 40, "multiclass"),
        ("stars", WHOLE // 12, "multiclass"),
        ("label", [f"{value:.2f}".replace(".", ",") for value in NUMBERS.truth], "regression"),
        ("label", [",".join(map(str, np.flatnonzero([*row, 1]))) for row in TAGGED.given], "multilabel"),
        (
            "label",
            [
                ";".join(map(str, np.flatnonzero([*row[:1], 1, 0] if at % 3 else row)))
                for at, row in enumerate(TAGGED.given)
            ],
            "multilabel",
        ),
    ],
)
def test_numbers_whose_meaning_is_plain(name, cells, task, capsys):
    plain(NUMBERS.x).assign(**{name: cells}).to_csv("a.csv", index=False)
    assert f"task: {task}" in scan(capsys, "a.csv", "--label", name)[1]


@pytest.mark.parametrize(
    ("name", "cells", "options"),
    [
        ("price", 100 * (WHOLE // 6) - 1, "--task multiclass or --task regression"),
        ("label", [f"${value}" for value in WHOLE], "write them as plain numbers"),
        ("label", [f"{value} 000" for value in WHOLE], "write them as plain numbers"),
        ("tags", ["red; small", "blue; big", "green", "green"] * 100, "--task multiclass or --task multilabel"),
        ("rings", WHOLE, "--task multiclass or --task regression"),
        ("label", WHOLE - WHOLE.min(), "--task multiclass or --task regression"),
        ("target", np.arange(400) % 40, "--task multiclass or --task regression"),
        ("label", ["4,27", "4", "27", "3,4"] * 100, "--task multilabel or --task regression"),
        ("label", ["1,250", "990", "12,400", "800"] * 100, "--task multilabel or --task regression"),
        ("label", ["cat", "dog", "fox", "cat/dog"] * 99 + ["owl"] * 4, "--task multiclass or --task multilabel"),
        ("label", ['["cat"]', '["dog"]', "[]", '["cat"]'] * 100, "--task multiclass or --task multilabel"),
        ("label", ["[3, 7]", "[2, 9]"] * 200, "--task multilabel or --task regression"),
        ("label", ["O", "B-PER", "I-PER", "O"] * 100, "--sentence"),
    ],
)
def test_cells_that_can_be_read_in_two_ways_stop_the_scan(name, cells, options, capsys):
    plain(NUMBERS.x).assign(**{name: cells}).to_csv("a.csv", index=False)
    assert options in refusal(capsys, "a.csv", "--label", name)


def test_two_columns_that_may_be_the_label_stop_the_scan(capsys):
    plain(DATA.x).assign(category=np.arange(300) % 7, sentiment=DATA.given).to_csv("a.csv", index=False)
    assert "['category', 'sentiment']. Name it with --label" in refusal(capsys, "a.csv")
    plain(DATA.x).assign(Kind=DATA.given, KIND=DATA.truth).to_csv("a.csv", index=False)
    assert "Spell it as the table does" in refusal(capsys, "a.csv", "--label", "kind")


def test_a_table_without_a_header(capsys):
    plain(DATA.x).assign(label=DATA.given).to_csv("a.csv", index=False, header=False)
    assert "--no-header" in refusal(capsys, "a.csv")
    assert set(scan(capsys, "a.csv", "--no-header", "--label", "column 9")[0]) == DATA.wrong


def sentences():
    """Return each sentence's words, given tags and right tags."""
    rng = np.random.default_rng(0)
    for row in range(150):
        truth = rng.integers(3, size=rng.integers(4, 8))
        given = (truth + (row % 10 == 0) * (np.arange(len(truth)) == row // 10 % 4)) % 3
        yield (
            [tiny_models.TOPICS[tag].split()[0] for tag in truth],
            *([BIO[tag] for tag in one] for one in (given, truth)),
        )


def test_a_conll_file_keeps_its_sentences(capsys):
    def text(which):
        return "\n\n".join("\n".join(map(" ".join, zip(one[0], one[which], strict=True))) for one in sentences()) + "\n"

    Path("a.conll").write_text(text(1))
    flags, told = scan(capsys, "a.conll", "--encoder", tiny_models.text_model("model"))
    assert "task: token" in told and len(set(flags) ^ set(range(0, 150, 10))) <= 2
    accept_all("fixed.conll")
    lines = zip(Path("fixed.conll").read_text().split("\n"), text(2).split("\n"), strict=True)
    assert sum(line != right for line, right in lines) <= 2


def test_one_word_to_a_line_with_the_sentence_named_on_its_first_line_only(capsys):
    lines = [
        (f"Sentence: {row}" if at == 0 else "", word, tag)
        for row, (words, tags, _) in enumerate(sentences())
        for at, (word, tag) in enumerate(zip(words, tags, strict=True))
    ]
    pd.DataFrame(lines, columns=["Sentence #", "Word", "Tag"]).to_csv("a.csv", index=False)
    flags, _ = scan(capsys, "a.csv", "--label", "Tag", "--encoder", tiny_models.text_model("model"))
    assert len(latest_log().samples.given) == 150 and len(set(flags) ^ set(range(0, 150, 10))) <= 2


def test_doccanos_export_of_tags(capsys):
    rows = zip(TAGGED.x.tolist(), TAGGED.given, strict=True)
    lines = (
        {"id": at, "vector": x, "label": TAGS[row > 0].tolist(), "Comments": []} for at, (x, row) in enumerate(rows)
    )
    Path("all.jsonl").write_text("\n".join(map(json.dumps, lines)))
    flags, told = scan(capsys, "all.jsonl")
    assert TAGGED.f1(flags) > 0.9 and "left out: 'Comments'" in told


@pytest.mark.parametrize(
    ("data", "kind", "value"), [(TAGGED, "choices", lambda row: TAGS[row > 0].tolist()), (NUMBERS, "number", float)]
)
def test_label_studios_export_of_tags_or_numbers(data, kind, value, capsys):
    def task(row):
        result = {"from_name": "answer", "to_name": "body", "type": kind, "value": {kind: value(data.given[row])}}
        annotations = [{"completed_by": who, "result": [result]} for who in range(1 + row % 2)]
        return {"id": row, "data": {"vector": data.x[row].tolist()}, "annotations": annotations}

    Path("a.json").write_text(json.dumps(list(map(task, range(400)))))
    assert data.f1(scan(capsys, "a.json")[0]) > 0.85


def test_answers_are_joined_by_any_id_that_repeats(capsys):
    rows = np.repeat(np.arange(300), 2)
    table = plain(DATA.x[rows]).assign(image_id=rows, rater=["a", "b"] * 300)
    table.assign(category=DATA.given[rows]).to_csv("a.csv", index=False)
    assert "600 answers from 2 annotators for 300 samples" in scan(capsys, "a.csv")[1]
    table.assign(label=DATA.x[rows, 0]).to_csv("a.csv", index=False)
    assert "--task regression" in refusal(capsys, "a.csv")
