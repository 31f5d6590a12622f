"""Finds each sample's text, picture or sound: in the user's own data where that is there, or else in the log."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.column_roles import CELLS_TO_SEE, PICTURE_ENDINGS, is_label_name, text_length
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.joining import require_all_found, rows_with_ids
from lightning_lvo.common.sheets import is_blank
from lightning_lvo.records.corrections.label_studio import is_export, read_export
from lightning_lvo.records.corrections.source_rows import table_rows
from lightning_lvo.records.paths import Files
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import Table, open_source
from lightning_lvo.records.tables.base import ListTable
from lightning_lvo.records.tables.label_cells import parts_of
from lightning_lvo.review.page.media import SOUND_ENDINGS

# So many stored previews are compared with the table, by so many of their first characters.
_PREVIEWS_TO_COMPARE, _START_TO_COMPARE = 200, 40
_MAX_PLAIN_COLUMNS = 50
_TEXT_ENDINGS, _MAX_TEXT_BYTES = (".txt", ".text", ".md", ".eml"), 2**16


def _open(path: Path, known: dict[str, Any]) -> Table:
    """Return the table in ``path``, opened as the log's ``known`` facts about it say."""
    if "annotator" not in known or not is_export(path):
        return open_source(known, path)
    export = read_export(path)
    names = dict.fromkeys(name for data in export.data for name in data)
    return ListTable(
        path, {name: [data.get(name) for data in export.data] for name in names} | {known["id"]: export.ids}
    )


def _rows_in(table: Table, samples: Samples) -> np.ndarray:
    """Return each sample's row in ``table``. A table of answers has several for a sample, and any of them will do."""
    name = (samples.table or {}).get("id")
    if not samples.ids or name not in table.names:
        return table_rows(table, samples)
    rows = rows_with_ids(samples.ids, table.column(name))
    require_all_found(rows, samples.ids, f"The column {name!r} of {table.path}")
    return rows


def _bytes_in(cell: Any) -> bytes | None:
    """Return the file that a cell holds, as it is or as the ``bytes`` of a Hugging Face picture or sound."""
    content = cell.get("bytes") if isinstance(cell, dict) else cell
    return content if isinstance(content, bytes) else None


def _guessed_columns(table: Table, samples: Samples) -> tuple[list[str], str]:
    """Return the columns to show and their form, for a log that does not name them: words, texts, or plain cells."""
    known = samples.table or {}
    names = [name for name in table.names if name not in (known.get("label"), known.get("id"))]
    heads = {name: table.column(name, CELLS_TO_SEE) for name in names if not is_label_name(name)}
    if samples.task.n_words(samples.classes[0]) is not None:
        words = (name for name, cells in heads.items() if any(isinstance(cell, (str, list)) for cell in cells))
        return sorted(words, key=lambda name: -len(parts_of(heads[name][0], " ") or ()))[:1], "words"
    flat = [name for name, cells in heads.items() if not isinstance(cells[0], (list, dict, bytes))]
    flat = [name for name in flat if not str(heads[name][0]).startswith("[")]
    texts = [name for name in flat if text_length(heads[name])]
    return (texts, "text") if texts or samples.paths else (flat[:_MAX_PLAIN_COLUMNS], "plain")


def _text_reader(table: Table, names: list[str], form: str) -> Callable[[int], str]:
    """Return a function that gives the text of one of the table's rows."""
    columns = {name: table.column(name) for name in names}

    def words(row: int) -> str:
        parts = parts_of(columns[names[0]][row], " ") or ()
        return " ".join("_".join(str(part).split()) or "_" for part in parts)

    def lines(row: int) -> str:
        filled = ((name, cells[row]) for name, cells in columns.items() if not is_blank(cells[row]))
        return "\n".join(f"{name}: " * (form == "plain") + str(cell).strip() for name, cell in filled)

    return words if form == "words" and names else lines


class Source:
    """The content of a log's samples.

    Args:
        log: The log.
        table: The table that the samples came from, if it is not the one that the log names.

    Attributes:
        previews: What the log has stored of some rows: a small ``picture`` as a data URL, or a ``text``.
        files: The samples' files, if they have any.
        problem: Why the table that the log names cannot be used, if it cannot.
    """

    def __init__(self, log: RunLog, table: Path | None = None) -> None:
        self.previews = log.previews()
        self.files = Files(log.samples) if log.samples.paths else None
        self.problem: str | None = None
        self._texts: list[str] = []
        self._contents: list[bytes | None] = []
        path = table or (log.samples.table or {}).get("path")
        try:
            if path is not None:
                self._read(Path(path), log.samples)
        except (RecordError, OSError) as error:
            if table is not None:
                raise
            self.problem = f"Only the texts and pictures that the log has stored are shown. {error}"

    def _read(self, path: Path, samples: Samples) -> None:
        known: dict[str, Any] = samples.table or {}
        table = _open(path, known)
        rows = _rows_in(table, samples).tolist()
        names, form = (known["shown"], known["shown_as"]) if "shown" in known else _guessed_columns(table, samples)
        if missing := [name for name in (*names, known.get("media")) if name is not None and name not in table.names]:
            raise RecordError(f"{path} no longer has the column {missing[0]!r}.")
        texts = list(map(_text_reader(table, names, form), rows)) if names else []
        if not samples.ids and not self._is_unmoved(table, rows, texts, samples):
            raise RecordError(f"The rows of {path} have moved or changed since the run, and have no ids.")
        self._texts = texts
        holding_bytes = (name for name in table.names if _bytes_in(table.column(name, 1)[0]))
        media = known["media"] if "media" in known else next(holding_bytes, None)
        if media is not None and self.files is None:
            cells = table.column(media)
            self._contents = [_bytes_in(cells[row]) for row in rows]

    def _is_unmoved(self, table: Table, rows: list[int], texts: list[str], samples: Samples) -> bool:
        """Return whether the table's ``rows`` still have the labels and the texts that the scan saw."""
        known = samples.table or {}
        if isinstance(known.get("label"), str) and known["label"] in table.names:
            cells = table.column(str(known["label"]))
            pairs = {(str(cells[row]), code) for row, code in zip(rows, samples.given.tolist(), strict=True)}
            if len(pairs) > len(dict(pairs)):
                return False
        stored = [(row, one["text"]) for row, one in self.previews.items() if one.get("text")]
        compared = stored[:_PREVIEWS_TO_COMPARE] if "shown" in known and texts and not known.get("media") else []
        return all(texts[row].startswith(text[:_START_TO_COMPARE]) for row, text in compared)

    def text(self, row: int) -> str | None:
        """Return the sample's text, or None if it has none."""
        stored = self.previews.get(row, {}).get("text")
        path = self.files.absolute[row] if self.files else ""
        if path.lower().endswith(_TEXT_ENDINGS) and os.path.isfile(path):
            with suppress(OSError), open(path, "rb") as file:
                text = file.read(_MAX_TEXT_BYTES).decode("utf-8-sig", errors="replace")
                # The scan has worked out the encoding of a file that is not UTF-8.
                return stored if stored and "\ufffd" in text[:-1] else text
        return (self._texts[row] if self._texts else stored) or None

    def media(self, row: int) -> str | bytes | None:
        """Return the path of the sample's picture or sound, or its bytes if the table holds them, or else None."""
        if self._contents:
            return self._contents[row]
        path = self.files.absolute[row] if self.files else ""
        return path if path.lower().endswith(PICTURE_ENDINGS + SOUND_ENDINGS) and os.path.isfile(path) else None
