"""CSV and JSON Lines, also gzipped. A record that does not change is written again byte for byte."""

import csv
import gzip
import io
import json
import zlib
from abc import abstractmethod
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.common.text import require_text, text_and_encoding
from lightning_lvo.records.tables.base import (
    MAX_MEGABYTES,
    Edits,
    Table,
    column_names,
    format_of,
    header_position,
    is_blank,
    is_gzipped,
    require_size,
)

_DELIMITERS = ",;\t|"


def _read_text(path: Path, encoding: str | None) -> tuple[str, str]:
    try:
        require_size(path, path.stat().st_size)
        with path.open("rb") as file:
            is_packed = file.peek(2)[:2] == b"\x1f\x8b"
            raw = (gzip.GzipFile(fileobj=file) if is_packed else file).read(MAX_MEGABYTES * 2**20 + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise RecordError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the file.") from None
    require_size(path, len(raw))
    require_text(path, raw)
    return text_and_encoding(path, raw, encoding)


def write_text(output: Path, content: bytes) -> None:
    """Gzipped if the name says so."""
    with replacing(output) as file:
        file.write(gzip.compress(content, mtime=0) if is_gzipped(output) else content)


def _line_end(record: str) -> str:
    return record[len(record.rstrip("\r\n")) :]


class _TextTable(Table):
    """``records`` are all the pieces of the text, and ``positions`` those that hold a row."""

    def _keep_text(self, records: list[str], positions: list[int], mark: str, encoding: str) -> None:
        self.records = records
        self.positions = positions
        self.mark = mark
        self.first_lines = np.cumsum([1, *(max(1, record.count("\n")) for record in records)])
        self.encoding = encoding

    @abstractmethod
    def _rewritten(self, row: int, changes: dict[str, Any]) -> str:
        """A row's record with new values in some columns, and without its line end."""

    def line_of(self, row: int) -> int:
        return int(self.first_lines[self.positions[row]])

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        records = list(self.records)
        for row in {row for changes in edits.values() for row in changes}:
            changes = {name: cells[row] for name, cells in edits.items() if row in cells}
            records[self.positions[row]] = self._rewritten(row, changes) + _line_end(records[self.positions[row]])
        for row in np.flatnonzero(~is_kept).tolist():
            records[self.positions[row]] = ""
        write_text(output, (self.mark + "".join(records)).encode(self.encoding))


def _without_mark(text: str) -> tuple[str, list[str]]:
    """The byte-order mark if there is one, and the lines with their ends."""
    mark = "\ufeff" * text.startswith("\ufeff")
    return mark, list(io.StringIO(text[len(mark) :], newline=""))


def _delimiter(lines: list[str]) -> str:
    """The one that gives the most rows the same number of cells."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = islice(csv.reader(lines[:2000], delimiter=delimiter, skipinitialspace=True), 200)
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    return max(_DELIMITERS, key=merit)


class DelimitedTable(_TextTable):
    """Every cell is text."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        text, encoding = _read_text(path, encoding)
        mark, lines = _without_mark(text)
        csv.field_size_limit(max(csv.field_size_limit(), len(text)))
        self.format = format_of(path) or "csv"
        self.delimiter = _delimiter(lines)
        records, rows = self._split(path, lines)
        start = header_position(path, rows)
        header = rows[start]
        positions = [
            at for at in range(start + 1, len(rows)) if rows[at] != header and not all(map(is_blank, rows[at]))
        ]
        self._keep_text(records, positions, mark, encoding)
        self.rows = [rows[at] for at in positions]
        super().__init__(path, column_names(path, header), len(positions))
        for row, cells in enumerate(self.rows):
            if not all(map(is_blank, cells[len(header) :])):
                raise RecordError(
                    f"{path}, line {self.line_of(row)}: more cells than the header has. Quote a text that holds a "
                    f"{self.delimiter!r}."
                )

    def _split(self, path: Path, lines: list[str]) -> tuple[list[str], list[list[str]]]:
        is_padded = any(f'{self.delimiter} "' in line and f'{self.delimiter}"' not in line for line in lines[:200])
        # A TSV file usually quotes nothing, so a quote at the start of its text is the text's own.
        attempts = [csv.QUOTE_MINIMAL, csv.QUOTE_NONE] if self.delimiter == "\t" else [csv.QUOTE_MINIMAL]
        for quoting in attempts:
            self.dialect: dict[str, Any] = {"delimiter": self.delimiter, "quoting": quoting}
            reader = csv.reader(lines, skipinitialspace=is_padded, strict=True, **self.dialect)
            records, rows, done = [], [], 0
            try:
                for cells in reader:
                    records.append("".join(lines[done : reader.line_num]))
                    rows.append(cells)
                    done = reader.line_num
            except csv.Error as error:
                cause = str(error)
            else:
                return records, rows
        raise RecordError(f"{path}, line {done + 1}: {cause}. Look for a quote that is not closed or not doubled.")

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        at = self.names.index(name)
        return [cells[at] if at < len(cells) else "" for cells in self.rows[:limit]]

    def _rewritten(self, row: int, changes: dict[str, Any]) -> str:
        cells = self.rows[row] + [""] * (len(self.names) - len(self.rows[row]))
        for name, value in changes.items():
            cells[self.names.index(name)] = str(value)
        if self.dialect["quoting"] == csv.QUOTE_NONE:
            return self.delimiter.join(cells)
        text = io.StringIO(newline="")
        csv.writer(text, **self.dialect).writerow(cells)
        return text.getvalue().removesuffix("\r\n")


class JsonLinesTable(_TextTable):
    """One object on each line."""

    format = "jsonl"

    def __init__(self, path: Path, encoding: str | None) -> None:
        text, encoding = _read_text(path, encoding)
        mark, lines = _without_mark(text)
        positions = [at for at, line in enumerate(lines) if line.strip()]
        self._keep_text(lines, positions, mark, encoding)
        self.rows = [_json_object(path, at + 1, lines[at]) for at in positions]
        super().__init__(path, list(dict.fromkeys(name for row in self.rows for name in row)), len(positions))

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        return [row.get(name) for row in self.rows[:limit]]

    def _rewritten(self, row: int, changes: dict[str, Any]) -> str:
        return json.dumps(self.rows[row] | changes, ensure_ascii=self.records[self.positions[row]].isascii())


def _json_object(path: Path, number: int, line: str) -> dict[str, Any]:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        value = None
    if not isinstance(value, dict):
        raise RecordError(
            f"{path}, line {number}: not a JSON object. Save it as JSON Lines, with one object on each line."
        )
    return value
