"""Writes a run log. The summary is written last, so every file that it lists is complete."""

import json
import shutil
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.common.sheets import write_sheet
from lightning_lvo.records.advice import rate_fields
from lightning_lvo.records.reader import all_passes, read_summary
from lightning_lvo.records.remote import Mirror, for_writing, is_remote
from lightning_lvo.records.schema import (
    ACTIONS,
    AUDITS,
    BEFORE_TRAINING,
    EVIDENCE,
    FORMAT_VERSION,
    GRAPH,
    PREVIEWS,
    SAMPLES,
    SUMMARY,
    WINDOWS,
    PassRecord,
    Samples,
    pass_file,
)


def _as_bytes(values: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(values, default=str).encode(), dtype=np.uint8)


def _claim(dirpath: Path) -> Path:
    """Return ``dirpath`` if it holds no log, or else a free folder in it. Two runs never get the same folder."""
    for folder in chain([dirpath], (dirpath / f"run_{number}" for number in count(2))):
        folder.mkdir(parents=True, exist_ok=True)
        if not any(any(folder.glob(name)) for name in (SUMMARY, PREVIEWS, "epoch_*.csv", "epoch_*.npz", "initial.*")):
            with suppress(FileExistsError), (folder / SAMPLES).open("x"):
                break
    return folder


def _passes_of(folder: Path, run_id: str) -> list[dict[str, Any]] | None:
    """Return the passes of the log in ``folder``, or None if that is not the log of ``run_id``."""
    with suppress(RecordError):
        summary = read_summary(folder)
        if summary["run_id"] == run_id:
            return all_passes(summary)
    return None


def _continues(dirpath: Path, folder: Path, run_id: str, last: list[int]) -> bool:
    """Return whether ``folder`` holds the run's own log in ``dirpath``, with no pass after the one at ``last``."""
    passes = _passes_of(folder, run_id) if dirpath in (folder, folder.parent) else None
    return passes is not None and all([entry["epoch"], entry["step"]] <= last for entry in passes)


