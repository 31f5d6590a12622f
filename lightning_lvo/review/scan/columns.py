"""Chooses a table's label, its id, and the columns that describe each sample."""

import re
from dataclasses import dataclass

from lightning_lvo.common.column_roles import (
    CELLS_TO_SEE,
    INDEX_NAMES,
    are_ids,
    are_picture_names,
    first_named,
    folded,
    id_names,
    is_id_name,
    is_label_name,
    text_length,
)
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.base import as_vector

EMBEDDING, PICTURES, TEXT, PLAIN = "embedding", "pictures", "text", "plain"
# Beside this many plain columns, a text shorter than this many letters is a name or a note.
_MANY_COLUMNS, _SHORT_TEXT = 4, 40
_NUMBER_WITH_UNIT = re.compile(r"[-+]?\d[\d.,\s]*\S*")


@dataclass(frozen=True)
class Choice:
    """Names the ``columns`` that describe a sample and their ``kind``, and the text columns that are ``shown``."""

    kind: str
    columns: list[str]
    shown: list[str]


def named_column(table: Table, wanted: str) -> str:
    """Return the column that is spelled as ``wanted``, or else differs from it only in letter case."""
    name: str | None = wanted if wanted in table.names else first_named(table.names, [folded(wanted)])
    if name is None:
        raise RecordError(f"{table.path} has no column {wanted!r}. Its columns are {table.names[:20]}.")
    return name


def id_column(table: Table, label: str, wanted: str | None) -> str | None:
    """Return the column that ``wanted`` names, or else the first one whose name and values look like ids."""
    if wanted is not None:
        name = named_column(table, wanted)
        if not are_ids(table.column(name)):
            raise RecordError(
                f"{table.path}: the column {name!r} has blank or repeated values. Give --id one that has none."
            )
        return name
    pictures = [name for name in table.names if are_picture_names(table.column(name, CELLS_TO_SEE))]
    names = [*id_names(table.names), *pictures, *(name for name in table.names if folded(name) in INDEX_NAMES)]
    return next((name for name in names if name != label and are_ids(table.column(name))), None)


def _kind(table: Table, name: str, is_named: bool) -> str | None:
    """Return what the column holds, or None if it cannot describe a sample, as lists of token ids cannot."""
    cells = [cell for cell in table.column(name, CELLS_TO_SEE) if not is_blank(cell)]
    if not cells:
        return None
    if (vector := as_vector(cells[0])) is not None:
        return EMBEDDING if is_named or any(isinstance(number, float) for number in vector) else None
    if isinstance(cells[0], (dict, bytes)):
        return PICTURES if isinstance(cells[0], bytes) or {"bytes", "path"} <= set(cells[0]) else None
    if are_picture_names(cells):
        return PICTURES
    if isinstance(cells[0], list):
        return None
    are_amounts = all(_NUMBER_WITH_UNIT.fullmatch(str(cell).strip()) for cell in cells)
    return TEXT if text_length(cells) and not are_amounts else PLAIN


def _copies_the_label(table: Table, name: str, label: str) -> bool:
    if label not in table.names:
        return False
    pairs = set(zip(map(str, table.column(name)), map(str, table.column(label)), strict=True))
    if 2 * len(pairs) > table.n_rows:  # Amounts pair off with any other column of amounts.
        return all(cell == value for cell, value in pairs)
    return len(pairs) == len(dict(pairs)) == len({value for _, value in pairs})


def choose_columns(table: Table, label: str, sample_id: str | None, wanted: list[str] | None, has_root: bool) -> Choice:
    """Choose a column of vectors if there is one, or else pictures, or else texts, or else numbers and categories."""
    names = [named_column(table, name) for name in wanted] if wanted else [n for n in table.names if n != label]
    if label in names:
        raise RecordError(f"The label column {label!r} cannot be a feature too. Leave it out of --columns.")
    kinds = {name: _kind(table, name, bool(wanted)) for name in names}
    of_kind = {kind: [name for name in names if kinds[name] == kind] for kind in (EMBEDDING, PICTURES, TEXT, PLAIN)}
    texts = [name for name in of_kind[TEXT] if wanted or (name != sample_id and not is_label_name(name))]
    if has_root and not of_kind[PICTURES] and (wanted or sample_id):
        return Choice(PICTURES, names[:1] if wanted else [str(sample_id)], [])
    for kind in (EMBEDDING, PICTURES):
        if of_kind[kind]:
            return Choice(kind, of_kind[kind][:1], texts)
    plain = [name for name in of_kind[PLAIN] if wanted or _may_be_feature(table, name, label, sample_id)]
    is_short = sum(text_length(table.column(name, CELLS_TO_SEE)) for name in texts) < _SHORT_TEXT
    if texts and (wanted or not (is_short and len(plain) >= _MANY_COLUMNS)):
        return Choice(TEXT, texts, texts)
    if not plain:
        raise RecordError(f"{table.path} has no column that describes the samples. Name one with --columns.")
    return Choice(PLAIN, plain, [])


def _may_be_feature(table: Table, name: str, label: str, sample_id: str | None) -> bool:
    is_id = name == sample_id or is_id_name(name) or folded(name) in INDEX_NAMES
    return not (is_id or (is_label_name(name) and folded(name) != "y") or _copies_the_label(table, name, label))
