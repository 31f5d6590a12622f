"""Works out what each column of a table holds, and why one is not used."""

import re
from dataclasses import dataclass
from typing import Any

from lightning_lvo.common.column_roles import (
    CELLS_TO_SEE,
    INDEX_NAMES,
    are_ids,
    folded,
    id_names,
    is_id_name,
    is_label_name,
    text_length,
)
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import as_integer, is_blank, read_number
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.base import as_vector
from lightning_lvo.review.scan.data import Request
from lightning_lvo.review.scan.files import kind_in_column
from lightning_lvo.tasks.annotations import ANNOTATOR_NAMES

VECTORS, FILES, TEXT, PLAIN = "vectors", "files", "text", "plain"
# Label Studio and doccano write these beside the answers, and data sets often mark their splits.
_BOOKKEEPING = (*ANNOTATOR_NAMES, "lead_time", "created_at", "updated_at", "comments", "split", "fold")
_NUMBER_WITH_UNIT = re.compile(r"[-+]?\d[\d.,\s]*\S*")
# A column with more different values than this is not a label under another name.
_FEW_VALUES = 20
# Cells of this many words are texts even if they repeat, as a premise does for each of its hypotheses.
_SENTENCE_WORDS = 5
# More columns than this are printed as a range, if they stand together.
_MAX_LISTED = 100


@dataclass(frozen=True)
class Columns:
    """The columns that are neither the label nor otherwise spoken for.

    Attributes:
        kinds: What each usable column holds: ``VECTORS``, ``FILES``, ``TEXT`` or ``PLAIN``.
        left_out: The reason for each of the others, as words that follow "left out, since".
    """

    kinds: dict[str, str]
    left_out: dict[str, str]

    def of_kind(self, kind: str) -> list[str]:
        """Return the usable columns that hold ``kind``."""
        return [name for name, own in self.kinds.items() if own == kind]

    def leave_out(self, name: str, reason: str) -> None:
        """Move a column to those that are left out."""
        self.kinds.pop(name, None)
        self.left_out[name] = reason


def listed(table: Table, names: list[str]) -> str:
    """Return the names of some of the table's columns, for a printed line."""
    start = table.names.index(names[0])
    if len(names) > _MAX_LISTED and names == table.names[start : start + len(names)]:
        return f"the {len(names):,} columns from {names[0]!r} to {names[-1]!r}"
    return ", ".join(map(repr, names))


def named_column(table: Table, wanted: str) -> str:
    """Return the column that is spelled as ``wanted``, or else the one that differs from it only in letter case."""
    names = [wanted] if wanted in table.names else [name for name in table.names if folded(name) == folded(wanted)]
    if len(names) > 1:
        raise RecordError(f"{table.path}: {wanted!r} may mean any of the columns {names}. Spell it as the table does.")
    if not names:
        raise RecordError(f"{table.path} has no column {wanted!r}. Its columns are {table.names[:40]}.")
    return names[0]


def filled_cells(table: Table, name: str, limit: int | None = CELLS_TO_SEE) -> list[Any]:
    """Return the cells among the first ``limit`` that are not blank, or among all if those are."""
    cells = [cell for cell in table.column(name, limit) if not is_blank(cell)]
    return cells if cells or limit is None else filled_cells(table, name, None)[:limit]


def id_column(table: Table, labels: list[str], wanted: str | None) -> str | None:
    """Return the column that ``wanted`` names, or else the first one whose name and values look like ids."""
    if wanted is not None:
        name = named_column(table, wanted)
        if not are_ids(table.column(name)):
            raise RecordError(
                f"{table.path}: the column {name!r} has blank or repeated values. Give --id one that has none."
            )
        return name
    files = [name for name in table.names if kind_in_column(table.column(name, 20))]
    names = [*id_names(table.names), *files, *(name for name in table.names if folded(name) in INDEX_NAMES)]
    return next((name for name in names if name not in labels and are_ids(table.column(name))), None)


def repeats(table: Table, name: str, label: str) -> bool:
    """Return whether the column ``name`` holds the same labels as the column ``label``, in any spelling."""
    pairs = set(zip(table.texts(name), table.texts(label), strict=True))
    if 2 * len(pairs) > table.n_rows:  # Amounts pair off with any other column of amounts.
        return all(cell == value for cell, value in pairs)
    return len(pairs) == len(dict(pairs)) == len({value for _, value in pairs})


