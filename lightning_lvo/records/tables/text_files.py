"""CSV, TSV and JSON files, also gzipped. Everything but the changed cells is written again byte for byte."""

import csv
import gzip
import io
import json
import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.common.sheets import is_blank, read_number
from lightning_lvo.common.text import read_text
from lightning_lvo.records.tables.base import (
    ROWS_TO_SEE,
    Edits,
    HeaderRule,
    Table,
    column_names,
    format_of,
    is_gzipped,
    require_few_rows,
)

_DELIMITERS = ",;\t|"
_DECODER = json.JSONDecoder()
_BETWEEN_JSON_VALUES = re.compile(r"[\s,:]*")


def write_text(output: Path, content: bytes) -> None:
    """Write ``content`` whole or not at all, and gzipped if the name ends in ``.gz``."""
    with replacing(output) as file:
        file.write(gzip.compress(content, mtime=0) if is_gzipped(output) else content)


class Text:
    """The text of the file ``path``.

    Attributes:
        encoding: The encoding that it was read in.
        mark: Its byte-order mark, or an empty string.
        content: All that follows the mark.
    """

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        text, self.encoding = read_text(path, encoding)
        self.mark = "\ufeff" * text.startswith("\ufeff")
        self.content = text[len(self.mark) :]

    def lines(self) -> list[str]:
        """Return the lines with their ends. Too many are refused before any is parsed."""
        require_few_rows(self.path, max(self.content.count("\n"), self.content.count("\r")) - 1)
        return list(io.StringIO(self.content, newline=""))


class TextTable(Table):
    """A table that keeps its file's text.

    Attributes:
        records: The pieces of the text. Joined, they give the file.
        positions: For each row, its place among the records. The others are the header, a title, or empty.
    """

    records: list[str]
    positions: list[int]

    def __init__(self, text: Text, names: list[str], header: list[Any] | None = None) -> None:
        super().__init__(text.path, names, len(self.positions), header)
        self.encoding, self.mark = text.encoding, text.mark

    @abstractmethod
    def _rewritten(self, record: str, name: str, value: Any) -> str:
        """Return a row's ``record`` with ``value`` in the column ``name``."""

    def _joined(self, records: list[str]) -> str:
        """Return the file's text. The record of a row that is left out is empty."""
        return "".join(records)

    def save(self, output: Path, edits: Edits, is_kept: np.ndarray) -> None:
        records = list(self.records)
        for name, changes in edits.items():
            for row, value in changes.items():
                records[self.positions[row]] = self._rewritten(records[self.positions[row]], name, value)
        for row in np.flatnonzero(~is_kept).tolist():
            records[self.positions[row]] = ""
        write_text(output, (self.mark + self._joined(records)).encode(self.encoding))


def _delimiter(lines: list[str], rule: HeaderRule) -> str:
    """Return the delimiter that shows an expected header, or else the one that gives the most rows equal length."""

    def merit(delimiter: str) -> tuple[int, ...]:
        # Many TSV files quote nothing, and there a quote at the start of a text would hide the tabs after it.
        quotings = (csv.QUOTE_MINIMAL, csv.QUOTE_NONE) if delimiter == "\t" else (csv.QUOTE_MINIMAL,)
        return max(merit_under(delimiter, quoting) for quoting in quotings)

    def merit_under(delimiter: str, quoting: Any) -> tuple[int, ...]:
        rows = list(islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quoting=quoting), ROWS_TO_SEE))
        if expected := rule.find_expected(rows):
            return 1, -expected[0], len(rows[expected[1]])
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        # Between semicolons or tabs, a comma in every row is a decimal one.
        return 0, *max(((count, delimiter in ";\t", width) for width, count in widths.items()), default=(0,))

    best = max(_DELIMITERS, key=merit)
    last = next(filter(None, map(str.split, reversed(lines))), [])
    is_from_savetxt = len(last) > 1 and all(read_number(cell, False) is not None for cell in last)
    return " " if is_from_savetxt and merit(best)[0] == 0 and "\t" not in "".join(lines[-3:]) else best


