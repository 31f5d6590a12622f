"""The report in headless Chromium."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright
from torch.utils.data import Subset
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

import toy_labels
from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.review.cli import main
from lightning_lvo.review.single_pass import log_one_pass
from toy_data import blobs, picture_folder
from toy_training import DATA, NAMES, OnPictures, Validated, fit, loader, tensors, trainer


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


def picture_widths(page, selector):
    load = "image => { image.loading = 'eager'; return image.decode().then(() => image.naturalWidth); }"
    return page.locator(selector).evaluate_all(f"images => Promise.all(images.map({load}))")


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

    before = pd.read_csv("corrections.csv")[["index", "label"]]
    download(open_report("lvo"))  # The next run's page carries the earlier decisions on.
    assert pd.read_csv("corrections.csv")[["index", "label"]].equals(before)


def test_several_cards_are_decided_at_once(run, open_report):
    page = open_report("logs")
    cards, rows = page.locator(".card"), shown(page)
    assert "%" in cards.first.inner_text()
    cards.nth(0).locator(".text").click()
    cards.nth(2).locator(".text").click(modifiers=["Shift"])
    page.keyboard.press("Shift+ArrowRight")
    page.keyboard.press("a")
    download(page)
    decided = pd.read_csv("corrections.csv")
    assert dict(zip(decided["index"], decided["label"], strict=True)) == {row: DATA.truth[row] for row in rows[:4]}


def test_unflagged_samples_are_browsed_by_class(run, open_report):
    page = open_report("logs")
    page.select_option("#view", "unflagged")
    page.select_option("#given", "2")
    rows = shown(page)
    assert rows and set(DATA.given[rows]) == {2} and not set(rows) & DATA.wrong


def test_a_region_of_the_map_limits_the_cards(run, open_report):
    page = open_report("logs")
    page.click("#map summary")
    page.locator("#map-canvas").scroll_into_view_if_needed()
    box = page.locator("#map-canvas").bounding_box()
    page.mouse.move(box["x"] + 1, box["y"] + 1)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] - 1)
    page.mouse.up()
    on_the_left = page.evaluate("data.map.index.filter((_, at) => data.map.x[at] < 500)")
    assert set() < set(shown(page)) == set(on_the_left) & DATA.wrong < DATA.wrong
    page.click("#region")
    assert set(shown(page)) == DATA.wrong


def test_validation_flags_are_decided_like_any_others(open_report):
    data = tensors()
    trainer(LVOCallback()).fit(
        Validated(), loader(Subset(data, range(0, 151, 2))), loader(Subset(data, range(1, 151, 2)))
    )
    page = open_report("lvo")
    page.click("#accept-all")
    page.select_option("#view", "validation")
    assert shown(page)
    page.click("#accept-all")
    download(page)
    pd.DataFrame({"label": DATA.given}).to_csv("data.csv", index=False)
    assert main(["apply", "lvo", "--table", "data.csv", "-o", "fixed.csv", "--corrections", "corrections.csv"]) == 0
    assert pd.read_csv("fixed.csv")["label"].tolist() == DATA.truth.tolist()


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
    assert picture_widths(page, ".card img") == [8] * 60
    assert page.locator("figure svg").count() == 3 and page.locator("#scores .cut").count() == 1
    assert page.evaluate("document.documentElement.scrollWidth") <= 340


def test_a_run_with_no_flags(open_report):
    fit(LVODataset(tensors(), DATA.truth))
    assert "Nothing was flagged" in open_report("lvo").inner_text("#empty")


def test_the_whole_way_from_a_noisy_folder_to_a_fixed_one(open_report):
    def train(folder):
        callback = LVOCallback(max_previews=2, dirpath=f"{folder}_log")
        fit(ImageFolder(folder, ToTensor()), callback, OnPictures())
        return callback.report

    picture_folder("pictures", DATA, ["ant #1", "bee 100%", "çat"])
    train("pictures")
    page = open_report("pictures_log")
    assert picture_widths(page, ".subject img") == [8] * 15
    page.locator(".subject img").last.click()
    assert picture_widths(page, "#zoom[open] img") == [8]
    page.keyboard.press("Escape")
    dropped = int(Path(page.locator(".card .path").first.text_content()).stem)
    page.locator(".card").first.get_by_role("button", name="Drop").click()
    page.get_by_role("button", name="Accept all 14").click()
    download(page)

    assert main(["apply", "pictures_log", "-o", "fixed", "--corrections", "corrections.csv"]) == 0
    labels = {int(Path(path).stem): label for path, label in ImageFolder("fixed").samples}
    assert labels == {row: label for row, label in enumerate(DATA.truth) if row != dropped}
    assert len(train("fixed").indices) == 0

    page.evaluate("localStorage.clear()")
    page.reload()
    page.set_input_files("#import", "corrections.csv")
    page.get_by_text("Imported 15 decisions").wait_for()
    assert page.locator(".card.decided").count() == 15


def test_search_sort_bulk_decisions_and_undo(open_report):
    data = blobs(n=900, noise=0.2, spread=0.25)
    np.save("x.npy", data.x)
    np.save("y.npy", np.array(["ant", "bee", "cat"])[data.given])
    main(["find", "x.npy", "y.npy", "-o", "found"])
    flags = np.genfromtxt("found/epoch_000.csv", delimiter=",", skip_header=1, usecols=(0, 3))
    rows, scores = flags[:, 0].astype(int), flags[:, 1]
    page = open_report("found")
    assert page.inner_text("#progress").startswith(f"Showing 48 of {len(rows)} ")
    page.select_option("#sort", "index")
    assert shown(page) == sorted(rows)[:48]
    page.fill("#search", f"#{rows[5]}")
    assert shown(page) == [rows[5]]
    page.fill("#search", "")
    page.fill("#least", "0.9")
    page.click("#keep-all")
    assert f"{(scores.round(4) >= 0.9).sum()} decided" in page.inner_text("#progress")
    page.click("#undo")
    assert "· 0 decided" in page.inner_text("#progress")

    page.click("#classes summary")
    page.get_by_role("button", name="bee").click()
    page.focus("#given")
    page.keyboard.press("a")
    assert page.input_value("#given") == "1" and set(data.given[shown(page)]) == {1}
    assert page.locator(".card.decided").count() == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('\ufeffLabel;Index\r\n"\'=1+1";6\r\n;\r\ndrop;27\r\n', "Imported 2 decisions"),
        ("index,label\n6,1\n27,dog\n", 'line 3 has the unknown label "dog"'),
        ("index,label,check\n6,1,n151x00000000\n", "rows lay otherwise"),
    ],
)
def test_importing_takes_all_of_a_file_or_nothing(run, open_report, content, message):
    page = open_report("logs")
    Path("saved.csv").write_bytes(content.encode())
    page.set_input_files("#import", "saved.csv")
    page.get_by_text(message).wait_for()
    assert page.locator(".card.decided").count() == (2 if message.startswith("Imported") else 0)


def test_outliers_near_copies_and_audits(open_report):
    class Validated(OnPictures):
        validation_step = OnPictures.training_step

    data = DATA._replace(x=DATA.x.copy())
    data.x[0, :3] = 1
    data.x[3] = data.x[9]
    picture_folder("train", data)
    picture_folder("validation", blobs(n=60, seed=1)._replace(x=np.vstack([data.x[12], blobs(n=60, seed=1).x[1:]])))
    trainer(LVOCallback()).fit(Validated(), *(loader(ImageFolder(f, ToTensor())) for f in ("train", "validation")))
    page = open_report("lvo")
    page.select_option("#view", "outliers")
    assert page.locator(".card .path").first.text_content() == "ant/000.png"
    for section, least in (("#groups", 2), ("#audit-validation", 8)):
        page.click(f"{section} summary")
        page.wait_for_selector(f"{section} img")
        assert len(picture_widths(page, f"{section} img")) >= least


def test_tags_can_be_typed_downloaded_and_imported(open_report):
    data = toy_labels.tags()
    labels = [";".join(toy_labels.TAGS[row > 0]) for row in data.given]
    pd.DataFrame({"vector": data.x.tolist(), "label": labels}).to_csv("a.csv", index=False)
    assert main(["scan", "a.csv"]) == 0
    page = open_report("lvo")
    first, second, third = shown(page)[:3]
    assert "Missing" in page.inner_text("#gallery") and "Extra" in page.inner_text("#gallery")
    assert "owl" in page.inner_text("#matrix")
    page.locator(".card").first.focus()
    page.keyboard.type("ado")
    page.keyboard.press("Control+A")
    page.keyboard.type("dog;fox")
    page.keyboard.press("Escape")
    download(page)
    assert main(["export", "lvo", "--corrections", "corrections.csv"]) == 0
    table = pd.read_csv("labels.csv")
    assert table.cleaned_label[first] == (";".join(toy_labels.TAGS[data.truth[first] > 0]) or "(none)")
    assert (table.status[second], table.cleaned_label[third]) == ("dropped", "dog;fox")
    page.set_input_files("#import", "corrections.csv")
    page.wait_for_selector("text=Imported 3 decisions")


def test_a_number_has_its_interval(open_report):
    data = toy_labels.numbers()
    pd.DataFrame({"vector": data.x.tolist(), "label": data.given}).to_csv("a.csv", index=False)
    assert main(["scan", "a.csv"]) == 0
    page = open_report("lvo")
    assert "90% within" in page.inner_text(".card") and page.is_hidden("#matrix")
    page.click("#accept-all")
    download(page)
    assert main(["apply", "lvo", "-o", "fixed.csv", "--corrections", "corrections.csv"]) == 0
    assert np.abs(pd.read_csv("fixed.csv").label - data.truth).max() < 0.6


def test_a_token_is_marked_in_its_sentence(open_report):
    data = toy_labels.tokens()
    words = [[f"word {at}" for at in range(len(tags))] for tags in data.given]
    options = {"task": "token", "unlabeled": None}
    log_one_pass(data.x, data.given, Path("lvo"), options, words.__getitem__, toy_labels.BIO)
    page = open_report("lvo")
    row = shown(page)[0]
    at = int((data.given[row] != data.truth[row]).argmax())
    given, right = (toy_labels.BIO[tags[row][at]] for tags in (data.given, data.truth))
    assert page.locator(".card mark").first.text_content() == f"word_{at}{given} → {right}"


def test_who_said_what(open_report):
    answers = toy_labels.answers(DATA.truth, np.array([0.9, 0.7, 0.6]))
    fit(loader(tensors()), LVOCallback(annotations=pd.DataFrame(answers, columns=["x", "y", "<b>z"])))
    page = open_report("lvo")
    assert page.inner_text(".card .answers") == "x: {}, y: {}, <b>z: {}".format(*answers[shown(page)[0]])
    page.click("#annotators summary")
    assert page.locator("#annotators tr").nth(1).inner_text().startswith("<b>z\t151")
