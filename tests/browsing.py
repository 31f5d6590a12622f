"""Drives the review page in Chromium, in either of its forms."""

import threading
from pathlib import Path

import numpy as np
import pandas as pd
from playwright.sync_api import expect

from lightning_lvo.records.corrections.decisions import read_corrections
from lightning_lvo.records.reader import find_log
from lightning_lvo.records.stream_log import open_log
from lightning_lvo.review.cli import main
from lightning_lvo.review.server.command import ReviewServer
from lightning_lvo.review.server.session import Session


def scan(x, labels, *options, name="a.csv", output="lvo", **columns):
    """Scan a table of vectors, labels and further columns."""
    pd.DataFrame({**columns, "vector": x.tolist(), "label": labels}).to_csv(name, index=False)
    assert main(["scan", name, "-o", output, *options]) == 0


def scan_animals(data, prefix="r", **options):
    """Scan blobs as texts with ids, whose classes are ant, bee and cat."""
    rows = range(len(data.x))
    columns = {"id": [f"{prefix}{row}" for row in rows], "text": [f"the story of animal no{row}x" for row in rows]}
    scan(data.x, np.array(["ant", "bee", "cat"])[data.given], **columns, **options)


def start_server(folder, epoch=None, table=None, **options):
    log = open_log(find_log(Path(folder)))
    server = ReviewServer(Session(log, log.entry(epoch), table), port=0, **options)
    threading.Thread(target=server.run, daemon=True).start()
    return server


def decisions_in(path, folder="lvo"):
    """Return what `apply` reads in a corrections file, as each row's cell or "drop"."""
    samples = open_log(find_log(Path(folder))).samples
    codes = read_corrections(path, samples)
    cells = samples.task.cells(np.array(list(codes.values()), dtype=np.int64), samples.classes, "drop")
    return dict(zip(codes, cells, strict=True))


class Tab:
    """One open page. What it does not define is Playwright's."""

    def __init__(self, page, folder):
        self.page, self.folder = page, folder
        self.cards, self.card = page.locator("#gallery .card"), page.locator("#stage .card")

    def __getattr__(self, name):
        return getattr(self.page, name)

    def browse(self):
        self.click("#browse-tab")
        self.wait_for_selector("#browse:not([hidden])")
        self.shown()
        return self

    def shown(self):
        """Return the rows in the grid, once it has followed the filters."""
        self.wait_for_selector("#gallery[aria-busy=false]", state="attached")
        return self.cards.evaluate_all("cards => cards.map(card => Number(card.dataset.index))")

    def row(self):
        """Return the row in the review view."""
        return int(self.card.get_attribute("data-index"))

    def decide(self, key):
        """Press a key in the review view, wait for the next card, and return the row that was in view."""
        row = self.row()
        self.keyboard.press(key)
        self.wait_for_selector(f"#stage > :not([data-index='{row}'])")
        return row

    def press_keys(self, *keys):
        for key in keys:
            self.keyboard.press(key)

    def has_decided(self, count):
        saved = self.locator("#saved")
        expect(saved).to_contain_text(f"{count} decided") if count else expect(saved).to_be_empty()

    def decisions(self, count):
        """Wait for this many decisions, download them as corrections.csv, and return what `apply` reads there."""
        self.has_decided(count)
        with self.expect_download() as started:
            self.click("#download")
        assert started.value.suggested_filename == "corrections.csv"
        started.value.save_as("corrections.csv")
        return decisions_in("corrections.csv", self.folder)

    def import_text(self, content, encoding="utf-8"):
        Path("saved.csv").write_bytes(content.encode(encoding))
        self.set_input_files("#import", "saved.csv")

    def answer(self, name):
        self.locator("dialog.question").get_by_role("button", name=name).click()

    def picture_widths(self, selector):
        self.wait_for_selector(selector)
        load = "image => { image.loading = 'eager'; return image.decode().then(() => image.naturalWidth); }"
        return self.locator(selector).evaluate_all(f"images => Promise.all(images.map({load}))")
