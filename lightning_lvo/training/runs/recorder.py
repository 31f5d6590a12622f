"""Where the result of a pass goes: to the run log, the console and the trainer's loggers."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.report import neighbor_graph
from lightning_lvo.records.schema import BEFORE_TRAINING, Samples
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.runs.console import pass_line, say
from lightning_lvo.training.runs.passes import COUNTS, PassResult
from lightning_lvo.training.settings import Settings


class Recorder:
    """Records the passes of one run. Every rank has one, and only that of rank 0 writes.

    Attributes:
        log: The run log, once it is open. The other ranks never have one.
        head: The name of the callback's label if the trainer has one for each of several, and else empty.
        metrics: The figures of the latest pass, until the callback hands them to ``log_dict``.
    """

    log: LogWriter | None = None

    def __init__(self, trainer: Any, settings: Settings, head: str) -> None:
        self.head = head
        self.trainer = trainer
        self.settings = settings
        self.metrics: dict[str, float] = {}
        self._is_introduced = False

    def open(self, samples: Samples, state: State, **more_settings: Any) -> None:
        """Open the log of ``samples`` unless it is open, and note its place in ``state``. All ranks must call this."""
        dirpath = self.settings.dirpath_for(self.trainer, self.head)

        def open_log() -> tuple[str, str]:
            if self.log is None or self.log.samples is not samples or self.log.run_id != state.run_id:
                self.close()
                settings = self.settings.for_log() | more_settings | ({"head": self.head} if self.head else {})
                self.log = LogWriter.open(dirpath, samples, settings, state.log_folder, state.run_id, state.last_pass)
            return self.log.place, self.log.run_id

        state.log_folder, state.run_id = Collectives(self.trainer).run_on_rank_zero(lambda _: open_log())

    def close(self) -> None:
        """Upload what a remote log still lacks."""
        if self.log is not None:
            self.log.upload()

    def _write(self, entry: dict[str, Any], started: float, write: Callable[[LogWriter], None]) -> None:
        assert self.log is not None
        entry["seconds"] = round(time.perf_counter() - started, 4)
        try:
            write(self.log)
        except OSError as error:
            warn(f"LVOCallback could not write this pass to its log, and goes on: {error}")

    def write_pass(self, result: PassResult, started: float) -> PassResult:
        """On rank 0, log a pass that began at the time ``started``. Return what the other ranks need of it."""

        def write(log: LogWriter) -> None:
            if result.report is not None and result.entry["embedded"]:
                log.set_graph(neighbor_graph(result.report))
            log.add_pass(result.entry, result.found, result.previews)

        self._write(result.entry, started, write)
        return replace(result, found=None, previews={})

    def write_windows(self, windows: list[tuple[Samples, PassResult]], started: float) -> dict[str, Any]:
        """On rank 0, log one window of each rank as a pass that began at the time ``started``. Return its entry."""
        entries = [result.entry for _, result in windows]
        entry = entries[0] | {
            name: sum(one[name] for one in entries) for name in (*COUNTS, "judged", "embedded", "outliers")
        }
        entry |= {name: float(np.mean([one[name] for one in entries])) for name in ("noise_rate", "noise_rate_upper")}
        parts = [(samples, result.found, result.previews) for samples, result in windows if result.found]
        self._write(entry, started, lambda log: log.add_windows(entry, parts))
        return entry

    def announce(self, entry: dict[str, Any], description: str) -> None:
        """On every rank, hand a pass's ``entry`` to the loggers and the console.

        The first line of a run also gives the ``description`` of the layer and the label that were chosen.
        """
        if entry["mode"] != "skipped" and entry["epoch"] != BEFORE_TRAINING:
            prefix = f"lvo/{self.head}" if self.head else "lvo"
            self.metrics = {f"{prefix}/{name}": float(entry[name]) for name in (*COUNTS, "noise_rate", "seconds")}
            for logger in self.trainer.loggers if entry.get("by_step") else ():
                logger.log_metrics(self.metrics, entry["step"])
        if self.settings.verbose and self.log is not None:
            if not self._is_introduced and "search" in entry:
                self._is_introduced = True
                self.say(f"LVO: {description}; search: {entry['search']}; log: {self.log.place}")
            self.say(pass_line(entry))

    def say(self, line: str) -> None:
        """Print a ``line`` that begins with "LVO", and name the head there if there are several."""
        say(line, self.head)
