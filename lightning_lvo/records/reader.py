"""Finds and reads a run log, also while its run is still writing."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.exceptions import warn
from lightning_lvo.records.remote import SEARCH_DEPTH
from lightning_lvo.records.schema import (
    ACTIONS,
    AUDITS,
    EVIDENCE,
    FORMAT_VERSION,
    GRAPH,
    POOLED,
    PREVIEWS,
    SAMPLES,
    SUMMARY,
    WINDOWS,
    PassRecord,
    Samples,
    pass_file,
)
from lightning_lvo.tasks import stored_task
from lightning_lvo.tasks.annotations import Annotations
from lightning_lvo.tasks.values import as_tuples

# What parsing or checking a damaged file may raise.
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
_PASS_FIELDS = {
    **dict.fromkeys(("epoch", "step", "judged", "flagged", "new", "restored", "masked", "relabeled"), (int,)),
    **dict.fromkeys(("noise_rate", "seconds"), (int, float)),
    "mode": (str,),
}


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    """Turn any error from reading or checking the file at ``path`` into a message that names the file."""
    try:
        yield path
    except RecordError:
        raise
    except OSError as error:
        raise RecordError(f"Cannot read {path}: {error.strerror or error}. Copy the whole log folder again.") from None
    except _DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).partition("\n")[0][:80]
        raise RecordError(f"{path} is damaged ({cause}). Restore it from a copy, or run again.") from None


def _check(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"bad {what}")


def _within(values: np.ndarray, least: int, end: int) -> bool:
    return values.dtype.kind == "i" and bool(((values >= least) & (values < end)).all())


def _arrays(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        _check(zipfile.is_zipfile(file), "archive")
        file.seek(0)
        return dict(np.load(file, allow_pickle=False))


def _annotations(arrays: dict[str, np.ndarray], n_rows: int, classes: list[Any]) -> Annotations | None:
    if "answers" not in arrays:
        return None
    rows, annotators, codes = arrays["answers"].astype(np.int64)
    ids = np.array(json.loads(arrays["annotators"].tobytes()))
    _check(_within(rows, 0, n_rows) and _within(annotators, 0, len(ids)) and _within(codes, 0, len(classes)), "answers")
    return Annotations(rows, annotators, codes, n_rows, ids, np.array(classes))


def logs_under(folder: Path) -> list[Path]:
    """Return the log folders below ``folder``, the most recently written last."""
    found = [path for depth in range(1, SEARCH_DEPTH + 1) for path in folder.glob("*/" * depth + SUMMARY)]
    logs = [path for path in found if path.with_name(SAMPLES).exists() and path.parent.name not in AUDITS.values()]
    logs = [path for path in logs if not (path.parent.parent.name == WINDOWS and (path.parents[2] / SUMMARY).exists())]
    logs = [path for path in logs if not path.parent.name.startswith(POOLED)]
    return [path.parent for path in sorted(logs, key=lambda path: (path.stat().st_mtime_ns, path))]


def _has_a_pass(folder: Path) -> bool:
    with suppress(RecordError):
        return any(entry["mode"] != "skipped" for entry in all_passes(read_summary(folder)))
    return False


def find_log(folder: Path) -> Path:
    """Return the latest log in or below ``folder`` that has a finished pass, or else the latest of any.

    If ``folder`` is itself a log, only it and the later runs into it (``run_2`` and so on) are considered.
    """
    if not folder.is_dir():
        raise RecordError(f"{folder} is not a folder. Give the log folder, or the trainer's log directory.")
    if (folder / SAMPLES).exists():
        runs = [path for path in folder.glob("run_*") if path.name[4:].isdecimal() and (path / SUMMARY).exists()]
        logs = [folder, *sorted(runs, key=lambda path: int(path.name[4:]))]
    else:
        logs = logs_under(folder) or ([folder] if (folder / SUMMARY).exists() else [])
    if not logs:
        raise RecordError(
            f"There is no run log in or below {folder}. Give the callback's dirpath, or the trainer's log directory."
        )
    return next(filter(_has_a_pass, reversed(logs)), logs[-1])


def all_passes(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the summary's entry for the pass before training, if there was one, and for every later pass."""
    initial = summary.get("initial_pass")
    return [*([initial] if initial else []), *summary["passes"]]


