"""How fast `lightning-lvo review` answers in Chromium, on a scanned table of 100,000 texts.

The server runs in a process of its own, as it does for a user. Each time ends when the browser has drawn the result.
"""

import argparse
import csv
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright

from lightning_lvo.review.cli import main as command
from tables import markdown

_CLASSES, _WIDTH, _WORDS, _NOISE = 10, 16, 40, 0.1
# Enough keys to finish the random check and go on, at the pace of a quick reviewer.
_KEYS, _PAUSE_MILLISECONDS = 150, 200
# It resolves, after the next frame, with the time at which `isDone` first held.
_DRAWN = """isDone => new Promise((resolve) => {
    const look = () => requestAnimationFrame(isDone() ? () => setTimeout(() => resolve(performance.now())) : look);
    look();
})"""


def _write_table(path: Path, n_rows: int) -> np.ndarray:
    """Write texts of random words with noisy labels and vectors, and return the true classes."""
    rng = np.random.default_rng(0)
    truth = rng.integers(_CLASSES, size=n_rows)
    given = np.where(rng.random(n_rows) < _NOISE, rng.integers(_CLASSES, size=n_rows), truth)
    vectors = (np.eye(_CLASSES, _WIDTH)[truth] + rng.normal(0, 0.3, (n_rows, _WIDTH))).round(3).tolist()
    words = rng.integers(50_000, size=(n_rows, _WORDS)).tolist()
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["id", "text", "vector", "label"])
        for row in range(n_rows):
            text = " ".join([*(f"word{word}" for word in words[row]), f"mark{row}x"])
            writer.writerow([f"r{row}", text, vectors[row], given[row]])
    return truth


def _seconds(page: Page, action: str, condition: str) -> float:
    """Run ``action`` in the page, and return how long it takes until ``condition`` holds and is drawn."""
    end = f"await ({_DRAWN})(() => {condition})"
    script = f"async () => {{ const start = performance.now(); {action}; return {end} - start; }}"
    return float(page.evaluate(script)) / 1000


def _first_card(page: Page, address: str) -> float:
    page.goto("about:blank")
    page.goto(address, wait_until="commit")
    return float(page.evaluate(f"({_DRAWN})(() => document.querySelector('#stage .card'))")) / 1000


def _next_card(page: Page, truth: np.ndarray) -> float:
    page.wait_for_timeout(_PAUSE_MILLISECONDS)
    row = int(page.get_attribute("#stage .card", "data-index") or 0)
    press = (
        f"document.activeElement.dispatchEvent(new KeyboardEvent('keydown', {{ key: '{truth[row]}', bubbles: true }}))"
    )
    return _seconds(page, press, f"!document.querySelector(\"#stage [data-index='{row}']\")")


def _search(page: Page, query: str) -> float:
    field = "document.getElementById('search')"
    typing = f"{field}.value = {json.dumps(query)}; {field}.dispatchEvent(new Event('input'))"
    return _seconds(page, typing, "document.querySelector('#gallery[aria-busy=false] .card')")


def _measure(address: str, truth: np.ndarray) -> dict[str, list[float]]:
    with sync_playwright() as playwright:
        # Without a GPU, Chromium would emulate one, which is slower than drawing on the CPU.
        page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"]).new_page()
        times = {"First card": [_first_card(page, address) for _ in range(5)]}
        times["Next card, with the decision on disk"] = [_next_card(page, truth) for _ in range(_KEYS)]
        opening = "document.getElementById('browse-tab').click()"
        times["Opening the grid"] = [_seconds(page, opening, "document.querySelector('#gallery .card')")]
        rare = [f"mark{row}x" for row in np.random.default_rng(1).integers(len(truth), size=8)]
        times["Search"] = [_search(page, query) for query in (*rare, "word", "word12 word3")]
        return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    n_rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as root:
        truth = _write_table(Path(root, "texts.csv"), n_rows)
        if command(["scan", f"{root}/texts.csv", "-o", f"{root}/lvo"]):
            raise SystemExit(1)
        start = time.perf_counter()
        review = [sys.executable, "-m", "lightning_lvo", "review", f"{root}/lvo", "--port", "0", "--no-browser"]
        with subprocess.Popen(review, stdout=subprocess.PIPE, text=True) as server:
            try:
                address = re.findall(r"http://\S+", server.stdout.readline())[0]
                times = {"From the command to its address": [time.perf_counter() - start]} | _measure(address, truth)
            finally:
                server.terminate()
    rows = [[name, len(values), f"{np.median(values):.3f}", f"{max(values):.3f}"] for name, values in times.items()]
    print(markdown([f"{n_rows:,} rows", "Runs", "Median, s", "Slowest, s"], rows))


if __name__ == "__main__":
    main()
