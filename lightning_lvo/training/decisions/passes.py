"""Rank 0's part of a pass: judge the embeddings, decide what to do, and record it."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.inputs import first_of_each
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.pipeline import DetectionContext, detect
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.filtering.search.neighbors import Runner
from lightning_lvo.filtering.search.points import NotFiniteError
from lightning_lvo.records.schema import PassRecord
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.tasks import Labels
from lightning_lvo.training.data.embeddings import Embeddings
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.control import compare
from lightning_lvo.training.decisions.history import ScoreHistory
from lightning_lvo.training.decisions.rule import Plan, Policy, RunProgress, unchanged
from lightning_lvo.training.decisions.run_report import run_report
from lightning_lvo.training.decisions.run_state import State

COUNTS = ("flagged", "new", "restored", "masked", "relabeled")


@dataclass(frozen=True)
class PassResult:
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
            f"(+{entry['new']:,} -{entry['restored']:,}){done}, noise {entry['noise_rate']:.1%} "
            f"(disagreement {entry['noise_rate_upper']:.1%}), {entry['seconds']:.1f} s: {entry['reason']}"
        )


def in_dataset_rows(report: LabelReport, rows: np.ndarray, given: np.ndarray) -> LabelReport:
    """A report on some rows of a dataset with the classes ``given``, renumbered as rows of the whole."""

    def spread(values: np.ndarray, rest: np.ndarray) -> np.ndarray:
        rest[rows] = values
        return rest

    return replace(
        report,
        indices=rows[report.indices],
        scores=spread(report.scores, np.zeros(len(given))),
        neighbors=np.append(rows, -1)[report.neighbors],
        groups=spread(rows[report.groups], np.arange(len(given))),
        outliers=rows[report.outliers],
        outlier_scores=spread(report.outlier_scores, np.zeros(len(given))),
        _given=given,
    )


def _context(data: TrainData, state: State, rows: np.ndarray) -> DetectionContext:
    """A part has too few labels to tell by itself which of two classes holds a place, so it starts from the run's."""
    groups = None if data.groups is None else first_of_each(data.groups.codes[rows])
    is_part = len(rows) < len(data.rows)
    return DetectionContext(groups, state.history.scores[rows] if is_part and state.history is not None else None)


def _with_history(state: State, detection: DetectionResult, embeddings: Embeddings, data: TrainData) -> State:
    """``state`` with what this pass adds."""
    rows = embeddings.rows
    codes = data.labels.samples.corrected[rows]
    logit_stats = embeddings.logit_stats()
    is_watched = np.isin(rows, state.watched)
    is_held_out = np.isin(rows, state.changed)
    finding = compare(detection, logit_stats, is_watched & ~is_held_out, is_watched & is_held_out)
    stats = state.stats.after(
        detection, codes, logit_stats, len(rows) / len(data.rows), finding, len(state.changed) > 0
    )
    history = state.history or ScoreHistory.none(len(data.labels), detection.neighbors.shape[1])
    history = history.after(detection, rows, logit_stats, stats, is_full=len(rows) == len(data.rows))
    return replace(state, stats=stats, history=history)


@dataclass
class PassRunner:
    """Carries out the passes of one run."""

    options: Options
    policy: Policy
    log: LogWriter
    previews: Previews

    def run(self, data: TrainData, embeddings: Embeddings, state: State, started: float, runner: Runner) -> PassResult:
        """The pass at ``state.last_pass``, which began at the time ``started``."""
        epoch, step = state.last_pass
        embedding_seconds = time.perf_counter() - started
        entry: dict[str, Any] = {"epoch": epoch, "step": step}
        detection = self._detect(data, embeddings, state, runner)
        if detection is None:
            entry |= {"mode": "skipped", "noise_rate": 0.0, **dict.fromkeys(("judged", *COUNTS), 0)}
            return PassResult(state, self._record(entry, None, started), None)

        if detection.informative and self.options.uses_noise_model:
            state = _with_history(state, detection, embeddings, data)
        report = self._report(data, state, detection, embeddings.rows)
        plan = self._plan(data, state, report, detection.informative)

        labels = data.labels
        judged = (data.codes >= 0) & ~labels.trusted
        found = PassRecord.of(report, labels.samples, judged, plan.changed, plan.codes)
        stages = {"embed": embedding_seconds, **detection.seconds}
        entry |= {"mode": plan.mode, "reason": plan.reason, "drawn": plan.drawn, **found.counts(state.flagged)}
        entry |= {"noise_rate": report.noise_rate, "noise_rate_upper": report.noise_rate_upper}
        entry |= {"floor": state.stats.noise_lower_bound, "strength": detection.strength}
        entry |= {"embedded": len(embeddings.rows), "search": detection.search}
        entry["stage_seconds"] = {name: round(seconds, 4) for name, seconds in stages.items()}
        state = replace(state, changed=plan.changed, codes=plan.codes, watched=plan.watched, drawn=plan.drawn)
        state = replace(state, flagged=report.indices.copy(), seed=epoch)
        if data.groups is not None:
            report = replace(report, groups=data.groups.values)
        return PassResult(state, self._record(entry, found, started), report)

    def _detect(self, data: TrainData, embeddings: Embeddings, state: State, runner: Runner) -> DetectionResult | None:
        """This pass's own result; None if the embeddings are not finite."""
        rows = embeddings.rows
        epoch = state.last_pass[0]
        labels = Labels(data.labels.samples.corrected[rows], data.labels.classes, data.labels.task)
        context = _context(data, state, rows)
        try:
            detection = detect(embeddings.vectors, labels, data.labels.trusted[rows], self.options, runner, context)
        except NotFiniteError:
            warn(
                f"The embeddings after epoch {epoch} hold NaN or infinite values, so LVOCallback skips this pass and "
                "keeps the labels in force. Check that the loss is finite."
            )
            return None
        if not detection.informative:
            warn(
                f"The embeddings after epoch {epoch} say nothing about the labels, so LVOCallback changes none. If "
                "this lasts, check that the model learns and that `embed` gives its features."
            )
        return detection

    def _report(self, data: TrainData, state: State, detection: DetectionResult, rows: np.ndarray) -> LabelReport:
        """The result of the run so far. Algorithm 1 has no probabilities to carry, and stands on its latest pass."""
        if state.history is None or not self.options.uses_noise_model:
            given = data.labels.samples.corrected
            return in_dataset_rows(
                detection.report(Labels(given[rows], data.labels.classes, data.labels.task)), rows, given
            )
        labeled = np.flatnonzero(data.codes >= 0)
        return run_report(state.history, state.stats, data.labels, labeled, self.options.noise_rate)

    def _plan(self, data: TrainData, state: State, report: LabelReport, informative: bool) -> Plan:
        if not informative:
            return unchanged(state.changed, state.codes, state.watched, state.drawn)
        is_told = self.options.noise_rate is not None or not self.options.uses_noise_model
        progress = None if is_told or state.history is None else RunProgress(state.stats, state.history.latest)
        return self.policy.plan(report, progress, data.codes, state.last_pass[0])

    def _record(self, entry: dict[str, Any], found: PassRecord | None, started: float) -> dict[str, Any]:
        previews = {} if found is None else self.previews.update(found)
        entry["seconds"] = round(time.perf_counter() - started, 4)
        try:
            self.log.add_pass(entry, found, previews)
        except OSError as error:
            warn(f"LVOCallback could not write this pass to its log, and goes on: {error}")
        return entry
