"""Shows a table of tagged text as one row for each sentence, with a list of words and a list of tags.

A view stores nothing. Its edits are translated into edits of the table below it, which keeps its own layout.
"""

import re
from itertools import pairwise
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import LABEL_NAMES, id_key
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank
from lightning_lvo.records.tables.base import ROWS_TO_SEE, Change, Edits, Table

_WORD = re.compile(r"[\u2e80-\u9fff]|[^\W\u2e80-\u9fff]+|\S")
_SPAN_KEYS = (("start_offset", "end_offset", "label"), ("start", "end", "label"))


class _View(Table):
    def __init__(self, table: Table, names: list[str], n_rows: int) -> None:
        super().__init__(table.path, names, n_rows)
        self.table = table
        self.format, self.part, self.parts = table.format, table.part, table.parts

    def class_names(self, name: str) -> list[str] | None:
        return self.table.class_names(name) if name in self.table.names else None


class _Sentences(_View):
    def __init__(self, table: Table, name: str) -> None:
        self.key, self.starts, last = name, [], None
        for line, cell in enumerate(table.column(name)):
            if not line or not (is_blank(cell) or id_key(cell) == last):
                self.starts.append(line)
                last = id_key(cell)
        super().__init__(table, table.names, len(self.starts))
        self.starts.append(table.n_rows)

    def line_of(self, row: int) -> int:
        return self.table.line_of(self.starts[row])

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        cells = self.table.column(name)
        spans = list(pairwise(self.starts))[:limit]
        return [cells[start] if name == self.key else cells[start:end] for start, end in spans]

    def change(self, edits: Edits, is_kept: np.ndarray) -> Change:
        lowered: Edits = {}
        for name, changes in edits.items():
            cells = self.table.column(name)
            words = (pair for row, new in changes.items() for pair in enumerate(new, self.starts[row]))
            lowered[name] = {line: cell for line, cell in words if cell != cells[line]}
        return self.table.change(lowered, np.repeat(is_kept, np.diff(self.starts)))


def by_sentence(table: Table, name: str) -> Table:
    """Return a table with one word on each line as one row for each sentence. Every other cell becomes a list.

    A sentence starts where the value in the column ``name`` changes. An empty cell there continues the sentence.
    """
    return _Sentences(table, name)


def _as_span(span: Any) -> tuple[int, int, str] | None:
    if isinstance(span, dict):
        span = next(([span[key] for key in keys] for keys in _SPAN_KEYS if set(keys) <= set(span)), None)
    is_span = isinstance(span, list) and list(map(type, span)) == [int, int, str]
    return (span[0], span[1], span[2]) if is_span else None


class _Spans(_View):
    """A column of texts, and one of spans of their letters, as the columns ``tokens`` and ``name``, with BIO tags."""

    def __init__(self, table: Table, text: str, name: str) -> None:
        others = [one for one in table.names if one not in (text, "tokens")]
        super().__init__(table, ["tokens", *others], table.n_rows)
        self.name, self.sentences = name, table.texts(text)
        self.spans = [cell or [] for cell in table.column(name)]
        self.words: list[list[tuple[int, int]]] = []
        self.tags: list[list[str]] = []
        for row in range(self.n_rows):
            self._tag(row)

    def _tag(self, row: int) -> None:
        text, spans = self.sentences[row], sorted(_as_span(span) or (0, 0, "") for span in self.spans[row])
        cuts = [0, *(cut for start, end, _ in spans for cut in (start, end)), len(text)]
        if cuts != sorted(cuts) or not all(text[start:end].strip() for start, end, _ in spans):
            raise RecordError(
                f"{self.where(row, self.name)}: a span overlaps another, is empty, or lies outside the text. Each word "
                "can have one tag only, so fix the span."
            )
        self.words.append([])
        self.tags.append([])
        for number, (start, end) in enumerate(pairwise(cuts)):  # The odd stretches are the spans.
            for at, word in enumerate(_WORD.finditer(text, start, end)):
                self.words[-1].append(word.span())
                self.tags[-1].append(f"{'I' if at else 'B'}-{spans[number // 2][2]}" if number % 2 else "O")

    def line_of(self, row: int) -> int:
        return self.table.line_of(row)

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        if name == "tokens":
            rows = zip(self.sentences[:limit], self.words, strict=False)
            return [[text[start:end] for start, end in words] for text, words in rows]
        return self.tags[:limit] if name == self.name else self.table.column(name, limit)

    def _spans_of(self, row: int, tags: list[str]) -> list[Any]:
        """Return the spans that ``tags`` mark. One that covers the same words as before keeps all else that it held."""
        spans: list[list[Any]] = []
        for (start, end), tag, before in zip(self.words[row], tags, ["O", *tags], strict=False):
            if tag.startswith("I-") and before[2:] == tag[2:]:
                spans[-1][1] = end
            elif tag != "O":
                spans.append([start, end, tag[2:]])
        example = next(span for cell in self.spans for span in cell)
        keys = next((keys for keys in _SPAN_KEYS if isinstance(example, dict) and set(keys) <= set(example)), None)
        new = []
        for span in spans:
            olds = (old for old in self.spans[row] if self._covers(row, _as_span(old), span))
            old = next(olds, None)
            if keys:
                new.append(dict(zip(keys, span, strict=True)) if old is None else old | {keys[2]: span[2]})
            else:
                new.append([*(old or span)[:2], span[2]])
        return new

    def _covers(self, row: int, old: Any, span: list[Any]) -> bool:
        text = self.sentences[row]
        return bool(old[0] <= span[0] < old[1] and text[old[0] : old[1]].strip() == text[span[0] : span[1]])

    def change(self, edits: Edits, is_kept: np.ndarray) -> Change:
        spans = {row: self._spans_of(row, tags) for row, tags in edits.get(self.name, {}).items()}
        return self.table.change(edits | {self.name: spans}, is_kept)


def with_spans_as_tags(table: Table) -> Table:
    """Return doccano's export of spans as a table of words and BIO tags. Any other table is returned as it is."""
    text = next((name for name in ("text", "data") if name in table.names), None)
    for name in (name for name in (*LABEL_NAMES, "entities", "spans") if name in table.names and text is not None):
        first = next((cell for cell in table.column(name, 10 * ROWS_TO_SEE) if isinstance(cell, list) and cell), None)
        if first and text and _as_span(first[0]):
            return _Spans(table, text, name)
    return table
