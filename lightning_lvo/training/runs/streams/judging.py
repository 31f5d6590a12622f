"""Judges one window as a small dataset, whose earlier scores come from the stream's memory."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from torch.utils.data import DataLoader

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.filtering.graph.neighbors import run_share
from lightning_lvo.filtering.result import Pattern
from lightning_lvo.records.paths import unique_ids
from lightning_lvo.records.schema import FLAG, MASK, RELABEL, Samples
from lightning_lvo.training.data.loaders.loader_patch import Loaders
from lightning_lvo.training.data.samples.items import LabelKey
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.history import ScoreHistory
from lightning_lvo.training.decisions.pooling import Views
from lightning_lvo.training.decisions.rule import Plan
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.stream_memory import NEVER, StreamMemory, is_sampled
from lightning_lvo.training.decisions.updates import with_fixed_view, with_trained_view
from lightning_lvo.training.decisions.views import Scored, score_view
from lightning_lvo.training.embedding.embedder import Embedder
from lightning_lvo.training.embedding.loss.probe import LossProbe
from lightning_lvo.training.embedding.loss.refusals import require_any_label
from lightning_lvo.training.embedding.outside_features import encoded_features
from lightning_lvo.training.embedding.steps import StepRunner
from lightning_lvo.training.runs.initial_pass import is_of_use
from lightning_lvo.training.runs.passes import PassResult, PassRunner, view_of
from lightning_lvo.training.runs.run import Run
from lightning_lvo.training.runs.streams.batches import Batch, joined
from lightning_lvo.training.runs.streams.checks import labels_in
from lightning_lvo.training.wrapping.label_search import require_right_guess
from lightning_lvo.training.wrapping.wrapper import wrap_train_data


@dataclass(frozen=True)
class WindowResult:
    """What one rank's window adds to the stream's memory (the first three) and to the log (the last two)."""

    records: np.ndarray
    stats: ViewStats
    memorizing: bool
    samples: Samples
    result: PassResult


def _distinct(batches: list[Batch]) -> tuple[np.ndarray, list[Any], list[Any], list[str]]:
    """Return the keys, the items, the ids and the shards of the samples in ``batches``, each sample once."""
    keys = np.concatenate([batch.keys for batch in batches])
    firsts = np.sort(np.unique(keys, return_index=True)[1]).tolist()
    samples = [one for batch in batches for one in zip(batch.items(), batch.ids, batch.shards, strict=True)]
    items, ids, shards = map(list, zip(*(samples[at] for at in firsts), strict=True))
    return keys[firsts], items, ids, shards


def _remembered(view: ScoreHistory, records: np.ndarray, memory: StreamMemory, classes: list[Any]) -> ScoreHistory:
    """Return the earlier scores of the window's samples, from their ``records``, in the form of ``view``."""
    code_of = {value: code for code, value in enumerate(classes)}
    alternatives, probabilities = np.full_like(view.alternatives, -1), np.zeros_like(view.probabilities)
    alternatives[:, 0] = np.array([*(code_of.get(value, -1) for value in memory.classes), -1])[records["suggested"]]
    probabilities[:, 0] = records["confidence"]
    return replace(
        view,
        stats=memory.stats or view.stats,
        weights=(records["due"] > 0).astype(np.float32),
        scores=records["score"].astype(np.float32),
        alternatives=alternatives,
        probabilities=probabilities,
    )


