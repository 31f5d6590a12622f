"""Tells what a table's column is for, by its name and by its first cells."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from lightning_lvo.common.sheets import as_integer, as_typed, is_blank

LABEL_NAMES = (
    "label",
    "labels",
    "class",
    "target",
    "y",
    "category",
    "class_name",
    "label_name",
    "label_id",
    "sentiment",
    "tags",
    "ner_tags",
)
PICTURE_ENDINGS = (".jpg", ".jpeg", ".png", ".gif", ".webp", ".bmp", ".avif", ".tif", ".tiff", ".ppm", ".pgm")
#: These are the names that pandas gives its index in a CSV file, after reading that back, and in Parquet.
INDEX_NAMES = ("", "unnamed: 0", "__index_level_0__", "index")
_ID_NAMES = (
    "id",
    "uid",
    "uuid",
    "guid",
    "idx",
    "key",
    "path",
    "file",
    "filename",
    "file_name",
    "filepath",
    "file_path",
)
#: A column's role is judged on this many cells.
CELLS_TO_SEE = 500
# A column of texts has at least this many words in a cell on average, or this many letters in a script without spaces.
_MIN_WORDS, _MIN_LETTERS = 2, 8


def folded(name: object) -> str:
    """Return a column's name in lower case, and without spaces around it."""
    return str(name).strip().casefold()


def first_named(names: Iterable[Any], wanted: Sequence[str]) -> Any:
    """Return the one of ``names`` that comes first in ``wanted``, in any letter case, or None if none is in it."""
    by_spelling = {folded(name): name for name in names}
    return next((by_spelling[name] for name in wanted if name in by_spelling), None)


def is_label_name(name: object) -> bool:
    """Return whether the name says that the column holds a label."""
    words = re.split(r"[^a-z]+", folded(name))
    return folded(name) in LABEL_NAMES or bool({"label", "labels", "class", "target"} & set(words))


def is_id_name(name: object) -> bool:
    """Return whether the name says that the column holds an id, as ``id``, ``image_id`` and ``PassengerId`` do."""
    has_id_ending = re.search(r"[_ .-]id$", folded(name)) or re.search(r"[a-z]I[dD]$", str(name))
    return folded(name) in _ID_NAMES or bool(has_id_ending and not is_label_name(name))


def id_names(names: Iterable[Any]) -> list[Any]:
    """Return those of ``names`` that may hold ids, with the most usual names first."""
    return sorted(filter(is_id_name, names), key=lambda name: folded(name) not in _ID_NAMES)


def id_key(value: Any) -> str:
    """Return an id in one spelling, since a spreadsheet may have turned 7 into 7.0. Leading zeros are kept."""
    text = as_typed(str(value)).strip()
    number = as_integer(text) if re.fullmatch(r"-?\d+[.,]0+", text) else None
    return text if number is None else str(number)


def are_ids(cells: Sequence[Any]) -> bool:
    """Return whether every cell holds a plain value that no other cell has."""
    is_plain = all(isinstance(cell, (str, int, float)) and not is_blank(cell) for cell in cells)
    return is_plain and len(set(map(id_key, cells))) == len(cells)


def are_picture_names(cells: Sequence[Any]) -> bool:
    """Return whether most of the cells are the names of picture files."""
    filled = [cell for cell in cells[:CELLS_TO_SEE] if not is_blank(cell)]
    is_picture = [isinstance(cell, str) and cell.strip().lower().endswith(PICTURE_ENDINGS) for cell in filled]
    return 2 * sum(is_picture) > len(filled)


def text_length(cells: Sequence[Any]) -> float:
    """Return the mean length of the cells if they are free text, and 0 for numbers, ids, dates and categories."""
    texts = [cell for cell in cells[:CELLS_TO_SEE] if not is_blank(cell)]
    if not texts or 2 * sum(isinstance(text, str) for text in texts) < len(texts):
        return 0
    texts = list(map(str, texts))
    words = sum(len(text.split()) for text in texts if re.search(r"[^\W\d_]{2}", text)) / len(texts)
    unspaced = sum(letter >= "\u0e00" for text in texts for letter in text) / len(texts)
    is_text = (words >= _MIN_WORDS or unspaced >= _MIN_LETTERS) and 2 * len(set(texts)) > len(texts)
    return sum(map(len, texts)) / len(texts) if is_text else 0
