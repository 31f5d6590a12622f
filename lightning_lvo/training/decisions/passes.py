"""Rank 0's part of a pass: judge the embeddings, decide what to do, and record it."""

import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lightning_lvo.filtering.inputs import Labels, first_of_each
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.pipeline import Hints, judge
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.filtering.search.neighbors import Runner
from lightning_lvo.filtering.search.points import NotFiniteError
from lightning_lvo.filtering.verdict import Verdict
from lightning_lvo.records.schema import Findings
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.training.data.loaders import Feed
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.decisions.control import compare
from lightning_lvo.training.decisions.evidence import Evidence
from lightning_lvo.training.decisions.policy import Course, Plan, Policy, unchanged
from lightning_lvo.training.decisions.standing import standing_report
from lightning_lvo.training.decisions.state import State
from lightning_lvo.training.embedded import Embedded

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
            f"(+{entry['new']:,} -{entry['restored']:,}){done}, noise {entry['noise_rate']:.1%} "
            f"(at most {entry['noise_rate_upper']:.1%}), {entry['seconds']:.1f} s: {entry['reason']}"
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


def _hints(feed: Feed, state: State, rows: np.ndarray) -> Hints:
    """A part has too few labels to tell by itself which of two classes holds a place, so it starts from the run's."""
    groups = None if feed.groups is None else first_of_each(feed.groups.codes[rows])
    is_part = len(rows) < len(feed.rows)
    return Hints(groups, state.evidence.scores[rows] if is_part and state.evidence is not None else None)


def _with_evidence(state: State, verdict: Verdict, embedded: Embedded, feed: Feed) -> State:
    """``state`` with what this pass adds."""
    rows = embedded.rows
    codes = feed.labels.samples.corrected[rows]
    opinion = embedded.opinion()
    is_watched = np.isin(rows, state.watched)
    is_held_out = np.isin(rows, state.changed)
    finding = compare(verdict, opinion, is_watched & ~is_held_out, is_watched & is_held_out)
    signs = state.signs.after(verdict, codes, opinion, len(rows) / len(feed.rows), finding, len(state.changed) > 0)
    evidence = state.evidence or Evidence.none(len(feed.labels), verdict.neighbors.shape[1])
    evidence = evidence.after(verdict, rows, opinion, signs, is_full=len(rows) == len(feed.rows))
    return replace(state, signs=signs, evidence=evidence)


@dataclass
class Judge:
    """Carries out the passes of one run."""

    options: Options
    policy: Policy
    log: LogWriter
    previews: Previews

    def run(self, feed: Feed, embedded: Embedded, state: State, started: float, runner: Runner) -> Outcome:
        """The pass at ``state.last_pass``, which began at the time ``started``."""
        epoch, step = state.last_pass
        embedding_seconds = time.perf_counter() - started
        entry: dict[str, Any] = {"epoch": epoch, "step": step}
        verdict = self._verdict(feed, embedded, state, runner)
        if verdict is None:
            entry |= {"mode": "skipped", "noise_rate": 0.0, **dict.fromkeys(("judged", *COUNTS), 0)}
            return Outcome(state, self._record(entry, None, started), None)

        if verdict.informative and self.options.uses_noise_model:
            state = _with_evidence(state, verdict, embedded, feed)
        report = self._report(feed, state, verdict, embedded.rows)
        plan = self._plan(feed, state, report, verdict.informative)

        labels = feed.labels
        judged = (feed.codes >= 0) & ~labels.trusted
        found = Findings.of(report, labels.samples, judged, plan.changed, plan.codes)
        stages = {"embed": embedding_seconds, **verdict.seconds}
        entry |= {"mode": plan.mode, "reason": plan.reason, "drawn": plan.drawn, **found.counts(state.flagged)}
        entry |= {"noise_rate": report.noise_rate, "noise_rate_upper": report.noise_rate_upper}
        entry |= {"floor": state.signs.floor, "strength": verdict.strength}
        entry |= {"embedded": len(embedded.rows), "search": verdict.search}
        entry["stage_seconds"] = {name: round(seconds, 4) for name, seconds in stages.items()}
        state = replace(state, changed=plan.changed, codes=plan.codes, watched=plan.watched, drawn=plan.drawn)
        state = replace(state, flagged=report.indices.copy(), seed=epoch)
        if feed.groups is not None:
            report = replace(report, groups=feed.groups.values)
        return Outcome(state, self._record(entry, found, started), report)

    def _verdict(self, feed: Feed, embedded: Embedded, state: State, runner: Runner) -> Verdict | None:
        """This pass's own verdict; None if the embeddings are not finite."""
        rows = embedded.rows
        epoch = state.last_pass[0]
        labels = Labels(feed.labels.samples.corrected[rows], feed.labels.classes)
        hints = _hints(feed, state, rows)
        try:
            verdict = judge(embedded.vectors, labels, feed.labels.trusted[rows], self.options, runner, hints)
        except NotFiniteError:
            warnings.warn(
                f"The embeddings after epoch {epoch} hold NaN or infinite values, so LVOCallback skips this pass and "
                "keeps the labels in force. Check that the loss is finite.",
                stacklevel=2,
            )
            return None
        if not verdict.informative:
            warnings.warn(
                f"The embeddings after epoch {epoch} say nothing about the labels, so LVOCallback changes none. If "
                "this lasts, check that the model learns and that `embed` gives its features.",
                stacklevel=2,
            )
        return verdict

    def _report(self, feed: Feed, state: State, verdict: Verdict, rows: np.ndarray) -> LabelReport:
        """The verdict of the run so far. Algorithm 1 has no probabilities to carry, and stands on its latest pass."""
        if state.evidence is None or not self.options.uses_noise_model:
            given = feed.labels.samples.corrected
            return in_dataset_rows(verdict.report(Labels(given[rows], feed.labels.classes)), rows, given)
        labeled = np.flatnonzero(feed.codes >= 0)
        return standing_report(state.evidence, state.signs, feed.labels, labeled, self.options.noise_rate)

    def _plan(self, feed: Feed, state: State, report: LabelReport, informative: bool) -> Plan:
        if not informative:
            return unchanged(state.changed, state.codes, state.watched, state.drawn)
        is_told = self.options.noise_rate is not None or not self.options.uses_noise_model
        course = None if is_told or state.evidence is None else Course(state.signs, state.evidence.latest)
        return self.policy.plan(report, course, feed.codes, state.last_pass[0])

    def _record(self, entry: dict[str, Any], found: Findings | None, started: float) -> dict[str, Any]:
        previews = {} if found is None else self.previews.update(found)
        entry["seconds"] = round(time.perf_counter() - started, 4)
        try:
            self.log.add_pass(entry, found, previews)
        except OSError as error:
            warnings.warn(f"LVOCallback could not write this pass to its log, and goes on: {error}", stacklevel=2)
        return entry
