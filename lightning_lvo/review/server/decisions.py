"""Keeps the decisions in the log's folder. The file is replaced as a whole, so a kill leaves the old one or the new."""

import uuid
from collections.abc import Iterable
from datetime import datetime, timezone
from threading import RLock
from typing import Any

import numpy as np
from filelock import FileLock

from lightning_lvo.common.class_names import DROPPED
from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.common.sheets import as_typed, inert, sheet_bytes
from lightning_lvo.records.corrections.saved import decisions_file, decisions_of
from lightning_lvo.records.tables import open_table
from lightning_lvo.review.page.cards import Split, cells_of

#: A label as the page holds it: the text of its cell, ``DROPPED``, or None for no decision.
Label = str | int | None
#: The name of a split, a row, its new label, and the label that the page last saw for it.
Change = tuple[str, int, Label, Label]
_COLUMNS = ("index", "label", "name", "given_label", "id", "path", "split", "check", "time")
_LOCK_SECONDS = 20


def _lines(columns: dict[str, Any]) -> list[bytes]:
    """Return the CSV line of each row. No cell holds a line break, since control characters are spelled out."""
    return sheet_bytes({name: columns[name] for name in _COLUMNS}).split(b"\n")[1:-1]


def _decided_lines(split: Split, codes: dict[int, int], times: Iterable[str]) -> dict[int, bytes]:
    samples, rows = split.samples, list(codes)
    decided = np.array(list(codes.values()), dtype=np.int64)
    blanks = [""] * len(rows)
    columns = {
        "index": rows,
        "label": samples.task.cells(decided, samples.classes, samples.no_label or "drop"),
        "name": samples.shown(decided) if samples.names else blanks,
        "given_label": samples.values(samples.original[rows]),
        "id": [samples.ids[row] for row in rows] if samples.ids else blanks,
        "path": list(map(split.path, rows)),
        "split": [split.log.split] * len(rows),
        "check": [split.check] * len(rows),
        "time": list(times),
    }
    return dict(zip(rows, _lines(columns), strict=True))


def _content(lines: dict[str, dict[int, bytes]], other_lines: list[bytes]) -> bytes:
    own = (line for rows in lines.values() for line in rows.values())
    return b"\n".join([",".join(_COLUMNS).encode(), *own, *other_lines, b""])


