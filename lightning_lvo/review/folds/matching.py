"""Matches the samples of several logs, and recognizes the logs of one cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.paths import Files
from lightning_lvo.records.reader import RunLog, read_summary
from lightning_lvo.records.schema import PassRecord
from lightning_lvo.records.stream_log import open_log

_CURE = "Split with `Subset` or a sampler, or give LVOCallback an `id_key`, and name the logs of one label only."


@dataclass(frozen=True)
class Fold:
    """One run's ``log``, the ``entry`` and the record of its pass, and the pooled row of each of its samples."""

    log: RunLog
    entry: dict[str, Any]
    found: PassRecord
    rows: np.ndarray

    def moved(self, rows: np.ndarray) -> np.ndarray:
        """Return the pooled number of each of the log's own ``rows``. A -1 stays."""
        return np.asarray(np.append(self.rows, -1)[rows])


def _keys(logs: list[RunLog]) -> list[list[Any]]:
    """Return what identifies each sample of each log: the best of id, file and row that all the logs have."""
    parts = [log.samples for log in logs]
    for keys in ([part.ids for part in parts], [part.paths and Files(part).absolute for part in parts]):
        if all(own and len(set(own)) == len(own) for own in keys):
            return [list(own or ()) for own in keys]
    if len({len(part.given) for part in parts if part.origins is None}) > 1:
        raise RecordError(f"The logs have no ids, and their rows are not those of one dataset. {_CURE}")
    return [list(range(len(part.given))) if part.origins is None else part.origins.tolist() for part in parts]


def in_common_rows(logs: list[RunLog], epoch: int | None = None, step: int | None = None) -> list[Fold]:
    """Return the logs in common rows. Raise a ``RecordError`` unless they agree on each sample's label."""
    entries = [log.entry(epoch, step) for log in logs]
    keys = _keys(logs)
    label_of: dict[Any, Any] = {}
    for log, own in zip(logs, keys, strict=True):
        if log.samples.task.to_stored() != logs[0].samples.task.to_stored():
            raise RecordError(f"{log.folder} has other tags or another task than {logs[0].folder}. {_CURE}")
        for key, label in zip(own, log.samples.shown(log.samples.given), strict=True):
            if label_of.setdefault(key, label) != label:
                raise RecordError(
                    f"The sample {key!r} has the label {label!r} in {log.folder} and {label_of[key]!r} in another log, "
                    f"so these are not splits of one dataset. {_CURE}"
                )
    place: dict[Any, Any] = {key: (isinstance(key, str), key) for key in label_of}
    origins = [log.samples.origins.tolist() for log in logs if log.samples.origins is not None]
    if len(origins) == len(logs):  # The rows keep the order of the whole dataset.
        place = dict(zip(chain(*keys), chain(*origins), strict=True))
    row_of = {key: row for row, key in enumerate(sorted(label_of, key=place.__getitem__))}
    rows = [np.array([row_of[key] for key in own], dtype=np.int64) for own in keys]
    return [Fold(log, entry, log.record(entry), own) for log, entry, own in zip(logs, entries, rows, strict=True)]


def count_rows(folds: list[Fold]) -> int:
    """Return how many distinct samples the ``folds`` hold."""
    return 1 + max(int(fold.rows.max()) for fold in folds)


def _hold_out_in_turn(folds: list[Fold]) -> bool:
    """Return whether each run left out rows that all the others trained on."""
    is_trained = np.zeros((len(folds), count_rows(folds)), dtype=bool)
    for own, fold in zip(is_trained, folds, strict=True):
        own[fold.rows[fold.found.judged | fold.log.samples.settled]] = True
    is_held_out = ~is_trained[:, is_trained.any(0)]
    return bool(is_held_out.any(1).all() and (is_held_out.sum(0) <= 1).all())


def _are_halves(first: Fold, second: Fold) -> bool:
    """Return whether two runs divided one dataset between them. Any two random splits hold out rows in turn."""
    is_split = all(fold.log.samples.origins is not None for fold in (first, second))
    is_split |= np.array_equal(first.rows, second.rows)
    return is_split and not len(np.intersect1d(first.rows[first.found.judged], second.rows[second.found.judged]))


def find_folds(latest: Path, others: list[Path], fetch: Callable[[Path], None]) -> list[RunLog]:
    """Return the log ``latest`` and the other folds of its cross-validation, or that log alone if it is no fold.

    Args:
        latest: The folder of a log.
        others: The folders of the other logs, the most recent last. The folds are those just before ``latest``.
        fetch: Downloads the log of a folder, if it is remote.
    """
    fetch(latest)
    logs = [open_log(latest)]
    found = logs[:]
    settings = logs[0].summary["settings"]
    for folder in () if settings.get("stream") else reversed(others):
        try:
            if read_summary(folder)["settings"] != settings:  # It is another head's, or another experiment's.
                continue
            fetch(folder)
            if not (log := RunLog(folder)).passes:
                continue
            folds = in_common_rows([log, *logs])
        except RecordError:
            break
        if not _hold_out_in_turn(folds):
            break
        logs.insert(0, log)
        if len(folds) > 2 or _are_halves(*folds):
            found = logs[:]
    return found
