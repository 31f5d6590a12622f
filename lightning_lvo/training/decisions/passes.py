"""Rank 0's part of a pass: judge the embeddings, decide what to do, and record it."""

import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from lightning_lvo.filtering.inputs import UNLABELED, Labels
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.pipeline import judge
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.filtering.search.neighbors import Runner
from lightning_lvo.filtering.search.points import NotFiniteError
from lightning_lvo.records.schema import FLAG, RELABEL, Findings
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.training.data.loaders import Feed
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.decisions.policy import Policy
from lightning_lvo.training.decisions.state import State

COUNTS = ("flagged", "new", "restored", "masked", "relabeled")


@dataclass(frozen=True)
class Outcome:
    """What every rank needs of a pass: the new state, the log's entry, and the report unless it was skipped."""

    state: State
    entry: dict[str, Any]
    report: LabelReport | None

    def line(self) -> str:
        """The pass in one line, for the console."""
        entry = self.entry
        if self.report is None:
            return f"LVO epoch {entry['epoch']}: skipped"
        done = "".join(f", {entry[name]:,} {name}" for name in ("masked", "relabeled") if entry[name])
        return (
            f"LVO epoch {entry['epoch']}: {entry['flagged']:,} of {entry['judged']:,} flagged "
            f"(+{entry['new']:,} -{entry['restored']:,}){done}, noise {entry['noise_rate']:.1%}, {entry['mode']}, "
            f"{entry['seconds']:.1f} s"
        )


def _in_dataset_rows(report: LabelReport, rows: np.ndarray, length: int) -> LabelReport:
    """A report on some rows of a dataset, renumbered as rows of the whole."""
    scores = np.zeros(length)
    scores[rows] = report.scores
    return replace(report, indices=rows[report.indices], scores=scores, neighbors=np.append(rows, -1)[report.neighbors])


@dataclass
class Judge:
    """Carries out the passes of one run."""

    options: Options
    policy: Policy
    log: LogWriter
    previews: Previews

    def run(self, feed: Feed, embeddings: Tensor, state: State, started: float, runner: Runner) -> Outcome:
        """The pass at ``state.last_pass``, which began at the time ``started``."""
        labels = feed.labels
        rows = feed.rows
        epoch, step = state.last_pass
        codes = labels.samples.corrected[rows]
        embedded = time.perf_counter()
        entry: dict[str, Any] = {"epoch": epoch, "step": step}
        try:
            verdict = judge(embeddings, Labels(codes, labels.classes), labels.trusted[rows], self.options, runner)
        except NotFiniteError:
            warnings.warn(
                f"The embeddings after epoch {epoch} hold NaN or infinite values, so LVOCallback skips this pass and "
                "keeps the labels in force. Check that the loss is finite.",
                stacklevel=2,
            )
            entry |= {"mode": "skipped", "noise_rate": 0.0, **dict.fromkeys(("judged", *COUNTS), 0)}
            return Outcome(state, self._record(entry, None, started), None)
        mode = self.policy.mode(verdict, epoch)
        if mode == "uninformative":
            warnings.warn(
                f"The embeddings after epoch {epoch} say nothing about the labels, so LVOCallback changes none. If "
                "this lasts, check that the model learns and that `embed` gives its features.",
                stacklevel=2,
            )
        actions = self.policy.actions(verdict, mode, codes)
        report = _in_dataset_rows(verdict.report(labels.classes), rows, len(labels))
        judged = np.zeros(len(labels), dtype=bool)
        judged[rows] = (codes >= 0) & ~labels.trusted[rows]
        found = Findings.of(report, labels.samples, actions, judged)
        entry |= {"mode": mode, **found.counts(state.flagged), "noise_rate": verdict.noise_rate}
        entry |= {"strength": verdict.strength, "search": verdict.search}
        entry["stage_seconds"] = {
            name: round(s, 4) for name, s in {"embed": embedded - started, **verdict.seconds}.items()
        }
        acted = actions != FLAG
        in_force = np.where(actions == RELABEL, found.suggested, UNLABELED).astype(np.int64)
        state = replace(
            state, flagged=report.indices.copy(), changed=report.indices[acted], codes=in_force[acted], seed=epoch
        )
        return Outcome(state, self._record(entry, found, started), report)

    def _record(self, entry: dict[str, Any], found: Findings | None, started: float) -> dict[str, Any]:
        previews = {} if found is None else self.previews.update(found)
        entry["seconds"] = round(time.perf_counter() - started, 4)
        try:
            self.log.add_pass(entry, found, previews)
        except OSError as error:
            warnings.warn(f"LVOCallback could not write this pass to its log, and goes on: {error}", stacklevel=2)
        return entry
