"""Writes a changed table, reads it back, and puts it in place only if nothing but the intended cells differ."""

import math
import shutil
import tempfile
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import is_blank
from lightning_lvo.exceptions import warn
from lightning_lvo.records.tables.base import Change, Table, format_of
from lightning_lvo.records.tables.writing import as_text, read_written, write_columns

# A new label may be stored as float16, and openpyxl writes 16 digits of a number.
_LABEL_TOLERANCE, _SHEET_TOLERANCE = 1e-3, 1e-15


def _holds(written: Any, wanted: Any, tolerance: float, is_converted: bool) -> bool:
    """Return whether a ``written`` cell holds the ``wanted`` value, or its text where the format has no such type."""
    if written == wanted or (is_blank(written) and is_blank(wanted)):
        return True
    if isinstance(written, (list, tuple)) and isinstance(wanted, (list, tuple)):
        pairs = zip(written, wanted, strict=False)
        return len(written) == len(wanted) and all(_holds(*pair, tolerance, is_converted) for pair in pairs)
    if isinstance(written, dict) and isinstance(wanted, dict):
        return all(_holds(written.get(key), wanted.get(key), tolerance, is_converted) for key in written | wanted)
    if isinstance(written, (int, float)) and isinstance(wanted, float):
        return math.isclose(written, wanted, rel_tol=tolerance)
    if isinstance(written, Decimal) and isinstance(wanted, float):  # The column has a fixed number of decimals.
        return written == Decimal(str(wanted)).quantize(written)
    text, got = as_text(wanted), as_text(written)
    if not is_converted:
        return isinstance(written, str) and got == text
    # A CSV file guards a formula with an apostrophe. A sheet gives a date the time 0, and has one kind of line end.
    return got in (text, f"'{text}", f"{text} 00:00:00", text.replace("\r\n", "\n").replace("\r", "\n"))


def _require_same(change: Change, written: Table, is_converted: bool) -> None:
    """Refuse ``written`` unless it holds the kept rows of the change's table, with the edits and nothing else."""
    table, rows = change.table, np.flatnonzero(change.is_kept).tolist()
    cure = "Nothing was written. Give -o " + ("the table's own ending." if is_converted else "another format's ending.")
    if written.n_rows != len(rows):
        raise RecordError(f"{table.path} would come out with {written.n_rows:,} rows in place of {len(rows):,}. {cure}")
    for at, name in enumerate(table.names):
        edits = change.edits.get(name, {})
        if not edits and table.shares_column(name, change.is_kept, written):
            continue
        # JSON has no column whose every row was left out. The other formats may tidy a name, but keep the order.
        new_name = name if name in written.names or written.format == "jsonl" else [*written.names, name][at]
        cells = table.column(name)
        for row, cell in zip(rows, written.column(new_name), strict=True):
            wanted = edits.get(row, cells[row])
            if not _holds(cell, wanted, _LABEL_TOLERANCE if row in edits else _SHEET_TOLERANCE, is_converted):
                raise RecordError(f"{table.where(row, name)}: {wanted!r:.60} would come out as {cell!r:.60}. {cure}")


def _convert(change: Change, output: Path) -> Table:
    """Write the changed table in another format than its own, and return what that file holds."""
    table = change.table
    columns = table.edited_columns(change.edits, change.is_kept)
    if format_of(output) not in (None, "parquet"):  # These two store the class names as the table did.
        for name in table.names:
            if (names := table.class_names(name)) and (extra := f"{name}_name") not in columns:
                columns[extra] = [_named(cell, names) for cell in columns[name].to_pylist()]
                warn(
                    f"A {output.suffix} file cannot store the class names of {name!r}, so they are added as {extra!r}."
                )
    if others := table.other_parts():
        warn(f"{output.name} holds only {table.part!r}. To keep {others[:5]} too, write the table in its own format.")
    write_columns(output, columns, getattr(table, "schema", None))
    return read_written(output, list(columns))


def _named(cell: Any, names: list[str]) -> Any:
    if isinstance(cell, list):
        return [_named(part, names) for part in cell]
    return names[cell] if cell in range(len(names)) else None


def save_checked(changes: list[Change], output: Path) -> list[Change]:
    """Write the changed table to ``output``, in the format that its ending stands for, or refuse and write nothing.

    ``changes`` are for the parts of one file or folder, the main part first. The result lists those that were written.
    """
    table = changes[0].table
    is_converted = not table.can_save_as(output)
    changes = changes[:1] if is_converted else changes
    if not all(change.is_kept.any() for change in changes):
        raise RecordError(f"No row of {table.path} would be left. Pass `--undecided keep`, or drop fewer rows.")
    with tempfile.TemporaryDirectory(prefix=".", suffix=".tmp", dir=output.parent) as folder:
        draft = Path(folder, output.name)
        try:
            if not is_converted:
                table.save_parts(draft, changes)
            for change in changes:
                written = _convert(change, draft) if is_converted else change.table.read_back(draft)
                _require_same(change, written, is_converted)
        except RecordError as error:
            raise RecordError(str(error).replace(str(draft), str(output))) from None
        except (OSError, MemoryError):
            raise
        except Exception as error:  # Each library has errors of its own for a value that it cannot store.
            raise RecordError(
                f"{output} cannot hold the cells of {table.path} ({error!r:.120}). Give -o another format's ending."
            ) from None
        if output.is_dir():
            shutil.move(output, Path(folder, f"old {output.name}"))
        elif draft.is_dir():
            output.unlink(missing_ok=True)
        draft.replace(output)
    return changes
