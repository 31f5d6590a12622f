"""The grid and the overview, in both forms of the page."""

from pathlib import Path

import numpy as np
import pandas as pd
from playwright.sync_api import expect
from torch.utils.data import Subset
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

import toy_labels
from browsing import scan, scan_animals
from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.cli import main
from toy_data import blobs, picture_folder
from toy_training import DATA, NAMES, OnPictures, Validated, fit, loader, tensors, trainer


def test_filter_decide_download_and_train(run, open_page):
    page = open_page("logs").browse()
    rows = page.shown()
    assert set(rows) == set(run.report.indices.tolist())
    page.select_option("#given", "1")
    assert page.shown() == [row for row in rows if DATA.given[row] == 1] != []
    page.select_option("#given", "")
    page.shown()

    third = int(3 - DATA.given[rows[1]] - DATA.truth[rows[1]])
    page.cards.nth(0).get_by_role("button", name="Accept").click()
    page.cards.nth(1).get_by_role("button", name="Other").click()
    page.cards.nth(1).locator(".chip").nth(third).click()
    page.cards.nth(2).focus()
    page.press_keys("k", "d", "a", "u", "ArrowRight", "a")
    expect(page.cards.nth(5)).to_have_attribute("data-decision", "accept")
    page.reload()
    expected = {rows[0]: DATA.truth[rows[0]], rows[1]: third, rows[2]: DATA.given[rows[2]], rows[3]: "drop"}
    expected[rows[5]] = DATA.truth[rows[5]]
    assert page.decisions(5) == expected
    page.check("#undecided")
    assert rows[4] in page.shown() and not set(page.shown()) & set(expected)

    assert fit(LVODataset(tensors(), corrections="corrections.csv")).wrong(1) >= {rows[1], rows[2]}
    assert open_page("lvo").decisions(5) == expected  # The next run's page carries the earlier decisions on.


def test_text_stays_text(run, open_page):
    page = open_page("logs").browse()
    card, first = page.cards.first, page.shown()[0]
    assert card.locator(".text").text_content() == f"</script><b>sample {first}"
    assert card.locator(".place").text_content() == f"#{first} · @images/<img src=x>{first}.png"
    assert card.locator(".given").text_content() == NAMES[DATA.given[first]]
    assert page.locator("img").count() == 0 and page.locator("script").count() == 2


def test_every_row_is_found_with_its_text_and_sorted_by_score(open_page):
    scan_animals(blobs(n=3000, spread=0.25))
    log = RunLog(Path("lvo"))
    found, page = log.record(log.entry()), open_page().browse()
    unflagged = np.setdiff1d(np.arange(3000), found.indices)
    for row in (unflagged[found.scores[unflagged].argmin()], unflagged[-1]):
        for query in (f"ANIMAL no{row}x", f"#{row}"):
            page.fill("#search", query)
            assert page.shown() == [row]
            assert page.cards.locator(".subject").inner_text() == f"the story of animal no{row}x"
    page.fill("#search", "")
    assert set(page.shown()) < set(found.indices.tolist())

    page.select_option("#view", "unflagged")
    worst = np.sort(found.scores[unflagged])[::-1][:48]
    assert np.allclose(found.scores[page.shown()], worst, atol=1e-4)
    page.select_option("#sort", "index")
    assert page.shown() == unflagged[:48].tolist()


def test_bulk_decisions_ask_about_unseen_rows_and_can_be_undone(open_page):
    scan_animals(blobs(n=900, noise=0.2, spread=0.25))
    log = RunLog(Path("lvo"))
    found, page = log.record(log.entry()), open_page().browse()
    page.fill("#least", "0.9")
    page.shown()
    page.click("#keep-all")
    page.answer("Keep all")
    count = int((found.scores[found.indices].astype(float).round(4) >= 0.9).sum())
    page.has_decided(count)
    page.click("#clear-all")
    page.answer("Clear them")
    page.has_decided(0)
    page.click("#undo")
    page.has_decided(count)
    page.click("#undo")
    page.has_decided(0)


