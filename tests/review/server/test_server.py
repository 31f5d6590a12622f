"""The server on the loopback address: its guards, its file of decisions, and a kill."""

import errno
import io
import json
import os
import re
import signal
import subprocess
import sys
from datetime import datetime
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect

from browsing import decisions_in, scan, scan_animals
from lightning_lvo.review.cli import main
from lightning_lvo.review.server.guards import MAX_MEGABYTES
from lightning_lvo.review.single_pass import log_one_pass
from toy_training import DATA, fit


def request(server, path, body=None, token=True, **headers):
    """Return the status and the body of the answer. A dict is posted as JSON."""
    if token:
        headers["Authorization"] = f"Bearer {server.address.partition('token=')[2]}"
    connection = HTTPConnection("127.0.0.1", server.port, timeout=60)
    connection.request(
        "GET" if body is None else "POST", path, json.dumps(body) if isinstance(body, dict) else body, headers
    )
    answer = connection.getresponse()
    return answer.status, answer.read()


def call(server, path, **fields):
    status, body = request(server, f"/api/{path}", fields)
    assert status == 200, body
    return json.loads(body)


def exchange(*changes):
    return {"tab": "one", "revision": "", "changes": [["train", *change] for change in changes]}


@pytest.fixture
def server(serve):
    scan_animals(DATA)
    return serve()


def test_every_route_needs_the_token(server):
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\?token=[\w-]{32}", server.address)
    for path in ("/", "/?token=", "/?token=wrong", "/?token=%C3%A9", "/api/table/train", "/media/train/0", "/unknown"):
        assert request(server, path, token=False)[0] == 403
    assert request(server, "/api/decisions", exchange((0, "ant", None)), token=False)[0] == 403
    assert not Path("lvo/decisions.csv").exists()
    assert request(server, "/?" + server.address.partition("?")[2], token=False)[0] == 200


def test_other_hosts_and_origins_are_refused_but_a_tunnel_is_not(server, serve):
    for host in ("site.example", "localhost.site.example", "site.example@localhost", "localhost:x", ""):
        assert request(server, "/", Host=host)[0] == 403
    for origin in ("http://site.example", "null", "http://127.0.0.1:1", f"http://127.0.0.1:{server.port}.example"):
        assert request(server, "/api/decisions", exchange((0, "ant", None)), Origin=origin)[0] == 403
    assert not Path("lvo/decisions.csv").exists()
    assert (
        request(server, "/api/decisions", exchange(), Host="localhost:9000", Origin="http://localhost:9000")[0] == 200
    )
    assert request(serve(allowed_hosts=["Proxy.example"]), "/", Host="proxy.example")[0] == 200


def test_a_large_request_is_refused_with_or_without_a_length(server):
    assert request(server, "/api/import", b"", **{"Content-Length": str(MAX_MEGABYTES * 2**20 + 1)})[0] == 413
    chunks = iter([b"x" * 2**20] * MAX_MEGABYTES + [b"x"])
    assert request(server, "/api/import", chunks)[0] == 413


def test_only_pictures_that_the_log_names_are_served(serve):
    paths = [os.path.abspath(name) for name in ("a.png", "b.tif", "notes.txt", *["gone.png"] * (len(DATA.x) - 3))]
    for path in (*paths[:2], "other.png"):
        Image.new("RGB", (5, 5)).save(path)
    Path("notes.txt").write_text("private")
    log_one_pass(DATA.x, DATA.given, Path("lvo"), {}, paths=paths)
    server = serve()
    assert request(server, "/media/train/0") == (200, Path("a.png").read_bytes())
    assert Image.open(io.BytesIO(request(server, "/media/train/1")[1])).format == "PNG"
    for path in ("train/2", "train/3", "train/151", "train/-1", "test/0", "train/other.png", "train/../../other.png"):
        assert request(server, f"/media/{path}")[0] in (400, 404)
    for path in ("/other.png", "/summary.json", "/lvo/summary.json"):
        assert request(server, path)[0] == 404


