"""Turns the parts of label cells into numbers or tags. Each task picks the function that fits its labels."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import read_number, uses_decimal_commas
from lightning_lvo.exceptions import warn

#: The parts of each cell in a column, or None for a cell that holds no label.
Parts = list[list[Any] | None]
_NO_LABEL = ("nan", "na", "n/a", "#n/a", "<na>", "null", "?")


def spelling_key(word: str) -> str:
    """Return a key that is equal for words that differ only in letter case, Unicode form or a last period.

    Single letters stay apart, since 'A' and 'a' are different classes in many data sets.
    """
    return unicodedata.normalize("NFKC", word).casefold().removesuffix(".") if len(word) > 1 else word


def one_spelling(words: list[str]) -> list[str]:
    """Return ``words`` with each in its most frequent spelling, and warn of every spelling that is replaced."""
    usual: dict[str, str] = {}
    chosen = {}
    for word, _ in Counter(words).most_common():
        chosen[word] = usual.setdefault(spelling_key(word), word)
        if chosen[word] != word:
            warn(f"The label {word!r} is read as {chosen[word]!r}.")
    return [chosen[word] for word in words]


def as_numbers(rows: Parts, unlabeled: str | None, where: Callable[[int], str]) -> Parts:
    """Return every part as a float, or as None if it is missing or equals ``unlabeled``.

    ``where`` gives a row's place in its file, for the error about a part that is no number.
    """
    has_decimal_comma = uses_decimal_commas(str(part) for row in rows for part in row or ())
    marker = None if unlabeled is None else read_number(unlabeled, has_decimal_comma)

    def number(part: Any, row: int) -> float | None:
        if part is None or str(part).casefold() in (*_NO_LABEL, "none", str(unlabeled).casefold()):
            return None
        value = read_number(str(part), has_decimal_comma)
        if value is None:
            raise RecordError(f"{where(row)}: {str(part)[:40]!r} is not a plain number. Fix the cell.")
        return None if value == marker else value

    return [[number(part, at) for part in row] if row else None for at, row in enumerate(rows)]


def as_tags(rows: Parts, unlabeled: str | None) -> Parts:
    """Return the parts as integers if all of them are, and else as words in one spelling each.

    A row that holds only ``unlabeled``, or by default only a usual word for a missing value, becomes None.
    """
    markers = _NO_LABEL if unlabeled is None else (unlabeled.casefold(),)
    rows = [None if row and len(row) == 1 and str(row[0]).casefold() in markers else row for row in rows]
    if not any(isinstance(part, str) for row in rows for part in row or ()):
        return rows
    words = [str(part) for row in rows for part in row or () if part is not None]
    are_numbers = all(word.removeprefix("-").isdecimal() and str(int(word)) == word for word in set(words))
    spelled: Iterator[Any] = map(int, words) if are_numbers else iter(one_spelling(words))
    return [row and [part if part is None else next(spelled) for part in row] for row in rows]
