"""The ``find`` command: the filter on saved embeddings, logged as one pass."""

import time
from pathlib import Path
from typing import Any

import numpy as np

import lightning_lvo
from lightning_lvo.records.files import RecordError
from lightning_lvo.records.label_files import read_array, read_labels
from lightning_lvo.records.schema import Findings, Samples
from lightning_lvo.records.writer import LogWriter


def _codes(labels: Any, classes: list[Any]) -> np.ndarray:
    """Each label's position in ``classes``, or -1. The filter has accepted the labels."""
    if isinstance(labels, np.ndarray):
        if labels.ndim == 2:
            labels = labels[:, 0] if labels.shape[1] == 1 else np.where(labels.any(1), labels.argmax(1), -1)
        labels = (labels.astype(str) if labels.dtype.kind == "S" else labels).tolist()
    position = {value: code for code, value in enumerate(classes)}
    return np.array([position.get(label, -1) for label in labels])


def find_in_files(features_file: Path, labels_file: Path, dirpath: Path, options: dict[str, Any]) -> Path:
    """Run the filter, and return the folder of the new log."""
    features = read_array(features_file)
    if features.ndim != 2:
        raise RecordError(f"{features_file} has the shape {features.shape}. Save one row of numbers for each sample.")
    labels = read_labels(labels_file, len(features))
    find_noisy_labels = lightning_lvo.find_noisy_labels  # This loads torch, which no other command needs.
    started = time.perf_counter()
    report = find_noisy_labels(features, labels, **options)
    seconds = round(time.perf_counter() - started, 4)
    codes = _codes(labels, report.classes.tolist())
    samples = Samples(report.classes.tolist(), None, codes, codes, np.zeros(len(codes), dtype=bool))
    found = Findings.of(report, samples, codes >= 0, codes[:0], codes[:0])
    entry = {"epoch": 0, "step": 0, "mode": "active", **found.counts(found.indices[:0])}
    log = LogWriter.start(dirpath, samples, {"action": "flag", **options})
    log.add_pass({**entry, "noise_rate": report.noise_rate, "seconds": seconds}, found, {})
    return log.folder
