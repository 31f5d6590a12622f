"""Reads corrections, which are a person's final decisions on some labels, from a file or a dict."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.class_names import DROPPED
from lightning_lvo.common.column_roles import id_key
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import Row, as_integer, as_typed, row_index, spelled_out
from lightning_lvo.common.text import possible_encodings, read_bytes
from lightning_lvo.exceptions import warn
from lightning_lvo.records.corrections.carried import CARRIED, data_of, decided_beside, match_carried, successors
from lightning_lvo.records.corrections.renumbering import CHECK, in_todays_ids
from lightning_lvo.records.corrections.sources import rows_of_file, rows_of_mapping
from lightning_lvo.records.paths import Files
from lightning_lvo.records.schema import AUDITS, Samples
from lightning_lvo.records.tables import format_of

#: Corrections are given as a file, or as a dict from a row number or a path to its label.
Corrections = str | os.PathLike[str] | Mapping[Any, Any]
# This leaves room for a million rows with their paths.
_MAX_MEGABYTES = 128


class _Reader:
    """Turns the rows of one source of corrections into a class for each sample.

    Attributes:
        codes: The decided code of each corrected sample, or ``DROPPED``.
        former: The code that each had before the review, where that is not its given one. It is -1 if it is not known.
        used: The lines that have reached a sample.
        unmatched: For each line that has reached none, why not, and whether it drops its sample.
        other_splits: The first line for each split other than this one.
        n_outdated: How many carried decisions are for a label that has changed since.
        is_for_other_data: Whether the rows' ``check`` shows that the data has changed since they were written.
        is_successor: Whether they are the carried decisions of exactly these samples.
    """

    def __init__(self, source: Path | str, samples: Samples, split: str) -> None:
        self.source = source
        self.split = split
        self.row_of_id = {id_key(one): row for row, one in enumerate(samples.ids or ())}
        self._has_warned = False
        self.samples = samples
        self.names = list(map(spelled_out, samples.names or []))
        self.read_label = samples.task.cell_reader(samples.classes, samples.names)
        self.files = Files(samples) if samples.paths else None
        self.passed_checks: set[str] = set()
        self._is_foreign = self.is_for_other_data = self.is_successor = False
        self.codes: dict[int, int] = {}
        self.former: dict[int, int] = {}
        self.used: set[int] = set()
        self.other_splits: dict[str, int] = {}
        self.n_outdated = 0
        self.unmatched: dict[int, tuple[str, bool]] = {}

    def _edited(self, cells: dict[str, str], where: str) -> tuple[int, bool]:
        """Return the class in a row of an edited export, and whether it is a decision and not a label left alone."""

        def code(name: str) -> int:
            cell = cells.get(name, "")
            return self.read_label(cell, where) if cell.strip() else DROPPED

        status = cells.get("status", "").strip().casefold()
        written = {"masked": DROPPED, "dropped": DROPPED, "flagged": DROPPED, "relabeled": code("suggested_label")}
        chosen = code("cleaned_label")
        is_as_written = chosen == written.get(status, code("given_label"))
        if is_as_written and cells.get("cleaned_name", "").strip():  # The name may be what was edited.
            name = as_typed(cells["cleaned_name"])
            is_same = chosen >= 0 and name == spelled_out(self.samples.shown(np.array([chosen]))[0])
            chosen = chosen if is_same else self._named(cells["cleaned_name"], where)
        if "label" in cells:  # The file asks for decisions in that column, so a row that is left alone is undecided.
            return chosen, chosen != written.get(status, code("given_label"))
        return chosen, chosen != code("given_label") or status in (*written, "corrected")

    def _require_unmoved(self, cells: dict[str, str], where: str) -> None:
        match = CHECK.match(cells.get("check", "").strip().casefold())
        if match and match[0] not in self.passed_checks:
            if self.samples.row_check(int(match[1])) != match[0]:
                raise RecordError(
                    f"{where}: the dataset's rows have moved, or its labels have changed, since this file was written "
                    f"for {int(match[1]):,} samples, so its indices may mean other samples. Use the data in its "
                    "former order (seed any split), or review again. If no row has moved, delete the column 'check'."
                )
            self.passed_checks.add(match[0])

    def _label(self, cells: dict[str, str], where: str) -> int:
        """Return the class in the column ``label``, which must agree with any name beside it."""
        code = self.read_label(cells["label"], where)
        names, name, typed = self.names, as_typed(cells.get("name", "")), cells["label"].strip()
        if name in names and code not in (DROPPED, names.index(name)):
            raise RecordError(
                f"{where}: the label {typed!r} is not the class {name!r} beside it. Clear the name, or fix it."
            )
        is_ambiguous = typed in names and names.index(typed) != code and not (name or cells.get("check"))
        if is_ambiguous and not self._has_warned:
            self._has_warned = True
            warn(
                f"{where}: {typed!r} is both a class's id and another's name, and is read as the id of "
                f"{names[code]!r}. To mean the name, head the column 'name' in place of 'label'."
            )
        return code

    def _named(self, cell: str, where: str) -> int:
        """Return the class in a column of names, where a name wins over an id that looks the same."""
        name = next((one for one in (as_typed(cell), as_typed(cell).strip()) if one in self.names), None)
        return self.read_label(cell, where) if name is None else self.names.index(name)

    def _rows(self, cells: dict[str, str], code: int, line: int) -> list[int]:
        """Return the samples that a row names. One that may be another split's, or dropped already, may have none."""
        where, path = self._where(line), as_typed(cells.get("path", ""))
        sample_id = cells.get("id", "").strip() or ("" if self.files else path)
        if self.row_of_id and sample_id:
            rows = [self.row_of_id[id_key(sample_id)]] if id_key(sample_id) in self.row_of_id else []
            lacking, may_be_elsewhere = f"sample with the id {sample_id[:200]!r}", self.samples.origins is not None
        elif self.files is not None and path.strip():
            rows = self.files.rows_of(path)
            rows = [index] if len(rows) > 1 and (index := as_integer(cells.get("index", ""))) in rows else rows
            lacking, may_be_elsewhere = f"file {path[:200]!r}", not rows and self.files.is_under_root(path)
        else:
            return self._rows_at_index(cells, path + sample_id, where)
        if not rows:
            cause = f"{where}: the dataset has no {lacking}. Fix it, or delete the row."
            is_excused = may_be_elsewhere or code == DROPPED
            if not is_excused or (self._is_foreign and not (may_be_elsewhere and self.files)):
                raise RecordError(cause)
            self.unmatched[line] = cause, code == DROPPED and not may_be_elsewhere
        return rows

    def _rows_at_index(self, cells: dict[str, str], key: str, where: str) -> list[int]:
        if not cells.get("index", "").strip() and key.strip():
            raise RecordError(
                f"{where}: the dataset lists no file paths or ids. Give the row's 'index', or pass `id_key`."
            )
        self._require_unmoved(cells, where)
        return [row_index(where, cells.get("index", ""), len(self.samples.given))]

    def _require_fit(self, row: int, code: int, where: str) -> None:
        classes, given = self.samples.classes, self.samples.given[row]
        if code != DROPPED:
            self.samples.task.require_fit(classes[code], classes[given] if given >= 0 else None, where)

    def _where(self, line: int) -> str:
        return f"{self.source}, {'line' if isinstance(self.source, Path) else 'entry'} {line}"

    def _is_for_this_split(self, line: int, cells: dict[str, str]) -> bool:
        """Return whether a row is for this split: it names the split, or a sample of a dataset that was split."""
        split = cells.get("split", "").strip().casefold()
        if (split if split in AUDITS else "train") == self.split:
            return True
        path = as_typed(cells.get("path", "")).strip()
        is_known = (self.files and path and self.files.rows_of(path)) or (
            not split and id_key(cells.get("id", "")) in self.row_of_id
        )
        if self.samples.origins is not None and is_known:
            return True
        self.other_splits.setdefault(split if split in AUDITS else "train", line)
        return False

    def _code_of(self, name: str, label: str) -> int:
        return self._named(name, "") if as_typed(name) in self.names else self.read_label(label, "")

    def _note_former(self, cells: dict[str, str], row: int) -> None:
        if "given_label" not in cells and not self.is_for_other_data:
            return
        former = -1
        with suppress(RecordError):
            former = self._code_of(cells.get("given_name", ""), cells.get("given_label", ""))
        before, now = self.samples.shown(np.array([former, self.samples.given[row]]))
        if before != now:  # As text, a number is the same whether or not it was rounded to float32.
            self.former[row] = former

    def _take_carried(self, rows: list[Row], n_rows: int) -> None:
        """Read decisions that ``apply`` carried over to data that now spells or numbers its labels otherwise."""
        carried = match_carried([row for row in rows if row[1]["label"].strip()], self.samples, self._code_of)
        is_whole = self.samples.origins is None
        is_as_long = n_rows == len(self.samples.given)
        if carried.is_by_position and (carried.n_differing or (is_whole and not is_as_long)):
            raise RecordError(
                f"{self.source} was written for other data: the rows have moved or changed since, and have no ids. Use "
                "the data as `apply` wrote it, or review again."
            )
        self.is_successor = is_whole and is_as_long and not carried.n_differing
        self.n_outdated = carried.n_differing
        self.codes |= {row: int(self.samples.given[row]) for row in carried.former}
        self.former |= carried.former

    def read(self, rows: list[Row]) -> "_Reader":
        """Take in the ``rows``, and return this reader."""
        rows = [(line, cells) for line, cells in rows if self._is_for_this_split(line, cells)]
        check = next(filter(None, (CHECK.match(cells.get("check", "").strip().casefold()) for _, cells in rows)), None)
        self.is_for_other_data = check is not None and self.samples.row_check(int(check[1])) != check[0]
        if check and (carried := [row for row in rows if row[1].get(CARRIED) and "label" in row[1]]):
            self.is_successor = int(check[1]) == len(self.samples.given)
            if self.is_for_other_data:
                self._take_carried(carried, int(check[1]))
                rows = [row for row in rows if not row[1].get(CARRIED)]
        rows = in_todays_ids(self.source, rows, self.samples)
        paths = [as_typed(cells["path"]) for _, cells in rows if cells.get("path")]
        has_known_path = self.files is not None and any(map(self.files.rows_of, paths))
        has_known_id = any(id_key(cells.get("id") or cells.get("path", "")) in self.row_of_id for _, cells in rows)
        self._is_foreign = not (has_known_path or has_known_id)
        lines: dict[int, int] = {}
        for line, cells in rows:
            if not "".join(cells.get(name, "") for name in ("index", "path", "id", "label", "cleaned_label")).strip():
                continue
            where = self._where(line)
            if "label" in cells and (cells["label"].strip() or "cleaned_label" not in cells):
                code, is_decision = self._label(cells, where), True
            elif "cleaned_label" not in cells:
                code, is_decision = self._named(cells["name"], where), True
            else:
                code, is_decision = self._edited(cells, where)
            for index in self._rows(cells, code, line) if is_decision else ():
                self._require_fit(index, code, where)
                cell = cells.get("label") or cells.get("cleaned_label", "")
                whole = self.samples.task.completed(code, self.samples.given[index], self.samples.classes, cell)
                if lines.setdefault(index, line) != line and self.codes[index] != whole:
                    raise RecordError(f"{where}: index {index} has another label on line {lines[index]}. Keep one.")
                self.codes[index] = whole
                self.used.add(line)
                self._note_former(cells, index)
        return self

    def mistakes(self) -> dict[int, tuple[str, bool]]:
        """Return the ``unmatched`` lines, without the dropped samples that an earlier ``apply`` may have left out."""
        may_be_gone = self.is_for_other_data or decided_beside(data_of(self.samples)) is not None
        return {line: found for line, found in self.unmatched.items() if not (found[1] and may_be_gone)}


