"""Finds the class that a cell means, however a person or a spreadsheet has spelled it."""

import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import as_integer, as_typed, spelled_out

#: This code stands in place of a label, for a sample that is not to be trained on.
DROPPED = -1


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


class ClassLookup:
    """Finds the class that a cell means. The closest spelling wins, and a label's own value wins over a name."""

    def __init__(self, classes: Sequence[Any], names: Sequence[str] | None) -> None:
        values = [str(int(value) if isinstance(value, bool) else value) for value in classes]
        self.shown = list(names or values)
        numeric = not any(isinstance(value, str) for value in classes)
        self.lookups: list[tuple[Callable[[str], object], dict[object, list[int]]]] = []
        if numeric:
            self._add(as_integer, values)
        for key in (str, spelled_out, str.strip, _folded, as_integer):
            self._add(key, list(map(str, classes)))
            self._add(key, names or [])
        self.minus_one_drops = "-1" not in values
        self.known: dict[str, int] = {}

    def _add(self, key: Callable[[str], object], spellings: Sequence[str]) -> None:
        codes: dict[object, list[int]] = {}
        for code, spelling in enumerate(spellings):
            codes.setdefault(key(spelling), []).append(code)
        codes.pop(None, None)
        self.lookups.append((key, codes))

    def code(self, cell: str, where: str) -> int:
        """Return the cell's position among the classes, or ``DROPPED``. ``where`` names the cell in an error."""
        if cell not in self.known:
            self.known[cell] = self._look_up(as_typed(cell), where)
        return self.known[cell]

    def _look_up(self, text: str, where: str) -> int:
        if as_integer(text) == DROPPED and self.minus_one_drops:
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
            f"{where}: unknown label {text.strip()[:60]!r}. Use a class's id or name ({examples}), or 'drop' to drop "
            "the sample."
        )
