"""The view in which the page opens."""

import math
from pathlib import Path

import pandas as pd
from playwright.sync_api import expect

from browsing import decisions_in, scan_animals
from lightning_lvo.records.corrections.saved import decisions_of
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.cli import main
from lightning_lvo.review.learning import learn
from toy_data import blobs
from toy_training import DATA

ANIMALS = ["ant", "bee", "cat"]


def review_of(folder="lvo"):
    log = RunLog(Path(folder))
    return learn(log, log.entry(), decisions_of(log))


def test_one_key_decides_and_the_next_card_follows(open_page):
    scan_animals(DATA)
    order, page = review_of().to_review(6).tolist(), open_page()
    assert [page.decide(key) for key in "kd3s"] == order[:4]
    expect(page.locator("#estimate .big")).to_contain_text("3 of")
    page.decide("u")
    assert page.row() == order[2]
    page.card.get_by_role("button", name="Keep").dblclick()  # The second click must not decide on the next card.
    kept = {row: ANIMALS[DATA.given[row]] for row in (order[0], order[2])}
    assert page.decisions(3) == kept | {order[1]: "drop"}
    expect(page.card).to_have_attribute("data-index", str(order[4]))


def test_the_card_that_an_undo_puts_back_comes_next_though_an_answer_arrives_late(serve, open_address):
    scan_animals(DATA)
    order, page = review_of().to_review(3).tolist(), open_address(serve().address)
    page.wait_for_load_state("networkidle")
    held = []
    page.route("**/api/next", lambda route: held.append(route))
    page.decide("k")
    page.decide("u")
    for route in [route for route in held if route.request.post_data_json["current"] == [order[1]]]:
        with page.expect_event("requestfinished", lambda request: request.url.endswith("api/next")):
            route.continue_()
    page.decide("k")
    assert page.row() == order[1]


def test_the_count_follows_the_check_and_the_card_in_view_stays(serve, open_address):
    data = blobs(n=600, spread=0.3)
    scan_animals(data)
    page = open_address(serve().address)
    in_view, check = page.row(), review_of().to_review(review_of().count.check_size).tolist()
    page.import_text("index,label\n" + "".join(f"{row},{ANIMALS[data.truth[row]]}\n" for row in check))
    expect(page.locator("#estimate")).to_contain_text("Wrong labels left")
    review = review_of()
    low, high = review.count.interval
    expect(page.locator("#estimate")).to_contain_text(f"Between {math.floor(low)} and {math.ceil(high)}")
    assert page.row() == in_view
    page.reload()
    assert page.row() == review.to_review(1)[0]
    assert "no longer pays" not in page.inner_text("#estimate")

    worst = review.to_review(300).tolist()
    page.import_text("index,label\n" + "".join(f"{row},{ANIMALS[data.truth[row]]}\n" for row in worst))
    expect(page.locator("#estimate")).to_contain_text("More reviewing no longer pays")


def test_two_people_get_other_cards_and_see_a_conflict(serve, open_address):
    scan_animals(DATA)
    address = serve().address
    one, other = open_address(address), open_address(address)
    rows = [one.decide("k"), other.decide("k"), one.decide("k"), other.decide("k")]
    assert len(set(rows)) == 4
    one.has_decided(4)

    row = other.row()
    other.route(
        "**/api/decisions",
        lambda route: route.abort() if '"changes":[]' in route.request.post_data else route.continue_(),
    )
    expect(other.locator(".notice.error")).to_be_visible()  # From here on, this tab hears no news.
    one.import_text(f"index,label\n{row},drop\n")
    one.has_decided(5)
    other.keyboard.press("k")
    expect(other.locator("dialog.question")).to_contain_text("Someone decided otherwise")
    assert decisions_in("lvo/decisions.csv")[row] == "drop"
    other.answer("Take all")
    other.wait_for_selector(f"#stage > :not([data-index='{row}'])")
    assert decisions_in("lvo/decisions.csv")[row] == ANIMALS[DATA.given[row]]


def test_every_place_gives_one_count_of_the_open_flags(open_page):
    scan_animals(DATA)
    page = open_page().browse()
    decided, *others = page.shown()
    page.cards.first.get_by_role("button", name="Accept").click()
    page.has_decided(1)
    page.click("#overview-tab")
    expect(page.locator("#figures dd").first).to_have_text(str(len(others)))
    assert set(page.browse().shown()) == set(others)
    page.select_option("#view", "decided")
    assert page.shown() == [decided]
    if page.is_visible("#write"):
        page.click("#write")
        expect(page.locator("legend")).to_contain_text(f"{len(others)} rows")
        page.answer("Write it")
        expect(page.locator("[data-topic=write]")).to_contain_text(f"Left out: {len(others)} ")
        assert "--" not in page.inner_text("[data-topic=write]")


def test_the_commands_and_the_button_use_the_saved_decisions(serve, open_address):
    scan_animals(DATA)
    page = open_address(serve().address).browse()
    page.click("#accept-all")
    page.has_decided(len(DATA.wrong))
    for outcome in ("Wrote", "exists"):
        page.click("#write")
        assert page.input_value("#output-name") == "a_fixed.csv"
        page.answer("Write it")
        expect(page.locator("[data-topic=write]")).to_contain_text(outcome)
    assert main(["apply", "lvo", "-o", "applied.csv"]) == main(["export", "lvo"]) == 0
    truth = [ANIMALS[label] for label in DATA.truth]
    assert pd.read_csv("a_fixed.csv").label.tolist() == pd.read_csv("applied.csv").label.tolist() == truth
    assert pd.read_csv("labels.csv").cleaned_label.tolist() == truth
    assert main(["report", "lvo"]) == 0
    open_address(Path("report.html").resolve().as_uri()).has_decided(len(DATA.wrong))