def _read_file(path: Path, samples: Samples, split: str) -> _Reader:
    errors = []
    is_binary = format_of(path) in ("parquet", "xlsx") or path.is_dir()
    # Of the code pages that a file may be in, the right one is that in which its class names match.
    for encoding in [None] if is_binary else possible_encodings(read_bytes(path, _MAX_MEGABYTES)):
        try:
            return _Reader(path, samples, split).read(rows_of_file(path, encoding, samples))
        except RecordError as error:
            errors.append(error)
    raise errors[0]


def _read(corrections: Corrections, samples: Samples, split: str) -> _Reader:
    """Read ``corrections``. If ``apply`` has made these samples from them, read what it carried over in their place."""
    if isinstance(corrections, Mapping):
        return _Reader("`corrections`", samples, split).read(rows_of_mapping(corrections))
    if not isinstance(corrections, (str, os.PathLike)):
        raise RecordError(f"`corrections` must be a file's path or a dict, but got a {type(corrections).__name__}.")
    carried = []
    for path in successors(Path(corrections), samples):
        with suppress(RecordError):
            carried.append(_read_file(path, samples, split))
    if exact := [reader for reader in carried if reader.is_successor]:
        return exact[0]
    try:
        return _read_file(Path(corrections), samples, split)
    except RecordError:
        # A part of the fixed data cannot be told by its length, but only by its labels.
        fitting = [reader for reader in carried if reader.codes and not reader.n_outdated]
        if samples.origins is None or not fitting:
            raise
        return fitting[0]