class SavedDecisions:
    """The decisions on some splits of a log. Several threads may use it, and several processes the same file.

    The file also holds the corrections that the run itself used, so that it can take their place in the next run.

    Args:
        splits: The splits by name, the one under review first.
    """

    def __init__(self, splits: dict[str, Split]) -> None:
        self.splits = splits
        self.path = decisions_file(next(iter(splits.values())).log)
        self._lock = RLock()
        self._file_lock = FileLock(self.path.with_name(f".{self.path.name}.lock"), timeout=_LOCK_SECONDS)
        self._earlier = {name: split.earlier_decisions() for name, split in splits.items()}
        with self._file_lock:  # A folder that cannot be written is refused now, and not at the first decision.
            self._load()

    def _file_state(self) -> tuple[int, ...] | None:
        try:
            state = self.path.stat()
        except FileNotFoundError:
            return None
        return state.st_ino, state.st_mtime_ns, state.st_size

    def _load(self) -> None:
        """Read the file. If it cannot be read, nothing changes here, and so it is never overwritten."""
        state = self._file_state()
        codes = {name: self._earlier[name] | decisions_of(split.log) for name, split in self.splits.items()}
        stored = [cells for _, cells in open_table(self.path).text_rows(_COLUMNS)] if state else []
        times = {(cells.get("split"), cells.get("index")): cells.get("time", "") for cells in stored}
        # Rows of an audit that was finished after this server started are kept as they are.
        others = [cells for cells in stored if (cells.get("split") or "train") not in self.splits]
        self._other_lines = _lines({name: [as_typed(cells.get(name, "")) for cells in others] for name in _COLUMNS})
        self._lines = {
            name: _decided_lines(split, codes[name], (times.get((name, str(row)), "") for row in codes[name]))
            for name, split in self.splits.items()
        }
        self._readers = {
            name: split.samples.task.cell_reader(split.samples.classes, split.samples.names)
            for name, split in self.splits.items()
        }
        self._codes, self._state = codes, state
        self._load_id = uuid.uuid4().hex
        self._changed: list[tuple[str, int]] = []

    def _refresh(self) -> None:
        if self._file_state() != self._state:  # Another server or a person has written it.
            self._load()

    @property
    def revision(self) -> str:
        """A word that changes whenever a decision does."""
        return f"{self._load_id}-{len(self._changed)}"

    def codes(self, name: str) -> dict[int, int]:
        """Return the decided code of each row of the named split. The dict is never changed afterward."""
        return self._codes[name]

    def _labels(self, name: str, rows: list[int]) -> list[Label]:
        codes = self._codes[name]
        cells = cells_of(self.splits[name].samples, (codes.get(row, DROPPED) for row in rows), DROPPED)
        return [cell if row in codes else None for row, cell in zip(rows, cells, strict=True)]

    def since(self, revision: str) -> dict[str, Any]:
        """Return the ``decisions`` that have changed since ``revision``; or all, with ``isWhole``, if it is unknown."""
        with self._lock:
            self._refresh()
            load_id, _, position = revision.partition("-")
            is_whole = load_id != self._load_id
            changed = [] if is_whole else list(dict.fromkeys(self._changed[int(position) :]))
            decisions = []
            for name, codes in self._codes.items():
                rows = list(codes) if is_whole else [row for split, row in changed if split == name]
                decisions += [[name, row, label] for row, label in zip(rows, self._labels(name, rows), strict=True)]
            return {"revision": self.revision, "isWhole": is_whole, "decisions": decisions}

    def _code(self, name: str, row: int, label: Label) -> int | None:
        """Return the code that a row has under the decision ``label``, which is read as ``apply`` would read it."""
        if label is None:
            return self._earlier[name].get(row)
        if label == DROPPED:
            return DROPPED
        samples, where = self.splits[name].samples, f"Row {row}"
        code, given = self._readers[name](str(inert(label)), where), samples.given[row]
        if code == DROPPED:
            raise RecordError(f"{where}: {label!r} is no label.")
        samples.task.require_fit(samples.classes[code], samples.classes[given] if given >= 0 else None, where)
        return samples.task.completed(code, given, samples.classes, str(label))

    def _write(self, lines: dict[str, dict[int, bytes]]) -> None:
        if not any(lines.values()) and not self._other_lines:  # A file with a header alone would be refused as empty.
            self.path.unlink(missing_ok=True)
            return
        with replacing(self.path) as file:
            file.write(_content(lines, self._other_lines))

    def save(self, changes: list[Change]) -> bool:
        """Write all ``changes`` to the disk and return True, or none if someone has decided otherwise meanwhile."""
        with self._lock, self._file_lock:
            self._refresh()
            codes, lines = dict(self._codes), dict(self._lines)
            now = datetime.now(timezone.utc).isoformat(timespec="seconds")
            for name in {change[0] for change in changes}:
                own = [change for change in changes if change[0] == name]
                new = {row: self._code(name, row, label) for _, row, label, _ in own}
                current = self._labels(name, [row for _, row, _, _ in own])
                for (_, row, _, was), label in zip(own, current, strict=True):
                    if label != was and new[row] != codes[name].get(row):
                        return False
                decided = {row: code for row, code in new.items() if code is not None}
                codes[name] = codes[name] | decided
                lines[name] = lines[name] | _decided_lines(self.splits[name], decided, [now] * len(decided))
                for row in new.keys() - decided.keys():
                    codes[name].pop(row, None)
                    lines[name].pop(row, None)
            self._write(lines)
            self._codes, self._lines, self._state = codes, lines, self._file_state()
            self._changed += [(name, row) for name, row, _, _ in changes]
            return True

    def as_file(self) -> bytes:
        """Return the decisions as a corrections file."""
        with self._lock:
            self._refresh()
            return _content(self._lines, self._other_lines)
