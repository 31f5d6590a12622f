"""The ``report`` command: the log's facts and the files in ``page/``, joined into one HTML file."""

import base64
import hashlib
import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from lightning_lvo.records.files import replacing
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import ACTIONS, Findings
from lightning_lvo.records.sheets import inert

# More cards than anyone reviews by hand, and few enough to load at once.
_MOST_CARDS = 30_000
# A larger matrix cannot be read; it then shows the classes with the most noise.
_MOST_MATRIX_CLASSES = 30
_BINS = 40


def _matrix(found: Findings, n_classes: int) -> dict[str, Any]:
    shown = list(range(n_classes))
    if n_classes > _MOST_MATRIX_CLASSES:
        confused = found.pairs[found.pairs[:, 0] != found.pairs[:, 1]].ravel().tolist()  # Largest shares first.
        shown = sorted(list(dict.fromkeys(confused + shown))[:_MOST_MATRIX_CLASSES])
    shares = dict(zip(map(tuple, found.pairs.tolist()), found.shares.tolist(), strict=True))
    return {"classes": shown, "shares": [[round(shares.get((true, given), 0), 4) for given in shown] for true in shown]}


def _histogram(found: Findings) -> dict[str, Any]:
    flagged = found.scores[found.indices]
    everyone, suspects = (np.histogram(scores, _BINS, (0, 1))[0] for scores in (found.scores[found.judged], flagged))
    cut = float(flagged.min()) if len(flagged) else None
    return {"all": everyone.tolist(), "flagged": suspects.tolist(), "cut": cut}


def _csv_cell(value: object) -> str:
    """A label as the page writes it to the corrections file; as text, since JavaScript would round a large id."""
    cell = inert(value)
    return '"' + cell.replace('"', '""') + '"' if isinstance(cell, str) else str(cell)


def _page_data(log: RunLog, epoch: int | None) -> dict[str, Any]:
    entry, samples = log.entry(epoch), log.samples
    found, codes = log.findings(entry["epoch"]), np.arange(len(samples.classes))
    rows, witnesses = found.indices[:_MOST_CARDS], found.witnesses[:_MOST_CARDS]
    on_page, earlier = set(np.union1d(rows, witnesses).tolist()), np.flatnonzero(samples.settled)
    return {
        "runId": log.summary["run_id"],
        "title": "/".join(log.folder.resolve().parts[-2:]),
        "samples": len(samples.given),
        "action": log.summary["settings"]["action"],
        "names": samples.shown(codes),
        "cells": list(map(_csv_cell, samples.classes)),
        "passes": log.passes,
        "pass": entry,
        "matrix": _matrix(found, len(codes)),
        "histogram": _histogram(found),
        "flags": {
            "index": rows.tolist(),
            "given": samples.corrected[rows].tolist(),
            "suggested": found.suggested[:_MOST_CARDS].tolist(),
            "score": found.scores[rows].astype(float).round(4).tolist(),
            "action": [ACTIONS[action] for action in found.actions[:_MOST_CARDS].tolist()],
            "times": log.times_flagged(entry["epoch"])[rows].tolist(),
            "witnesses": witnesses.tolist(),
            "witnessLabels": samples.corrected[witnesses].tolist(),
            "path": [samples.paths[row] for row in rows.tolist()] if samples.paths else None,
        },
        "previews": {row: preview for row, preview in log.previews().items() if row in on_page},
        "earlier": dict(zip(earlier.tolist(), samples.corrected[earlier].tolist(), strict=True)),
    }


def write_report(log: RunLog, epoch: int | None, output: Path) -> None:
    """Write the page for the pass after ``epoch``, by default the latest."""
    data = _page_data(log, epoch)

    def part(name: str) -> str:
        return (files("lightning_lvo.review") / "page" / name).read_text(encoding="utf-8")

    script = "".join(map(part, ("dom.js", "charts.js", "choices.js", "gallery.js")))
    page = Template(part("page.html")).substitute(
        style=part("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),  # No text can close the script element.
    )
    with replacing(output) as file:
        file.write(page.encode())