def _checked(reader: _Reader) -> _Reader:
    """Refuse a row that drops a sample which a scanned table lacks. Other data may have lost it, so there it warns."""
    if cause := next((cause for cause, is_dropped in reader.mistakes().values() if is_dropped), None):
        if reader.samples.table:
            raise RecordError(cause)
        warn(cause)
    if reader.n_outdated:
        warn(f"{reader.n_outdated:,} label(s) have changed since {reader.source} was written, and count as undecided.")
    return reader


def read_corrections(corrections: Corrections, samples: Samples, split: str = "train") -> dict[int, int]:
    """Return the decided label of each corrected row, as a position in ``samples.classes`` or as ``DROPPED``.

    One bad row refuses all the corrections, with a ``RecordError`` that names its line.

    Args:
        corrections: A table, Label Studio's export, or a dict.
        samples: The samples that they are for. A new set of tags, number or sequence is added to its ``classes``.
        split: The split that ``samples`` are. Rows that name another split are passed over.
    """
    return _checked(_read(corrections, samples, split)).codes


def _decided(samples: Samples, reader: _Reader) -> Samples:
    """Return ``samples`` with what the ``reader`` has read. Of two reviews, the first knows the former labels."""
    former = samples.original.copy()
    for row, code in reader.former.items():
        former[row] = former[row] if samples.settled[row] else code
    return replace(samples.with_decisions(reader.codes), former=former if (former != samples.given).any() else None)


