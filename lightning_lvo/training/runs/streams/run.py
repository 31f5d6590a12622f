"""A run on a stream. It reads one window of batches ahead, judges that, and then serves it cleaned."""

import time
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.records.advice import next_step
from lightning_lvo.records.schema import Samples
from lightning_lvo.training.data.loaders.loader_patch import Loaders, LoaderWrapper
from lightning_lvo.training.decisions.stream_memory import BY_CONTENT, BY_ID, StreamMemory, is_sampled, worth_keeping
from lightning_lvo.training.embedding.pretrained import is_pretrained
from lightning_lvo.training.embedding.steps import is_lazy
from lightning_lvo.training.runs.callback_state import STREAM
from lightning_lvo.training.runs.run import Run
from lightning_lvo.training.runs.schedule import must_embed
from lightning_lvo.training.runs.streams.batches import Batch
from lightning_lvo.training.runs.streams.checks import LabelWatch
from lightning_lvo.training.runs.streams.judging import WindowJudge, WindowResult
from lightning_lvo.training.runs.streams.loader import cleaned
from lightning_lvo.training.runs.streams.reader import WindowReader
from lightning_lvo.training.runs.streams.serving import BatchCleaner, HeadChanges

_NEED_ROWS = ("features", "groups", "annotations", "corrections", "preview", "collate_fn")
_NO_ROWS = np.zeros(0, dtype=np.int64)
# A stream's log has no samples of its own. Its windows have them.
_NO_SAMPLES = Samples([], None, _NO_ROWS, _NO_ROWS, _NO_ROWS > 0)


def is_stream(loaders: Loaders) -> bool:
    """Return whether training has one loader, which asks for no indices."""
    loader = loaders.flat[0]
    is_map_style = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
    return len(loaders.flat) == 1 and not is_map_style


class _MemoryUpdate(NamedTuple):
    """What one rank's window adds to the memory of every rank. It has ``stats`` only if it was judged."""

    records: np.ndarray
    n_seen: int
    classes: list[Any]
    stats: ViewStats | None = None
    memorizing: bool = False


