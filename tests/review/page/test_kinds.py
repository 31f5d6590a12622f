"""Each kind of label is shown, accepted and edited in both forms of the page, and `apply` reads just that."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import toy_labels
from browsing import scan
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import PassRecord
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.review.cli import main
from lightning_lvo.review.single_pass import log_one_pass
from lightning_lvo.tasks import TASKS
from toy_training import DATA


def edit(page, place, text):
    """Open the editor of a card in the grid, type into it, and return the card."""
    card = page.cards.nth(place)
    card.get_by_role("button", name="Other").click()
    page.keyboard.type(text)
    return card


@pytest.mark.parametrize("task", TASKS)
def test_every_task_has_its_card(task):
    assert Path(__file__).parents[3].joinpath(f"lightning_lvo/review/page/static/kinds/{task}.js").is_file()


def test_classes_with_any_name(open_page):
    names = np.array(['a "b", c', "=1+1", "drop"])
    np.save("x.npy", DATA.x)
    np.save("y.npy", names[DATA.given])
    assert main(["find", "x.npy", "y.npy"]) == 0
    page = open_page()
    expected = {page.decide(key): label for key, label in zip("123", sorted(names), strict=True)}
    page.keyboard.type("ozebra\n")
    expect(page.card.locator(".error")).to_contain_text('There is no "zebra"')
    page.keyboard.press("Escape")
    assert page.decisions(3) == expected
    assert ',"=' not in Path("corrections.csv").read_text()
    page.card.focus()
    dropped = page.decide("d")
    page.decisions(4)
    assert main(["export", "lvo", "--corrections", "corrections.csv"]) == 0
    assert np.flatnonzero(pd.read_csv("labels.csv").status == "dropped").tolist() == [dropped]


def test_tags_are_picked_from_a_list(open_page):
    data = toy_labels.tags()
    scan(data.x, [";".join(toy_labels.TAGS[row > 0]) for row in data.given])
    page = open_page().browse()
    first, second = page.shown()[:2]
    assert page.locator("#gallery .suggested ins").count() and page.locator("#gallery .suggested del").count()
    page.cards.first.get_by_role("button", name="Accept").click()
    card = edit(page, 1, "dgo\n")
    expect(card.locator(".error")).to_contain_text('There is no "dgo"')
    card.get_by_role("button", name="Save").click()
    expect(card.locator(".error")).to_contain_text("not picked")
    card.locator("input").fill("")
    page.keyboard.type("dog\nOWL\n\n")
    edited = data.given[second] ^ [0, 1, 0, 1]
    cells = [";".join(toy_labels.TAGS[row > 0]) or "(none)" for row in (data.truth[first], edited)]
    assert page.decisions(2) == dict(zip((first, second), cells, strict=True))
    page.select_option("#given", "3")
    assert data.given[page.shown(), 3].all()
    page.click("#overview-tab")
    expect(page.locator("#matrix")).to_contain_text("owl")


def test_an_unknown_tag_stays_unknown_until_it_is_picked(open_page):
    data = toy_labels.tags()
    given = data.given.astype(float)
    given[7] = [1, 0, np.nan, np.nan]
    log_one_pass(data.x, given, Path("lvo"), {"task": "multilabel"}, None, toy_labels.TAGS.tolist())
    page = open_page().browse()
    page.fill("#search", "#7")
    assert page.shown() == [7]
    assert sorted(page.cards.locator(".given .unknown").all_inner_texts()) == ["?fox", "?owl"]
    edit(page, 0, "fox\n\n")
    assert set(page.decisions(1)[7].split(";")) == {"0", "2", "?3"}


def test_a_number_is_typed_whole_or_not_at_all(open_page):
    data = toy_labels.numbers()
    scan(data.x, data.given)
    page = open_page().browse()
    rows = page.shown()
    assert "90% within" in page.cards.first.inner_text()
    card = edit(page, 0, "")
    card.locator("input").click()
    page.keyboard.type("2.5\n")
    edit(page, 1, "7")
    page.keyboard.press("Escape")
    edit(page, 2, "8")  # It is left by a click elsewhere.
    card = edit(page, 3, "abc\n")
    expect(card.locator(".error")).to_contain_text('"abc" is not a plain number')
    card.locator("input").fill("-1")
    page.keyboard.press("Enter")
    assert page.decisions(2) == {rows[0]: 2.5, rows[3]: -1}
    page.click("#undo")
    page.click("#undo")
    page.has_decided(0)
    page.click("#accept-all")
    page.decisions(len(rows))
    assert main(["apply", "lvo", "-o", "fixed.csv", "--corrections", "corrections.csv"]) == 0
    assert np.abs(pd.read_csv("fixed.csv").label - data.truth).max() < 0.6


def test_one_of_several_numbers_is_changed(open_page):
    data = toy_labels.numbers()
    given = np.column_stack([-np.abs(data.x[:, 0]), data.given]).astype(float)
    log_one_pass(data.x, given, Path("lvo"), {"task": "regression"})
    page = open_page()
    row = page.row()
    page.press_keys("o", "Tab")
    page.keyboard.type("1,5")
    page.decide("Enter")
    assert page.decisions(1) == {row: f"{given[row, 0]};1.5"}


def test_accepted_numbers_stay_the_same_in_a_later_pass(open_page):
    data = toy_labels.numbers()
    scan(data.x, data.given)
    page = open_page().browse()
    count = len(page.shown())
    page.click("#accept-all")
    accepted = page.decisions(count)

    log = RunLog(Path("lvo"))
    stored = dict(np.load("lvo/epoch_000.npz"))
    later = PassRecord.from_stored(stored | {"entry_values": stored["entry_values"] + 0.25})
    writer = LogWriter(log.folder, log.summary["run_id"], log.passes, log.samples, log.summary["settings"])
    writer.add_pass(log.entry() | {"epoch": 1}, later, {})
    assert open_page(epoch=1).decisions(count) == accepted


def test_a_token_is_marked_and_edited_in_its_sentence(open_page):
    data = toy_labels.tokens()
    words = [[f"word {at}" for at in range(len(tags))] for tags in data.given]
    log_one_pass(
        data.x, data.given, Path("lvo"), {"task": "token", "unlabeled": None}, words.__getitem__, toy_labels.BIO
    )
    page = open_page().browse()
    first, second = page.shown()[:2]
    at = int((data.given[first] != data.truth[first]).argmax())
    given, right = (toy_labels.BIO[tags[first][at]] for tags in (data.given, data.truth))
    assert page.cards.first.locator(".subject mark").first.text_content() == f"word_{at}{given} → {right}"

    card = edit(page, 1, "B-PRE\n")
    expect(card.locator(".error")).to_contain_text('There is no "B-PRE"')
    card.locator("input").fill("")
    card.locator(".tokens .chip").first.click()
    page.keyboard.type("b-per\n")
    page.press_keys("ArrowRight")
    page.keyboard.type("i-\n\n")
    assert page.decisions(1) == {second: ";".join(map(str, ["_", 1, 2, *data.given[second][3:]]))}