def read_summary(folder: Path) -> dict[str, Any]:
    """Return the checked content of the summary in ``folder``."""
    with _reading(folder / SUMMARY) as path:
        summary: dict[str, Any] = json.loads(path.read_bytes())
        version = summary["format_version"]
        _check(type(version) is int and version >= 1, "format_version")
        if version > FORMAT_VERSION:
            raise RecordError(
                f"{folder} has log format {version}, but this lightning-lvo reads up to {FORMAT_VERSION}. Upgrade it."
            )
        _check(isinstance(summary["run_id"], str) and summary["settings"]["action"] in ACTIONS, "settings")
        _check(isinstance(summary["classes"], list) and isinstance(summary["passes"], list), "lists")
        _check(all(isinstance(value, (int, str)) for value in summary["classes"]), "classes")
        names = summary["class_names"]
        _check(names is None or [type(name) for name in names] == [str] * len(summary["classes"]), "class_names")
        for entry in all_passes(summary):
            for name, kinds in _PASS_FIELDS.items():
                _check(type(entry[name]) in kinds and (name == "mode" or np.isfinite(entry[name])), name)
            _check(np.isfinite(entry.get("noise_rate_upper", 0)) and isinstance(entry.get("reason", ""), str), "pass")
    return summary


class RunLog:
    """A log as it stood when it was opened.

    Attributes:
        summary: The content of ``summary.json``.
        passes: Its entries for the passes that were not skipped.
        samples: The samples and their labels.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.summary = folder, read_summary(folder)
        self.passes = [entry for entry in all_passes(self.summary) if entry["mode"] != "skipped"]
        with _reading(folder / SAMPLES) as path:
            arrays, classes = _arrays(path), self.summary["classes"]
            given, corrected, settled = arrays["given"], arrays["corrected"], arrays["settled"]
            paths = json.loads(arrays["paths"].tobytes())
            _check(given.shape == corrected.shape == settled.shape == (self.summary["n_samples"],), "length")
            task, names = stored_task(self.summary.get("task")), self.summary["class_names"]
            if "labels" in arrays:  # The summary then lists the tags that these labels are made of.
                classes, names = list(map(as_tuples, json.loads(arrays["labels"].tobytes()))), None
            annotations = _annotations(arrays, len(given), classes)
            _check(_within(given, -1, len(classes)) and _within(corrected, -1, len(classes)), "labels")
            _check(paths is None or len(paths) == len(given), "paths")
            ids = json.loads(arrays["ids"].tobytes()) if "ids" in arrays else None
            _check(ids is None or len(ids) == len(given), "ids")
            origins = arrays.get("origins")
            _check(origins is None or origins.shape == given.shape, "origins")
            former = arrays.get("former")
            _check(former is None or (former.shape == given.shape and _within(former, -1, len(classes))), "labels")
            root, working_dir = self.summary.get("root"), self.summary.get("working_dir")
            _check(all(folder is None or isinstance(folder, str) for folder in (root, working_dir)), "folders")
        self.samples = Samples(
            classes,
            names,
            given,
            corrected,
            settled,
            paths,
            origins,
            root,
            working_dir,
            task=task,
            annotations=annotations,
            ids=ids,
            former=former,
            table=self.summary.get("table"),
        )

    @property
    def split(self) -> str:
        """``"train"``, or the split that this log is the audit of."""
        return next((split for split in AUDITS if self.summary["run_id"].endswith(f"-{split}")), "train")

    def entry(self, epoch: int | None = None, step: int | None = None) -> dict[str, Any]:
        """Return the summary's entry for the latest pass, or for the latest one in ``epoch`` or at ``step``."""
        if not self.passes:
            raise RecordError(f"{self.folder} holds no finished pass yet. Try again after the first epoch.")
        matches: list[dict[str, Any]] = [
            entry for entry in self.passes if epoch in (None, entry["epoch"]) and step in (None, entry["step"])
        ]
        if not matches:
            name, wanted = ("epoch", epoch) if step is None else ("step", step)
            first, last = self.passes[0][name], self.passes[-1][name]
            raise RecordError(
                f"{self.folder} has no pass for {name} {wanted}. Its passes run from {name} {first} to {last}."
            )
        return matches[-1]

    def record(self, entry: dict[str, Any]) -> PassRecord:
        """Return what the pass with this ``entry`` found."""
        with _reading(self.folder / pass_file(entry, "npz")):
            return self._stored_record(entry).with_suggestions(self.samples)

    def _stored_record(self, entry: dict[str, Any]) -> PassRecord:
        n, c = len(self.samples.given), max(2, len(self.summary["classes"]))
        with _reading(self.folder / pass_file(entry, "npz")) as path:
            found = PassRecord.from_stored(_arrays(path))
            _check(found.scores.shape == found.judged.shape == (n,), "length")
            per_flag = (found.suggested, found.confidence, found.actions, found.neighbors)
            _check(all(len(values) == len(found.indices) for values in per_flag), "length")
            _check(_within(found.indices, 0, n) and _within(found.neighbors, -1, n), "rows")
            _check(all(_within(rows, 0, n) for rows in (found.also_masked, found.groups, found.outliers)), "rows")
            _check(found.groups.shape == found.outlier_scores.shape in ((0,), (n,)), "length")
            _check(_within(found.suggested, 0, c) and _within(found.pairs, 0, c), "classes")
            _check(_within(found.pseudo_labels[:, 0], 0, n) and _within(found.pseudo_labels[:, 1], 0, c), "labels")
        return found

    def evidence(self, entry: dict[str, Any]) -> dict[str, np.ndarray]:
        """Return what the filter knew of every row in the pass with this ``entry``, before any review.

        It is empty for any pass but the latest, for a stream, and in a log of format 3 or earlier.
        """
        if not (self.folder / EVIDENCE).exists():
            return {}
        n, c = len(self.samples.given), max(2, len(self.summary["classes"]))
        with _reading(self.folder / EVIDENCE) as path:
            arrays = _arrays(path)
            if arrays.pop("when").tolist() != [entry["epoch"], entry["step"]]:
                return {}
            _check(
                all(arrays[name].shape == (n,) for name in ("scores", "suggested", "confidence", "judged")), "length"
            )
            _check(_within(arrays["suggested"], -1, c), "classes")
            if "alternatives" in arrays:
                _check(len(arrays["alternatives"]) == n and _within(arrays["alternatives"], -1, c), "classes")
                _check(arrays["evidence"].shape[:2] == arrays["alternatives"].shape, "length")
            _check("entry_rows" not in arrays or _within(arrays["entry_rows"], 0, n), "rows")
        return arrays

    def times_flagged(self, last: dict[str, Any]) -> np.ndarray:
        """Return, for each sample, how many passes up to the entry ``last`` flagged it."""
        counts = np.zeros(len(self.samples.given), dtype=np.int64)
        for entry in self.passes[: self.passes.index(last) + 1]:
            if entry["epoch"] >= min(0, last["epoch"]):
                counts[self._stored_record(entry).indices] += 1
        return counts

    def annotators(self, last: dict[str, Any]) -> list[dict[str, Any]]:
        """Return the table of annotators from the latest pass, up to the entry ``last``, that has one."""
        tables = (entry.get("annotators") for entry in reversed(self.passes[: self.passes.index(last) + 1]))
        return next(filter(None, tables), [])

    def previews(self) -> dict[int, dict[str, str]]:
        """Return the previews by row. Each holds a ``picture`` as a data URL, or a ``text``."""
        if not (self.folder / PREVIEWS).exists():
            return {}
        try:
            with _reading(self.folder / PREVIEWS) as path:
                stored = json.loads(path.read_bytes()).items()
                return {int(row): {kind: str(value) for kind, value in preview.items()} for row, preview in stored}
        except RecordError as error:
            warn(f"Going on without previews. {error}")
            return {}

    def graph(self) -> np.ndarray | None:
        """Return the (n, k) nearest rows of every row, with -1 where there are fewer. None if the log has none."""
        if not (self.folder / GRAPH).exists():
            return None
        try:
            with _reading(self.folder / GRAPH) as path:
                neighbors = _arrays(path)["neighbors"]
                n = len(self.samples.given)
                _check(neighbors.ndim == 2 and len(neighbors) == n and _within(neighbors, -1, n), "neighbors")
        except RecordError as error:
            warn(f"Going on without the map. {error}")
            return None
        return neighbors

    def audits(self) -> dict[str, "RunLog"]:
        """Return the finished audits of the other splits, by the name of the split."""
        found = {}
        for split, name in AUDITS.items():
            try:
                if (self.folder / name / SUMMARY).exists() and (audit := RunLog(self.folder / name)).passes:
                    leaks = audit.record(audit.entry()).leaks
                    with _reading(audit.folder):
                        _check(_within(leaks[:, 0], 0, len(audit.samples.given)), "leaks")
                        _check(_within(leaks[:, 1], 0, len(self.samples.given)), "leaks")
                    found[split] = audit
            except RecordError as error:
                warn(f"Going on without the audit of the {split} set. {error}")
        return found