def test_clicks_and_keys_do_only_what_they_say(open_page):
    picture_folder("pictures", DATA)
    paths = [f"pictures/{['ant', 'bee', 'cat'][label]}/{row:03d}.png" for row, label in enumerate(DATA.given)]
    scan(DATA.x, np.array(["ant", "automobile", "cat"])[DATA.given], image=paths)
    page = open_page().browse()
    rows = page.shown()
    assert set(page.picture_widths("#gallery .subject img")) == {8}  # The table has both vectors and pictures.
    assert page.cards.first.locator(".subject img").bounding_box()["height"] >= 200
    assert page.cards.first.inner_text().count(f"{rows[0]:03d}.png") == 1
    lines = page.locator(".neighbors b, .given").evaluate_all(
        "names => names.map(name => { const range = new Range(); range.selectNodeContents(name); "
        "return range.getClientRects().length; })"
    )
    assert max(lines) == 1  # No class name is broken.

    page.keyboard.press("d")  # No card has the focus.
    page.cards.nth(0).get_by_role("button", name="Accept").dblclick()
    page.cards.nth(1).get_by_role("button", name="Other").click()
    page.keyboard.type("cat")
    page.keyboard.press("Enter")
    page.has_decided(2)
    page.press_keys("ArrowRight", "d")  # Both are shortcuts again once the class is picked.
    truth = np.array(["ant", "automobile", "cat"])[DATA.truth]
    expected = {rows[0]: truth[rows[0]], rows[1]: "cat", rows[2]: "drop"}
    assert page.decisions(3) == expected

    page.cards.nth(4).locator(".meta").click()
    page.cards.nth(6).locator(".subject img").click(modifiers=["Shift"])
    assert page.is_hidden("#zoom")
    page.press_keys("Shift+ArrowRight")
    expect(page.locator(".card.selected")).to_have_count(4)
    page.press_keys("a")
    assert page.decisions(7) == expected | {row: truth[row] for row in rows[4:8]}
    page.cards.nth(0).locator(".subject img").click()
    assert page.picture_widths("#zoom[open] img") == [8]


def test_a_cell_of_the_matrix_and_a_region_of_the_map_replace_all_filters(open_page):
    scan_animals(DATA)
    page = open_page().browse()
    page.fill("#search", "no5x")
    page.fill("#least", "1")
    page.click("#overview-tab")
    page.locator("#matrix .pick").first.click()  # True ants that are labeled as bees.
    assert set(page.shown()) == set(np.flatnonzero((DATA.truth == 0) & (DATA.given == 1)).tolist()) != set()

    page.click("#overview-tab")
    expect(page.locator("#scores .cut")).to_have_count(1)
    assert page.locator("#epochs").count() == 0  # One pass makes no curve.
    page.click("#map summary")
    page.locator("#map-canvas").scroll_into_view_if_needed()
    box = page.locator("#map-canvas").bounding_box()
    page.mouse.move(box["x"] + 1, box["y"] + 1)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] - 1)
    page.mouse.up()
    on_the_left = page.evaluate("backend.map().then(({ index, x }) => index.filter((_, at) => x[at] < 500))")
    assert set(page.shown()) <= set(on_the_left) and page.inner_text("#showing").endswith(f"of {len(on_the_left)}")

    page.click("#overview-tab")
    page.click("#classes summary")
    page.locator("#classes").get_by_role("button", name="bee").click()
    assert set(page.shown()) == {row for row in DATA.wrong if DATA.given[row] == 1}