def test_bad_requests_save_and_write_nothing(server):
    changes = [(151, "ant", None), (-1, "ant", None), (True, "ant", None), (1, "zebra", None), (1, 2, None), (1,)]
    for body in (b"{", b"[1]", {}, *(exchange((0, "ant", None), change) for change in changes)):
        assert request(server, "/api/decisions", body)[0] == 400
    before = Path("a.csv").read_bytes()
    for name in ("a.csv", "../out.csv", os.path.abspath("out.csv"), "lvo", "", ".."):
        assert request(server, "/api/apply", {"name": name, "undecided": "drop"})[0] == 400
    assert not Path("lvo/decisions.csv").exists() and Path("a.csv").read_bytes() == before


def test_two_servers_and_a_person_share_the_file_and_its_times(server, serve):
    other = serve()
    assert call(server, "decisions", **exchange((0, "bee", None)))["isSaved"]
    table = pd.read_csv("lvo/decisions.csv")
    assert datetime.fromisoformat(table.time[0]).tzinfo and table.given_label[0] == "ant"
    table.assign(label="cat", time="2020-01-01T00:00:00+00:00").to_csv("lvo/decisions.csv", index=False)
    assert call(other, "decisions", **exchange((1, -1, None)))["isSaved"]
    assert not call(server, "decisions", **exchange((2, "ant", None), (1, "ant", None)))["isSaved"]
    assert decisions_in("lvo/decisions.csv") == {0: "cat", 1: "drop"}
    assert pd.read_csv("lvo/decisions.csv").time[0].startswith("2020")

    Path("lvo/decisions.csv").write_text("index,label\n0,zebra\n")
    status, message = request(server, "/api/decisions", exchange((2, "ant", None)))
    assert status == 400 and b"line 2" in message and "zebra" in Path("lvo/decisions.csv").read_text()


def test_a_decision_that_cannot_be_written_is_not_shown(server, open_address, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    page = open_address(server.address)
    first = page.decide("k")
    second = page.row()
    monkeypatch.setattr(os, "fsync", full_disk)
    page.keyboard.press("d")
    expect(page.card.locator(".error")).to_contain_text("No space left")
    page.has_decided(1)
    assert page.row() == second and list(decisions_in("lvo/decisions.csv")) == [first]


def test_a_kill_loses_no_decision(open_address):
    def start():
        command = [sys.executable, "-m", "lightning_lvo", "review", "lvo", "--port", "0", "--no-browser"]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        processes.append(process)
        return open_address(re.search(r"http://\S+", process.stdout.readline())[0])

    scan_animals(DATA)
    processes = []
    try:
        page = start()
        expected = {page.decide(key): label for key, label in (("1", "ant"), ("d", "drop"), ("3", "cat"))}
        processes[0].kill()
        processes[0].wait()
        page.keyboard.press("k")
        expect(page.card.locator(".error")).to_contain_text("Not saved")
        page.has_decided(3)
        page = start()
        assert page.decisions(3) == expected and page.row() not in expected
        processes[1].send_signal(signal.SIGINT)
        assert processes[1].wait(60) == 0
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_texts_come_from_the_table_unless_its_rows_have_moved(serve):
    texts = [f"the story of animal no{row}x" for row in range(len(DATA.x))]
    scan(DATA.x, DATA.given, text=texts)
    table = pd.read_csv("a.csv")
    table.iloc[np.roll(np.arange(len(table)), 1)].to_csv("a.csv", index=False)
    server = serve()
    assert call(server, "cards", split="train", rows=[7])["7"]["text"] == texts[7]
    assert b"have moved or changed" in request(server, "/")[1]

    fit(default_root_dir="trained")  # A training run names no table, and has stored no text.
    table.to_csv("a.csv", index=False)
    assert call(serve("trained", table=Path("a.csv")), "search", split="train", words=["no77x"]) == [77]


def test_a_port_in_use_and_a_remote_log_are_refused(server, capsys):
    assert main(["review", "lvo", "--port", str(server.port), "--no-browser"]) == 1
    assert "Check --host and --port" in capsys.readouterr().err
    assert main(["review", "memory://lvo", "--no-browser"]) == 1
    assert "Copy it to this machine" in capsys.readouterr().err
