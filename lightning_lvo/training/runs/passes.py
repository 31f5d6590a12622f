"""The end of a pass, on a dataset or on a stream's window: from the scores to a plan and an entry for the log."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.filtering.result import Pattern
from lightning_lvo.records.advice import rate_fields
from lightning_lvo.records.schema import BEFORE_TRAINING, PassRecord
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.deciding import decide
from lightning_lvo.training.decisions.history import ScoreHistory
from lightning_lvo.training.decisions.new_labels import pseudo_labels
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.updates import age_at, with_trained_view, without_view
from lightning_lvo.training.decisions.views import Scored
from lightning_lvo.training.settings import Settings

#: The counts of labels in a pass's entry that also go to the trainer's loggers.
COUNTS = ("flagged", "new", "restored", "masked", "relabeled")


@dataclass(frozen=True)
class PassResult:
    """The state after a pass, and its entry in the log's summary. A pass that was skipped has nothing more."""

    state: State
    entry: dict[str, Any]
    report: LabelReport | None = None
    found: PassRecord | None = None
    previews: dict[int, dict[str, str]] = field(default_factory=dict)


@dataclass
class PassRunner:
    """Draws the conclusions from the views of one training set. It never communicates, and writes no file.

    Attributes:
        previews: Makes the pictures or texts of the flagged samples.
        interval: The steps between passes, or None where they follow the epochs.
        patterns: The errors of whole clusters that the user has been warned of.
        doubts: For each row without a label, how unsure the latest prediction was.
    """

    settings: Settings
    previews: Previews
    interval: int | None = None
    patterns: set[Pattern] = field(default_factory=set)
    doubts: np.ndarray | None = None

    def _entry(self, state: State, mode: str) -> dict[str, Any]:
        epoch, step = state.last_pass
        is_by_step = self.interval is not None and epoch != BEFORE_TRAINING
        return {"epoch": epoch, "step": step, "mode": mode} | ({"by_step": True} if is_by_step else {})

    def skip(self, state: State) -> PassResult:
        """Return the result of a pass at ``state.last_pass`` that could not judge the labels."""
        return PassResult(
            state, self._entry(state, "skipped") | {"noise_rate": 0.0} | dict.fromkeys(("judged", *COUNTS), 0)
        )

    def after_training(self, data: TrainData, scored: Scored | None, state: State, started: float) -> PassResult:
        """Add the trained model's view to ``state``, and conclude. ``scored`` is None if the embeddings held NaN."""
        epoch = state.last_pass[0]
        if scored is None:
            warn(
                f"The embeddings after epoch {epoch} hold NaN or infinite values, so LVOCallback skips this pass and "
                "keeps the current labels. Check that the loss is finite."
            )
            return self.skip(state)
        if not scored.detection.informative:
            warn(
                f"The embeddings after epoch {epoch} say nothing about the labels, so LVOCallback does not use them. "
                "If this lasts, check that the model learns and that `embed` gives its features."
            )
            state = without_view(state, age_at(state.last_pass, self.interval))
        elif self.settings.options.uses_noise_model:
            view = view_of(data, scored, self.settings)
            state = with_trained_view(state, view, age_at(state.last_pass, self.interval))
        return self.conclude(data, state, scored, started)

    def conclude(self, data: TrainData, state: State, scored: Scored | None, started: float) -> PassResult:
        """Apply the rule to the views in ``state``, and return the result of the pass at ``state.last_pass``.

        Args:
            scored: This pass's own view, if it embedded one.
            started: When the pass began, by ``time.perf_counter``.
        """
        labels = data.labels
        if scored is not None:
            self._warn_of_patterns(data, scored)
            state = self._with_predictions(data, state, scored)
        report, plan = decide(data, state, scored, self.settings.options, self.settings.policy)
        report = replace(report, _unlabeled_doubts=self.doubts)
        judged = (data.codes >= 0) & ~labels.trusted
        found = PassRecord.of(report, labels.samples, judged, plan.changed, plan.codes)
        found = replace(found, pseudo_labels=state.pseudo_labels)

        entry = self._entry(state, plan.mode) | {"reason": plan.reason, "drawn": plan.is_random}
        entry |= {"memorizing": state.memorizing, **found.counts(state.flagged)}
        entry |= rate_fields(report) | {"embedded": 0}
        if self.settings.pseudo_label:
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

        seed = age_at(state.last_pass, self.interval)
        state = replace(state, plan=plan, flagged=report.indices.copy(), seed=seed, planned_for=self._purpose(data))
        if data.groups is not None:
            report = replace(report, groups=data.groups.values)
        previews = (
            self.previews.update(found, report.to_review) if scored is not None or not self.previews.latest else {}
        )
        return PassResult(state, entry, report, found, previews)

    def _warn_of_patterns(self, data: TrainData, scored: Scored) -> None:
        for pattern in scored.detection.patterns:
            if pattern not in self.patterns:
                self.patterns.add(pattern)
                warn(pattern.message(data.labels.samples.shown(np.arange(len(data.labels.classes)))))

    def _with_predictions(self, data: TrainData, state: State, scored: Scored) -> State:
        """Take up what a view predicts for the rows that have no label."""
        store, detection, settings = data.labels, scored.detection, self.settings
        codes = store.samples.corrected
        is_open = (codes[scored.rows] < 0) & ~store.dropped[scored.rows]
        doubts = np.zeros(len(codes), dtype=np.float32)
        doubts[scored.rows] = (1 - detection.predicted_probability) * is_open
        self.doubts = doubts[codes < 0]
        if not (settings.pseudo_label and detection.informative) or settings.policy.idle_plan(state.last_pass[0]):
            return state
        positions, predicted = pseudo_labels(detection, codes[scored.rows], is_open).T
        return replace(state, pseudo_labels=np.column_stack([scored.rows[positions], predicted]))

    def _purpose(self, data: TrainData) -> str:
        """Name the settings and the rows that a plan is made for. Checkpoints hold this text."""
        policy, noise_rate = self.settings.policy, self.settings.options.noise_rate
        return f"{policy.action} {policy.start_epoch} {policy.min_confidence} {noise_rate} {data.identity()}"

    def replanned(self, data: TrainData, state: State) -> State:
        """Return ``state`` with the rule applied again, if the settings or the rows have changed since its plan."""
        posterior, options, purpose = state.views.pooled(), self.settings.options, self._purpose(data)
        if state.planned_for in ("", purpose) or posterior is None or not options.uses_noise_model:
            return state
        has_new_rows = not posterior.weights[data.rows].all()
        _, plan = decide(data, state, None, options, self.settings.policy)
        return replace(state, plan=plan, planned_for=purpose, next_pass=0 if has_new_rows else state.next_pass)


def view_of(data: TrainData, scored: Scored, settings: Settings) -> ScoreHistory:
    """Return an informative result of the noise model in the dataset's rows, ready to be pooled with others."""
    return ScoreHistory.of(scored.detection, scored.rows, data.labels.to_judge, settings.options.n_neighbors)
