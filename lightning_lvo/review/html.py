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
from lightning_lvo.records.schema import ACTIONS, PassRecord, Samples
from lightning_lvo.records.sheets import inert
from lightning_lvo.review.layout import layout
from lightning_lvo.review.pictures import pictures_of

# More cards than anyone reviews by hand, and few enough to load at once.
_MAX_CARDS = 30_000
# A larger matrix cannot be read; it then shows the classes with the most noise.
_MAX_MATRIX_CLASSES = 30
_BINS = 40
# The unflagged samples that can be browsed, and the most samples that are laid out on a map.
_MAX_UNFLAGGED, _MAX_MAPPED = 5000, 200_000
# The lists of groups and of leaks are for a look, not for decisions.
_MAX_LISTED, _MAX_IN_GROUP = 200, 12
_SCRIPTS = (
    "dom",
    "charts",
    "choices",
    "sheets",
    "pictures",
    "cards",
    "gallery",
    "selection",
    "tables",
    "map",
    "controls",
)


def _matrix(found: PassRecord, n_classes: int) -> dict[str, Any]:
    shown = list(range(n_classes))
    if n_classes > _MAX_MATRIX_CLASSES:
        confused = found.pairs[found.pairs[:, 0] != found.pairs[:, 1]].ravel().tolist()  # Largest shares first.
        shown = sorted(list(dict.fromkeys(confused + shown))[:_MAX_MATRIX_CLASSES])
    shares = dict(zip(map(tuple, found.pairs.tolist()), found.shares.tolist(), strict=True))
    return {"classes": shown, "shares": [[round(shares.get((true, given), 0), 4) for given in shown] for true in shown]}


def _histogram(found: PassRecord) -> dict[str, Any]:
    flagged = found.scores[found.indices]
    everyone, suspects = (np.histogram(scores, _BINS, (0, 1))[0] for scores in (found.scores[found.judged], flagged))
    cut = float(flagged.min()) if len(flagged) else None
    return {"all": everyone.tolist(), "flagged": suspects.tolist(), "cut": cut}


def _flags(log: RunLog, found: PassRecord, epoch: int, most: int) -> dict[str, list[Any]]:
    rows = found.indices[:most]
    neighbors = found.neighbors[:most]
    return {
        "index": rows.tolist(),
        "given": log.samples.corrected[rows].tolist(),
        "suggested": found.suggested[:most].tolist(),
        "score": found.scores[rows].astype(float).round(4).tolist(),
        "confidence": found.confidence[:most].astype(float).round(4).tolist(),
        "action": [ACTIONS[action] for action in found.actions[:most].tolist()],
        "times": log.times_flagged(epoch)[rows].tolist(),
        "neighbors": neighbors.tolist(),
        "neighborLabels": log.samples.corrected[neighbors].tolist(),
    }


def _outliers(samples: Samples, found: PassRecord) -> dict[str, list[Any]]:
    rows = found.outliers[:_MAX_CARDS]
    scores = found.outlier_scores[rows].astype(float).round(4)
    return {"index": rows.tolist(), "given": samples.corrected[rows].tolist(), "score": scores.tolist()}


def _groups(samples: Samples, found: PassRecord) -> dict[str, Any]:
    largest = [
        {
            "size": len(rows),
            "index": rows[:_MAX_IN_GROUP].tolist(),
            "given": samples.corrected[rows[:_MAX_IN_GROUP]].tolist(),
        }
        for rows in found.largest_groups(_MAX_LISTED)
    ]
    return {**found.group_counts(), "largest": largest}


def _unflagged(samples: Samples, found: PassRecord, with_preview: set[int]) -> dict[str, list[Any]]:
    """Those that have something to show come first."""
    rows = found.unflagged_examples(np.where(found.judged | samples.settled, samples.corrected, -1), _MAX_UNFLAGGED)
    rows = rows[np.argsort([row not in with_preview for row in rows.tolist()], kind="stable")]
    scores = found.scores[rows].astype(float).round(4)
    return {"index": rows.tolist(), "given": samples.corrected[rows].tolist(), "score": scores.tolist()}


