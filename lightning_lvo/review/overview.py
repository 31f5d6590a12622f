"""Collects the facts that ``show`` prints, as values that JSON can hold."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.records.corrections.saved import decisions_of
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import ACTIONS, PassRecord, Samples
from lightning_lvo.review.learning import learn

_TOP = 10


def _confusions(samples: Samples, found: PassRecord) -> list[dict[str, Any]]:
    pairs = samples.task.count_confusions(samples.corrected[found.indices], found.suggested)
    return [{**_labels(samples, *pair), "count": count} for pair, count in pairs.most_common(_TOP)]


def _labels(samples: Samples, given: int, suggested: int) -> dict[str, Any]:
    codes = np.array([given, suggested])
    keys = ("given_label", "suggested_label", "given_name", "suggested_name")
    return dict(zip(keys, samples.values(codes) + samples.shown(codes), strict=True))


def _worst(samples: Samples, found: PassRecord) -> list[dict[str, Any]]:
    changes = replace(found, indices=found.indices[:_TOP]).changes(samples)
    return [
        {
            "index": row,
            **{heading: cells[rank] for heading, cells in changes.items()},
            **_labels(samples, samples.corrected[row], found.suggested[rank]),
            "score": round(float(found.scores[row]), 6),
            "action": ACTIONS[found.actions[rank]],
            "id": samples.ids[row] if samples.ids else None,
            "path": samples.paths[row] if samples.paths else None,
            "source_index": None if samples.origins is None else int(samples.origins[row]),
        }
        for rank, row in enumerate(found.indices[:_TOP].tolist())
    ]


def _sample(samples: Samples, row: int) -> dict[str, Any]:
    name = samples.shown(samples.corrected[[row]])[0]
    return {"index": row, "given_name": name, "path": samples.paths[row] if samples.paths else None}


def _groups(samples: Samples, found: PassRecord) -> dict[str, Any]:
    largest = [
        {
            "size": len(rows),
            "rows": rows[:_TOP].tolist(),
            "flagged": int(np.isin(rows, found.indices).sum()),
            "names": sorted(set(samples.shown(samples.corrected[rows]))),
        }
        for rows in found.largest_groups(_TOP)
    ]
    return {**found.group_counts(), "largest": largest}


def _audit(audit: RunLog, training: Samples, corrections: Path | None) -> dict[str, Any]:
    entry = audit.entry()
    found = learn(audit, entry, decisions_of(audit, corrections)).record
    leaks = [
        {**_sample(audit.samples, row), "training": _sample(training, twin)}
        for row, twin in found.leaks[:_TOP].tolist()
    ]
    counts = {"judged": entry["judged"], "flagged": len(found.indices), "noise_rate": entry["noise_rate"]}
    return {**counts, "worst": _worst(audit.samples, found), "n_leaks": len(found.leaks), "leaks": leaks}


def overview(log: RunLog, entry: dict[str, Any], corrections: Path | None = None) -> dict[str, Any]:
    """Return the counts of every pass, and the details of the one that has this ``entry`` in the log's summary.

    The details have learned from the log's saved decisions, and from the file ``corrections``.
    """
    review = learn(log, entry, decisions_of(log, corrections))
    found, count = review.record, review.count
    outliers = [
        {**_sample(log.samples, row), "score": round(float(found.outlier_scores[row]), 6)}
        for row in found.outliers[:_TOP].tolist()
    ]
    return {
        "folder": str(log.folder),
        "n_samples": len(log.samples.given),
        "task": log.samples.task.name,
        "n_classes": len(log.summary["classes"]),
        "action": log.summary["settings"]["action"],
        "initial_pass": log.summary.get("initial_pass"),
        "epochs": log.summary["passes"],
        "epoch": entry["epoch"],
        "step": entry["step"],
        "annotators": log.annotators(entry),
        "reason": entry.get("reason"),
        "flagged": len(found.indices),
        "noise_rate": count.rate if count.n_decided and count.rate is not None else entry["noise_rate"],
        "noise_rate_interval": count.rate_interval,
        "review": asdict(count) | {"in_words": str(count)},
        "noise_rate_upper": entry.get("noise_rate_upper"),
        "confused": _confusions(log.samples, found),
        "worst": _worst(log.samples, found),
        "n_outliers": len(found.outliers),
        "outliers": outliers,
        "groups": _groups(log.samples, found),
        "audits": {split: _audit(audit, log.samples, corrections) for split, audit in log.audits().items()},
    }
