"""Finds the log's samples in the user's table."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import are_ids, id_key
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.joining import require_all_found, rows_with_ids
from lightning_lvo.records.corrections.label_studio import is_export, read_export
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import Table, open_source


def _rows_by_id(table: Table, samples: Samples, ids: list[Any]) -> np.ndarray:
    name = (samples.table or {}).get("id")
    first = id_key(ids[0])
    names = [name] if name in table.names else [one for one in table.names if first in map(id_key, table.column(one))]
    joins = {
        name: rows_with_ids(ids, cells) for name in names if name is not None and are_ids(cells := table.column(name))
    }
    best = min(joins, key=lambda name: int((joins[name] < 0).sum()), default=None)
    is_frame_index = "path" not in (samples.table or {}) and all(
        type(one) is int and 0 <= one < table.n_rows for one in ids
    )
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


def own_cells(samples: Samples, rows: list[int]) -> list[dict[str, Any]]:
    """Return the plain cells that the scanned file holds for each of ``rows``, by column and without the label."""
    source = samples.table or {}
    if not source.get("path"):
        return [{} for _ in rows]
    path = Path(str(source["path"]))
    wanted = samples.lasting_ids()[rows].tolist()
    if is_export(path):
        export = read_export(path)
        found = rows_with_ids(wanted, export.ids)
        require_all_found(found, wanted, str(path))
        return [export.data[row] for row in found]
    table = open_source(source)
    if "annotator" in source and source["id"] in table.names:  # Any of a sample's lines will do.
        found = rows_with_ids(wanted, table.column(str(source["id"])))
        require_all_found(found, wanted, str(path))
    else:
        found = table_rows(table, samples)[rows]
    labels = [source.get("annotator"), *np.atleast_1d(source["label"] or "").tolist()]
    plain = [name for name in table.names if isinstance(table.column(name, 1)[0], (str, int, float))]
    columns = {name: table.column(name) for name in plain if name not in labels}
    return [{name: cells[row] for name, cells in columns.items() if _fits_json(cells[row])} for row in found]


def _fits_json(cell: Any) -> bool:
    return math.isfinite(cell) if isinstance(cell, float) else True
