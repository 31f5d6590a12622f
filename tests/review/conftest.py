import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from browsing import Tab, start_server
from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.review.cli import main
from toy_training import NAMES, fit, tensors


@pytest.fixture
def run():
    """A finished run under logs/lvo, whose names, paths and previews would do harm if they were not text."""
    data = tensors()
    data.paths = [f"@images/<img src=x>{row}.png" for row in range(len(data))]
    callback = LVOCallback(preview=lambda row: f"</script><b>sample {row}", verbose=False)
    fit(LVODataset(data, class_names=NAMES), callback, default_root_dir="logs")
    return callback


@pytest.fixture(scope="module")
def browser():
    """Chromium. It must not outlive its module: a later test's forked worker would keep it from shutting down."""
    program = next(filter(None, map(shutil.which, ("chromium", "google-chrome", "chromium-browser"))), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium on the PATH")
    expect.set_options(timeout=10_000)
    no_network = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=[no_network, "--disable-gpu"])


@pytest.fixture
def serve():
    """A function that serves a log on a free port of the loopback address, until the test ends."""
    servers = []

    def serve_it(folder="lvo", **options):
        servers.append(start_server(folder, **options))
        return servers[-1]

    yield serve_it
    for server in servers:
        server.stop()


@pytest.fixture
def open_address(browser):
    """A function that opens an address in a new tab. An error in its script or a breach of its policy fails."""
    context, problems = browser.new_context(viewport={"width": 1280, "height": 720}, reduced_motion="reduce"), []

    def open_it(address, folder="lvo"):
        page = context.new_page()
        page.set_default_timeout(15_000)
        page.on("pageerror", problems.append)
        page.on("console", lambda message: "Content Security" in message.text and problems.append(message.text))
        page.goto(address)
        page.wait_for_selector("#stage > *")
        return Tab(page, folder)

    yield open_it
    context.close()
    assert not problems


@pytest.fixture(params=["file", "live"])
def open_page(request, serve, open_address):
    """A function that opens a log's page: as the file that `report` writes, and then as `review` serves it."""

    def open_it(folder="lvo", epoch=None):
        if request.param == "live":
            return open_address(serve(folder, epoch=epoch).address, folder)
        assert main(["report", folder, *([] if epoch is None else ["--epoch", str(epoch)])]) == 0
        return open_address(Path("report.html").resolve().as_uri(), folder)

    return open_it
