"""Finds a table's column of tags, numbers, tokens or probabilities, and the cells to put in it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.base import Edits
from lightning_lvo.records.tables.label_cells import CellWriter, is_list, read_lists
from lightning_lvo.tasks import MULTICLASS, EntryTask, Multilabel, Regression, Token

#: From a label, and the list that stands in its cell, to the list that should.
_Spelling = Callable[[Any, Any], list[Any]]


def _spellings(samples: Samples) -> list[_Spelling]:
    """The ways in which a column may hold a label."""
    task = samples.task
    if not isinstance(task, EntryTask):
        return [lambda label, old: MULTICLASS.in_form_of(old, label)]
    if isinstance(task, Regression):
        return [lambda label, _: list(label)]

    def by(name_of: dict[Any, Any]) -> _Spelling:
        if isinstance(task, Token):
            return lambda label, old: [
                was if tag is None else name_of[tag] for tag, was in zip(label, old, strict=True)
            ]
        return lambda label, old: sorted(map(name_of.__getitem__, label), key=[*(old or ()), *name_of.values()].index)

    spellings = [by({tag: tag for tag in task.tags}), by(task.tag_names)]
    return [*spellings, lambda label, old: task.in_form_of(old, label)] if isinstance(task, Multilabel) else spellings


def _are_same(first: list[Any], second: list[Any] | None) -> bool:
    if first == second or second is None:
        return first == second
    are_floats = len(first) == len(second) and any(isinstance(part, float) for part in first)
    if are_floats:  # Training may have rounded them to float32.
        return np.allclose(np.array(first, float), np.array(second, float), rtol=1e-6, atol=0, equal_nan=True)
    return len(second) > len(first) == len(set(first)) and set(first) == set(second)  # A tag was written twice.


def list_edits(table: Table, samples: Samples, rows: np.ndarray, changed: dict[int, int]) -> Edits:
    """The new cells for the ``changed`` codes of some samples, which lie at ``rows``. Empty if no column fits."""
    known = (samples.table or {}).get("label")
    labeled = np.flatnonzero(samples.given >= 0).tolist()
    for name in [known] if known in table.names else table.names:
        assert name is not None
        if not isinstance(samples.task, EntryTask) and not any(map(is_list, table.column(name, 10))):
            continue
        for spell in _spellings(samples):
            with suppress(ValueError, TypeError, LookupError):  # The column holds something else.
                lists = read_lists(table, name, samples.task.name, (samples.table or {}).get("unlabeled"))
                if all(
                    _are_same(spell(samples.classes[samples.given[at]], lists[rows[at]]), lists[rows[at]])
                    for at in labeled
                ):
                    write = CellWriter(table.column(name), samples.task.name)
                    return {
                        name: {
                            int(rows[at]): write(spell(samples.classes[code], lists[rows[at]]))
                            for at, code in changed.items()
                        }
                    }
    return {}
