"""Rank 0's part of a pass: score the embeddings, decide what to do, and record it."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.inputs import first_of_each
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.patterns import Pattern
from lightning_lvo.filtering.pipeline import DetectionContext, detect
from lightning_lvo.filtering.report import LabelReport, neighbor_graph
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.filtering.search.neighbors import Runner
from lightning_lvo.filtering.search.points import NotFiniteError
from lightning_lvo.records.schema import BEFORE_TRAINING, PassRecord
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.tasks import Labels
from lightning_lvo.training.data.embeddings import Embeddings
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.history import ScoreHistory
from lightning_lvo.training.decisions.rule import Plan, Policy, RuleInput
from lightning_lvo.training.decisions.run_report import in_dataset_rows, run_report
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.updates import with_trained_view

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
        when = "before training" if entry["epoch"] == BEFORE_TRAINING else f"epoch {entry['epoch']}"
        if self.report is None:
            return f"LVO {when}: skipped"
        done = "".join(f", {entry[name]:,} {name}" for name in ("masked", "relabeled") if entry[name])
        reason = entry["reason"] if entry["embedded"] else "same scores as before"
        return (
            f"LVO {when}: {entry['flagged']:,} of {entry['judged']:,} flagged "
            f"({entry['new']:,} new, {entry['restored']:,} cleared){done}, about {entry['noise_rate']:.1%} wrong, "
            f"{entry['seconds']:.1f} s: {reason}"
        )


@dataclass(frozen=True)
class Scored:
    """One view's ``detection``, and the ``rows`` of the dataset that it covers."""

    detection: DetectionResult
    rows: np.ndarray