def with_decisions(samples: Samples, corrections: Corrections | None, split: str = "train") -> Samples:
    """Return ``samples`` with the ``corrections``, and with the labels from before the review if those name them.

    The arguments are those of :func:`read_corrections`.
    """
    return samples if corrections is None else _decided(samples, _checked(_read(corrections, samples, split)))


def with_carried_decisions(samples: Samples, data: Path | None = None, split: str = "train") -> Samples:
    """Return ``samples`` with the decisions that ``apply`` left beside their ``data``, by default where it was read.

    If the data has changed so that they cannot be matched, they are passed over with a warning.
    """
    path = decided_beside(data or data_of(samples))
    try:
        return samples if path is None else _decided(samples, _checked(_read_file(path, samples, split)))
    except RecordError as error:
        warn(f"Going on without the earlier decisions. {error}")
        return samples


def require_all_used(corrections: Corrections, splits: Mapping[str, Samples]) -> None:
    """Refuse ``corrections`` if one of their rows matches no sample in any of the ``splits``, which are by name."""
    readers = [_read(corrections, samples, split) for split, samples in splits.items()]
    used = {line for reader in readers for line in reader.used}
    for reader in readers:
        for line, (cause, _) in reader.mistakes().items():
            if line not in used:
                raise RecordError(cause)
        for split, line in reader.other_splits.items():
            if split in AUDITS and reader.split == "train" and split not in splits and line not in used:
                raise RecordError(
                    f"{reader.source}, line {line}: the log has no audit of the {split} set. Delete the row."
                )