def _map(log: RunLog, rows: list[int]) -> dict[str, list[int]] | None:
    """Places from 0 to 1,000 for those of ``rows`` that have one."""
    graph = log.graph() if len(log.samples.given) <= _MAX_MAPPED else None
    if graph is None:
        return None
    places = layout(graph)[rows]
    is_placed = np.isfinite(places[:, 0])
    placed = np.array(rows, dtype=np.int64)[is_placed]
    x, y = (1000 * places[is_placed]).round().astype(int).T.tolist()
    return {"index": placed.tolist(), "given": log.samples.corrected[placed].tolist(), "x": x, "y": y} if x else None


def _split(log: RunLog, lists: list[list[int]]) -> dict[str, Any]:
    """What the cards and the corrections need of a split, for the rows in ``lists``."""
    samples = log.samples
    rows = {row for rows in lists for row in rows if row >= 0}
    return {
        "samples": len(samples.given),
        "check": samples.row_check(),
        "names": samples.shown(np.arange(len(samples.classes))),
        "hasNames": bool(samples.names),
        # As text, since JavaScript would round a large id.
        "values": [str(inert(value)) for value in samples.classes],
        "ids": {row: str(samples.ids[row]) for row in rows} if samples.ids else {},
        "hasIds": bool(samples.ids),
        "hasPaths": bool(samples.paths),
        **pictures_of(log, rows),
    }


def _audit(split: str, audit: RunLog, training: Samples) -> dict[str, Any]:
    entry = audit.entry(None)
    found = audit.record(entry["epoch"])
    flags = _flags(audit, found, entry["epoch"], _MAX_CARDS)
    rows, twins = found.leaks[:_MAX_LISTED].T
    leaks = {"index": rows.tolist(), "given": audit.samples.corrected[rows].tolist()}
    leaks |= {"twin": twins.tolist(), "twinGiven": training.corrected[twins].tolist()}
    return {
        "split": split,
        "pass": entry,
        "flags": flags,
        "leaks": leaks,
        "nLeaks": len(found.leaks),
        **_split(audit, [flags["index"], *flags["neighbors"], leaks["index"]]),
    }


def _page_data(log: RunLog, epoch: int | None) -> dict[str, Any]:
    entry = log.entry(epoch)
    samples = log.samples
    found = log.record(entry["epoch"])
    codes = np.arange(len(samples.classes))
    flags = _flags(log, found, entry["epoch"], _MAX_CARDS)
    outliers = _outliers(samples, found)
    groups = _groups(samples, found)
    unflagged = _unflagged(samples, found, set(log.previews()))
    audits = [_audit(split, audit, samples) for split, audit in log.audits().items()]
    earlier = np.flatnonzero(samples.settled)
    lists = [flags["index"], *flags["neighbors"], outliers["index"], unflagged["index"], earlier.tolist()]
    lists += [group["index"] for group in groups["largest"]] + [audit["leaks"]["twin"] for audit in audits]
    return {
        "runId": log.summary["run_id"],
        "title": "/".join(log.folder.resolve().parts[-2:]),
        "action": log.summary["settings"]["action"],
        "sizes": np.bincount(samples.corrected[found.judged], minlength=len(codes)).tolist(),
        "passes": log.passes,
        "pass": entry,
        "matrix": _matrix(found, len(codes)),
        "histogram": _histogram(found),
        "flags": flags,
        "outliers": outliers,
        "unflagged": unflagged,
        "map": _map(log, unflagged["index"] + flags["index"]),
        "groups": groups,
        "audits": audits,
        "earlier": dict(zip(earlier.tolist(), samples.corrected[earlier].tolist(), strict=True)),
        **_split(log, lists),
    }


def write_report(log: RunLog, epoch: int | None, output: Path) -> None:
    """Write the page for the pass after ``epoch``, by default the latest."""
    data = _page_data(log, epoch)

    def part(name: str) -> str:
        return (files("lightning_lvo.review") / "page" / name).read_text(encoding="utf-8")

    script = "".join(part(f"{name}.js") for name in _SCRIPTS)
    page = Template(part("page.html")).substitute(
        style=part("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),  # No text can close the script element.
    )
    with replacing(output) as file:
        file.write(page.encode())
