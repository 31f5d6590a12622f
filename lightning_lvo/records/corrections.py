"""The corrections file: a person's final word on some labels, in the columns ``index`` and ``label``."""

import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from lightning_lvo.records.files import RecordError
from lightning_lvo.records.sheets import as_integer, as_typed, decodings, read_rows, row_index

#: In place of a class: the sample is not to be trained on.
DROPPED = -1


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


class _Vocabulary:
    """Finds the class that a cell means. The closest spelling wins, and a label's own value wins over a name."""

    def __init__(self, classes: Sequence[Any], names: Sequence[str] | None) -> None:
        values = [str(int(value) if isinstance(value, bool) else value) for value in classes]
        self.shown = list(names or values)
        numeric = not any(isinstance(value, str) for value in classes)
        self.lookups: list[tuple[Callable[[str], object], dict[object, list[int]]]] = []
        if numeric:
            self._add(as_integer, values)
        for key in (str, str.strip, _folded, as_integer):
            self._add(key, list(map(str, classes)))
            self._add(key, names or [])

    def _add(self, key: Callable[[str], object], spellings: Sequence[str]) -> None:
        codes: dict[object, list[int]] = {}
        for code, spelling in enumerate(spellings):
            codes.setdefault(key(spelling), []).append(code)
        codes.pop(None, None)
        self.lookups.append((key, codes))

    def code(self, cell: str, where: str) -> int:
        text = as_typed(cell)
        if as_integer(text) == DROPPED:
            return DROPPED
        for key, codes in self.lookups:
            matches = codes.get(key(text), [])
            if len(matches) > 1:
                raise RecordError(f"{where}: the label {text.strip()[:60]!r} fits several classes. Use the class's id.")
            if matches:
                return matches[0]
        if _folded(text) == "drop":
            return DROPPED
        examples = ", ".join(map(repr, self.shown[:5])) + (", ..." if len(self.shown) > 5 else "")
        raise RecordError(
            f"{where}: unknown label {text.strip()[:60]!r}. Use a class's id or name ({examples}), or -1 to drop "
            "the sample."
        )


def _parse(path: Path, text: str, n_samples: int, vocabulary: _Vocabulary) -> dict[int, int]:
    rows = read_rows(path, text, ("index", "label"))
    if rows is None:
        raise RecordError(f"{path} has no header with the columns 'index' and 'label'. Add one as its first line.")
    corrections: dict[int, int] = {}
    lines: dict[int, int] = {}
    for line, cells in rows:
        if not (cells["index"] + cells["label"]).strip():
            continue
        index = row_index(path, (line, cells), n_samples)
        code = vocabulary.code(cells["label"], f"{path}, line {line}")
        if corrections.setdefault(index, code) != code:
            raise RecordError(f"{path}, line {line}: index {index} has another label on line {lines[index]}. Keep one.")
        lines.setdefault(index, line)
    return corrections


def read_corrections(path: Path, n_samples: int, classes: Sequence[Any], names: Sequence[str] | None) -> dict[int, int]:
    """Each corrected row's position in ``classes``, or ``DROPPED``. Any bad row refuses the whole file."""
    vocabulary, errors = _Vocabulary(classes, names), []
    for text in decodings(path):
        try:
            return _parse(path, text, n_samples, vocabulary)
        except RecordError as error:
            errors.append(error)
    raise errors[0]
