"""The facts that ``show`` prints and the report draws."""

from collections import Counter
from typing import Any

import numpy as np

from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import ACTIONS, Findings, Samples

_TOP = 10


def _confusions(samples: Samples, found: Findings) -> list[dict[str, Any]]:
    pairs = Counter(zip(samples.corrected[found.indices].tolist(), found.suggested.tolist(), strict=True))
    return [{**_labels(samples, *pair), "count": count} for pair, count in pairs.most_common(_TOP)]


def _labels(samples: Samples, given: int, suggested: int) -> dict[str, Any]:
    codes = np.array([given, suggested])
    keys = ("given_label", "suggested_label", "given_name", "suggested_name")
    return dict(zip(keys, samples.values(codes) + samples.shown(codes), strict=True))


def _worst(samples: Samples, found: Findings) -> list[dict[str, Any]]:
    return [
        {
            "index": row,
            **_labels(samples, samples.corrected[row], found.suggested[rank]),
            "score": round(float(found.scores[row]), 6),
            "action": ACTIONS[found.actions[rank]],
            "path": samples.paths[row] if samples.paths else None,
            "source_index": None if samples.origins is None else int(samples.origins[row]),
        }
        for rank, row in enumerate(found.indices[:_TOP].tolist())
    ]


def overview(log: RunLog, epoch: int | None) -> dict[str, Any]:
    """All the passes, and the details of the one after ``epoch``, by default the latest."""
    entry = log.entry(epoch)
    found = log.findings(entry["epoch"])
    return {
        "folder": str(log.folder),
        "n_samples": len(log.samples.given),
        "n_classes": len(log.samples.classes),
        "action": log.summary["settings"]["action"],
        "epochs": log.summary["passes"],
        "epoch": entry["epoch"],
        "reason": entry.get("reason"),
        "confused": _confusions(log.samples, found),
        "worst": _worst(log.samples, found),
    }
