"""The corrections: a person's final word on some labels, as a file or a dict."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from lightning_lvo.records.class_names import DROPPED
from lightning_lvo.records.columns import as_rows, is_parquet, read_columns
from lightning_lvo.records.files import RecordError
from lightning_lvo.records.paths import Files
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.sheets import Row, as_integer, as_typed, read_rows, row_index, spelled_out
from lightning_lvo.records.text import decodings

#: A file, or the label for each row number or path.
Corrections = str | os.PathLike[str] | Mapping[Any, Any]
_HEADERS = (("index", "label"), ("path", "label"), ("index", "cleaned_label"), ("path", "cleaned_label"))
_COLUMNS = (
    "index",
    "path",
    "label",
    "check",
    "status",
    "given_label",
    "cleaned_label",
    "cleaned_name",
    "suggested_label",
)


class _Reader:
    """Turns the rows of one source of corrections into a class for each sample."""

    def __init__(self, source: Path | str, samples: Samples) -> None:
        self.source = source
        self.samples = samples
        self.read_label = samples.task.cell_reader(samples.classes, samples.names)
        self.files = Files(samples) if samples.paths else None
        self.passed_checks: set[str] = set()
        self._is_foreign = False

    def _edited(self, cells: dict[str, str], where: str) -> tuple[int, bool]:
        """The class in a row of an export, and whether it says more than that the label was left alone."""

        def code(name: str) -> int:
            cell = cells.get(name, "")
            return self.read_label(cell, where) if cell.strip() else DROPPED

        status = cells.get("status", "").strip().casefold()
        written = {"masked": DROPPED, "dropped": DROPPED, "flagged": DROPPED, "relabeled": code("suggested_label")}
        chosen = code("cleaned_label")
        is_as_written = chosen == written.get(status, code("given_label"))
        if is_as_written and cells.get("cleaned_name", "").strip():  # The name may be what was edited.
            name = as_typed(cells["cleaned_name"])
            names = list(map(spelled_out, self.samples.names or []))
            is_same = 0 <= chosen < len(names) and names[chosen] == name
            chosen = chosen if is_same else names.index(name) if name in names else code("cleaned_name")
        return chosen, chosen != code("given_label") or status in (*written, "corrected")

    def _require_unmoved(self, cells: dict[str, str], where: str) -> None:
        match = re.match(r"n(\d{1,12})x[0-9a-f]{8}", cells.get("check", "").strip().casefold())
        if match and match[0] not in self.passed_checks:
            if self.samples.row_check(int(match[1])) != match[0]:
                raise RecordError(
                    f"{where}: the dataset's rows have moved, or its labels have changed, since this file was written "
                    f"for {int(match[1]):,} samples, so its indices may mean other samples. Use the data in its "
                    "former order (seed any split), or review again. If no row has moved, delete the column 'check'."
                )
            self.passed_checks.add(match[0])

    def _rows(self, cells: dict[str, str], code: int, where: str) -> list[int]:
        path = as_typed(cells.get("path", ""))
        if self.files is not None and path.strip():
            rows = self.files.rows_of(path)
            if len(rows) > 1 and (index := as_integer(cells.get("index", ""))) in rows:
                return [index]
            # A file of another split is none of this dataset's business, and a dropped one may be gone already.
            if rows or self.files.is_under_root(path) or (code == DROPPED and not self._is_foreign):
                return rows
            raise RecordError(f"{where}: the dataset has no file {path[:200]!r}. Fix the path, or delete the row.")
        if not cells.get("index", "").strip() and path.strip():
            raise RecordError(f"{where}: the dataset lists no file paths. Give the row's 'index' instead.")
        self._require_unmoved(cells, where)
        return [row_index(where, cells.get("index", ""), len(self.samples.given))]

    def read(self, rows: list[Row]) -> dict[int, int]:
        paths = [as_typed(cells["path"]) for _, cells in rows if cells.get("path")]
        self._is_foreign = self.files is not None and not any(map(self.files.rows_of, paths))
        corrections: dict[int, int] = {}
        lines: dict[int, int] = {}
        for line, cells in rows:
            if not "".join(cells.get(name, "") for name in ("index", "path", "label", "cleaned_label")).strip():
                continue
            where = f"{self.source}, {'line' if isinstance(self.source, Path) else 'entry'} {line}"
            if "label" in cells:
                code, is_decision = self.read_label(cells["label"], where), True
            else:
                code, is_decision = self._edited(cells, where)
            for index in self._rows(cells, code, where) if is_decision else ():
                if corrections.setdefault(index, code) != code:
                    raise RecordError(f"{where}: index {index} has another label on line {lines[index]}. Keep one.")
                lines.setdefault(index, line)
        return corrections


def _from_mapping(corrections: Mapping[Any, Any]) -> list[Row]:
    def text(value: Any) -> str:
        return "drop" if value is None else str(value.tolist() if hasattr(value, "tolist") else value)

    def is_path(key: Any) -> bool:
        return isinstance(key, (str, os.PathLike)) and as_integer(str(key)) is None

    entries = enumerate(corrections.items(), 1)
    return [
        (at, {"path" if is_path(key) else "index": text(key), "label": text(label)}) for at, (key, label) in entries
    ]


def _tables(path: Path) -> Iterator[list[Row] | None]:
    """The file's rows under each encoding that it may have; None where it has no header."""
    if is_parquet(path):
        columns = read_columns(path)
        yield as_rows(columns, _COLUMNS) if any(set(header) <= set(columns) for header in _HEADERS) else None
        return
    for text in decodings(path):
        tables = (read_rows(path, text, header, _COLUMNS) for header in _HEADERS)
        yield next((rows for rows in tables if rows is not None), None)


def read_corrections(corrections: Corrections, samples: Samples) -> dict[int, int]:
    """Each corrected row's position in the classes, or ``DROPPED``. Any bad row refuses them all."""
    if isinstance(corrections, Mapping):
        return _Reader("`corrections`", samples).read(_from_mapping(corrections))
    if not isinstance(corrections, (str, os.PathLike)):
        raise RecordError(f"`corrections` must be a file's path or a dict, but got a {type(corrections).__name__}.")
    path = Path(corrections)
    reader = _Reader(path, samples)
    errors = []
    for rows in _tables(path):
        try:
            if rows is None:
                raise RecordError(
                    f"{path} has no header with the column 'label' and either 'index' or 'path'. Add one as its first "
                    "line."
                )
            return reader.read(rows)
        except RecordError as error:
            errors.append(error)
    raise errors[0]
