"""The ``find`` command, which runs the filter on saved embeddings and logs the result as one pass."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import (
    CELLS_TO_SEE,
    are_ids,
    first_named,
    folded,
    id_key,
    id_names,
    text_length,
)
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.joining import require_all_found, rows_with_ids
from lightning_lvo.common.sheets import as_integer
from lightning_lvo.records.tables import Table, format_of
from lightning_lvo.records.tables.arrays import FEATURE_NAMES, LABEL_NAMES, is_array_file, read_array
from lightning_lvo.records.tables.feature_tables import features_of, open_features
from lightning_lvo.records.tables.label_files import labels_of, open_labels
from lightning_lvo.review.single_pass import Content, log_one_pass


@dataclass(frozen=True)
class Inputs:
    """Names the files to read. ``unlabeled`` is the user's word for no label, in place of -1, NA and the like."""

    features: Path
    labels: Path
    groups: Path | None
    encoding: str | None
    unlabeled: str | None


def _read(inputs: Inputs) -> tuple[np.ndarray, Any, Any, list[Table | None]]:
    """Return the features, the labels, the value among those that means no label, and the two files' tables."""
    is_table = (format_of(inputs.features) and inputs.features.suffix != ".json") or inputs.features.is_dir()
    features: Any = None if is_table else read_array(inputs.features, FEATURE_NAMES, 2)
    labels: Any = read_array(inputs.labels, LABEL_NAMES, 1) if is_array_file(inputs.labels) else None
    feature_table = None
    if is_table:
        encoding = inputs.encoding if inputs.features == inputs.labels else None
        feature_table = open_features(inputs.features, None if labels is None else len(labels), encoding)
        features = features_of(feature_table)
    if features.ndim != 2:
        raise RecordError(f"{inputs.features} has the shape {features.shape}. Save one row of numbers for each sample.")
    if labels is None:
        label_table = open_labels(inputs.labels, len(features), inputs.encoding)
        return features, labels_of(label_table, len(features), inputs.unlabeled), None, [feature_table, label_table]
    number = -1 if inputs.unlabeled is None else as_integer(inputs.unlabeled)
    return features, labels, (inputs.unlabeled or None) if number is None else number, [feature_table, None]


def _is_in_order(table: Table, n_rows: int) -> bool:
    """Return whether the table has one row for each sample, in their order."""
    index = table.named("", "index") if any(table.headings) else None
    is_sorted = index is None or list(map(id_key, table.column(index))) == list(map(str, range(n_rows)))
    return table.n_rows == n_rows and is_sorted


def _pairing(features: Table | None, labels: Table | None, n_rows: int) -> tuple[np.ndarray, list[Any] | None]:
    """Return the label file's row for each sample, and the samples' ids. A shared id column joins the two tables."""
    for name in id_names(features.names if features else ()):
        theirs = first_named(labels.names, [folded(name)]) if labels else None
        if features and labels and theirs is not None and are_ids(ids := features.column(name)):
            rows = rows_with_ids(ids, labels.column(theirs))
            require_all_found(rows, ids, f"The column {theirs!r} of {labels.path}")
            return rows, ids
    columns = (table.column(name) for table in (features, labels) if table for name in id_names(table.names))
    return np.arange(n_rows), next(filter(are_ids, columns), None)


def _texts(table: Table | None, rows: np.ndarray) -> Content | None:
    """Return a function from a sample to its cell in the table's longest column of text, if there is such a column."""
    lengths = {name: text_length(table.column(name, CELLS_TO_SEE)) for name in table.names} if table else {}
    if table is None or not any(lengths.values()):
        return None
    texts = table.column(max(lengths, key=lengths.__getitem__))
    return lambda row: str(texts[rows[row]] or "")


def find_in_files(inputs: Inputs, dirpath: Path, options: dict[str, Any]) -> Path:
    """Run the filter with ``options``, write a log under ``dirpath``, and return the log's folder."""
    features, labels, unlabeled, tables = _read(inputs)
    groups = None if inputs.groups is None else read_array(inputs.groups, ("groups",), 1)
    feature_table, label_table = (one if one and _is_in_order(one, len(features)) else None for one in tables)
    rows, ids = _pairing(feature_table, label_table, len(features))
    if label_table is not None:
        labels = [labels[row] for row in rows]
    files = {"features": os.path.abspath(inputs.features), "labels": os.path.abspath(inputs.labels)}
    options = {**options, "groups": groups, "unlabeled": unlabeled}
    return log_one_pass(features, labels, dirpath, options, _texts(label_table, rows), ids=ids, table=files)
