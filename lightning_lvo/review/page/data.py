"""Collects what the page shows of a whole log, as values that JSON can hold."""

import math
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import GRAPH, PassRecord
from lightning_lvo.review.learning import Review
from lightning_lvo.review.page.cards import Split
from lightning_lvo.review.page.layout import layout

_BINS = 40
_MAX_MAPPED = 200_000
# The list of groups is for a look, not for decisions.
_MAX_GROUPS, _MAX_IN_GROUP = 200, 12
# The count's outlook is for this many rows.
_NEXT_ROWS = 50


def splits_of(log: RunLog, entry: dict[str, Any], table: Path | None = None) -> dict[str, Split]:
    """Return the log at the pass with this ``entry``, and then its audits, by the name of their split.

    ``table`` is the one that the samples came from, if it is not the one that the log names.
    """
    splits = {log.split: Split(log, entry, table)}
    for name, audit in log.audits().items():
        try:
            is_joined = bool(audit.samples.ids) or audit.samples.origins is not None
            splits[name] = Split(audit, audit.entry(), table if is_joined else None)
        except RecordError:  # This split is not in the table.
            splits[name] = Split(audit, audit.entry())
    return splits


def _without_annotators(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key != "annotators"}


def _histogram(found: PassRecord) -> dict[str, Any]:
    flagged = found.scores[found.indices]
    everyone, suspects = (np.histogram(scores, _BINS, (0, 1))[0] for scores in (found.scores[found.judged], flagged))
    cut = float(flagged.min()) if len(flagged) else None
    return {"all": everyone.tolist(), "flagged": suspects.tolist(), "cut": cut}


def _has_map(log: RunLog) -> bool:
    return (log.folder / GRAPH).exists() and len(log.samples.given) <= _MAX_MAPPED


def map_places(split: Split, rows: np.ndarray) -> dict[str, list[int]] | None:
    """Return where ``rows`` lie on the map, from 0 to 1,000, or None if the log has no graph or is too large."""
    graph = split.log.graph() if _has_map(split.log) else None
    if graph is None:
        return None
    places = layout(graph)
    rows = rows[np.isfinite(places[rows, 0])]
    x, y = (1000 * places[rows]).round().astype(int).T
    flagged = np.isin(rows, split.first.record.indices).astype(int)
    columns = {"index": rows, "given": split.samples.corrected[rows], "flagged": flagged, "x": x, "y": y}
    return {name: column.tolist() for name, column in columns.items()} if len(rows) else None


def progress_of(review: Review, decided: Container[int] = ()) -> dict[str, Any]:
    """Return how far the check is, how many flags are open, and after the check the count of wrong labels.

    ``decided`` holds the rows that are decided by now, which may be more than ``review`` has learned from.
    """
    count = review.count
    checked = count.n_checked + sum(row in decided for row in review.draw.left_to_check.tolist())
    changed = int((review.samples.corrected != review.samples.given).sum())
    progress = {"checked": checked, "checkSize": count.check_size, "changed": changed, "estimate": None}
    progress["flagged"] = sum(row not in decided for row in review.record.indices.tolist())
    if count.interval is None or count.n_checked < count.check_size:
        return progress
    low, high = math.floor(count.interval[0]), math.ceil(count.interval[1])
    estimate = {"left": count.wrong, "low": low, "high": high, "labels": max(1, count.n_labels)}
    estimate |= {"nextRows": _NEXT_ROWS, "nextWrong": count.in_next_50, "isWorthGoingOn": count.is_worth_going_on}
    return progress | {"estimate": estimate}


def page_facts(splits: dict[str, Split]) -> dict[str, Any]:
    """Return what both forms of the page show of the ``splits``, of which the first is the one under review."""
    main = next(iter(splits.values()))
    log, entry, samples, found = main.log, main.entry, main.samples, main.first.record
    groups = found.largest_groups(_MAX_GROUPS)
    return {
        "runId": log.summary["run_id"],
        "title": Path(str((samples.table or {}).get("path") or samples.root or "")).name
        or "/".join(log.folder.resolve().parts[-2:]),
        "description": samples.task.describe(len(log.summary["classes"])),
        "action": log.summary["settings"]["action"],
        "sizes": np.bincount(samples.corrected[found.judged]).tolist()[: len(log.summary["classes"])],
        "annotators": log.annotators(entry),
        "passes": [_without_annotators(one) for one in log.passes],
        "pass": _without_annotators(entry),
        "guess": main.first.count.rate,
        "matrix": np.column_stack([found.pairs, found.shares.astype(float).round(4)]).tolist(),
        "histogram": _histogram(found),
        "groups": {
            **found.group_counts(),
            "largest": [{"size": len(rows), "index": rows[:_MAX_IN_GROUP].tolist()} for rows in groups],
        },
        "hasMap": _has_map(log),
        "notices": [main.source.problem] if main.source.problem else [],
        "splits": {name: split.facts() for name, split in splits.items()},
    }