class _Reading:
    """The ``rows`` that some lines give under a ``dialect`` of the csv module.

    Attributes:
        starts: The line that each row starts on, counted from 0, followed by the number of lines.
        error: Why the lines could not be read to their end, or an empty string.
    """

    def __init__(self, lines: list[str], dialect: dict[str, Any]) -> None:
        self.dialect, self.error = dialect, ""
        self.rows: list[list[str]] = []
        self.starts = [0]
        reader = csv.reader(lines, **dialect)
        try:
            for cells in reader:
                self.rows.append(cells)
                self.starts.append(reader.line_num)
        except csv.Error as error:
            self.error = f"line {self.starts[-1] + 1}: {error}"

    def misfit(self) -> tuple[bool, int, int]:
        """Return a key that is lowest for the reading with no error, the fewest uneven rows, and the most rows."""
        widths = Counter(map(len, filter(None, self.rows)))
        return bool(self.error), widths.total() - max(widths.values(), default=0), -len(self.rows)


def _best_reading(lines: list[str], delimiter: str) -> _Reading:
    is_padded = delimiter == " " or any(f'{delimiter} "' in line and f'{delimiter}"' not in line for line in lines)
    dialect = {"delimiter": delimiter, "skipinitialspace": is_padded, "strict": True}
    quoted = _Reading(lines, dialect)
    if delimiter == "\t" and any('"' in line for line in lines):
        # Many TSV files quote nothing. In those, a quote that starts a text must not swallow the next cells or lines.
        return min(quoted, _Reading(lines, {"delimiter": "\t", "quoting": csv.QUOTE_NONE}), key=_Reading.misfit)
    if quoted.error and "end of data" not in quoted.error:  # A stray quote is let pass as long as it joins no lines.
        lenient = _Reading(lines, dialect | {"strict": False})
        return lenient if len(lenient.rows) == len(lines) else quoted
    return quoted


class DelimitedTable(TextTable):
    """A CSV or TSV file, in which every cell is text. Its ``dialect`` is told from the text unless it is given."""

    def __init__(self, text: Text, rule: HeaderRule, dialect: dict[str, Any] | None = None) -> None:
        path, lines = text.path, text.lines()
        csv.field_size_limit(max(csv.field_size_limit(), len(text.content)))
        self.format = format_of(path) or "csv"
        reading = _Reading(lines, dialect) if dialect else _best_reading(lines, _delimiter(lines, rule))
        if reading.error:
            raise RecordError(f"{path}, {reading.error}. Look for a quote that is not closed or not doubled.")
        self.dialect, self.first_lines = reading.dialect, reading.starts
        self.records = ["".join(lines[start:end]) for start, end in pairwise(reading.starts)]
        header, self.positions = rule.split(path, reading.rows)
        self.rows = [reading.rows[at] for at in self.positions]
        super().__init__(text, column_names(path, header), header)
        for row, cells in enumerate(self.rows):
            if not all(map(is_blank, cells[len(header) :])):
                raise RecordError(
                    f"{path}, line {self.line_of(row)}: more cells than the {'header' if any(header) else 'first row'} "
                    f"has. Quote a text that holds a {self.dialect['delimiter']!r}."
                )

    def line_of(self, row: int) -> int:
        return self.first_lines[self.positions[row]] + 1

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        at = self.names.index(name)
        return [cells[at] if at < len(cells) else "" for cells in self.rows[:limit]]

    def _rewritten(self, record: str, name: str, value: Any) -> str:
        mark, at, text = self.dialect["delimiter"], self.names.index(name), str(value)
        line, has_quotes = record.rstrip("\r\n"), "quoting" not in self.dialect
        padding = " *" * bool(self.dialect.get("skipinitialspace"))
        field = rf'({padding})((?:"(?:[^"]|"")*")?[^{mark}]*)' if has_quotes else rf"()([^{mark}]*)"
        fields = [found.groups() for found in re.finditer(rf"{field}[{mark}]", line + mark)]
        fields += [("", "")] * (at + 1 - len(fields))
        spaces, old = fields[at]
        needs_quotes = re.compile(rf'["\r\n{mark}]').search
        quotes_freely = any(cell.startswith('"') and not needs_quotes(cell[1:-1]) for _, cell in fields)
        if has_quotes and (needs_quotes(text) or (old.startswith('"') and quotes_freely)):
            text = '"' + text.replace('"', '""') + '"'
        fields[at] = spaces, text
        return str(mark.join(map("".join, fields))) + record[len(line) :]

    def read_back(self, path: Path) -> Table:
        return DelimitedTable(Text(path, self.encoding), HeaderRule.like(self), self.dialect)