class LogWriter:
    """Writes one run's log. If it has a ``mirror``, its folder is inside that, and each change is uploaded."""

    mirror: Mirror | None = None

    def __init__(
        self, folder: Path, run_id: str, passes: list[dict[str, Any]], samples: Samples, settings: Mapping[str, Any]
    ) -> None:
        self.folder = folder
        self.run_id = run_id
        self.passes = passes
        self.samples = samples
        self.settings = settings
        arrays: dict[str, Any] = {
            "given": samples.given.astype(np.int32),
            "corrected": samples.corrected.astype(np.int32),
            "settled": samples.settled,
            "paths": _as_bytes(samples.paths),
            "ids": _as_bytes(samples.ids),
            "origins": samples.origins,
            "former": None if samples.former is None else samples.former.astype(np.int32),
        }
        if samples.has_entries:
            arrays["labels"] = _as_bytes(samples.classes)
        if samples.annotations is not None:
            answers = samples.annotations
            arrays["answers"] = np.stack([answers.rows, answers.annotators, answers.codes]).astype(np.int32)
            arrays["annotators"] = _as_bytes(answers.annotator_ids.tolist())
        with replacing(folder / SAMPLES) as file:
            np.savez(file, **{name: values for name, values in arrays.items() if values is not None})
        self._write_summary()

    @classmethod
    def start(cls, dirpath: Path, samples: Samples, settings: Mapping[str, Any]) -> "LogWriter":
        """Return a new log of ``samples`` and ``settings``. Any other log in ``dirpath`` is left alone."""
        return cls(_claim(dirpath), uuid.uuid4().hex, [], samples, settings)

    @classmethod
    def open(
        cls, dirpath: str, samples: Samples, settings: Mapping[str, Any], old: str, run_id: str, last: list[int]
    ) -> "LogWriter":
        """Return the log for a training run, resumed if there is a ``run_id`` and else new.

        Args:
            dirpath: The folder or URL to write to.
            samples: The run's samples.
            settings: The callback's settings.
            old: The folder or URL at which a checkpoint says that its log was.
            run_id: The id of that log, or an empty string.
            last: The epoch and the step of the checkpoint's last pass.
        """
        mirror = for_writing(dirpath) if is_remote(dirpath) else None
        folder = mirror.local if mirror else Path(dirpath).expanduser().absolute()
        if run_id:
            is_inside = mirror is not None and f"{old}/".startswith(f"{mirror.url}/")
            earlier = mirror if is_inside else for_writing(old) if is_remote(old) else None
            old_folder = earlier.local / old.removeprefix(earlier.url).strip("/") if earlier else Path(old)
            # A log that is continued in place needs only its summary, and a stream's may have thousands of windows.
            if earlier and (old_folder / SUMMARY).exists() and not _continues(folder, old_folder, run_id, last):
                with suppress(Exception):  # The earlier passes are not worth the run.
                    earlier.download(old_folder)
            log = cls.resume(folder, samples, settings, old_folder, run_id, last)
        else:
            log = cls.start(folder, samples, settings)
        log.mirror = mirror
        if mirror:
            mirror.forget_downloads()
        log.upload()
        return log

    @property
    def place(self) -> str:
        """The log's folder as the user knows it, which is a URL for a remote log."""
        return self.mirror.url_of(self.folder) if self.mirror else str(self.folder)

    def upload(self) -> None:
        """Bring the remote folder up to date, if there is one."""
        if self.mirror:
            self.mirror.upload()

    def for_audit(self, split: str, samples: Samples) -> "LogWriter":
        """Return a log inside this one for the audit of ``split``. It takes the place of an earlier audit."""
        folder = self.folder / AUDITS[split]
        folder.mkdir(exist_ok=True)
        run_id = f"{self.run_id}-{split}"
        if any(folder.iterdir()) and _passes_of(folder, run_id) is None:
            raise RecordError(f"{folder} holds files that are not this run's. Move them away.")
        (folder / PREVIEWS).unlink(missing_ok=True)
        audit = LogWriter(folder, run_id, [], samples, {**self.settings, "action": "flag"})
        audit.mirror = self.mirror
        return audit

    @classmethod
    def resume(
        cls,
        dirpath: Path,
        samples: Samples,
        settings: Mapping[str, Any],
        old_folder: Path,
        run_id: str,
        last: list[int],
    ) -> "LogWriter":
        """Go on from the pass at ``last``, an epoch and a step.

        The run's own log in ``dirpath`` continues if it ends there. Otherwise a new one starts, with a copy of the
        passes up to there if they can still be found.
        """
        for folder in (dirpath, *sorted(dirpath.glob("run_*")), old_folder):
            passes = _passes_of(folder, run_id)
            if passes is None:
                continue
            earlier = [entry for entry in passes if [entry["epoch"], entry["step"]] <= last]
            if _continues(dirpath, folder, run_id, last):
                return cls(folder, run_id, passes, samples, settings)
            log = cls.start(dirpath, samples, settings)
            log._inherit(folder, earlier)
            return log
        return cls.start(dirpath, samples, settings)

    def _inherit(self, folder: Path, passes: list[dict[str, Any]]) -> None:
        for entry in passes:
            with suppress(FileNotFoundError):
                for name in entry.get("windows", ()):
                    shutil.copytree(folder / WINDOWS / name, self.folder / WINDOWS / name)
                for name in (pass_file(entry, "csv"), pass_file(entry, "npz")):
                    if entry["mode"] != "skipped" and "windows" not in entry:
                        with replacing(self.folder / name) as file:
                            file.write((folder / name).read_bytes())
                self.passes.append(entry)
        self._write_summary()

    def _write_summary(self) -> None:
        classes, names = self.samples.task.vocabulary(self.samples.classes, self.samples.names)
        summary = {
            "format_version": FORMAT_VERSION,
            "run_id": self.run_id,
            "settings": dict(self.settings),
            "n_samples": len(self.samples.given),
            "task": self.samples.task.to_stored(),
            "classes": classes,
            "class_names": names,
            "root": self.samples.root,
            "working_dir": self.samples.working_dir,
            "table": self.samples.table,
            "initial_pass": next((entry for entry in self.passes if entry["epoch"] == BEFORE_TRAINING), None),
            "passes": [entry for entry in self.passes if entry["epoch"] != BEFORE_TRAINING],
        }
        with replacing(self.folder / SUMMARY) as file:
            file.write(json.dumps(summary, indent=1).encode())

    def _write_table(self, name: str, found: PassRecord) -> None:
        samples = replace(self.samples, classes=list(self.samples.classes))
        found = found.with_suggestions(samples)
        given = samples.corrected[found.indices]
        columns: dict[str, list[Any]] = {
            "index": found.indices.tolist(),
            "given_label": samples.values(given),
            "suggested_label": samples.values(found.suggested),
            "score": found.scores[found.indices].astype(float).round(6).tolist(),
            "confidence": found.confidence.astype(float).round(6).tolist(),
            "action": [ACTIONS[action] for action in found.actions.tolist()],
        }
        if samples.has_names:
            columns |= {"given_name": samples.shown(given), "suggested_name": samples.shown(found.suggested)}
        columns |= found.changes(samples) | samples.source_columns(found.indices)
        write_sheet(self.folder / name, columns)

    def _write_evidence(self, entry: dict[str, Any], evidence: Mapping[str, Any]) -> None:
        """Keep the evidence of this pass in place of an earlier one's, since it is larger than the rest of a pass."""
        if evidence:
            with replacing(self.folder / EVIDENCE) as file:
                np.savez(file, when=[entry["epoch"], entry["step"]], **evidence)

    def add_pass(
        self, entry: dict[str, Any], found: PassRecord | None, previews: Mapping[int, Mapping[str, str]]
    ) -> None:
        """Record a pass, in place of any earlier one of the same epoch and step.

        Args:
            entry: The pass's entry in the summary.
            found: Its record, or None if it was skipped.
            previews: All the previews by row, or nothing to keep those that the log has.
        """
        if found is not None:
            self._write_table(pass_file(entry, "csv"), found)
            with replacing(self.folder / pass_file(entry, "npz")) as file:
                np.savez(file, **found.to_stored())
            self._write_evidence(entry, found.evidence)
        if previews:
            with replacing(self.folder / PREVIEWS) as file:
                file.write(json.dumps(previews).encode())
        self.passes = [*(old for old in self.passes if pass_file(old, "") != pass_file(entry, "")), entry]
        self._write_summary()
        self.upload()

    def add_windows(
        self, entry: dict[str, Any], windows: Sequence[tuple[Samples, PassRecord, Mapping[int, Mapping[str, str]]]]
    ) -> None:
        """Record a pass over a stream. Each rank's window is a log of one pass, inside this one."""
        names = [f"{len(self.passes):06d}_{rank}" for rank in range(len(windows))]
        for name, (samples, found, previews) in zip(names, windows, strict=True):
            (self.folder / WINDOWS / name).mkdir(parents=True, exist_ok=True)
            log = LogWriter(self.folder / WINDOWS / name, self.run_id, [], samples, {**self.settings, "stream": False})
            log.add_pass(entry | found.counts(found.indices[:0]), replace(found, evidence={}), previews)
        self.passes.append({**entry, "windows": names})
        self._write_summary()
        self.upload()

    def set_graph(self, neighbors: np.ndarray) -> None:
        """Keep the (n, k) nearest rows of every row, in place of an earlier pass's."""
        with replacing(self.folder / GRAPH) as file:
            np.savez(file, neighbors=neighbors.astype(np.int32))

    def add_only_pass(
        self, report: Any, found: PassRecord, seconds: float, previews: Mapping[int, Mapping[str, str]], **more: Any
    ) -> None:
        """Record a ``LabelReport`` that stands alone, as epoch 0. ``more`` goes into its entry in the summary."""
        entry = {"epoch": 0, "step": 0, "mode": "active", **found.counts(found.indices[:0]), "seconds": seconds}
        self.add_pass(entry | rate_fields(report) | more, found, previews)
