"""Labels saved as a table, for the ``find`` and ``scan`` commands."""

import re
import unicodedata
from collections import Counter
from pathlib import Path

from lightning_lvo.common.column_roles import LABEL_NAMES, first_named, folded
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import Row, as_integer, as_typed, read_rows, row_index, split_rows
from lightning_lvo.common.text import decoded
from lightning_lvo.exceptions import warn
from lightning_lvo.records.tables import Table, format_of, open_table
from lightning_lvo.records.tables.arrow import open_parquet
from lightning_lvo.records.tables.columns import as_rows, is_parquet, read_columns, text_rows

LABEL_HEADINGS = ("label", "labels", "class", "target")
_BLANK = ("", "nan", "#n/a", "<na>", "n/a")
# These may be classes too, so another choice of `unlabeled` frees them.
_USUALLY_NO_LABEL = ("-1", "na", "?", "none", "null")


def label_column(table: Table, wanted: str | None = None) -> str:
    """The column that ``wanted`` names, or else the one with a usual name for a label."""
    name: str | None = first_named(table.names, [folded(wanted)] if wanted else LABEL_NAMES)
    if name is None:
        missing = f"no column {wanted!r}" if wanted else "no column with a usual name for a label"
        raise RecordError(
            f"{table.path} has {missing}. Its columns are {table.names[:20]}: name one 'label', or pass --label."
        )
    return name


def _require_few_enough(path: Path, n_samples: int) -> None:
    with open_parquet(path) as file:
        n_rows = file.metadata.num_rows
    if n_rows > 2 * n_samples + 1000:  # With an index, a row may be repeated.
        raise RecordError(f"{path} has {n_rows:,} labels but the features have {n_samples} rows. Check both files.")


def _label_rows(path: Path, n_samples: int, encoding: str | None) -> list[Row]:
    if is_parquet(path):
        _require_few_enough(path, n_samples)
        columns = read_columns(path)
        named = [name for name in columns if name not in ("", "index")]
        heading = next(
            (name for name in (*LABEL_HEADINGS, "y") if name in columns), named[0] if len(named) == 1 else None
        )
        if heading is None:
            raise RecordError(f"{path} has several columns, but none is named 'label'. Rename one.")
        return as_rows({**columns, "label": columns[heading]}, ("label", "index", ""))
    if format_of(path) in ("xlsx", "jsonl") or path.suffix.lower() == ".gz" or path.is_dir():
        table = open_table(path, encoding)
        names = {"label": label_column(table), "index": first_named(table.names, ["index"])}
        return text_rows(table, {role: name for role, name in names.items() if name is not None})
    text = decoded(path, encoding)
    for heading in (*LABEL_HEADINGS, "y"):
        rows = read_rows(path, text, (heading,), ("index", ""))
        if rows is not None:
            return [(line, {**cells, "label": cells[heading]}) for line, cells in rows]
    bare = []
    for line, cells in split_rows(path, text, ";" if ";" in text else "\t" if "\t" in text else ","):
        if any(cell.strip() for cell in cells[1:]):
            raise RecordError(f"{path}, line {line}: several columns, but none is named 'label'. Add a header.")
        bare.append((line, {"label": cells[0]}))
    return bare


def is_row_numbers(path: Path, numbers: list[int | None], n_samples: int) -> bool:
    """Whether an unnamed column, as pandas writes its index, says which sample each row is."""
    is_usable = len(set(numbers)) == len(numbers) and all(n is not None and 0 <= n < n_samples for n in numbers)
    whole = [number for number in numbers if number is not None]
    if len(numbers) / 2 < len(whole) < len(numbers) and whole != sorted(whole):
        raise RecordError(
            f"The index column of {path} has a cell that is not a whole number. Fix it, or delete the column."
        )
    if is_usable and numbers != list(range(n_samples)):
        warn(f"The unnamed column of {path} is read as each row's index.")
    return is_usable


def spelling_key(word: str) -> str:
    """The same for words that differ only in letter case, Unicode form or a last period.

    Single letters stay apart: 'A' and 'a' are classes in many sets.
    """
    return unicodedata.normalize("NFKC", word).casefold().removesuffix(".") if len(word) > 1 else word


def one_spelling(cells: list[str]) -> list[str]:
    """Each word in its most frequent spelling."""
    usual: dict[str, str] = {}
    chosen = {}
    for cell, _ in Counter(cells).most_common():
        chosen[cell] = usual.setdefault(spelling_key(cell), cell)
        if chosen[cell] != cell:
            warn(f"The label {cell!r} is read as {chosen[cell]!r}.")
    return [chosen[cell] for cell in cells]


def _warn_of_lost_classes(path: Path, missing: Counter[str], n_rows: int, n_values: int) -> None:
    for cell, count in missing.items():
        leaves_one_class = n_values - len(missing) == 1
        if cell.casefold() in _USUALLY_NO_LABEL and (leaves_one_class or (cell != "-1" and 4 * count > n_rows)):
            warn(f"{path}: {cell!r}, in {count:,} rows, is read as no label. If it is a class, pass `--unlabeled ''`.")


def label_values(path: Path, rows: list[Row], unlabeled: str | None) -> list[int | str | None]:
    """The label cells as integers if all of them are, else as text; None where there is no label."""
    cells = [as_typed(row["label"]).strip() for _, row in rows]
    numbers = {cell: as_integer(cell) for cell in set(cells)}
    markers = (*_BLANK, *(_USUALLY_NO_LABEL if unlabeled is None else (unlabeled.casefold(),)))
    missing = {
        cell for cell, number in numbers.items() if (cell if number is None else str(number)).casefold() in markers
    }
    _warn_of_lost_classes(path, Counter(cell for cell in cells if cell in missing), len(cells), len(numbers))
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
    spelled = one_spelling([cell if numbers[cell] is None else str(numbers[cell]) for cell in cells])
    return [None if cell in missing else word for cell, word in zip(cells, spelled, strict=True)]


def read_labels(
    path: Path, n_samples: int, encoding: str | None = None, unlabeled: str | None = None
) -> list[int | str | None]:
    """Labels from a table with a ``label`` column and, if not in row order, an ``index`` column."""
    rows = _label_rows(path, n_samples, encoding)
    if rows and "index" not in rows[0][1] and "" in rows[0][1]:
        numbered = [(line, cells) for line, cells in rows if (cells[""] + cells["label"]).strip()]
        if is_row_numbers(path, [as_integer(cells[""]) for _, cells in numbered], n_samples):
            rows = [(line, {**cells, "index": cells[""]}) for line, cells in numbered]
    if not rows or "index" not in rows[0][1]:
        if len(rows) != n_samples:
            raise RecordError(
                f"{path} has {len(rows)} labels but the features have {n_samples} rows. Give one label for each row "
                "(-1 for none) under the header 'label', or add an 'index' column."
            )
        return label_values(path, rows, unlabeled)
    rows = [row for row in rows if (row[1]["index"] + row[1]["label"]).strip()]
    labels: list[int | str | None] = [None] * n_samples
    lines: dict[int, int] = {}
    for (line, cells), value in zip(rows, label_values(path, rows, unlabeled), strict=True):
        index = row_index(f"{path}, line {line}", cells["index"], n_samples)
        if lines.setdefault(index, line) != line and labels[index] != value:
            raise RecordError(f"{path}, line {line}: index {index} has another label on line {lines[index]}. Keep one.")
        labels[index] = value
    return labels
