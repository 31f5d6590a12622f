"""Turns a dict, a table or Label Studio's export into the rows of a corrections file, under the usual column names."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning_lvo.common.column_roles import LABEL_NAMES, id_key
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import Row, as_integer
from lightning_lvo.records.corrections.carried import CARRIED
from lightning_lvo.records.corrections.label_studio import OUR_KEYS, as_corrections, is_export
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import HeaderRule, Table, read_table
from lightning_lvo.records.tables.base import heading_of
from lightning_lvo.records.tables.label_cells import is_list, parts_of, read_lists
from lightning_lvo.tasks.multilabel import NO_TAGS

_HEADERS = [{sample, label} for label in ("label", "cleaned_label", "name") for sample in ("index", "path", "id")]
_LABELS = ("label", "name", "given_label", "given_name", "cleaned_label", "cleaned_name", "suggested_label")
_KEYS = ("index", "path", "id", "check")
_COLUMNS = (*_KEYS, "split", "status", CARRIED, *_LABELS)


def rows_of_mapping(corrections: Mapping[Any, Any]) -> list[Row]:
    """Return a dict from a row number, an id or a path to its label as rows. None drops the sample."""

    def text(value: Any) -> str:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, (list, tuple, set)):
            return json.dumps(list(value))
        return "drop" if value is None else str(value)

    def is_path(key: Any) -> bool:
        return isinstance(key, (str, os.PathLike)) and as_integer(str(key)) is None

    entries = enumerate(corrections.items(), 1)
    return [
        (at, {"path" if is_path(key) else "index": text(key), "label": text(label)}) for at, (key, label) in entries
    ]


def _has_tags(samples: Samples) -> bool:
    """Return whether a sample can have a label that names nothing, as a set of tags can."""
    with suppress(RecordError):
        return samples.task.cell_reader(list(samples.classes), samples.names)(NO_TAGS, "") >= 0
    return False


def _label_cells(table: Table, names: list[str], samples: Samples) -> list[str]:
    """Return the labels in the columns ``names``, which are styled as the user's table is, as cells of corrections."""
    if len(names) > 1:
        rows = read_lists(table, names, samples.task)
        labels = samples.task.read([row or [None] * len(names) for row in rows])
        cells = labels.task.cells(labels.codes, labels.classes.tolist(), "")
        values = labels.task.decode(labels.codes, labels.classes)
        # A whole row also says that a tag which was unknown is absent. Two numbers would be read as two tags.
        is_whole = values.ndim == 2 and len(names) > 2
        return [
            json.dumps(row.tolist()) if is_whole and cell else cell for row, cell in zip(values, cells, strict=True)
        ]
    separator, has_lists = (samples.table or {}).get("separator"), samples.has_entries

    def text(cell: Any) -> str:
        if not (is_list(cell) or (separator and cell)) or str(cell).strip().casefold() == "drop":
            return "" if cell is None else str(cell)
        parts = parts_of(cell, separator) or []
        return json.dumps(parts) if has_lists else str(parts[0]) if len(parts) == 1 else str(cell)

    return list(map(text, table.column(names[0])))


def _id_column(table: Table, samples: Samples) -> str | None:
    """Return the column that holds the samples' ids: the one that was scanned, or else the one with most of them."""
    if (own := (samples.table or {}).get("id")) and (name := table.named(heading_of(own))) is not None:
        return name
    if not samples.ids or table.named("index", "path", "id") is not None:
        return None
    ids = set(map(id_key, samples.ids))
    names = [name for name, heading in zip(table.names, table.headings, strict=True) if heading not in LABEL_NAMES]
    counts = {name: len(ids & set(map(id_key, table.texts(name)))) for name in names}
    best = [name for name in names if counts[name] == max(counts.values()) > 0]
    return best[0] if len(best) == 1 else None


def _label_columns(table: Table, samples: Samples, key: str | None) -> list[str]:
    """Return the columns of labels: those that were scanned, one with a usual name, or the one beside the ``key``."""
    own: str | list[str] = (samples.table or {}).get("label") or []
    names = [table.named(heading_of(name)) for name in ([own] if isinstance(own, str) else own)]
    if names and None not in names:
        return [name for name in names if name is not None]
    if table.named("label", "cleaned_label", "name") is not None:
        return [name for name in [table.named("label")] if name is not None]
    others = [name for name in table.names if name not in (key, table.named("index", "path", "id"))]
    usual = table.named(*LABEL_NAMES)
    return [usual] if usual is not None else others if len(others) == 1 < len(table.names) else []


def _rows_of_table(table: Table, samples: Samples) -> list[Row] | None:
    if "check" in table.headings and any(header <= set(table.headings) for header in _HEADERS):
        return table.text_rows(_COLUMNS)  # The package wrote this file, so its names are the usual ones.
    if OUR_KEYS + "index" in table.headings:  # In Label Studio's CSV, the column "id" is the task's.
        keys = {key: table.named(OUR_KEYS + key) for key in _KEYS}
    else:
        keys = {key: table.named(key) for key in _KEYS}
        keys["id"] = _id_column(table, samples) or keys["id"]
    labels = _label_columns(table, samples, keys["id"])
    columns = {key: table.texts(name) for key, name in keys.items() if name is not None and name not in labels}
    if not columns.keys() - {"check"} or not (labels or table.named("cleaned_label", "name")):
        return None
    # Beside the user's own names, a column such as "name" or "status" is the user's data too.
    if [heading_of(name) for name in labels] in ([], ["label"]) and heading_of(keys["id"]) in ("", "id"):
        columns |= {one: table.texts(name) for one in _COLUMNS[len(_KEYS) :] if (name := table.named(one)) is not None}
    columns |= {"label": _label_cells(table, labels, samples)} if labels else {}
    rows = enumerate(zip(*columns.values(), strict=True))
    return [(table.line_of(row), dict(zip(columns, cells, strict=True))) for row, cells in rows]


def rows_of_file(path: Path, encoding: str | None, samples: Samples) -> list[Row]:
    """Return the rows of a corrections file for ``samples``. Its columns may be named as those of their table are."""
    if is_export(path):
        return as_corrections(path, _has_tags(samples))
    source = samples.table or {}
    own = {heading_of(name) for name in (source.get("id"), source.get("label")) if isinstance(name, str)}
    rows = _rows_of_table(read_table(path, HeaderRule([*_HEADERS, own] if own else _HEADERS), encoding), samples)
    if rows is None:
        also = f" The scanned table's own names will do too: {sorted(own)}." if own - {"id", "label"} else ""
        raise RecordError(
            f"{path} has no header with the column 'label' and one of 'index', 'path' and 'id'. Add one as its first "
            f"line.{also}"
        )
    return rows
