"""``scan`` weighs every kind of column, and says what became of each."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import tiny_models
import toy_labels
from lightning_lvo.review.scan.models import DEFAULT_MODELS, MULTILINGUAL_MODELS, foreign_language
from scanning import latest_log, plain, refusal, scan
from toy_data import blobs

DATA = blobs(400, classes=2)
RNG = np.random.default_rng(1)
NOISE = RNG.normal(size=(400, 6))
OTHER = RNG.integers(2, size=400)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return tiny_models.text_model(tmp_path_factory.mktemp("model"))


def texts(topics, seed=0):
    rng = np.random.default_rng(seed)
    return [" ".join(rng.choice(tiny_models.TOPICS[topic].split(), 10)) for topic in topics]


def either_or():
    """Return labels that take two bits to tell: the class of ``DATA``, and ``OTHER``."""
    return DATA._replace(given=2 * DATA.given + OTHER, truth=2 * DATA.truth + OTHER)


@pytest.mark.parametrize(("numbers", "topics", "useless"), [(DATA.x, OTHER, "'title'"), (NOISE, DATA.truth, "'x0'")])
def test_useless_columns_do_not_hide_useful_ones(numbers, topics, useless, model, capsys):
    plain(numbers).assign(title=texts(topics), label=DATA.given).to_csv("a.csv", index=False)
    flags, told = scan(capsys, "a.csv", "--encoder", model)
    assert DATA.f1(flags) > 0.95 and f"left out: {useless}" in told


def test_a_text_and_a_number_that_each_tell_half(model, capsys):
    data = either_or()
    pd.DataFrame({"title": texts(DATA.truth), "amount": OTHER + NOISE[:, 0] / 20, "label": data.given}).to_csv("a.csv")
    flags, told = scan(capsys, "a.csv", "--columns", "title", "amount", "--encoder", model)
    assert data.f1(flags) > 0.9 and "weight 0%" not in told and "warning" not in told


def test_pictures_and_texts_each_with_their_model(model, capsys):
    data = either_or()
    for row, bit in enumerate(OTHER):
        Image.fromarray((50 + 150 * np.eye(3)[bit] + RNG.normal(0, 9, (8, 8, 3))).astype(np.uint8)).save(f"{row}.png")
    table = {"image": [f"{row}.png" for row in range(400)], "caption": texts(DATA.truth), "label": data.given}
    pd.DataFrame(table).to_csv("a.csv", index=False)
    pictures = tiny_models.picture_model("pictures")
    assert data.f1(scan(capsys, "a.csv", "--encoder", pictures, "--text-encoder", model)[0]) > 0.9


def test_numbers_are_weighed_for_a_regression_too(model, capsys):
    data = toy_labels.numbers()
    plain(data.x).assign(note=texts(OTHER), label=data.given).to_csv("a.csv", index=False)
    assert data.f1(scan(capsys, "a.csv", "--encoder", model)[0]) > 0.9


def test_two_texts_are_compared(model, capsys):
    first = np.arange(400) // 2 % 3
    second = (first + DATA.truth * (1 + OTHER)) % 3
    pd.DataFrame({"a": texts(first), "b": texts(second, 1), "label": DATA.given}).to_csv("a.csv", index=False)
    flags, told = scan(capsys, "a.csv", "--encoder", model)
    assert DATA.f1(flags) > 0.9 and "the pair 'a', 'b'" in told


def test_every_column_is_used_or_left_out_with_a_reason(capsys):
    names = np.array(["ant", "bee"])
    extra = {"user_id": OTHER, "code": DATA.given * 7, "before": names[DATA.truth], "pred_label": OTHER, "unit": "kg"}
    extra |= {"empty": "", "date": pd.date_range("2020", periods=400), "input_ids": "[1, 2]", "split": "train"}
    extra["ref"] = [f"{row:04}" for row in range(400)]
    many = plain(np.hstack([DATA.x, NOISE]))
    many.assign(**extra, class_size=20 + DATA.x[:, 0], label=names[DATA.given]).to_csv("a.csv", index=False)
    lines = scan(capsys, "a.csv")[1].splitlines()
    left_out, used = (" ".join(line for line in lines if word in line) for word in ("left out: ", "scaled: "))
    assert all(repr(name) in left_out for name in extra) and all(repr(name) in used for name in [*many, "class_size"])


@pytest.mark.parametrize("cell", ["", "same", "[[1, 2]]"])
def test_a_named_column_that_cannot_be_used_is_refused(cell, capsys):
    pd.DataFrame({"a": DATA.x[:, 0], "b": [[[1, 2]]] * 400 if "[" in cell else cell, "label": DATA.given}).to_json(
        "a.jsonl", orient="records", lines=True
    )
    assert "'b' cannot describe" in refusal(capsys, "a.jsonl", "--columns", "a", "b")


def test_a_rare_value_still_counts(capsys):
    is_rare = np.arange(6000) % 250 == 0
    side = np.random.default_rng(0).normal(size=6000)
    side += np.sign(side)
    pd.DataFrame({"side": side, "rare": 1 * is_rare, "label": (side > 0) ^ is_rare}).to_csv("a.csv", index=False)
    assert is_rare[scan(capsys, "a.csv")[0]].sum() <= 2


@pytest.mark.parametrize("n_kinds", [90, 200])
def test_every_category_counts(n_kinds, capsys):
    kinds = np.arange(20 * n_kinds) % n_kinds
    wrong = np.arange(n_kinds - 20, n_kinds)
    labels = (kinds + np.isin(np.arange(len(kinds)), wrong)) % 3
    pd.DataFrame({"shop": [f"shop-{kind}" for kind in kinds], "label": labels}).to_csv("a.csv", index=False)
    assert set(scan(capsys, "a.csv")[0]) == set(wrong)


def test_vectors_stand_for_the_files_beside_them_which_the_page_still_gets(capsys):
    Image.new("RGB", (8, 8)).save("0.png")
    table = {"image": [f"{row}.png" for row in range(400)], "vector": DATA.x.tolist(), "label": DATA.given}
    pd.DataFrame(table).to_parquet("a.parquet")
    flags, told = scan(capsys, "a.parquet")
    assert set(flags) == DATA.wrong and "left out: 'image'" in told
    assert latest_log().samples.paths[0] == str(Path("0.png").absolute())


def test_without_a_model_the_other_columns_are_used_unless_the_text_is_named(monkeypatch, capsys):
    for models in (DEFAULT_MODELS, MULTILINGUAL_MODELS):
        monkeypatch.setitem(models, "texts", "nobody/nothing")
    plain(DATA.x).assign(title=texts(OTHER), label=DATA.given).to_csv("a.csv", index=False)
    assert "nobody/nothing" in refusal(capsys, "a.csv", "--columns", "title", "x0")
    flags, told = scan(capsys, "a.csv")
    assert set(flags) == DATA.wrong and "warning: Going on without 'title'" in told


@pytest.mark.parametrize(
    ("text", "language"),
    [
        ("The parcel came two days late, and the box was open.", None),
        ("wireless mouse with USB receiver, black", None),
        ("Das Paket kam zwei Tage zu spät, und die Schachtel war offen.", "de"),
        ("El paquete llegó dos días tarde y la caja estaba abierta.", "es"),
        ("荷物は二日遅れて届き、箱は開いていました。", "ja"),
    ],
)
def test_the_language_is_told(text, language):
    assert foreign_language([text] * 20) == language


def test_texts_that_are_not_english_get_the_multilingual_model(model, monkeypatch, capsys):
    monkeypatch.setitem(MULTILINGUAL_MODELS, "texts", str(model))
    german = [f"Wir haben gestern über das gesprochen, was die Leute meinen: {text[:10]}" for text in texts(DATA.truth)]
    pd.DataFrame({"text": german, "label": DATA.given}).to_csv("a.csv", index=False)
    told = scan(capsys, "a.csv")[1]
    assert "the model is multilingual" in told and str(model) in told


def test_the_names_of_files_that_a_text_came_from_are_left_out(model, capsys):
    table = {"filename": [f"{row}.txt" for row in range(400)], "content": texts(DATA.truth), "label": DATA.given}
    pd.DataFrame(table).to_csv("a.csv", index=False)
    flags, told = scan(capsys, "a.csv", "--encoder", model)
    assert DATA.f1(flags) > 0.95 and "left out: 'filename' (the files are not found" in told
