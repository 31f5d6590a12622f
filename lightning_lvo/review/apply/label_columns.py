"""Finds the columns of a table that hold the log's labels, and spells the new labels as those columns do.

A column counts only if it holds every given label at that sample's row. So a table that has changed is refused.
"""

import math
import re
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from lightning_lvo.common.cells import spelling_key
from lightning_lvo.common.column_roles import LABEL_NAMES, first_named, folded, id_key, is_label_name
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import as_integer
from lightning_lvo.exceptions import warn
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import Table
from lightning_lvo.records.tables.base import Edits
from lightning_lvo.records.tables.label_cells import CellWriter, is_list, parts_of, read_lists
from lightning_lvo.review.apply.fixes import Fixes
from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.tasks.entry_task import LabelTable

# Beside the label's own name, these words mark a column as the same label in another spelling.
_SPELLING_WORDS = {"label", "labels", "class", "target", "name", "names", "text", "str", "id", "idx", "index", "code"}
_SPELLING_WORDS |= {"num", "number", "int", "encoded"}
# Training may have rounded the numbers to float32.
_ROUNDING = 1e-6
# If one of a column's first few cells is longer than this, the column holds no classes.
_ROWS_FOR_A_GLANCE, _LONGEST_CLASS = 10, 1000


def _source(samples: Samples, key: str) -> Any:
    return (samples.table or {}).get(key)


def _round_to_fit(table: Table, fixes: Fixes, is_whole: list[bool]) -> None:
    """Round the new numbers of the outputs that the table holds as whole numbers. ``is_whole`` has a flag for each.

    A number that a person has decided on stays exact, unless the column's type cannot hold it.
    """
    classes, is_typed = fixes.samples.classes, table.format in ("parquet", "dataset")
    known = LabelTable(classes)
    for at in fixes.changed:
        label, is_decided = classes[fixes.labels[at]], fixes.status[at] == "corrected"
        if not isinstance(label, tuple) or (is_decided and not is_typed):
            continue
        pairs = zip(label, is_whole * len(label), strict=False)
        rounded = tuple(float(round(part)) if whole and isinstance(part, float) else part for part, whole in pairs)
        if is_decided and rounded != label:
            warn(f"{table.path} stores whole numbers, so the correction {list(label)} is rounded.")
        fixes.labels[at] = known.code(rounded)
        if not is_decided and fixes.labels[at] == fixes.samples.given[at]:
            fixes.status[at] = "kept"


def _are_same(first: list[Any], second: list[Any] | None) -> bool:
    if first == second or second is None:
        return first == second
    if len(first) == len(second) and any(isinstance(part, float) for part in first):
        return np.allclose(np.array(first, float), np.array(second, float), rtol=_ROUNDING, atol=0, equal_nan=True)
    return len(second) > len(first) == len(set(first)) and set(first) == set(second)  # A tag was written twice.


def _list_edits(table: Table, fixes: Fixes, rows: np.ndarray, name: str) -> Edits | None:
    """Return the new cells of a column of tags, numbers, tokens or probabilities, or None if it holds other things."""
    samples = fixes.samples
    labeled = np.flatnonzero(samples.given >= 0).tolist()
    for spell in samples.task.table_spellings(any(map(is_list, table.column(name, 10)))):
        with suppress(ValueError, TypeError, LookupError):  # The column holds something else.
            lists = read_lists(table, name, samples.task, _source(samples, "unlabeled"), _source(samples, "separator"))
            given = ((samples.classes[samples.given[at]], lists[rows[at]]) for at in labeled)
            if all(_are_same(spell(label, parts), parts) for label, parts in given):
                break
    else:
        return None
    cells = table.column(name)
    write = CellWriter(cells, samples.task, _source(samples, "separator"))
    _round_to_fit(table, fixes, [write.is_whole])
    example = next(filter(None, lists))  # A row without a label has no form of its own.
    new = {int(rows[at]): samples.classes[fixes.labels[at]] for at in fixes.changed}
    olds = {row: example if lists[row] is None else lists[row] for row in new}
    return {name: {row: write(spell(label, olds[row]), cells[row], lists[row]) for row, label in new.items()}}


def _as_matrix(samples: Samples, codes: np.ndarray, stored: np.ndarray | None = None) -> np.ndarray | None:
    """Return the labels with a column for each tag or output. Classes take their form from the ``stored`` numbers."""
    values = samples.task.decode(codes, samples.task.class_array(samples.classes))
    if values.ndim == 2 or stored is None:
        return values.astype(float) if values.ndim == 2 else None
    pairs = zip(np.nan_to_num(stored), codes.tolist(), strict=True)
    return np.array([samples.task.in_form_of(old, samples.classes[code]) if code >= 0 else old for old, code in pairs])


