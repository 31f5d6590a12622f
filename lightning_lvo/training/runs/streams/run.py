"""A run on a stream. It reads one window of batches ahead, judges that, and then serves it cleaned."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from lightning_lvo.exceptions import warn
from lightning_lvo.records.schema import Samples
from lightning_lvo.training.data.loaders.loader_patch import Loaders, LoaderWrapper
from lightning_lvo.training.decisions.stream_memory import StreamMemory, is_sampled, worth_keeping
from lightning_lvo.training.embedding.pretrained import is_pretrained
from lightning_lvo.training.runs.callback_state import STREAM
from lightning_lvo.training.runs.run import Run
from lightning_lvo.training.runs.schedule import must_embed
from lightning_lvo.training.runs.streams.batches import Batch, Windows
from lightning_lvo.training.runs.streams.judging import WindowJudge, WindowResult
from lightning_lvo.training.runs.streams.loader import cleaned
from lightning_lvo.training.runs.streams.serving import BatchCleaner
from lightning_lvo.training.wrapping.label_search import is_lazy

_NEED_ROWS = ("features", "groups", "annotations", "corrections", "preview", "collate_fn")
_NO_ROWS = np.zeros(0, dtype=np.int64)
# A stream's log has no samples of its own. Its windows have them.
_NO_SAMPLES = Samples([], None, _NO_ROWS, _NO_ROWS, _NO_ROWS > 0)


def is_stream(loaders: Loaders) -> bool:
    """Return whether training has one loader, which asks for no indices."""
    loader = loaders.flat[0]
    is_map_style = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
    return len(loaders.flat) == 1 and not is_map_style


class StreamRun(Run):
    """Every rank judges its own windows. The records of suspects go to all ranks, and the flags to rank 0's log."""

    windows: Windows
    memory: StreamMemory
    _has_started = False
    _has_judged = False

    @cached_property
    def judge(self) -> WindowJudge:
        """Judges this rank's windows. It outlives a reloaded loader, since it knows where the labels are."""
        return WindowJudge(self)

    def serve(self, loaders: Loaders) -> LoaderWrapper:
        self.loaders = loaders
        self._unjudged: list[Batch] = []
        if self.is_tuning:
            return lambda loader, process: process(loader)
        settings, steps = self.settings, self.settings.every_n_train_steps
        self._require_stream_settings()
        self.results.use_data(STREAM)
        state = self.results.state
        if state.stream is None:
            state.stream = StreamMemory(
                is_fixed=settings.encoder is not None or is_pretrained(self.trainer.lightning_module)
            )
        self.memory = state.stream
        self.windows = Windows(self.ranks, settings.id_key, steps and steps * self.trainer.accumulate_grad_batches)
        self.recorder.open(_NO_SAMPLES, state, stream=True)
        return lambda loader, process: cleaned(process(loader), self._clean)

    def _require_stream_settings(self) -> None:
        settings = self.settings
        named = [name for name in _NEED_ROWS if getattr(settings, name) is not None]
        named += ["pseudo_label"] * settings.pseudo_label + ["every_n_epochs"] * (settings.policy.every_n_epochs > 1)
        named += ["budget` or `threshold"] * (not settings.options.uses_noise_model)
        if named:
            raise ValueError(f"`{named[0]}` needs a map-style dataset, and training reads a stream. Leave it out.")

    def start_training(self) -> None:
        self._has_started = True

    def after_epoch(self) -> None:
        self._judge_window()

    def finish_training(self) -> None:
        self._judge_window()
        if not self.results.state.last_pass and self.trainer.is_global_zero and not self.trainer.fast_dev_run:
            warn(
                "LVOCallback checked no label, since the model was untrained when the stream's only window was read. "
                "Pass `encoder`, or a smaller window with `every_n_train_steps`."
            )

    def n_flagged(self) -> int:
        return int(self.memory.records["is_flagged"].sum())

    def _batches_left(self) -> float:
        """Return the most batches that the trainer will take in this epoch. Reading further ahead would lose some."""
        trainer = self.trainer
        steps = trainer.max_steps - trainer.global_step if trainer.max_steps > 0 else math.inf
        limit = trainer.limit_train_batches if isinstance(trainer.limit_train_batches, int) else math.inf
        return float(min(limit, trainer.num_training_batches, steps * trainer.accumulate_grad_batches))

    def _clean(self, batches: Iterator[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        """Serve one epoch. Under ``flag`` nothing is read ahead, so that random numbers keep their usual order."""
        self.windows.latest.clear()
        left = self._batches_left()
        is_ahead = self.settings.policy.action != "flag"
        while left > 0:
            window = []
            for batch, state in self.windows.read(batches, left):
                window.append((batch, state))
                if not is_ahead:
                    self._unjudged.append(batch)
                    yield batch.copy().collated, state  # A hook may change it in place.
            if not window:
                return
            left -= len(window)
            self._unjudged = [batch for batch, _ in window]
            if not self._tried_to_judge():
                yield window.pop(0)[0].collated, None  # Lightning fetches one batch before the module's own hooks run.
                self._judge_window()
            if is_ahead:
                cleaner = self._cleaner()
                replaced = cleaner.with_replacements([batch for batch, _ in window])
                yield from zip(map(cleaner.cleaned, replaced), (state for _, state in window), strict=True)
        for collated, state in batches:
            yield self._cleaner().cleaned(Batch.of(collated, self.settings.id_key)) if is_ahead else collated, state

    def _cleaner(self) -> BatchCleaner:
        # Until a window has shown where a batch keeps its labels, none can be changed.
        policy = self.settings.policy if self._has_judged else replace(self.settings.policy, action="mask")
        allowed = partial(policy.allowed, epoch=self.trainer.current_epoch - 1)
        return BatchCleaner(self.memory, self.judge.label_key, allowed)

    def _tried_to_judge(self) -> bool:
        try:
            self._judge_window()
        except Exception:  # The user's step may raise anything before it is ready.
            if self._has_started:
                raise
            return False
        return True

    def _is_due(self, records: np.ndarray) -> bool:
        settings = self.settings
        if self.trainer.global_step == 0 and settings.encoder is None:
            return settings.initial_pass and not is_lazy(self.trainer.lightning_module)
        due = records["due"][is_sampled(records["key"]) & self._has_judged]
        return must_embed(settings, self.memory.age, due)

    def _own_result(self, records: np.ndarray, started: float) -> WindowResult | None:
        result = None
        if self._is_due(records):
            with self.in_a_pass(survives_errors=self._has_judged):
                result = self.judge(list(self.windows.latest), self.memory, started)
                self._has_judged = True
                if result is None and self.trainer.global_step:
                    warn("The embeddings of a window say nothing about its labels. Check that the stream is shuffled.")
        return result

    def _judge_window(self) -> None:
        """Judge the window that has just been read, if there is one. All ranks must call this together."""
        if not self._unjudged:
            return
        started, memory, state = time.perf_counter(), self.memory, self.results.state
        keys = np.concatenate([batch.keys for batch in self._unjudged])
        seen = memory.look_up(keys)
        own = self.ranks.run_on_all(lambda: self._own_result(seen, started))
        self._unjudged = []
        if own is None:
            update = (seen[is_sampled(keys) & ~memory.has(keys)], [], len(keys), None, False)
        else:
            kept = own.records[worth_keeping(own.records) | memory.has(own.records["key"])]
            update = (kept, own.samples.classes, len(keys), own.stats, own.memorizing)
        updates = self.ranks.all_gather(update)
        # A judged record takes the place of another rank's unjudged one.
        for records, classes, n_seen, stats, memorizing in sorted(updates, key=lambda one: one[3] is not None):
            memory.add(records, classes)
            memory.n_seen += n_seen
            memory.stats = stats or memory.stats
            state.memorizing |= memorizing
        if any(stats is not None for _, _, _, stats, _ in updates):
            state.n_views += 1
            state.last_pass = [self.trainer.current_epoch, self.trainer.global_step]
            self.results.report = own.result.report if own else self.results.report
            parts = self.ranks.gather_objects(own and (own.samples, replace(own.result, report=None)))
            entry = self.ranks.run_on_rank_zero(lambda _: self.recorder.write_windows([*filter(None, parts)], started))
            self.recorder.announce(entry, self.judge.description)