class StreamRun(Run):
    """Every rank judges its own windows. The records of suspects go to all ranks, and the flags to rank 0's log."""

    reader: WindowReader
    memory: StreamMemory
    watch: LabelWatch
    _has_started = False
    _has_judged = False
    _has_trained = False
    _first_batch: Batch | None = None

    @cached_property
    def judge(self) -> WindowJudge:
        """Judges this rank's windows. It outlives a reloaded loader, since it knows where the labels are."""
        return WindowJudge(self)

    def serve(self, loaders: Loaders, others: list[Any]) -> LoaderWrapper:
        if self.is_tuning:
            return lambda loader, process: process(loader)
        runs: list[StreamRun] = [self, *others]
        id_key, steps = self.settings.id_key, self.settings.every_n_train_steps
        if any((run.settings.id_key, run.settings.every_n_train_steps) != (id_key, steps) for run in others):
            raise ValueError(
                "Several LVOCallbacks read a stream in the same windows. Give them all the same `id_key` and "
                "`every_n_train_steps`."
            )

        def cleaner() -> BatchCleaner:
            return BatchCleaner([run._changes() for run in runs])

        def take_apart(collated: Any) -> Batch:
            batch = Batch.of(collated, id_key, self.memory.keyed_by)
            for run in runs:
                run._first_batch = None if run._has_trained else run._first_batch or batch
            return batch

        reader = WindowReader(
            self.trainer,
            take_apart=take_apart,
            judge=partial(self._judge_for_all, runs),
            cleaner=cleaner if any(run.settings.policy.action != "flag" for run in runs) else None,
            length=steps and steps * self.trainer.accumulate_grad_batches,
            has_started=self._has_started,
        )
        for run in runs:
            run._require_stream_settings()
            run.loaders, run.reader = loaders, reader
            run.results.use_data(STREAM)
            run._open(BY_ID if run is self else self.memory.keyed_by)
        return lambda loader, process: cleaned(process(loader), reader.serve)

    def _open(self, keyed_by: str) -> None:
        """Open the log, and take up the state's memory. A new one knows its samples as ``keyed_by`` says."""
        state = self.results.state
        if state.stream is None:
            is_fixed = self.settings.encoder is not None or is_pretrained(self.trainer.lightning_module)
            state.stream = StreamMemory(is_fixed=is_fixed, keyed_by=keyed_by)
        if vars(self).get("memory") is not state.stream:
            self.memory, self.watch = state.stream, LabelWatch()
        self.recorder.open(_NO_SAMPLES, state, stream=True)

    def _require_stream_settings(self) -> None:
        settings = self.settings
        named = [name for name in _NEED_ROWS if getattr(settings, name) is not None]
        named += ["pseudo_label"] * settings.pseudo_label + ["every_n_epochs"] * (settings.policy.every_n_epochs > 1)
        named += ["budget` or `threshold"] * (not settings.options.uses_noise_model)
        if named:
            raise ValueError(f"`{named[0]}` needs a map-style dataset, and training reads a stream. Leave it out.")

    def loaders_read_by_passes(self) -> list[Any]:
        return []  # Putting back the generator of a stream that a thread reads ahead would repeat its draws.

    def start_training(self) -> None:
        self._has_started = self.reader.has_started = True

    def before_batch(self) -> None:
        if not self._has_trained:  # The first window may be judged only after it has been trained on.
            self._has_trained = True
            with self.in_a_pass(survives_errors=False):
                self.ranks.run_on_all(self._check_first_batch)

    def _check_first_batch(self) -> None:
        if self._first_batch and not self._has_judged:
            self.judge.require_label(self._first_batch)

    def after_epoch(self) -> None:
        self.reader.judge_what_is_new()

    def finish_training(self) -> None:
        self.reader.judge_what_is_new()
        if not self.results.state.last_pass and self.trainer.is_global_zero and not self.trainer.fast_dev_run:
            warn(
                "LVOCallback checked no label, since each window of the stream was read while the model was untrained, "
                "or held too few classes. Pass `encoder`, or change the window with `every_n_train_steps`."
            )

    def closing_line(self, report: LabelReport) -> str:
        n_flagged = int(self.memory.records["is_flagged"].sum())
        if self.watch.is_sorted:
            return f"LVO: {n_flagged:,} labels are flagged, but the stream is not shuffled, so many more may be wrong."
        return next_step(n_flagged, report.noise_rate, self.results.state.log_folder)

    def _changes(self) -> HeadChanges:
        policy = self.settings.policy
        if policy.action == "relabel" and not self._has_judged:  # Only a window shows where a batch keeps its labels.
            policy = replace(policy, action="mask")
        allowed = partial(policy.allowed, epoch=self.trainer.current_epoch - 1)
        return HeadChanges(self.memory, self.judge.label_key, allowed)

    def _judge_for_all(self, runs: list["StreamRun"], new: list[Batch], window: list[Batch]) -> None:
        """Judge a window for every head, and start over if that shows that its ids do not tell the samples apart."""
        for run in runs:
            run._judge_window(new, [batch for batch in window if len(batch)])
        has_shared_ids = any(run.watch.has_shared_ids for run in runs) and self.memory.keyed_by != BY_CONTENT
        if any(self.ranks.all_gather(has_shared_ids)):
            warn(
                "Samples of the stream share an id but not their label, so LVOCallback starts a new log, and knows "
                "them by their content. To keep ids, give an `id_key` that is unique across all shards and workers."
            )
            for batch in filter(len, [*new, *window]):
                batch.identify(None, BY_CONTENT)
            for run in runs:
                run.results.start_over(STREAM)
                run._open(BY_CONTENT)
            self._judge_for_all(runs, new, window)

    def _is_due(self, records: np.ndarray) -> bool:
        settings = self.settings
        if self.trainer.global_step == 0 and settings.encoder is None:
            return settings.initial_pass and not is_lazy(self.trainer.lightning_module)
        due = records["due"][is_sampled(records["key"]) & self._has_judged]
        return must_embed(settings, self.memory.age, due)

    def _own_result(
        self, seen: np.ndarray, new: list[Batch], window: list[Batch], started: float
    ) -> WindowResult | None:
        result = None
        with self.in_a_pass(survives_errors=self._has_judged):
            if len(seen) and self._is_due(seen):
                # The rule asks for the last epoch that has been trained. What is read ahead belongs to the next.
                epoch = self.trainer.current_epoch - (self.reader.cleaner is not None)
                result = self.judge(window, self.memory, epoch, started)
                self._has_judged = True
            if self._has_judged:
                self.watch.see(new, self.judge.label_key)
        return result

    def _judge_window(self, new: list[Batch], window: list[Batch]) -> None:
        """Judge the ``window`` that ends with the ``new`` batches, if it is due. All ranks must call this together."""
        started, memory, state = time.perf_counter(), self.memory, self.results.state
        keys = np.concatenate([batch.keys for batch in new])
        seen = memory.look_up(keys)
        own = self.ranks.run_on_all(lambda: self._own_result(seen, new, window, started))
        if own is None:
            update = _MemoryUpdate(seen[is_sampled(keys) & ~memory.has(keys)], len(keys), [])
        else:
            kept = own.records[worth_keeping(own.records) | memory.has(own.records["key"])]
            update = _MemoryUpdate(kept, len(keys), own.samples.classes, own.stats, own.memorizing)
        updates = self.ranks.all_gather(update)
        # A judged record takes the place of another rank's unjudged one.
        for one in sorted(updates, key=lambda one: one.stats is not None):
            memory.add(one.records, one.classes)
            memory.n_seen += one.n_seen
            memory.stats = one.stats or memory.stats
            state.memorizing |= one.memorizing
        if any(one.stats is not None for one in updates):
            state.n_views += 1
            state.last_pass = [self.trainer.current_epoch, self.trainer.global_step]
            self.results.report = own.result.report if own else self.results.report
            parts = self.ranks.gather_objects([(own.samples, replace(own.result, report=None))] if own else [])
            entry = self.ranks.run_on_rank_zero(lambda _: self.recorder.write_windows(list(chain(*parts)), started))
            self.recorder.announce(entry, self.judge.description)
