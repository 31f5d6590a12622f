"""Finds a table's column of tags, numbers, tokens or probabilities, and the cells to put in it."""

from contextlib import suppress
from typing import Any

import numpy as np

from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.base import Edits
from lightning_lvo.records.tables.label_cells import CellWriter, is_list, read_lists


def _are_same(first: list[Any], second: list[Any] | None) -> bool:
    if first == second or second is None:
        return first == second
    are_floats = len(first) == len(second) and any(isinstance(part, float) for part in first)
    if are_floats:  # Training may have rounded them to float32.
        return np.allclose(np.array(first, float), np.array(second, float), rtol=1e-6, atol=0, equal_nan=True)
    return len(second) > len(first) == len(set(first)) and set(first) == set(second)  # A tag was written twice.


def list_edits(table: Table, samples: Samples, rows: np.ndarray, changed: dict[int, int]) -> Edits:
    """Return the new cells for the samples in ``changed``, by their new codes, or nothing if no column fits.

    ``rows`` holds each sample's row in the table.
    """
    known = (samples.table or {}).get("label")
    labeled = np.flatnonzero(samples.given >= 0).tolist()
    for name in [known] if known in table.names else table.names:
        assert name is not None
        for spell in samples.task.table_spellings(any(map(is_list, table.column(name, 10)))):
            with suppress(ValueError, TypeError, LookupError):  # The column holds something else.
                lists = read_lists(table, name, samples.task, (samples.table or {}).get("unlabeled"))
                given = ((samples.classes[samples.given[at]], lists[rows[at]]) for at in labeled)
                if all(_are_same(spell(label, cell), cell) for label, cell in given):
                    write = CellWriter(table.column(name), samples.task)
                    new = {int(rows[at]): samples.classes[code] for at, code in changed.items()}
                    return {name: {row: write(spell(label, lists[row])) for row, label in new.items()}}
    return {}
