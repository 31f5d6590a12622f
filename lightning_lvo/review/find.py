"""The ``find`` command: the filter on saved embeddings, logged as one pass."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import lightning_lvo
from lightning_lvo.records.arrays import FEATURE_NAMES, LABEL_NAMES, is_array_file, read_array
from lightning_lvo.records.feature_tables import read_feature_table
from lightning_lvo.records.files import RecordError
from lightning_lvo.records.label_files import read_labels
from lightning_lvo.records.schema import PassRecord, Samples
from lightning_lvo.records.sheets import as_integer
from lightning_lvo.records.writer import LogWriter

_TABLES = (".csv", ".tsv", ".txt", ".parquet", ".pq")


@dataclass(frozen=True)
class Inputs:
    """The files to read. ``unlabeled`` is the one spelling of no label, in place of the usual ones."""

    features: Path
    labels: Path
    groups: Path | None
    encoding: str | None
    unlabeled: str | None


def _read(inputs: Inputs) -> tuple[np.ndarray, Any, Any]:
    """The features, the labels, and the value among those that means no label."""
    is_table = inputs.features.suffix.lower() in _TABLES
    features: Any = None if is_table else read_array(inputs.features, FEATURE_NAMES, 2)
    labels: Any = read_array(inputs.labels, LABEL_NAMES, 1) if is_array_file(inputs.labels) else None
    if is_table:
        features = read_feature_table(inputs.features, None if labels is None else len(labels))
    if features.ndim != 2:
        raise RecordError(f"{inputs.features} has the shape {features.shape}. Save one row of numbers for each sample.")
    if labels is None:
        return features, read_labels(inputs.labels, len(features), inputs.encoding, inputs.unlabeled), None
    if inputs.unlabeled is None:
        return features, labels, -1
    number = as_integer(inputs.unlabeled)
    return features, labels, (inputs.unlabeled or None) if number is None else number


def find_in_files(inputs: Inputs, dirpath: Path, options: dict[str, Any]) -> Path:
    """Run the filter, and return the folder of the new log."""
    features, labels, unlabeled = _read(inputs)
    groups = None if inputs.groups is None else read_array(inputs.groups, ("groups",), 1)
    find_noisy_labels = lightning_lvo.find_noisy_labels  # This loads torch, which no other command needs.
    started = time.perf_counter()
    report = find_noisy_labels(features, labels, groups=groups, unlabeled=unlabeled, **options)
    seconds = round(time.perf_counter() - started, 4)

    from lightning_lvo.filtering.report import given_codes

    codes = given_codes(report)
    samples = Samples(report.classes.tolist(), None, codes, codes, np.zeros(len(codes), dtype=bool))
    log = LogWriter.start(dirpath, samples, {"action": "flag", **options})
    log.add_only_pass(report, PassRecord.of(report, samples, codes >= 0, codes[:0], codes[:0]), seconds, {})
    return log.folder
