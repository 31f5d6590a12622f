"""Every kind of log can be reviewed, and shows what its source holds. These tests need no browser."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from lightning_lvo.records.corrections.saved import decisions_of
from lightning_lvo.records.stream_log import open_log
from lightning_lvo.review.cli import main
from lightning_lvo.review.page.media import as_png, is_shown_by_browsers
from lightning_lvo.review.server.session import Session
from toy_data import blobs
from toy_training import DATA

STORED = Path(__file__).parents[2] / "compatibility"
STORED_LOGS = [path.parent for path in sorted(STORED.rglob("summary.json")) if "windows" not in path.parts]


def session_of(folder, **options):
    log = open_log(Path(folder))
    return Session(log, log.entry(), **options)


@pytest.mark.parametrize("stored", STORED_LOGS, ids=lambda path: str(path.relative_to(STORED)))
def test_a_log_of_an_earlier_release_is_reviewed(stored):
    shutil.copytree(stored, "run/log")
    session = session_of("run/log")
    split, rows = session.main, session.next_rows("tab", 5, [], [])
    cards = session.cards(split, rows)
    changes = [(split.log.split, row, cards[row].get("suggested", cards[row]["given"]), None) for row in rows]
    answer = session.exchange("tab", changes, "")
    session.close()
    assert len(rows) == 5 and answer["isSaved"] and set(decisions_of(open_log(Path("run/log")))) >= set(rows)
    assert len(json.loads(json.dumps(split.table(), allow_nan=False))["index"]) == len(split.samples.given)
    assert not set(session_of("run/log").next_rows("tab", 50, [], [])) & set(rows)
    assert main(["report", "run/log"]) == main(["show", "run/log"]) == 0


def test_a_decision_on_an_unlabeled_row_and_on_every_row():
    given = np.where(np.arange(len(DATA.x)) == 3, -1, DATA.given)
    np.save("x.npy", DATA.x)
    np.save("y.npy", given)
    assert main(["find", "x.npy", "y.npy"]) == 0
    session = session_of("lvo")
    assert session.cards(session.main, [3])[3]["given"] is None
    session.decisions.save([("train", row, str(label), None) for row, label in enumerate(DATA.truth)])
    session = session_of("lvo")
    assert session.next_rows("tab", 5, [], []) == [] and session.cards(session.main, [3])[3]["given"] is None
    assert session.exchange("tab", [], "")["progress"]["estimate"]["high"] == 0


def test_a_second_run_points_to_the_decisions_on_the_first():
    np.save("x.npy", DATA.x)
    np.save("y.npy", DATA.given)
    assert main(["find", "x.npy", "y.npy"]) == main(["find", "x.npy", "y.npy"]) == 0
    assert "Another run has decisions" not in session_of("lvo/run_2").page()
    session_of("lvo").decisions.save([("train", 0, "1", None)])
    assert "Another run has decisions" in session_of("lvo/run_2").page()
    assert main(["export", "lvo", "-o", "lvo/decisions.csv"]) == 1


def test_pictures_in_a_table_are_read_for_every_row_of_every_split():
    def picture(shade):
        file = io.BytesIO()
        Image.new("L", (4, 4), shade % 256).save(file, "png")
        return {"bytes": file.getvalue(), "path": None}

    Path("data").mkdir()
    for name, data in (("train", blobs(n=600)), ("test", blobs(n=60, seed=1))):
        pictures = [picture(row + len(name)) for row in range(len(data.x))]
        table = pd.DataFrame({"image": pictures, "vector": data.x.tolist(), "label": data.given})
        table.to_parquet(f"data/{name}-00000-of-00001.parquet")
    assert main(["scan", "data"]) == 0
    for name, split in session_of("lvo").splits.items():
        rows = range(len(split.samples.given))
        assert [split.source.media(row) for row in rows] == [picture(row + len(name))["bytes"] for row in rows]
    assert name == "test"


def test_a_picture_that_a_browser_would_show_as_black_is_converted():
    Image.fromarray(np.arange(4096, dtype=np.uint16).reshape(64, 64)).save("deep.png")
    Image.new("RGBA", (4, 4)).save("clear.png")
    Image.new("RGB", (4, 4)).save("plain.png")
    assert [is_shown_by_browsers(name) for name in ("deep.png", "clear.png", "plain.png")] == [False, False, True]
    assert np.ptp(np.asarray(Image.open(io.BytesIO(as_png("deep.png"))))) > 128