def _stored(table: Table, samples: Samples, names: list[str], rows: np.ndarray) -> np.ndarray:
    lists = read_lists(table, names, samples.task, _source(samples, "unlabeled"))
    return np.array([lists[row] or [None] * len(names) for row in rows.tolist()], dtype=float)


def _holds(stored: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return whether each stored number is the given one. A tag may be stored as a probability, or as unknown."""
    is_soft_tag = (stored >= 0) & (stored <= 1) & (given == (stored > 0.5))
    is_unknown = np.isnan(stored) & (np.isnan(given) | (given == -1))
    return np.asarray(np.isclose(stored, given, rtol=_ROUNDING, atol=0) | is_soft_tag | is_unknown)


def _column_for_each_part(table: Table, samples: Samples, rows: np.ndarray) -> list[str] | None:
    """Return the one column that holds each tag or output of a training run, or None if one has no column."""
    is_labeled = samples.given >= 0
    given = _as_matrix(samples, samples.given[is_labeled])
    if given is None:
        return None
    fitting: list[list[str]] = [[] for _ in given.T]
    for name in (name for name in table.names if isinstance(table.column(name, 1)[0], (str, int, float, type(None)))):
        with suppress(RecordError):  # The column holds text.
            for at in np.flatnonzero(_holds(_stored(table, samples, [name], rows[is_labeled]), given).all(0)):
                fitting[at].append(name)
    tag_names = samples.task.vocabulary(samples.classes, samples.names)[1] or [""] * len(fitting)
    fitting = [[own] if own in names else names for own, names in zip(tag_names, fitting, strict=True)]
    if all(fitting) and (several := max(fitting, key=len))[1:]:
        raise RecordError(
            f"{table.path}: the columns {several[:5]} hold the same values, so it is not clear which is the label. "
            "Give a table with one of them, or leave out --table for a label file."
        )
    return [names[0] for names in fitting] if all(fitting) else None


def _edits_in_several(table: Table, fixes: Fixes, rows: np.ndarray, names: list[str]) -> Edits | None:
    """Return the new cells of the columns that hold one tag, output or class each, or None if they do not."""
    samples, stored = fixes.samples, _stored(table, fixes.samples, names, rows)
    given = _as_matrix(samples, samples.given, stored)
    if given is None or given.shape != stored.shape or not _holds(stored, given)[samples.given >= 0].all():
        return None
    columns = [table.column(name) for name in names]
    writers = [CellWriter(cells, MULTICLASS) for cells in columns]
    _round_to_fit(table, fixes, [write.is_whole for write in writers])
    changed = fixes.changed
    new = _as_matrix(samples, fixes.labels[changed], stored[changed]) if changed else given[:0]
    assert new is not None
    # A column may spell its 0 and 1 as True and False, as yes and no, or as -1 and 1.
    spellings = [
        {value: cells[row] for value, row in zip(values.tolist(), rows.tolist(), strict=True) if value in (0, 1)}
        for values, cells in zip(stored.T, columns, strict=True)
    ]
    edits: Edits = {name: {} for name in names}
    for (number, part), value in np.ndenumerate(new):
        at = changed[number]
        if value != given[at, part] and not (math.isnan(value) and math.isnan(given[at, part])):
            usual = (one[value] for one in (spellings[part], *spellings) if value in one)
            cell = next(usual, None if math.isnan(value) else writers[part]([float(value)]))
            edits[names[part]][int(rows[at])] = "" if cell is None and writers[part].is_text else cell
    return edits


def _class_text(cell: Any) -> str:
    """Return a cell's class as text, also out of a list of one."""
    parts = parts_of(cell, None) if is_list(cell) else None
    return id_key(parts[0] if parts and len(parts) == 1 else cell)


def _cell_of_class(table: Table, name: str, rows: np.ndarray, samples: Samples) -> dict[int, Any] | None:
    """Return how a column spells each class, or None if it does not hold the given labels at ``rows``."""
    first = table.column(name, _ROWS_FOR_A_GLANCE)
    if any(len(str(cell)) > _LONGEST_CLASS for cell in first):  # A column of pictures or vectors is not read whole.
        return None
    cells = table.column(name)
    labeled = [(cells[row], code) for row, code in zip(rows.tolist(), samples.given.tolist(), strict=True) if code >= 0]
    counts = Counter((str(cell), code) for cell, code in labeled)
    if len({text for text, _ in counts}) < len(counts) or len(counts) > 10 * len(samples.classes):
        return None
    cell_of_text = {str(cell): cell for cell, _ in labeled}
    spellings = {code: cell_of_text[text] for (text, code), _ in reversed(counts.most_common())}
    texts = [_class_text(cell) for cell in cell_of_text.values()]
    distinct = {spelling_key(text) if as_integer(text) is None else as_integer(text) for text in texts}
    return spellings if len(spellings) in (len(distinct), len(counts)) else None


def _is_another_spelling(name: str, label: str, columns: dict[str, dict[int, Any]]) -> bool:
    """Return whether a column that repeats the ``label`` is its name or its id, and not a backup or a feature."""

    def words(text: str) -> set[str]:
        return set(re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))))

    is_a_copy = all(_class_text(cell) == _class_text(columns[label][code]) for code, cell in columns[name].items())
    is_about_the_label = is_label_name(name) or words(label) <= words(name)
    return is_about_the_label and words(name) <= _SPELLING_WORDS | words(label) | set(LABEL_NAMES) and not is_a_copy


