"""Runs the filter once, and writes the log that a training run would."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import lightning_lvo
from lightning_lvo.records.previews import MAX_PICTURES, MAX_TEXTS, as_preview, rows_to_preview
from lightning_lvo.records.schema import PassRecord, Samples
from lightning_lvo.records.writer import LogWriter

#: From a row to its text or PIL image; None if it has none.
Content = Callable[[int], Any]


def log_one_pass(
    features: Any,
    labels: Any,
    dirpath: Path,
    options: dict[str, Any],
    content: Content | None = None,
    class_names: list[str] | None = None,
    **known: Any,
) -> Path:
    """Return the folder of the new log. ``known`` are further fields of its ``Samples``."""
    from lightning_lvo.filtering.report import given_codes, neighbor_graph

    find_noisy_labels = lightning_lvo.find_noisy_labels  # This loads torch, which most commands do not need.
    started = time.perf_counter()
    report = find_noisy_labels(features, labels, **options)
    seconds = round(time.perf_counter() - started, 4)

    codes = given_codes(report)
    samples = Samples(report.classes.tolist(), None, codes, codes, np.zeros(len(codes), dtype=bool), **known)
    if class_names and set(samples.classes) <= set(range(len(class_names))):
        samples = replace(samples, names=[class_names[value] for value in samples.classes])
    found = PassRecord.of(report, samples, codes >= 0, codes[:0], codes[:0])
    settings = {name: value for name, value in options.items() if name not in ("groups", "unlabeled")}
    log = LogWriter.start(dirpath, samples, {"action": "flag", **settings})
    log.set_graph(neighbor_graph(report))
    log.add_only_pass(report, found, seconds, _previews(found, codes, content) if content else {})
    return log.folder


def _previews(found: PassRecord, codes: np.ndarray, content: Content) -> dict[int, dict[str, str]]:
    most = MAX_TEXTS if isinstance(content(0), str) else MAX_PICTURES
    contents = ((row, content(row)) for row in rows_to_preview(found, codes, most))
    return {row: as_preview(one) for row, one in contents if one is not None}
