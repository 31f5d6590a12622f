"""Collects what the page shows of a log, as values that JSON can hold."""

from typing import Any

import numpy as np

from lightning_lvo.common.sheets import inert
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import ACTIONS, PassRecord, Samples
from lightning_lvo.review.page.layout import layout
from lightning_lvo.review.page.pictures import pictures_of

# More cards than anyone reviews by hand, and few enough to load at once.
_MAX_CARDS = 30_000
_BINS = 40
# The unflagged samples that can be browsed, and the most samples that are laid out on a map.
_MAX_UNFLAGGED, _MAX_MAPPED = 5000, 200_000
# The lists of groups and of leaks are for a look, not for decisions.
_MAX_LISTED, _MAX_IN_GROUP = 200, 12


def _without_annotators(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key != "annotators"}


def _histogram(found: PassRecord) -> dict[str, Any]:
    flagged = found.scores[found.indices]
    everyone, suspects = (np.histogram(scores, _BINS, (0, 1))[0] for scores in (found.scores[found.judged], flagged))
    cut = float(flagged.min()) if len(flagged) else None
    return {"all": everyone.tolist(), "flagged": suspects.tolist(), "cut": cut}


def _answers(samples: Samples, rows: set[int]) -> dict[int, list[list[int]]]:
    """Return the answers that each of ``rows`` got, as pairs of an annotator's position and a class's code."""
    answers: dict[int, list[list[int]]] = {}
    if (given := samples.annotations) is not None:
        table = np.column_stack([given.rows, given.annotators, given.codes])
        for row, *pair in table[np.isin(given.rows, list(rows))].tolist():
            answers.setdefault(row, []).append(pair)
    return answers


def _listed(samples: Samples, rows: np.ndarray, scores: np.ndarray | None = None) -> dict[str, list[Any]]:
    """Return the columns that every list of samples has: the row number, the label's code and any score."""
    columns = {"index": rows.tolist(), "given": samples.corrected[rows].tolist()}
    return columns if scores is None else columns | {"score": scores[rows].astype(float).round(4).tolist()}


def _flags(log: RunLog, found: PassRecord, entry: dict[str, Any], most: int) -> dict[str, Any]:
    rows = found.indices[:most]
    neighbors = found.neighbors[:most]
    return {
        **_listed(log.samples, rows, found.scores),
        "suggested": found.suggested[:most].tolist(),
        "confidence": found.confidence[:most].astype(float).round(4).tolist(),
        "action": [ACTIONS[action] for action in found.actions[:most].tolist()],
        "times": log.times_flagged(entry)[rows].tolist(),
        "neighbors": neighbors.tolist(),
        "neighborLabels": log.samples.corrected[neighbors].tolist(),
        "changes": {heading: cells[:most] for heading, cells in found.changes(log.samples).items()},
    }


def _groups(samples: Samples, found: PassRecord) -> dict[str, Any]:
    largest = [
        {"size": len(rows), **_listed(samples, rows[:_MAX_IN_GROUP])} for rows in found.largest_groups(_MAX_LISTED)
    ]
    return {**found.group_counts(), "largest": largest}


def _unflagged(samples: Samples, found: PassRecord, with_preview: set[int]) -> dict[str, list[Any]]:
    """List examples of each class that are not flagged, with those that have a preview first."""
    rows = found.unflagged_examples(np.where(found.judged | samples.settled, samples.corrected, -1), _MAX_UNFLAGGED)
    rows = rows[np.argsort([row not in with_preview for row in rows.tolist()], kind="stable")]
    return _listed(samples, rows, found.scores)


def _map(log: RunLog, rows: list[int]) -> dict[str, list[int]] | None:
    """Return where ``rows`` lie on the map, from 0 to 1,000, or None if the log has no graph or is too large."""
    graph = log.graph() if len(log.samples.given) <= _MAX_MAPPED else None
    if graph is None:
        return None
    places = layout(graph)[rows]
    is_placed = np.isfinite(places[:, 0])
    placed = np.array(rows, dtype=np.int64)[is_placed]
    x, y = (1000 * places[is_placed]).round().astype(int).T.tolist()
    return {**_listed(log.samples, placed), "x": x, "y": y} if x else None


def _split(log: RunLog, found: PassRecord, lists: list[list[int]]) -> dict[str, Any]:
    """Return what the cards and the corrections file need to know about the rows in ``lists``."""
    samples = log.samples
    rows = {row for rows in lists for row in rows if row >= 0}
    codes = np.arange(len(samples.classes))
    # Where nearly every sample has a label of its own, only the labels on the page are spelled out.
    needed = [*range(len(log.summary["classes"])), *samples.corrected[list(rows)], *found.suggested]
    codes = np.where(np.isin(codes, needed), codes, -1)
    return {
        "answers": _answers(samples, rows),
        "annotatorIds": []
        if samples.annotations is None
        else list(map(str, samples.annotations.annotator_ids.tolist())),
        "samples": len(samples.given),
        "check": samples.row_check(),
        "names": samples.shown(codes),
        "hasNames": bool(samples.names),
        # As text, since JavaScript would round a large id.
        "values": [str(inert(value)) for value in samples.values(codes)],
        "ids": {row: str(samples.ids[row]) for row in rows} if samples.ids else {},
        "hasIds": bool(samples.ids),
        "hasPaths": bool(samples.paths),
        **pictures_of(log, rows),
    }


def _audit(split: str, audit: RunLog, training: Samples) -> dict[str, Any]:
    entry = audit.entry()
    found = audit.record(entry)
    flags = _flags(audit, found, entry, _MAX_CARDS)
    rows, twins = found.leaks[:_MAX_LISTED].T
    leaks = _listed(audit.samples, rows) | {"twin": twins.tolist(), "twinGiven": training.corrected[twins].tolist()}
    return {
        "split": split,
        "pass": entry,
        "flags": flags,
        "leaks": leaks,
        "nLeaks": len(found.leaks),
        **_split(audit, found, [flags["index"], *flags["neighbors"], leaks["index"]]),
    }


def page_data(log: RunLog, entry: dict[str, Any]) -> dict[str, Any]:
    """Return everything that the page shows of the pass that has this ``entry`` in the log's summary."""
    samples = log.samples
    found = log.record(entry)
    flags = _flags(log, found, entry, _MAX_CARDS)
    outliers = _listed(samples, found.outliers[:_MAX_CARDS], found.outlier_scores)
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
        "sizes": np.bincount(samples.corrected[found.judged], minlength=len(samples.classes)).tolist(),
        "task": samples.task.name,
        "tagNames": log.summary["class_names"] or list(map(str, log.summary["classes"])),
        "annotators": log.annotators(entry),
        "passes": [_without_annotators(one) for one in log.passes],
        "pass": _without_annotators(entry),
        "matrix": np.column_stack([found.pairs, found.shares.astype(float).round(4)]).tolist(),
        "histogram": _histogram(found),
        "flags": flags,
        "outliers": outliers,
        "unflagged": unflagged,
        "map": _map(log, unflagged["index"] + flags["index"]),
        "groups": groups,
        "audits": audits,
        "earlier": dict(zip(earlier.tolist(), samples.corrected[earlier].tolist(), strict=True)),
        **_split(log, found, lists),
    }