def class_columns(table: Table, samples: Samples, rows: np.ndarray) -> tuple[dict[str, dict[int, Any]], list[str]]:
    """Return the cell of each class in the columns to mend, and the other columns that repeat the label.

    The label column comes first among those to mend. The others spell it differently, as ``label_name`` does.
    """
    known = _source(samples, "label")
    columns = {name: cells for name in table.names if (cells := _cell_of_class(table, name, rows, samples))}
    named = list(filter(is_label_name, columns)) or list(columns)
    label = known or first_named(columns, LABEL_NAMES) or (named[0] if len(named) == 1 else None)
    if label is None and columns:
        raise RecordError(
            f"{table.path}: the columns {named[:5]} all hold the labels. Give a table in which the one to mend is "
            "named 'label'."
        )
    if label not in columns:
        raise _mismatch(table, known or first_named(table.names, LABEL_NAMES))
    twins = [name for name in columns if name != label and _is_another_spelling(name, label, columns)]
    return {name: columns.pop(name) for name in (label, *twins)}, list(columns)


def _mismatch(table: Table, name: Any) -> RecordError:
    cause = "no column holds the labels" if name is None else f"the column {name!r} does not hold the labels"
    return RecordError(
        f"{table.path}: {cause} that the log has for these rows. Its rows have moved or changed: give the table as it "
        "was, or run again."
    )


def _unseen_cell(table: Table, name: str, samples: Samples, cells: dict[int, Any], code: int) -> Any:
    """Return the cell for a class that no sample has, if the column holds the classes' values or their names."""
    for spellings in filter(None, (samples.names, samples.classes)):
        if all(_class_text(cell) == id_key(spellings[known]) for known, cell in cells.items()):
            has_lists = is_list(next(iter(cells.values())))
            return CellWriter(list(cells.values()), MULTICLASS)([spellings[code]]) if has_lists else spellings[code]
    raise RecordError(
        f"{table.path}: no row shows how the column {name!r} spells the class {samples.shown(np.array([code]))[0]!r}. "
        "Leave that correction out, and make it in the fixed table."
    )


def _class_edits(table: Table, fixes: Fixes, rows: np.ndarray) -> Edits:
    columns, repeats = class_columns(table, fixes.samples, rows)
    codes = {int(rows[at]): int(fixes.labels[at]) for at in fixes.changed}
    if codes and repeats:
        warn(f"The column(s) {repeats[:5]} repeat the old labels, and are left as they are. Do not train on them.")
    for name, cells in columns.items():
        cells |= {code: _unseen_cell(table, name, fixes.samples, cells, code) for code in {*codes.values()} - {*cells}}
    return {name: {row: cells[code] for row, code in codes.items()} for name, cells in columns.items()}


def label_edits(table: Table, fixes: Fixes, rows: np.ndarray) -> Edits:
    """Return the cells that give the table the new labels. ``rows`` holds each sample's row in the table.

    New numbers for a column of whole numbers are rounded, also in ``fixes``.
    """
    samples, known = fixes.samples, _source(fixes.samples, "label")
    if known is not None and not set([known] if isinstance(known, str) else known) <= set(table.names):
        raise _mismatch(table, known)
    if not isinstance(known, list):
        # The usual names go first, so that a backup of the labels is not taken for them.
        names = [known] if known else sorted(table.names, key=lambda name: (folded(name) not in LABEL_NAMES, len(name)))
        if edits := next(filter(None, (_list_edits(table, fixes, rows, name) for name in names)), None):
            return edits
    several = known if isinstance(known, list) else None if known else _column_for_each_part(table, samples, rows)
    if several and (edits := _edits_in_several(table, fixes, rows, several)):
        return edits
    if several or samples.has_entries:  # A plain column cannot hold a label of several parts.
        raise _mismatch(table, known)
    return _class_edits(table, fixes, rows)
