"""The ``find`` command: the filter on saved embeddings, logged as one pass."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import (
    CELLS_TO_SEE,
    INDEX_NAMES,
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
from lightning_lvo.records.tables import Table, open_table
from lightning_lvo.records.tables.arrays import FEATURE_NAMES, LABEL_NAMES, is_array_file, read_array
from lightning_lvo.records.tables.feature_tables import read_feature_table
from lightning_lvo.records.tables.label_files import read_labels
from lightning_lvo.review.single_pass import Content, log_one_pass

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


def _plain_table(path: Path, encoding: str | None, n_rows: int) -> Table | None:
    """The file as a table, if it has a header and one row for each sample, in their order."""
    if is_array_file(path):
        return None
    with suppress(RecordError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Reading its labels or features has given them.
        table = open_table(path, encoding)
        index = first_named(table.names, INDEX_NAMES)
        is_in_order = index is None or list(map(id_key, table.column(index))) == list(map(str, range(n_rows)))
        return table if table.n_rows == n_rows and is_in_order else None
    return None


def _pairing(features: Table | None, labels: Table | None, n_rows: int) -> tuple[np.ndarray, list[Any] | None]:
    """The label file's row for each sample, and the samples' ids. Tables that share an id column are joined by it."""
    for name in id_names(features.names if features else ()):
        theirs = first_named(labels.names, [folded(name)]) if labels else None
        if features and labels and theirs is not None and are_ids(ids := features.column(name)):
            rows = rows_with_ids(ids, labels.column(theirs))
            require_all_found(rows, ids, f"The column {theirs!r} of {labels.path}")
            return rows, ids
    columns = (table.column(name) for table in (features, labels) if table for name in id_names(table.names))
    return np.arange(n_rows), next(filter(are_ids, columns), None)


def _texts(table: Table | None, rows: np.ndarray) -> Content | None:
    lengths = {name: text_length(table.column(name, CELLS_TO_SEE)) for name in table.names} if table else {}
    if table is None or not any(lengths.values()):
        return None
    texts = table.column(max(lengths, key=lengths.__getitem__))
    return lambda row: str(texts[rows[row]] or "")


def find_in_files(inputs: Inputs, dirpath: Path, options: dict[str, Any]) -> Path:
    """Run the filter, and return the folder of the new log."""
    features, labels, unlabeled = _read(inputs)
    groups = None if inputs.groups is None else read_array(inputs.groups, ("groups",), 1)
    label_table = _plain_table(inputs.labels, inputs.encoding, len(features))
    is_one_file = inputs.features == inputs.labels
    feature_table = label_table if is_one_file else _plain_table(inputs.features, None, len(features))
    rows, ids = _pairing(feature_table, label_table, len(features))
    if label_table is not None:
        labels = [labels[row] for row in rows]
    options = {**options, "groups": groups, "unlabeled": unlabeled}
    return log_one_pass(features, labels, dirpath, options, _texts(label_table, rows), ids=ids)
