"""Features and labels saved as files, for the ``find`` command."""

import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from lightning_lvo.records.files import RecordError
from lightning_lvo.records.sheets import Row, as_integer, as_typed, decodings, read_rows, row_index, split_rows

_LABEL_HEADINGS = ("label", "labels", "class", "target")
_NO_LABEL = ("", "nan", "#n/a")


def read_array(path: Path) -> np.ndarray:
    """A ``.npy`` file, mapped into memory."""
    try:
        with path.open("rb") as file:
            np.lib.format.read_magic(file)
        array: np.ndarray = np.load(path, mmap_mode="r", allow_pickle=False)
    except OSError as error:
        raise RecordError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, EOFError):
        raise RecordError(
            f"{path} is not a whole .npy file of numbers or strings. Write it with numpy.save, without Python objects."
        ) from None
    return array


def _label_rows(path: Path) -> list[Row]:
    text, *other_readings = decodings(path)
    if other_readings:
        warnings.warn(
            f"{path} is not UTF-8, and is read as Western European text. If names look wrong, save it as UTF-8.",
            stacklevel=2,
        )
    for heading in _LABEL_HEADINGS:
        rows = read_rows(path, text, (heading,), ("index",))
        if rows is not None:
            return [(line, {**cells, "label": cells[heading]}) for line, cells in rows]
    bare = []
    for line, cells in split_rows(path, text, ";" if ";" in text else "\t" if "\t" in text else ","):
        if any(cell.strip() for cell in cells[1:]):
            raise RecordError(f"{path}, line {line}: several columns, but none is named 'label'. Add a header.")
        bare.append((line, {"label": cells[0]}))
    return bare


def _one_spelling(cells: list[str]) -> list[str]:
    """Join words that differ in letter case alone. Single letters stay apart: 'A' and 'a' are classes in many sets."""
    usual: dict[str, str] = {}
    chosen = {}
    for cell, _ in Counter(cells).most_common():
        chosen[cell] = usual.setdefault(cell.casefold() if len(cell) > 1 else cell, cell)
        if chosen[cell] != cell:
            warnings.warn(f"The label {cell!r} is read as {chosen[cell]!r}.", stacklevel=2)
    return [chosen[cell] for cell in cells]


def _values(path: Path, rows: list[Row]) -> list[int | str | None]:
    """The label cells as integers if all of them are, else as text; None where there is no label."""
    cells = [as_typed(row["label"]).strip() for _, row in rows]
    numbers = {cell: as_integer(cell) for cell in set(cells)}
    missing = {cell for cell, number in numbers.items() if number == -1 or cell.casefold() in _NO_LABEL}
    words = {cell for cell, number in numbers.items() if number is None} - missing
    if not words:
        return [None if cell in missing else numbers[cell] for cell in cells]
    is_stray = len(words) == 1 and sum(cell in words for cell in cells) == 1 and len(cells) > 2
    if is_stray or all(re.fullmatch(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?", word) for word in words):
        line, cell = next((line, cell) for (line, _), cell in zip(rows, cells, strict=True) if cell in words)
        raise RecordError(
            f"{path}, line {line}: unknown label {cell[:60]!r} among numbers, which must be whole. Fix it, or if it "
            "is a header, name the column 'label'."
        )
    spelled = _one_spelling([cell if numbers[cell] is None else str(numbers[cell]) for cell in cells])
    return [None if cell in missing else word for cell, word in zip(cells, spelled, strict=True)]


def read_labels(path: Path, n_samples: int) -> np.ndarray | list[int | str | None]:
    """Labels from ``.npy``, or from a CSV with a ``label`` column and, if not in row order, an ``index`` column."""
    if path.suffix.lower() == ".npy":
        return read_array(path)
    rows = _label_rows(path)
    if not rows or "index" not in rows[0][1]:
        if len(rows) != n_samples:
            raise RecordError(
                f"{path} has {len(rows)} labels but the features have {n_samples} rows. Give one label for each row "
                "(-1 for none) under the header 'label', or add an 'index' column."
            )
        return _values(path, rows)
    rows = [row for row in rows if (row[1]["index"] + row[1]["label"]).strip()]
    labels: list[int | str | None] = [None] * n_samples
    lines: dict[int, int] = {}
    for row, value in zip(rows, _values(path, rows), strict=True):
        index = row_index(path, row, n_samples)
        if lines.setdefault(index, row[0]) != row[0] and labels[index] != value:
            raise RecordError(
                f"{path}, line {row[0]}: index {index} has another label on line {lines[index]}. Keep one."
            )
        labels[index] = value
    return labels