@dataclass
class PassRunner:
    """Scores the views of one run, and logs what follows from them."""

    options: Options
    policy: Policy
    log: LogWriter
    previews: Previews
    patterns: set[Pattern] = field(default_factory=set)

    def detect(self, data: TrainData, embeddings: Embeddings, runner: Runner) -> DetectionResult:
        """One view's own result."""
        rows = embeddings.rows
        labels = data.labels
        groups = None if data.groups is None else first_of_each(data.groups.codes[rows])
        given = Labels(labels.samples.corrected[rows], labels.classes, labels.task)
        detection = detect(
            embeddings.vectors, given, labels.trusted[rows], self.options, runner, DetectionContext(groups)
        )
        for pattern in detection.patterns:
            if pattern not in self.patterns:
                self.patterns.add(pattern)
                warn(pattern.message(labels.samples.shown(np.arange(len(labels.classes)))))
        return detection

    def view_of(self, data: TrainData, scored: Scored) -> ScoreHistory:
        """An informative result of the noise model, in the dataset's rows."""
        return ScoreHistory.of(scored.detection, scored.rows, data.labels.samples.corrected, self.options.n_neighbors)

    def after_epoch(
        self, data: TrainData, embeddings: Embeddings, state: State, started: float, runner: Runner
    ) -> PassResult:
        """The pass at ``state.last_pass``, which began at the time ``started``."""
        epoch = state.last_pass[0]
        try:
            scored = Scored(self.detect(data, embeddings, runner), embeddings.rows)
        except NotFiniteError:
            warn(
                f"The embeddings after epoch {epoch} hold NaN or infinite values, so LVOCallback skips this pass and "
                "keeps the current labels. Check that the loss is finite."
            )
            return self.skip(state, started)
        if not scored.detection.informative:
            warn(
                f"The embeddings after epoch {epoch} say nothing about the labels, so LVOCallback does not use them. "
                "If this lasts, check that the model learns and that `embed` gives its features."
            )
        elif self.options.uses_noise_model:
            state = with_trained_view(state, self.view_of(data, scored), epoch + 1)
        return self.conclude(data, state, scored, started)

    def skip(self, state: State, started: float) -> PassResult:
        """Log that the pass at ``state.last_pass`` has no result."""
        epoch, step = state.last_pass
        entry = {"epoch": epoch, "step": step, "mode": "skipped", "noise_rate": 0.0}
        entry |= dict.fromkeys(("judged", *COUNTS), 0)
        return PassResult(state, self._record(entry, None, started), None)

    def conclude(self, data: TrainData, state: State, scored: Scored | None, started: float) -> PassResult:
        """Apply the rule, and log it at ``state.last_pass``. ``scored`` is this pass's view, if it embedded one."""
        epoch, step = state.last_pass
        report, plan = self.decide(data, state, scored)
        labels = data.labels
        found = PassRecord.of(report, labels.samples, (data.codes >= 0) & ~labels.trusted, plan.changed, plan.codes)
        entry: dict[str, Any] = {"epoch": epoch, "step": step, "mode": plan.mode, "reason": plan.reason}
        entry |= {"drawn": plan.is_random, "memorizing": state.memorizing, **found.counts(state.flagged)}
        entry |= {"noise_rate": report.noise_rate, "noise_rate_upper": report.noise_rate_upper, "embedded": 0}
        if (posterior := state.views.pooled()) is not None:
            entry |= {"floor": posterior.stats.noise_lower_bound, "strength": 1 - posterior.stats.error_rate}
            entry["fixed_share"] = state.views.fixed_share()
        if scored is not None:
            stages = scored.detection.seconds
            stages = {"embed": time.perf_counter() - started - sum(stages.values()), **stages}
            entry |= {"embedded": len(scored.rows), "search": scored.detection.search}
            entry["stage_seconds"] = {name: round(seconds, 4) for name, seconds in stages.items()}
        state = replace(
            state, plan=plan, flagged=report.indices.copy(), seed=epoch + 1, planned_for=self._purpose(data)
        )
        if data.groups is not None:
            report = replace(report, groups=data.groups.values)
        return PassResult(state, self._record(entry, found, started, report), report)

    def _purpose(self, data: TrainData) -> str:
        policy = self.policy
        return (
            f"{policy.action} {policy.start_epoch} {policy.min_confidence} {self.options.noise_rate} {data.identity()}"
        )

    def replanned(self, data: TrainData, state: State) -> State:
        """``state`` with the rule applied again, if the settings or the rows have changed since its plan was made."""
        posterior = state.views.pooled()
        if state.planned_for in ("", self._purpose(data)) or posterior is None or not self.options.uses_noise_model:
            return state
        has_new_rows = not posterior.weights[data.rows].all()
        plan = self.decide(data, state, None)[1]
        return replace(
            state, plan=plan, planned_for=self._purpose(data), next_pass=0 if has_new_rows else state.next_pass
        )

    def decide(self, data: TrainData, state: State, scored: Scored | None) -> tuple[LabelReport, Plan]:
        """The report of the run so far, and what to do about it. Algorithm 1 stands on its latest view alone."""
        labels = data.labels
        posterior = state.views.pooled() if self.options.uses_noise_model else None
        if posterior is not None:
            labeled = np.flatnonzero(data.codes >= 0)
            is_understated = state.memorizing and state.views.fixed is None
            report = run_report(posterior, labels, labeled, self.options.noise_rate, is_understated)
        else:
            assert scored is not None
            given = labels.samples.corrected
            report = scored.detection.report(Labels(given[scored.rows], labels.classes, labels.task))
            report = in_dataset_rows(report, scored.rows, labels.samples)
            if not scored.detection.informative:
                reason = "the embeddings say nothing about the labels"
                return report, replace(state.plan, mode="uninformative", reason=reason)
        run = None
        if posterior is not None and self.options.noise_rate is None:
            run = RuleInput(posterior.stats, state.views.fixed_share(), state.memorizing)
        strata = labels.task.strata(data.codes)
        return report, self.policy.plan(report, run, strata, state.last_pass[0], state.n_views)

    def _record(
        self, entry: dict[str, Any], found: PassRecord | None, started: float, report: LabelReport | None = None
    ) -> dict[str, Any]:
        has_new_flags = found is not None and (entry["embedded"] or not self.previews.latest)
        previews = self.previews.update(found) if found is not None and has_new_flags else {}
        entry["seconds"] = round(time.perf_counter() - started, 4)
        try:
            if report is not None and entry["embedded"]:
                self.log.set_graph(neighbor_graph(report))
            self.log.add_pass(entry, found, previews)
        except OSError as error:
            warn(f"LVOCallback could not write this pass to its log, and goes on: {error}")
        return entry
