"""Writes the user's own table again, with the labels mended."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.cells import spelling_key
from lightning_lvo.common.column_roles import LABEL_NAMES, are_ids, first_named, id_key, is_label_name
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.joining import require_all_found, rows_with_ids
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import Table, format_of, is_saved_dataset
from lightning_lvo.records.tables.base import Edits
from lightning_lvo.records.tables.writing import write_columns
from lightning_lvo.review.apply.list_columns import list_edits


@dataclass(frozen=True)
class Fixes:
    """The ``samples`` of one split, with each one's final code in ``labels`` and what became of it in ``status``."""

    samples: Samples
    labels: np.ndarray
    status: np.ndarray


def _rows_by_id(table: Table, samples: Samples, ids: list[Any]) -> np.ndarray:
    name = (samples.table or {}).get("id")
    first = id_key(ids[0])
    names = [name] if name in table.names else [one for one in table.names if first in map(id_key, table.column(one))]
    joins = {
        name: rows_with_ids(ids, cells) for name in names if name is not None and are_ids(cells := table.column(name))
    }
    best = min(joins, key=lambda name: int((joins[name] < 0).sum()), default=None)
    is_frame_index = not samples.table and all(type(one) is int and 0 <= one < table.n_rows for one in ids)
    if is_frame_index and (best is None or (joins[best] < 0).any()):
        return np.array(ids)
    if best is None:
        raise RecordError(f"{table.path} has no column of the samples' ids, such as {ids[0]!r}. Check the table.")
    require_all_found(joins[best], ids, f"The column {best!r} of {table.path}")
    return joins[best]


def table_rows(table: Table, samples: Samples) -> np.ndarray:
    """Return each sample's row in the table, found by its id or else by its position."""
    if samples.ids:
        return _rows_by_id(table, samples, samples.ids)
    rows = np.arange(len(samples.given)) if samples.origins is None else samples.origins
    if rows.max() >= table.n_rows or (samples.origins is None and len(rows) != table.n_rows):
        raise RecordError(
            f"{table.path} has {table.n_rows:,} rows, which do not match the log's {len(rows):,} samples, and "
            "these have no ids. Give the table that the run read, or run again with an id column."
        )
    return rows


def _cell_of_class(cells: list[Any], rows: np.ndarray, given: np.ndarray) -> dict[int, Any] | None:
    """Return how a column spells each class, or None if it does not hold the ``given`` labels at ``rows``."""
    own = [cells[row] for row in rows.tolist()]
    if any(isinstance(cell, (list, dict)) for cell in own[:10]):
        return None
    labeled = [(cell, code) for cell, code in zip(own, given.tolist(), strict=True) if code >= 0]
    counts = Counter(labeled)
    spellings = {code: cell for (cell, code), _ in reversed(counts.most_common())}
    is_unambiguous = len({cell for cell, _ in counts}) == len(counts)
    distinct = {spelling_key(id_key(cell)) for cell, _ in counts}
    return spellings if is_unambiguous and len(distinct) == len(spellings) else None


def _label_columns(table: Table, samples: Samples, rows: np.ndarray) -> dict[str, dict[int, Any]]:
    """Return how the label column spells each class, and the same for the columns that repeat it, such as its ids."""
    known = (samples.table or {}).get("label")
    samples.task.require_one_class(
        f"No column of {table.path} holds the log's labels as lists, and a plain column",
        "Give the table as it was, or leave out --table for a label file.",
    )
    named = [name for name in table.names if name == known or is_label_name(name)]

    def holding(names: list[str]) -> dict[str, dict[int, Any]]:
        return {name: cells for name in names if (cells := _cell_of_class(table.column(name), rows, samples.given))}

    columns = holding(named) or (holding(table.names) if known is None else {})
    if not columns or (known is not None and known not in columns):
        name = known or first_named(table.names, LABEL_NAMES)
        cause = "no column holds the labels" if name is None else f"the column {name!r} does not hold the labels"
        raise RecordError(
            f"{table.path}: {cause} that the log has for these rows. Its rows have moved or changed: give the table "
            "as it was, or run again."
        )
    return columns


def _add_fixes(table: Table, fixes: Fixes, edits: Edits, is_kept: np.ndarray) -> None:
    samples = fixes.samples
    rows = table_rows(table, samples)
    changed = np.flatnonzero((fixes.labels >= 0) & (fixes.labels != samples.given))
    lists = list_edits(table, samples, rows, {int(at): int(fixes.labels[at]) for at in changed})
    for name, new in lists.items():
        edits.setdefault(name, {}).update(new)
    columns = {} if lists else _label_columns(table, samples, rows)
    for name, cells in columns.items():
        holds_names = set(cells.values()) <= set(samples.names or ())
        unseen = (holds_names and samples.names) or samples.classes  # For a class that no row has.
        new = {int(rows[at]): cells.get(int(fixes.labels[at]), unseen[fixes.labels[at]]) for at in changed}
        edits.setdefault(name, {}).update(new)
    is_kept[rows[np.isin(fixes.status, ["dropped", "undecided"])]] = False


def _claim(output: Path, table: Table, force: bool) -> None:
    target, source = output.resolve(), table.path.resolve()
    if target.is_relative_to(source) or source.is_relative_to(target):
        raise RecordError(f"{output} overlaps the original table, which stays untouched. Choose another name with -o.")
    if format_of(output) is None and output.suffix:
        raise RecordError(
            f"{output} has no known ending. Use .csv, .tsv, .jsonl, .parquet or .xlsx, or none for a dataset."
        )
    if output.is_dir() and (format_of(output) or (any(output.iterdir()) and not is_saved_dataset(output))):
        raise RecordError(f"{output} is a folder of other files. Choose another name with -o.")
    if output.exists() and not force:
        raise RecordError(f"{output} exists. Choose another name with -o, or pass --force.")
    output.parent.mkdir(parents=True, exist_ok=True)


def write_table(table: Table, training: Fixes, others: list[Fixes], output: Path, force: bool) -> list[Fixes]:
    """Write the fixed table, and return the fixes that it holds.

    The fixes of the ``others``, which are the audited splits, are left out if their rows are not in this table.
    """
    _claim(output, table, force)
    edits: Edits = {}
    is_kept = np.ones(table.n_rows, dtype=bool)
    _add_fixes(table, training, edits, is_kept)
    held = [training]
    for fixes in others:
        if fixes.samples.ids or fixes.samples.origins is not None:
            try:
                _add_fixes(table, fixes, edits, is_kept)
            except RecordError:
                continue
            held.append(fixes)
    if (format_of(output) or "dataset") == table.format:
        table.save(output, edits, is_kept)
    else:
        write_columns(output, table.edited_columns(edits, is_kept))
    return held
