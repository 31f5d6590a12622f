"""Reads corrections, which are a person's final decisions on some labels, from a file or a dict."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.class_names import DROPPED
from lightning_lvo.common.column_roles import id_key
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import Row, as_integer, as_typed, row_index, spelled_out
from lightning_lvo.common.text import possible_encodings, read_bytes
from lightning_lvo.exceptions import warn
from lightning_lvo.records.corrections.label_studio import as_corrections, is_export
from lightning_lvo.records.corrections.renumbering import CHECK, in_todays_ids
from lightning_lvo.records.paths import Files
from lightning_lvo.records.schema import AUDITS, Samples
from lightning_lvo.records.tables import HeaderRule, format_of, read_table

#: Corrections are given as a file, or as a dict from a row number or a path to its label.
Corrections = str | os.PathLike[str] | Mapping[Any, Any]
_HEADERS = [{sample, label} for label in ("label", "cleaned_label", "name") for sample in ("index", "path", "id")]
_LABELS = ("label", "name", "given_label", "given_name", "cleaned_label", "cleaned_name", "suggested_label")
_COLUMNS = ("index", "path", "id", "split", "check", "status", *_LABELS)
# This leaves room for a million rows with their paths.
_MAX_MEGABYTES = 128


class _Reader:
    """Turns the rows of one source of corrections into a class for each sample."""

    def __init__(self, source: Path | str, samples: Samples, split: str) -> None:
        self.source = source
        self.split = split
        self.row_of_id = {id_key(one): row for row, one in enumerate(samples.ids or ())}
        self._has_warned = False
        self.samples = samples
        self.names = list(map(spelled_out, samples.names or []))
        self.read_label = samples.task.cell_reader(samples.classes, samples.names)
        self.files = Files(samples) if samples.paths else None
        self.passed_checks: set[str] = set()
        self._is_foreign = False

    def _edited(self, cells: dict[str, str], where: str) -> tuple[int, bool]:
        """Return the class in a row of an edited export, and whether it is a decision and not a label left alone."""

        def code(name: str) -> int:
            cell = cells.get(name, "")
            return self.read_label(cell, where) if cell.strip() else DROPPED

        status = cells.get("status", "").strip().casefold()
        written = {"masked": DROPPED, "dropped": DROPPED, "flagged": DROPPED, "relabeled": code("suggested_label")}
        chosen = code("cleaned_label")
        is_as_written = chosen == written.get(status, code("given_label"))
        if is_as_written and cells.get("cleaned_name", "").strip():  # The name may be what was edited.
            name = as_typed(cells["cleaned_name"])
            is_same = chosen >= 0 and name == spelled_out(self.samples.shown(np.array([chosen]))[0])
            chosen = chosen if is_same else self._named(cells["cleaned_name"], where)
        return chosen, chosen != code("given_label") or status in (*written, "corrected")

    def _require_unmoved(self, cells: dict[str, str], where: str) -> None:
        match = CHECK.match(cells.get("check", "").strip().casefold())
        if match and match[0] not in self.passed_checks:
            if self.samples.row_check(int(match[1])) != match[0]:
                raise RecordError(
                    f"{where}: the dataset's rows have moved, or its labels have changed, since this file was written "
                    f"for {int(match[1]):,} samples, so its indices may mean other samples. Use the data in its "
                    "former order (seed any split), or review again. If no row has moved, delete the column 'check'."
                )
            self.passed_checks.add(match[0])

    def _label(self, cells: dict[str, str], where: str) -> int:
        """Return the class in the column ``label``, which must agree with any name beside it."""
        code = self.read_label(cells["label"], where)
        names, name, typed = self.names, as_typed(cells.get("name", "")), cells["label"].strip()
        if name in names and code not in (DROPPED, names.index(name)):
            raise RecordError(
                f"{where}: the label {typed!r} is not the class {name!r} beside it. Clear the name, or fix it."
            )
        is_ambiguous = typed in names and names.index(typed) != code and not (name or cells.get("check"))
        if is_ambiguous and not self._has_warned:
            self._has_warned = True
            warn(
                f"{where}: {typed!r} is both a class's id and another's name, and is read as the id of "
                f"{names[code]!r}. To mean the name, head the column 'name' in place of 'label'."
            )
        return code

    def _named(self, cell: str, where: str) -> int:
        """Return the class in a column of names, where a name wins over an id that looks the same."""
        name = next((one for one in (as_typed(cell), as_typed(cell).strip()) if one in self.names), None)
        return self.read_label(cell, where) if name is None else self.names.index(name)

    def _rows_of_id(self, sample_id: str, code: int, where: str) -> list[int]:
        row = self.row_of_id.get(id_key(sample_id))
        # A dropped sample may be gone already, and a dataset that was split does not hold every id.
        if row is None and (self._is_foreign or (code != DROPPED and self.samples.origins is None)):
            raise RecordError(
                f"{where}: the dataset has no sample with the id {sample_id[:200]!r}. Fix it, or delete the row."
            )
        return [] if row is None else [row]

    def _rows(self, cells: dict[str, str], code: int, where: str) -> list[int]:
        path = as_typed(cells.get("path", ""))
        sample_id = cells.get("id", "").strip() or ("" if self.files else path)
        if self.row_of_id and sample_id:
            return self._rows_of_id(sample_id, code, where)
        if self.files is not None and path.strip():
            rows = self.files.rows_of(path)
            if len(rows) > 1 and (index := as_integer(cells.get("index", ""))) in rows:
                return [index]
            # A file of another split is passed over, and a dropped one may be gone already.
            if rows or self.files.is_under_root(path) or (code == DROPPED and not self._is_foreign):
                return rows
            raise RecordError(f"{where}: the dataset has no file {path[:200]!r}. Fix the path, or delete the row.")
        if not cells.get("index", "").strip() and (path + sample_id).strip():
            raise RecordError(
                f"{where}: the dataset lists no file paths or ids. Give the row's 'index', or pass `id_key`."
            )
        self._require_unmoved(cells, where)
        return [row_index(where, cells.get("index", ""), len(self.samples.given))]

    def _require_fit(self, row: int, code: int, where: str) -> None:
        classes, given = self.samples.classes, self.samples.given[row]
        if code != DROPPED:
            self.samples.task.require_fit(classes[code], classes[given] if given >= 0 else None, where)

    def _is_for_this_split(self, cells: dict[str, str]) -> bool:
        """Return whether a row is for this split: it names the split, or a file that the split holds."""
        split = cells.get("split", "").strip().casefold()
        if (split if split in AUDITS else "train") == self.split:
            return True
        path = as_typed(cells.get("path", "")).strip()
        return self.files is not None and self.samples.origins is not None and bool(path and self.files.rows_of(path))

    def read(self, rows: list[Row]) -> dict[int, int]:
        rows = [(line, cells) for line, cells in rows if self._is_for_this_split(cells)]
        rows = in_todays_ids(self.source, rows, self.samples)
        paths = [as_typed(cells["path"]) for _, cells in rows if cells.get("path")]
        has_known_path = self.files is not None and any(map(self.files.rows_of, paths))
        has_known_id = any(id_key(cells.get("id") or cells.get("path", "")) in self.row_of_id for _, cells in rows)
        self._is_foreign = not (has_known_path or has_known_id)
        corrections: dict[int, int] = {}
        lines: dict[int, int] = {}
        for line, cells in rows:
            if not "".join(cells.get(name, "") for name in ("index", "path", "id", "label", "cleaned_label")).strip():
                continue
            where = f"{self.source}, {'line' if isinstance(self.source, Path) else 'entry'} {line}"
            if "label" in cells:
                code, is_decision = self._label(cells, where), True
            elif "cleaned_label" not in cells:
                code, is_decision = self._named(cells["name"], where), True
            else:
                code, is_decision = self._edited(cells, where)
            for index in self._rows(cells, code, where) if is_decision else ():
                self._require_fit(index, code, where)
                if corrections.setdefault(index, code) != code:
                    raise RecordError(f"{where}: index {index} has another label on line {lines[index]}. Keep one.")
                lines.setdefault(index, line)
        return corrections


def _from_mapping(corrections: Mapping[Any, Any]) -> list[Row]:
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


def _rows_in(path: Path, encoding: str | None) -> list[Row]:
    if is_export(path):
        return as_corrections(path)
    table = read_table(path, HeaderRule(_HEADERS), encoding)
    if not any(header <= set(table.headings) for header in _HEADERS):
        raise RecordError(
            f"{path} has no header with the column 'label' and one of 'index', 'path' and 'id'. Add one as its first "
            "line."
        )
    return table.text_rows(_COLUMNS)


def read_corrections(corrections: Corrections, samples: Samples, split: str = "train") -> dict[int, int]:
    """Return the decided label of each corrected row, as a position in ``samples.classes`` or as ``DROPPED``.

    One bad row refuses all the corrections, with a ``RecordError`` that names its line.

    Args:
        corrections: A table, Label Studio's export, or a dict.
        samples: The samples that they are for. A new set of tags, number or sequence is added to its ``classes``.
        split: The split that ``samples`` are. Rows that name another split are passed over.
    """
    if isinstance(corrections, Mapping):
        return _Reader("`corrections`", samples, split).read(_from_mapping(corrections))
    if not isinstance(corrections, (str, os.PathLike)):
        raise RecordError(f"`corrections` must be a file's path or a dict, but got a {type(corrections).__name__}.")
    path = Path(corrections)
    reader = _Reader(path, samples, split)
    errors = []
    is_binary = format_of(path) in ("parquet", "xlsx") or path.is_dir()
    # Of the code pages that a file may be in, the right one is that in which its class names match.
    for encoding in [None] if is_binary else possible_encodings(read_bytes(path, _MAX_MEGABYTES)):
        try:
            return reader.read(_rows_in(path, encoding))
        except RecordError as error:
            errors.append(error)
    raise errors[0]
