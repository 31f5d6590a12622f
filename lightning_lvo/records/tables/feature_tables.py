"""Reads the features that were saved as a table, for the ``find`` command."""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import is_id_name, is_label_name
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import as_integer, read_number
from lightning_lvo.records.tables import HeaderRule, Table, read_table
from lightning_lvo.records.tables.base import as_vector
from lightning_lvo.records.tables.label_files import LABEL_HEADINGS, is_row_numbers

_NO_FEATURES = ("index", *LABEL_HEADINGS, "id", "path")


def _is_feature(heading: str, headings: list[str]) -> bool:
    if heading == "y":  # It is a coordinate beside "x" or beside a label, and otherwise it is the label.
        return bool({"x", *LABEL_HEADINGS} & set(headings))
    return not (heading in ("", *_NO_FEATURES) or is_id_name(heading) or is_label_name(heading))


def open_features(path: Path, n_samples: int | None = None, encoding: str | None = None) -> Table:
    """Return a table of features, which need not have a header. ``n_samples`` is the number of labels, if known."""

    def is_header(cells: list[str], below: list[list[Any]]) -> bool:
        names = list(filter(None, cells))
        # pandas heads the columns that have no names with 0, 1, 2 and so on.
        is_numbered = len(names) > 1 and names == list(map(str, range(len(names)))) and len(below) + 1 != n_samples
        n_words = sum(read_number(name, True) is None and as_vector(name) is None for name in names)
        return is_numbered or 2 * n_words >= len(names) or bool(set(names) & set(_NO_FEATURES))

    return read_table(path, HeaderRule(is_header=is_header), encoding)


def features_of(table: Table) -> np.ndarray:
    """Return the table's features, shape (n_rows, n_features), in the order of its index column if it has one.

    They are its columns of vectors, or failing those its plain columns. Ids and labels are never features.
    """
    pairs = zip(table.names, table.headings, strict=True)
    names = [name for name, heading in pairs if not any(table.headings) or _is_feature(heading, table.headings)]
    if not names or not table.n_rows:
        raise RecordError(f"{table.path} holds no features. Save one row of numbers, or one vector, for each sample.")
    lists = {name: vector for name in names if (vector := as_vector(table.column(name, 1)[0]))}
    # Beside an embedding, a list of whole numbers holds token ids.
    embeddings = [name for name, vector in lists.items() if any(isinstance(number, float) for number in vector)]
    features = np.hstack([table.vectors(name) for name in embeddings or lists] or [table.numbers(names)])
    index = table.named("index", "") if any(table.headings) else None
    numbers = [] if index is None else list(map(as_integer, table.texts(index)))
    if numbers and is_row_numbers(table.path, numbers, table.n_rows):
        features = features[np.argsort(np.array(numbers))]
    return features.astype(np.float64, copy=False)