def _json_values(text: str, start: int) -> Iterator[tuple[Any, int, int]]:
    """Yield each value of the list, or each key and value of the object, that opens at ``start``, with its span."""
    end = start + 1
    while text[start := _BETWEEN_JSON_VALUES.match(text, end).end()] not in "]}":  # type: ignore[union-attr]
        value, end = _DECODER.raw_decode(text, start)
        yield value, start, end


def _json_line(path: Path, number: int, line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        raise RecordError(
            f"{path}, line {number}: not a JSON object. Save a list of objects, or one object on each line."
        ) from None


class JsonTable(TextTable):
    """A file with one JSON object on each line, or with one list of objects."""

    format = "jsonl"

    def __init__(self, text: Text) -> None:
        self.is_one_list = text.content.lstrip().startswith("[")
        if self.is_one_list:
            self._split_list(text)
        else:
            self.records = text.lines()
            self.positions = [at for at, line in enumerate(self.records) if line.strip()]
            self.rows = [_json_line(text.path, at + 1, self.records[at]) for at in self.positions]
        self.first_lines = np.cumsum([1, *(record.count("\n") for record in self.records)])
        for row, value in enumerate(self.rows):
            if not isinstance(value, dict):
                raise RecordError(f"{text.path}, line {self.line_of(row)}: not a JSON object, as each sample must be.")
        super().__init__(text, list(dict.fromkeys(name for row in self.rows for name in row)))

    def _split_list(self, text: Text) -> None:
        """Make the objects the odd records, and what stands around them the even ones."""
        content = text.content
        try:
            require_few_rows(text.path, len(json.loads(content)))
        except json.JSONDecodeError as error:
            raise RecordError(f"{text.path} is not a whole JSON list ({error}). Save it again.") from None
        values = list(_json_values(content, content.index("[")))
        cuts = [0, *(cut for _, start, end in values for cut in (start, end)), len(content)]
        self.records = [content[start:end] for start, end in pairwise(cuts)]
        self.positions = list(range(1, len(self.records), 2))
        self.rows = [value for value, _, _ in values]

    def _joined(self, records: list[str]) -> str:
        if not self.is_one_list:
            return super()._joined(records)
        return records[0] + (records[2] if self.n_rows > 1 else "").join(filter(None, records[1::2])) + records[-1]

    def can_save_as(self, output: Path) -> bool:
        return super().can_save_as(output) and (not self.is_one_list or ".json" in map(str.lower, output.suffixes))

    def line_of(self, row: int) -> int:
        return int(self.first_lines[self.positions[row]])

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        return [row.get(name) for row in self.rows[:limit]]

    def _rewritten(self, record: str, name: str, value: Any) -> str:
        values = list(_json_values(record, record.index("{")))
        is_spaced = not values or record[values[0][2] : values[1][1]].endswith(" ")
        style: dict[str, Any] = {"ensure_ascii": record.isascii(), "separators": None if is_spaced else (",", ":")}
        spans = {key: (start, end) for (key, _, _), (_, start, end) in zip(values[::2], values[1::2], strict=True)}
        if name in spans:
            return record[: spans[name][0]] + json.dumps(value, **style) + record[spans[name][1] :]
        end = values[-1][2] if values else record.index("{") + 1
        pair = ("," + " " * is_spaced) * bool(values) + json.dumps({name: value}, **style)[1:-1]
        return record[:end] + pair + record[end:]

    def read_back(self, path: Path) -> Table:
        return JsonTable(Text(path, self.encoding))
