"""Writing a run log. The summary goes last, so whatever it lists is complete."""

import json
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.records.files import RecordError, replacing
from lightning_lvo.records.reader import all_passes, read_summary
from lightning_lvo.records.schema import (
    ACTIONS,
    AUDITS,
    BEFORE_TRAINING,
    FORMAT_VERSION,
    GRAPH,
    PREVIEWS,
    SAMPLES,
    SUMMARY,
    PassRecord,
    Samples,
    pass_file,
)
from lightning_lvo.records.sheets import write_sheet


def _places(dirpath: Path) -> Iterator[Path]:
    yield dirpath
    for number in count(2):
        yield dirpath / f"run_{number}"


def _claim(dirpath: Path) -> Path:
    """``dirpath``, or the first free folder in it. Creating a file exclusively settles a race between two runs."""
    for folder in _places(dirpath):
        folder.mkdir(parents=True, exist_ok=True)
        if not any(any(folder.glob(name)) for name in (SUMMARY, PREVIEWS, "epoch_*.csv", "epoch_*.npz", "initial.*")):
            with suppress(FileExistsError), (folder / SAMPLES).open("x"):
                break
    return folder


def _passes_of(folder: Path, run_id: str) -> list[dict[str, Any]] | None:
    with suppress(RecordError):
        summary = read_summary(folder)
        if summary["run_id"] == run_id:
            return all_passes(summary)
    return None


class LogWriter:
    """One run's log."""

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
            "paths": np.frombuffer(json.dumps(samples.paths).encode(), dtype=np.uint8),
            "ids": np.frombuffer(json.dumps(samples.ids).encode(), dtype=np.uint8),
            "origins": samples.origins,
        }
        with replacing(folder / SAMPLES) as file:
            np.savez(file, **{name: values for name, values in arrays.items() if values is not None})
        self._write_summary()

    @classmethod
    def start(cls, dirpath: Path, samples: Samples, settings: Mapping[str, Any]) -> "LogWriter":
        """A new log, which leaves any other in ``dirpath`` alone."""
        return cls(_claim(dirpath), uuid.uuid4().hex, [], samples, settings)

    def for_audit(self, split: str, samples: Samples) -> "LogWriter":
        """A log inside this one for the audit of ``split``. It takes the place of an earlier audit."""
        folder = self.folder / AUDITS[split]
        folder.mkdir(exist_ok=True)
        run_id = f"{self.run_id}-{split}"
        if any(folder.iterdir()) and _passes_of(folder, run_id) is None:
            raise RecordError(f"{folder} holds files that are not this run's. Move them away.")
        (folder / PREVIEWS).unlink(missing_ok=True)
        return LogWriter(folder, run_id, [], samples, {**self.settings, "action": "flag"})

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
            if earlier == passes and dirpath in (folder, folder.parent):
                return cls(folder, run_id, passes, samples, settings)
            log = cls.start(dirpath, samples, settings)
            log._inherit(folder, earlier)
            return log
        return cls.start(dirpath, samples, settings)

    def _inherit(self, folder: Path, passes: list[dict[str, Any]]) -> None:
        for entry in passes:
            with suppress(FileNotFoundError):
                for name in (pass_file(entry["epoch"], "csv"), pass_file(entry["epoch"], "npz")):
                    if entry["mode"] != "skipped":
                        with replacing(self.folder / name) as file:
                            file.write((folder / name).read_bytes())
                self.passes.append(entry)
        self._write_summary()

    def _write_summary(self) -> None:
        summary = {
            "format_version": FORMAT_VERSION,
            "run_id": self.run_id,
            "settings": dict(self.settings),
            "n_samples": len(self.samples.given),
            "classes": self.samples.classes,
            "class_names": self.samples.names,
            "root": self.samples.root,
            "working_dir": self.samples.working_dir,
            "table": self.samples.table,
            "initial_pass": next((entry for entry in self.passes if entry["epoch"] == BEFORE_TRAINING), None),
            "passes": [entry for entry in self.passes if entry["epoch"] != BEFORE_TRAINING],
        }
        with replacing(self.folder / SUMMARY) as file:
            file.write(json.dumps(summary, indent=1).encode())

    def _write_table(self, epoch: int, found: PassRecord) -> None:
        samples, given = self.samples, self.samples.corrected[found.indices]
        columns: dict[str, list[Any]] = {
            "index": found.indices.tolist(),
            "given_label": samples.values(given),
            "suggested_label": samples.values(found.suggested),
            "score": found.scores[found.indices].astype(float).round(6).tolist(),
            "confidence": found.confidence.astype(float).round(6).tolist(),
            "action": [ACTIONS[action] for action in found.actions.tolist()],
        }
        if samples.names:
            columns |= {"given_name": samples.shown(given), "suggested_name": samples.shown(found.suggested)}
        columns |= samples.source_columns(found.indices)
        write_sheet(self.folder / pass_file(epoch, "csv"), columns)

    def add_pass(
        self, entry: dict[str, Any], found: PassRecord | None, previews: Mapping[int, Mapping[str, str]]
    ) -> None:
        """Record a pass; one that was skipped has no record. It replaces an earlier pass of the same epoch."""
        if found is not None:
            self._write_table(entry["epoch"], found)
            with replacing(self.folder / pass_file(entry["epoch"], "npz")) as file:
                np.savez(file, **found.to_stored())
        if previews:
            with replacing(self.folder / PREVIEWS) as file:
                file.write(json.dumps(previews).encode())
        self.passes = [*(old for old in self.passes if old["epoch"] != entry["epoch"]), entry]
        self._write_summary()

    def set_graph(self, neighbors: np.ndarray) -> None:
        """Keep the (n, k) nearest rows of every row, in place of an earlier pass's."""
        with replacing(self.folder / GRAPH) as file:
            np.savez(file, neighbors=neighbors.astype(np.int32))

    def add_only_pass(
        self, report: Any, found: PassRecord, seconds: float, previews: Mapping[int, Mapping[str, str]]
    ) -> None:
        """Record a ``LabelReport`` that stands alone, as epoch 0."""
        entry = {"epoch": 0, "step": 0, "mode": "active", **found.counts(found.indices[:0]), "seconds": seconds}
        entry |= {"noise_rate": report.noise_rate, "noise_rate_upper": report.noise_rate_upper}
        self.add_pass(entry, found, previews)
