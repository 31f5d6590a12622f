"""CoNLL files, which have one word on each line and an empty line after each sentence.

They are read as a table with one row for each sentence, in which every cell is a list.
"""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.tables.base import ROWS_TO_SEE, Table
from lightning_lvo.records.tables.text_files import Text, TextTable

_SPAN_TAG = re.compile(r"O|[BIESLU]([-_].+)?")
_UNIVERSAL_COLUMNS = ["word_ids", "tokens", "lemmas", "upos", "xpos", "feats", "heads", "deprels", "deps", "misc"]
# These lines hold no word: a comment, a document's start, and in CoNLL-U a contraction or an omitted word.
_NO_WORD = re.compile(r"#.*( = |:\s)|# ?new(doc|par)|-DOCSTART-|\d+[-.]\d+(\t[^\t]*){9}")


def _are_span_tags(cells: list[str]) -> bool:
    return all(map(_SPAN_TAG.fullmatch, set(cells))) and any(cell.startswith(("B", "I")) for cell in cells)


def _sentences(lines: list[str], field: re.Pattern[str]) -> dict[int, dict[int, list[str]]]:
    """Return the fields of each word by its line, for each block of lines by its first. A block ends in empty lines."""
    blocks: dict[int, dict[int, list[str]]] = {0: {}}
    words = blocks[0]
    for at, line in enumerate(lines):
        if at and line.strip() and not lines[at - 1].strip():
            words = blocks[at] = {}
        if line.strip() and not _NO_WORD.match(line):
            words[at] = field.findall(line)
    return blocks


def _field(lines: list[str]) -> re.Pattern[str]:
    """Return the pattern of a field. Where tabs separate them, a word may hold a space."""
    filled = [line for line in lines[:ROWS_TO_SEE] if line.strip() and not _NO_WORD.match(line)]
    return re.compile(r"[^\t\r\n]+" if 2 * sum("\t" in line for line in filled) > len(filled) else r"[^ \t\r\n]+")


def looks_like_conll(text: Text) -> bool:
    """Return whether a file under another ending starts with several sentences that have a column of BIO tags."""
    lines = text.content[:100_000].splitlines(keepends=True)[:-1]
    sentences = [list(words.values()) for words in _sentences(lines, _field(lines)).values() if words]
    words = [fields for sentence in sentences for fields in sentence]
    is_regular = len(words) > len(sentences) > 1 and len(set(map(len, words))) == 1 and len(words[0]) > 1
    return is_regular and any(_are_span_tags(list(cells)) for cells in zip(*words, strict=True))


def _names(columns: list[list[str]]) -> list[str]:
    is_numbered = [all(map(str.isdecimal, cells)) for cells in columns]
    if len(columns) == len(_UNIVERSAL_COLUMNS) and is_numbered[0]:
        return _UNIVERSAL_COLUMNS
    positions = range(len(columns))
    tags = max((at for at in positions if _are_span_tags(columns[at])), default=positions[-1])
    words = next((at for at in positions if at != tags and not is_numbered[at]), 0)
    return [{words: "tokens", tags: "ner_tags"}.get(at, f"column {at + 1}") for at in positions]


class ConllTable(TextTable):
    """The words are the column ``tokens``. The last column of BIO tags, or else the last of all, is ``ner_tags``."""

    format = "conll"

    def __init__(self, text: Text) -> None:
        lines = text.lines()
        self.field = _field(lines)
        blocks = _sentences(lines, self.field)
        self.records = ["".join(lines[start:end]) for start, end in pairwise([*blocks, len(lines)])]
        self.positions = [at for at, words in enumerate(blocks.values()) if words]
        self.sentences = [words for words in blocks.values() if words]
        words = {at: fields for sentence in self.sentences for at, fields in sentence.items()}
        widths = Counter(map(len, words.values()))
        width = max(widths, key=widths.__getitem__, default=0)
        if width < 2:
            raise RecordError(f"{text.path} is no CoNLL file. That has a word and its tag on each line.")
        if (odd := next((at for at, fields in words.items() if len(fields) != width), None)) is not None:
            raise RecordError(
                f"{text.path}, line {odd + 1}: {len(words[odd])} field(s), where the other words have {width}. Fix it."
            )
        super().__init__(text, _names([list(cells) for cells in zip(*words.values(), strict=True)]))

    def can_save_as(self, output: Path) -> bool:
        return super().can_save_as(output) or output.suffixes[-1:] == self.path.suffixes[-1:] != [".gz"]

    def line_of(self, row: int) -> int:
        return next(iter(self.sentences[row])) + 1

    def column(self, name: str, limit: int | None = None) -> list[Any]:
        at = self.names.index(name)
        return [[fields[at] for fields in words.values()] for words in self.sentences[:limit]]

    def _rewritten(self, record: str, name: str, value: Any) -> str:
        lines = re.findall(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", record)
        words = [at for at, line in enumerate(lines) if line.strip() and not _NO_WORD.match(line)]
        for at, tag in zip(words, value, strict=True):
            start, end = list(self.field.finditer(lines[at]))[self.names.index(name)].span()
            lines[at] = f"{lines[at][:start]}{tag}{lines[at][end:]}"
        return "".join(lines)

    def read_back(self, path: Path) -> Table:
        return ConllTable(Text(path, self.encoding))
