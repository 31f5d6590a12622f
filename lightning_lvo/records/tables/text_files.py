"""CSV and JSON Lines files, also gzipped. A record that does not change is written again byte for byte."""

import csv
import gzip
import io
import json
from abc import abstractmethod
from collections import Counter
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.common.sheets import is_blank, read_number
from lightning_lvo.common.text import read_text
from lightning_lvo.records.tables.base import ROWS_TO_SEE, Edits, HeaderRule, Table, column_names, format_of, is_gzipped

_DELIMITERS = ",;\t|"


def write_text(output: Path, content: bytes) -> None:
    """Write ``content`` whole or not at all, and gzipped if the name ends in ``.gz``."""
    with replacing(output) as file:
        file.write(gzip.compress(content, mtime=0) if is_gzipped(output) else content)


def _line_end(record: str) -> str:
    return record[len(record.rstrip("\r\n")) :]


class _TextTable(Table):
    """A table that keeps its file's text.

    Attributes:
        records: The pieces of the text, each with its line end. Joined, they give the file.
        positions: For each row, its place among the records. The others are the header, a title, or empty.
    """

    records: list[str]
    positions: list[int]

    def _read_lines(self, path: Path, encoding: str | None) -> list[str]:
        text, self.encoding = read_text(path, encoding)
        self.mark = "\ufeff" * text.startswith("\ufeff")
        return list(io.StringIO(text[len(self.mark) :], newline=""))

    @abstractmethod
    def _rewritten(self, row: int, changes: dict[str, Any]) -> str:
        """Return a row's record with new values in some columns, and without its line end."""

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        records = list(self.records)
        for row in {row for changes in edits.values() for row in changes}:
            changes = {name: cells[row] for name, cells in edits.items() if row in cells}
            records[self.positions[row]] = self._rewritten(row, changes) + _line_end(records[self.positions[row]])
        for row in np.flatnonzero(~is_kept).tolist():
            records[self.positions[row]] = ""
        write_text(output, (self.mark + "".join(records)).encode(self.encoding))


def _delimiter(lines: list[str], rule: HeaderRule) -> str:
    """Return the delimiter that shows an expected header, or else the one that gives the most rows equal length."""

    def merit(delimiter: str) -> tuple[int, ...]:
        rows = list(islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), ROWS_TO_SEE))
        if expected := rule.find_expected(rows):
            return 1, -expected[0], len(rows[expected[1]])
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        # Between semicolons or tabs, a comma in every row is a decimal one.
        return 0, *max(((count, delimiter in ";\t", width) for width, count in widths.items()), default=(0,))

    best = max(_DELIMITERS, key=merit)
    last = next(filter(None, map(str.split, reversed(lines))), [])
    is_from_savetxt = len(last) > 1 and all(read_number(cell, False) is not None for cell in last)
    return " " if is_from_savetxt and merit(best)[0] == 0 and "\t" not in "".join(lines[-3:]) else best


class DelimitedTable(_TextTable):
    """A CSV or TSV file, in which every cell is text."""

    def __init__(self, path: Path, encoding: str | None, rule: HeaderRule) -> None:
        lines = self._read_lines(path, encoding)
        csv.field_size_limit(max(csv.field_size_limit(), sum(map(len, lines))))
        self.format = format_of(path) or "csv"
        self.delimiter = _delimiter(lines, rule)
        rows, self.first_lines = self._split(path, lines)
        self.records = ["".join(lines[start:end]) for start, end in pairwise(self.first_lines)]
        header, self.positions = rule.split(path, rows)
        self.rows = [rows[at] for at in self.positions]
        super().__init__(path, column_names(path, header), len(self.rows), header)
        for row, cells in enumerate(self.rows):
            if not all(map(is_blank, cells[len(header) :])):
                raise RecordError(
                    f"{path}, line {self.line_of(row)}: more cells than the {'header' if any(header) else 'first row'} "
                    f"has. Quote a text that holds a {self.delimiter!r}."
                )

    def _split(self, path: Path, lines: list[str]) -> tuple[list[list[str]], list[int]]:
        """Return the cells of each record, and the line that each starts on, counted from 0, followed by the end."""
        mark = self.delimiter
        is_padded = mark == " " or any(f'{mark} "' in line and f'{mark}"' not in line for line in lines)
        # A TSV file usually quotes nothing, so a quote at the start of its text is the text's own. In a CSV file, a
        # stray quote is let pass as long as it joins no lines.
        errors = []
        for leniency in ({}, {"quoting": csv.QUOTE_NONE} if mark == "\t" else {"strict": False}):
            self.dialect: dict[str, Any] = {"delimiter": mark, "strict": True, **leniency}
            reader = csv.reader(lines, skipinitialspace=is_padded, **self.dialect)
            rows, starts = [], [0]
            try:
                for cells in reader:
                    rows.append(cells)
                    starts.append(reader.line_num)
            except csv.Error as error:
                errors.append(f"line {starts[-1] + 1}: {error}")
            else:
                if not leniency or (len(rows) == len(lines) and (mark == "\t" or "end of data" not in errors[0])):
                    return rows, starts
        raise RecordError(f"{path}, {errors[0]}. Look for a quote that is not closed or not doubled.")

    def line_of(self, row: int) -> int:
        return self.first_lines[self.positions[row]] + 1

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        at = self.names.index(name)
        return [cells[at] if at < len(cells) else "" for cells in self.rows[:limit]]

    def _rewritten(self, row: int, changes: dict[str, Any]) -> str:
        cells = self.rows[row] + [""] * (len(self.names) - len(self.rows[row]))
        for name, value in changes.items():
            cells[self.names.index(name)] = str(value)
        if "quoting" in self.dialect:
            return self.delimiter.join(cells)
        text = io.StringIO(newline="")
        csv.writer(text, **self.dialect).writerow(cells)
        return text.getvalue().removesuffix("\r\n")


class JsonLinesTable(_TextTable):
    """A file with one JSON object on each line."""

    format = "jsonl"

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.records = self._read_lines(path, encoding)
        self.positions = [at for at, line in enumerate(self.records) if line.strip()]
        self.rows = [_json_object(path, at + 1, self.records[at]) for at in self.positions]
        super().__init__(path, list(dict.fromkeys(name for row in self.rows for name in row)), len(self.rows))

    def line_of(self, row: int) -> int:
        return self.positions[row] + 1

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