def _is_other_labeling(table: Table, name: str, label: str) -> bool:
    """Return whether the column mostly holds the label's own words, as an earlier or a second labeling does."""
    pairs = zip(table.column(name, CELLS_TO_SEE), table.column(label, CELLS_TO_SEE), strict=True)
    words = [(folded(cell), folded(own)) for cell, own in pairs if read_number(str(own), True) is None]
    is_yes_or_no = {own for _, own in words} <= {"true", "false", "yes", "no", "y", "n", "t", "f", "", "none"}
    return not is_yes_or_no and 3 * sum(cell == own != "" for cell, own in words) > 2 * min(table.n_rows, CELLS_TO_SEE)


def _is_running_number(table: Table, name: str) -> bool:
    """Return whether each row has its own whole number, with no more gaps than some dropped rows leave."""
    if table.n_rows <= _FEW_VALUES or any(as_integer(str(cell)) is None for cell in table.column(name, _FEW_VALUES)):
        return False
    numbers = {number for text in set(table.texts(name)) if (number := as_integer(text)) is not None}
    return len(numbers) == table.n_rows and max(numbers) - min(numbers) < 1.5 * table.n_rows


def _is_text(cells: list[Any]) -> bool:
    texts = set(map(str, cells))
    if all(_NUMBER_WITH_UNIT.fullmatch(text.strip()) for text in texts):
        return False
    has_sentences = len(texts) > _FEW_VALUES and sum(len(text.split()) for text in texts) >= _SENTENCE_WORDS * len(
        texts
    )
    return has_sentences or bool(text_length(cells))


def _kind(cells: list[Any], is_named: bool) -> str | None:
    """Return what the cells hold, or None if they are lists or records that cannot describe a sample."""
    if (vector := as_vector(cells[0])) is not None:
        has_fractions = any(isinstance(number, float) for cell in cells[:20] for number in as_vector(cell) or vector)
        return VECTORS if is_named or has_fractions else None  # Whole numbers are usually token ids.
    if kind_in_column(cells):
        return FILES
    if any(isinstance(cell, (list, dict)) for cell in cells):
        return None
    return TEXT if _is_text(cells) else PLAIN


def _reason_against(table: Table, name: str, kind: str, labels: list[str], sample_id: str | None) -> str | None:
    """Return why a column is not used unless the user names it, or None if it is used."""
    if kind in (FILES, VECTORS):
        return None
    if name == sample_id or (kind == PLAIN and (is_id_name(name) or folded(name) in INDEX_NAMES)):
        return "ids say nothing about a sample"
    if kind == PLAIN and _is_running_number(table, name):
        return "it only numbers the rows"
    if kind == PLAIN and folded(name) in _BOOKKEEPING:
        return "it is about the labeling or the splits"
    if any(repeats(table, name, label) or _is_other_labeling(table, name, label) for label in labels[:1]):
        return "it repeats the label"
    cells = filled_cells(table, name)
    has_amounts = len(set(cells)) > _FEW_VALUES and read_number(str(cells[0]), True) is not None
    if is_label_name(name) and folded(name) not in ("y", "category") and not has_amounts:
        return "its name says that it may hold another label"
    return None


def sort_columns(request: Request, table: Table, labels: list[str], sample_id: str | None) -> Columns:
    """Return what each column but the ``labels`` holds, or why it is left out. ``sample_id`` is the column of ids."""
    wanted = [named_column(table, name) for name in request.columns or ()]
    if both := [name for name in wanted if name in labels]:
        raise RecordError(f"The label column {both[0]!r} cannot be a feature too. Leave it out of --columns.")
    columns = Columns({}, {})
    labels = [name for name in labels if name in table.names]
    for name in (name for name in dict.fromkeys([*wanted, *table.names]) if name not in labels):
        if wanted and name not in wanted:
            columns.leave_out(name, "--columns does not name it")
            continue
        cells = filled_cells(table, name)
        kind = _kind(cells, bool(wanted)) if cells else None
        if kind is None:
            columns.leave_out(name, "it holds lists or records that are no vectors" if cells else "it is empty")
        elif kind == PLAIN and len(set(table.texts(name))) == 1:
            columns.leave_out(name, "it is the same in every row")
        elif not wanted and (reason := _reason_against(table, name, kind, labels, sample_id)):
            columns.leave_out(name, reason)
        else:
            columns.kinds[name] = kind
    if request.root is not None and not columns.of_kind(FILES):  # The table names its files without their endings.
        files = wanted[0] if wanted else sample_id
        if files is None:
            raise RecordError(f"{table.path} has no column of file names for --root. Name it with --columns.")
        columns.left_out.pop(files, None)
        columns.kinds[files] = FILES
    return columns