def test_validation_flags_are_decided_like_any_others(open_page):
    halves = (loader(Subset(tensors(), range(start, 151, 2))) for start in (0, 1))
    trainer(LVOCallback()).fit(Validated(), *halves)
    page = open_page().browse()
    page.click("#accept-all")
    page.has_decided(len(page.shown()))
    page.select_option("#view", "validation")
    assert page.shown()
    page.click("#accept-all")
    page.decisions(len(DATA.wrong))
    pd.DataFrame({"label": DATA.given}).to_csv("data.csv", index=False)
    assert main(["apply", "lvo", "--table", "data.csv", "-o", "fixed.csv", "--corrections", "corrections.csv"]) == 0
    assert pd.read_csv("fixed.csv")["label"].tolist() == DATA.truth.tolist()


def test_every_view_fits_a_narrow_screen(open_page):
    fit(callback=LVOCallback(preview=lambda row: np.tile(DATA.x[row], (8, 1)), full_passes=True))
    page = open_page()
    page.set_viewport_size({"width": 340, "height": 700})
    for view, part in (("review", "#stage img"), ("browse", "#gallery img"), ("overview", "#epochs svg")):
        page.click(f"#{view}-tab")
        page.wait_for_selector(part)
        assert page.evaluate("document.documentElement.scrollWidth") <= 340


def test_a_run_with_no_flags_still_has_its_check(open_page):
    fit(LVODataset(tensors(), DATA.truth))
    page = open_page()
    assert page.card.get_by_role("button", name="Accept").is_disabled()
    assert "Nothing is flagged" in page.browse().inner_text("#empty")


def test_outliers_near_copies_audits_and_the_fixed_folder(open_page):
    class Validated(OnPictures):
        validation_step = OnPictures.training_step

    data = DATA._replace(x=DATA.x.copy())
    data.x[0, :3] = 1
    data.x[3] = data.x[9]
    names = ["ant #1", "bee 100%", "çat"]
    picture_folder("train", data, names)
    other = blobs(n=60, seed=1)
    picture_folder("validation", other._replace(x=np.vstack([data.x[12], other.x[1:]])), names)
    loaders = (loader(ImageFolder(folder, ToTensor())) for folder in ("train", "validation"))
    trainer(LVOCallback(max_previews=2)).fit(Validated(), *loaders)
    page = open_page()
    page.click("#overview-tab")
    for section in ("#groups", "#audit-validation"):
        page.click(f"{section} summary")
        assert page.picture_widths(f"{section} img").count(8) >= 2
    page.browse().select_option("#view", "outliers")
    page.shown()
    assert page.cards.first.locator(".place").inner_text().endswith("ant #1/000.png")

    page.select_option("#view", "flags")
    count = len(page.shown())
    page.click("#accept-all")
    page.decisions(count)
    assert main(["apply", "lvo", "-o", "fixed", "--corrections", "corrections.csv"]) == 0
    labels = {int(Path(path).stem): label for path, label in ImageFolder("fixed").samples}
    assert {row: labels[row] for row in DATA.wrong} == {row: DATA.truth[row] for row in DATA.wrong}


def test_answers_are_tallied_and_filtered_by_annotator(open_page):
    answers = toy_labels.answers(DATA.truth, np.array([0.9] * 6 + [0.3]))
    answers[40:, 0] = -1
    people = [*"uvwxyz", "<b>guesser"]
    fit(loader(tensors()), LVOCallback(annotations=pd.DataFrame(answers, columns=people)))
    page = open_page()
    given = answers[page.row()]
    votes = np.bincount(given[given >= 0])
    assert set(page.card.locator(".tally b").all_inner_texts()) == {f"{n} × {at}" for at, n in enumerate(votes) if n}  # noqa: RUF001
    assert page.card.locator(".tally button").count() == votes.sum()
    assert page.card.locator(".unreliable").all_inner_texts() == ["⚠ <b>guesser"]
    page.click("#overview-tab")
    page.click("#annotators summary")
    page.locator("#annotators").get_by_role("button", name="u", exact=True).click()
    assert sorted(page.shown()) == list(range(40))