class WindowJudge:
    """Works on one rank's windows, and never communicates.

    Attributes:
        label_key: Where a batch keeps its labels, once a window has shown it.
        description: The layer and the label that were chosen, in words.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.trainer, self.settings = run.trainer, run.settings
        self.label_key: LabelKey = run.settings.label_key
        self.description = ""
        self._patterns: set[Pattern] = set()

    def require_label(self, batch: Batch) -> None:
        """Refuse a stream whose first ``batch`` shows that training has no label, unless the user has named one."""
        items: Any = batch.items()
        loader = DataLoader(items, len(batch), collate_fn=partial(joined, list(batch.columns)))
        runner = StepRunner(self.trainer, Loaders(self.run.loaders.combine([loader])), 0)
        if self.settings.label_key is None and not runner.is_sharded:
            require_any_label(LossProbe(runner, items, loader.collate_fn))

    def _wrapped(self, batches: list[Batch], items: list[Any]) -> tuple[TrainData, StepRunner]:
        dataset: Any = items
        loader = DataLoader(dataset, max(map(len, batches)), collate_fn=partial(joined, list(batches[0].columns)))
        loaders = Loaders(self.run.loaders.combine([loader]))
        settings = replace(self.settings, id_key=None, label_key=self.label_key)
        data = wrap_train_data(self.trainer, loaders, {0: np.arange(len(items))}, settings, None)
        runner = StepRunner(self.trainer, loaders, 0)
        data.labels.task.require_one_class("On a stream, LVOCallback", "Use a map-style dataset.")
        if runner.is_sharded:
            raise ValueError(
                "On a stream, LVOCallback does not support sharded weights. Use DDP, or a map-style dataset."
            )
        require_right_guess(runner, data)
        self.label_key = data.fetcher.label_key
        return data, runner

    def _scored(self, data: TrainData, runner: StepRunner) -> Scored:
        settings = self.settings
        embedder = Embedder(runner, data, settings.embed, settings.batch_size, None)
        if settings.encoder is None:
            embeddings = embedder.own_share([data.rows] * self.trainer.world_size)
        else:
            embeddings = encoded_features(
                settings.encoder, self.run.content_of(data), embedder.reader, data.rows, runner.module.device
            )
        self.description = embedder.description or "embedding with `encoder`"
        return score_view(data, embeddings, settings.options, run_share)

    def _state_with(self, view: ScoreHistory, records: np.ndarray, memory: StreamMemory, classes: list[Any]) -> State:
        """Return the state that the window would have as a dataset of its own, with ``view`` added."""
        run = self.run.results.state
        state = State(flagged=np.flatnonzero(records["is_flagged"]), n_views=run.n_views, memorizing=run.memorizing)
        is_known = records["due"] > 0
        is_new = not is_known.any() or 2 * is_known[is_sampled(records["key"])].sum() < is_sampled(records["key"]).sum()
        if memory.is_fixed and (is_new or self.settings.encoder is not None):  # The model has not seen these labels.
            return replace(with_fixed_view(state, view), next_pass=0 if self.settings.encoder is None else NEVER)
        if not is_known.any():
            return with_trained_view(state, view, memory.age)
        past = _remembered(view, records, memory, classes)
        age = int(np.median(records["age"][is_known]))
        suspects = np.flatnonzero(records["chance"] > 0)
        changed = np.flatnonzero(records["action"] != FLAG)
        state.plan = Plan("", "", changed, changed, suspects, records["chance"][suspects].astype(np.float32))
        state.views = Views(fixed=past) if memory.is_fixed else Views(trained=past, epochs=age)
        return with_trained_view(state, view, max(memory.age, age + 1))

    def __call__(self, batches: list[Batch], memory: StreamMemory, epoch: int, started: float) -> WindowResult | None:
        """Judge ``batches`` after ``epoch``, in a pass that began at ``started``. Return None if that is of no use."""
        settings, trainer = self.settings, self.trainer
        if {label for batch in batches for label in labels_in(batch, self.label_key)} == {None}:
            return None  # A stretch of a partly labeled stream has nothing to judge.
        keys, items, ids, shards = _distinct(batches)
        data, runner = self._wrapped(batches, items)
        if len(data.labels.classes) < 2:
            warn(
                "A window of the stream holds one class only, so LVOCallback cannot judge its labels. Shuffle the "
                "stream, or make the window longer with `every_n_train_steps`."
            )
            return None
        scored = self._scored(data, runner)
        if not is_of_use(data, scored, is_random=trainer.global_step == 0 and not memory.is_fixed):
            if trainer.global_step:
                warn("The embeddings of a window say nothing about its labels. Check that the stream is shuffled.")
            return None

        samples = replace(data.labels.samples, ids=ids, paths=shards if any(shards) else None)
        data.labels.samples = replace(data.labels.samples, ids=unique_ids(ids, shards))
        view, records = view_of(data, scored, settings), memory.look_up(keys)
        state = self._state_with(view, records, memory, samples.classes)
        state.last_pass = [epoch, 0]
        passes = PassRunner(settings, self.run.previews_of(data), patterns=self._patterns)
        result = passes.conclude(data, state, scored, started)
        result.entry.update(epoch=trainer.current_epoch, step=trainer.global_step, by_step=True)
        assert result.report is not None

        posterior, plan = state.views.pooled() or view, result.state.plan
        records["suggested"], records["confidence"] = posterior.suggestions()
        records["score"] = result.report.scores
        records["is_flagged"] = np.isin(data.rows, result.report.indices)
        records["chance"], records["action"] = 0, FLAG
        records["chance"][plan.suspects] = plan.chances
        records["action"][plan.changed] = np.where(plan.codes < 0, MASK, RELABEL)
        records["age"] = memory.age
        records["due"] = min(NEVER, max(state.next_pass, memory.age + 1))
        return WindowResult(records, posterior.stats, state.memorizing, samples, replace(result, state=State()))
