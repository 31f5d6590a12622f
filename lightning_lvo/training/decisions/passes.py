"""Rank 0's part of a pass: score the embeddings, decide what to do, and record it."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.classes.patterns import Pattern
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.report import LabelReport, flagged_entries, neighbor_graph
from lightning_lvo.records.schema import BEFORE_TRAINING, PassRecord
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.tasks import EntryTask
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.deciding import decide
from lightning_lvo.training.decisions.history import ScoreHistory
from lightning_lvo.training.decisions.new_labels import pseudo_labels
from lightning_lvo.training.decisions.rule import Plan, Policy
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.updates import age_at, with_trained_view
from lightning_lvo.training.decisions.views import Scored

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
        when += f", step {entry['step']:,}" if entry.get("by_step") else ""
        if self.report is None:
            return f"LVO {when}: skipped"
        done = "".join(f", {entry[name]:,} {name}" for name in ("masked", "relabeled") if entry[name])
        done += f", {entry['pseudo_labeled']:,} model-labelled" if entry.get("pseudo_labeled") else ""
        reason = entry["reason"] if entry["embedded"] else "same scores as before"
        return (
            f"LVO {when}: {entry['flagged']:,} of {entry['judged']:,} flagged "
            f"({entry['new']:,} new, {entry['restored']:,} cleared){done}, about {entry['noise_rate']:.1%} wrong, "
            f"{entry['seconds']:.1f} s: {reason}"
        )


@dataclass
class PassRunner:
    """Scores the views of one run, and logs what follows from them.

    Attributes:
        interval: The steps between passes; None where they follow the epochs.
        doubts: For each row without a label, how unsure the latest prediction was.
    """

    options: Options
    policy: Policy
    log: LogWriter
    previews: Previews
    pseudo_label: bool = False
    interval: int | None = None
    doubts: np.ndarray | None = None
    patterns: set[Pattern] = field(default_factory=set)

    def _warn_of_patterns(self, data: TrainData, scored: Scored) -> None:
        task = data.labels.task
        for pattern in scored.detection.patterns:
            if pattern not in self.patterns and not isinstance(task, EntryTask):
                self.patterns.add(pattern)
                warn(pattern.message(data.labels.samples.shown(np.arange(len(data.labels.classes)))))

    def view_of(self, data: TrainData, scored: Scored) -> ScoreHistory:
        """An informative result of the noise model, in the dataset's rows."""
        return ScoreHistory.of(scored.detection, scored.rows, data.labels.samples.corrected, self.options.n_neighbors)

    def after_training(self, data: TrainData, scored: Scored | None, state: State, started: float) -> PassResult:
        """The pass at ``state.last_pass``, which began at the time ``started``. Nothing is ``scored`` after a NaN."""
        epoch = state.last_pass[0]
        if scored is None:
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
            state = with_trained_view(state, self.view_of(data, scored), age_at(state.last_pass, self.interval))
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
        if scored is not None:
            self._warn_of_patterns(data, scored)
            state = self._with_predictions(data, state, scored)
        report, plan = self.decide(data, state, scored)
        labels = data.labels
        judged = (data.codes >= 0) & ~labels.trusted
        entries = flagged_entries(report) if isinstance(labels.task, EntryTask) else None
        found = PassRecord.of(report, labels.samples, judged, plan.changed, plan.codes, entries)
        found = replace(found, pseudo_labels=state.pseudo_labels)
        entry: dict[str, Any] = {"epoch": epoch, "step": step, "mode": plan.mode, "reason": plan.reason}
        entry |= {"drawn": plan.is_random, "memorizing": state.memorizing, **found.counts(state.flagged)}
        entry |= {"noise_rate": report.noise_rate, "noise_rate_upper": report.noise_rate_upper, "embedded": 0}
        if self.pseudo_label:
            entry["pseudo_labeled"] = len(state.pseudo_labels)
        if (posterior := state.views.pooled()) is not None:
            entry |= {"floor": posterior.stats.noise_lower_bound, "strength": 1 - posterior.stats.error_rate}
            entry["fixed_share"] = state.views.fixed_share()
        if scored is not None:
            stages = scored.detection.seconds
            stages = {"embed": time.perf_counter() - started - sum(stages.values()), **stages}
            entry |= {"embedded": len(scored.rows), "search": scored.detection.search}
            entry |= {"annotators": scored.annotators} if scored.annotators else {}
            entry["stage_seconds"] = {name: round(seconds, 4) for name, seconds in stages.items()}
        state = replace(
            state,
            plan=plan,
            flagged=report.indices.copy(),
            seed=age_at(state.last_pass, self.interval),
            planned_for=self._purpose(data),
        )
        if data.groups is not None:
            report = replace(report, groups=data.groups.values)
        return PassResult(state, self._record(entry, found, started, report), report)

    def _with_predictions(self, data: TrainData, state: State, scored: Scored) -> State:
        """Take up what a view predicts for the rows that have no label."""
        store, detection = data.labels, scored.detection
        codes = store.samples.corrected
        is_open = (codes[scored.rows] < 0) & ~store.dropped[scored.rows]
        doubts = np.zeros(len(codes), dtype=np.float32)
        doubts[scored.rows] = (1 - detection.predicted_probability) * is_open
        self.doubts = doubts[codes < 0]
        if not (self.pseudo_label and detection.informative) or self.policy.idle_plan(state.last_pass[0]):
            return state
        positions, predicted = pseudo_labels(detection, codes[scored.rows], is_open).T
        return replace(state, pseudo_labels=np.column_stack([scored.rows[positions], predicted]))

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
        """The report of the run so far, and what to do about it."""
        report, plan = decide(data, state, scored, self.options, self.policy)
        return replace(report, _unlabeled_doubts=self.doubts), plan

    def _record(
        self, entry: dict[str, Any], found: PassRecord | None, started: float, report: LabelReport | None = None
    ) -> dict[str, Any]:
        if self.interval is not None and entry["epoch"] != BEFORE_TRAINING:
            entry["by_step"] = True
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
