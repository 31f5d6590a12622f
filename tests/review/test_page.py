"""The report in headless Chromium."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.review.cli import main
from toy_training import DATA, NAMES, fit, tensors


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "google-chrome", "chromium-browser"))), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"])


@pytest.fixture
def open_report(browser):
    context, problems = browser.new_context(), []

    def open_it(folder):
        assert main(["report", folder]) == 0
        page = context.new_page()
        page.on("pageerror", problems.append)
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("request", lambda request: request.url.startswith("http") and problems.append(request.url))
        page.goto(Path("report.html").resolve().as_uri())
        return page

    yield open_it
    context.close()
    assert not problems


def shown(page):
    return page.locator(".card").evaluate_all("cards => cards.map(card => Number(card.dataset.index))")


def download(page):
    with page.expect_download() as started:
        page.click("#download")
    assert started.value.suggested_filename == "corrections.csv"
    started.value.save_as("corrections.csv")


def test_filter_decide_download_and_train(run, open_report):
    page = open_report("logs")
    rows = shown(page)
    assert rows == run.report.indices.tolist()
    page.select_option("#given", "1")
    assert shown(page) == [row for row in rows if DATA.given[row] == 1] != []
    page.select_option("#given", "")

    cards, third = page.locator(".card"), 3 - DATA.given[rows[1]] - DATA.truth[rows[1]]
    cards.nth(0).get_by_role("button", name="Accept").click()
    cards.nth(1).locator("select").select_option(str(third))
    cards.nth(2).focus()
    for key in ("k", "d", "a", "u", "ArrowRight", "a"):
        page.keyboard.press(key)
    page.reload()
    assert page.locator(".card.decided").count() == 5
    page.check("#undecided")
    assert shown(page) == [rows[4], *rows[6:]]
    download(page)

    expected = DATA.given.copy()
    expected[[rows[0], rows[1], rows[3], rows[5]]] = DATA.truth[rows[0]], third, -1, DATA.truth[rows[5]]
    dataset = LVODataset(tensors(), corrections="corrections.csv")
    assert dataset.labels.tolist() == expected.tolist()
    assert fit(dataset).wrong(1) == {rows[1], rows[2]}

    before = Path("corrections.csv").read_text()
    download(open_report("lvo"))  # The next run's page carries the earlier decisions on.
    assert Path("corrections.csv").read_text() == before


def test_text_stays_text(run, open_report):
    page, first = open_report("logs"), run.report.indices[0]
    card = page.locator(".card").first
    assert card.locator(".text").text_content() == f"</script><b>sample {first}"
    assert card.locator(".path").text_content() == f"@images/<img src=x>{first}.png"
    assert card.locator(".given").text_content() == NAMES[DATA.given[first]]
    assert page.locator("img").count() == 0 and page.locator("script").count() == 2


def test_string_labels_read_back_from_the_download(open_report):
    names, features = np.array(['a "b", c', "=1+1", "</script>"]), list(DATA.x)
    np.save("x.npy", DATA.x)
    np.save("y.npy", names[DATA.given])
    main(["find", "x.npy", "y.npy", "-o", "found"])
    page = open_report("found")
    for _ in DATA.wrong:
        page.keyboard.press("a")
    download(page)
    assert ',"=' not in Path("corrections.csv").read_text()
    assert (
        LVODataset(features, names[DATA.given], corrections="corrections.csv").labels.tolist()
        == names[DATA.truth].tolist()
    )


def test_pictures_and_charts_fit_a_narrow_screen(open_report):
    fit(callback=LVOCallback(preview=lambda row: np.tile(DATA.x[row], (8, 1))))
    page = open_report("lvo")
    page.set_viewport_size({"width": 340, "height": 700})
    assert page.locator(".card img").evaluate_all("images => images.map(image => image.naturalWidth)") == [8] * 60
    assert page.locator("figure svg").count() == 3 and page.locator("#scores .cut").count() == 1
    assert page.evaluate("document.documentElement.scrollWidth") <= 340


def test_a_run_with_no_flags(open_report):
    fit(LVODataset(tensors(), DATA.truth))
    assert "Nothing was flagged" in open_report("lvo").inner_text("#empty")
