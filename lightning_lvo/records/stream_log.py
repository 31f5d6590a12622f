"""Reads a stream's log as one dataset: every sample that was judged, with the result of its latest window."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.paths import unique_ids
from lightning_lvo.records.reader import RunLog, read_summary
from lightning_lvo.records.schema import N_NEIGHBORS, WINDOWS, PassRecord, Samples


class StreamLog(RunLog):
    """The log of a stream. The counts of each pass are those of all the samples that were seen until then."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        logs = [[self._open_window(name) for name in entry["windows"]] for entry in self.passes]
        # A window keeps the shard of each sample as its path, since an id may be unique only there.
        parts = [window.samples for windows in logs for window in windows]
        shards = [shard for part in parts for shard in part.paths or [""] * len(part.given)]
        ids = iter(unique_ids([one for part in parts for one in part.ids or ()], shards))
        row_of_id: dict[Any, int] = {}
        labels: dict[int, Any] = {}
        self._windows: list[list[tuple[RunLog, np.ndarray]]] = []
        for windows in logs:
            self._windows.append([])
            for window in windows:
                rows = [row_of_id.setdefault(one, len(row_of_id)) for one in islice(ids, len(window.samples.given))]
                cells = window.samples.task.cells(window.samples.given, window.samples.classes, None)
                labels.update(zip(rows, cells, strict=True))
                self._windows[-1].append((window, np.array(rows)))
        classes = sorted(set(labels.values()) - {None})
        self._code_of = {None: -1} | {value: code for code, value in enumerate(classes)}
        given = np.array([self._code_of[labels[row]] for row in range(len(labels))], dtype=np.int64)
        self.samples = Samples(classes, None, given, given, np.zeros(len(given), dtype=bool), ids=list(row_of_id))
        self.summary["classes"] = classes

        is_flagged, is_judged = np.zeros((2, len(given)), dtype=bool)
        for entry, placed in zip(self.passes, self._windows, strict=True):
            for window, window_rows in placed:
                found = window.record(window.entry())
                is_judged[window_rows] = found.judged
                is_flagged[window_rows] = np.isin(np.arange(len(window_rows)), found.indices)
            entry |= {"flagged": int(is_flagged.sum()), "judged": int(is_judged.sum())}

    def _open_window(self, name: str) -> RunLog:
        if Path(name).name != name:
            raise RecordError(f"{self.folder} is damaged (bad window). Restore it from a copy, or run again.")
        return RunLog(self.folder / WINDOWS / name)

    def _records(self, last: dict[str, Any]) -> Iterator[tuple[PassRecord, np.ndarray, np.ndarray]]:
        """Yield each window's record up to the entry ``last``, with its rows and classes in the whole stream."""
        for windows in self._windows[: self.passes.index(last) + 1]:
            for window, rows in windows:
                codes = np.array([self._code_of.get(value, -1) for value in window.samples.classes])
                yield window.record(window.entry()), rows, codes

    def record(self, entry: dict[str, Any]) -> PassRecord:
        count = len(self.samples.given)
        scores, priority, confidence = np.zeros((3, count), dtype=np.float32)
        suggested, actions = np.full((2, count), -1)
        judged = np.zeros(count, dtype=bool)
        neighbors = np.full((count, N_NEIGHBORS), -1)
        for found, rows, codes in self._records(entry):
            scores[rows], priority[rows], judged[rows] = found.scores, found.priority, found.judged
            suggested[rows] = -1
            flagged = rows[found.indices]
            suggested[flagged], confidence[flagged] = codes[found.suggested], found.confidence
            actions[flagged], neighbors[flagged] = found.actions, np.append(rows, -1)[found.neighbors]
        flagged = np.flatnonzero(suggested >= 0)
        flagged = flagged[np.argsort(-scores[flagged], kind="stable")]
        per_flag = (flagged, suggested[flagged], confidence[flagged], actions[flagged], neighbors[flagged])
        return PassRecord(*per_flag, scores, judged, codes[found.pairs], found.shares, priority=priority)

    def times_flagged(self, last: dict[str, Any]) -> np.ndarray:
        counts = np.zeros(len(self.samples.given), dtype=np.int64)
        for found, rows, _ in self._records(last):
            counts[rows[found.indices]] += 1
        return counts

    def previews(self) -> dict[int, dict[str, str]]:
        windows = (pair for windows in self._windows for pair in windows)
        return {int(rows[row]): preview for window, rows in windows for row, preview in window.previews().items()}


def open_log(folder: Path) -> RunLog:
    """Return the log in ``folder``, whether it is of a dataset or of a stream."""
    return (StreamLog if read_summary(folder)["settings"].get("stream") else RunLog)(folder)
