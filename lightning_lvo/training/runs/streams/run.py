"""One call of ``fit`` on a stream."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.filtering.runtime.progress import shown_by
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.training.data.loaders.loader_patch import Loaders
from lightning_lvo.training.data.samples.randomness import preserved_randomness
from lightning_lvo.training.decisions.passes import COUNTS, PassResult
from lightning_lvo.training.decisions.stream_memory import StreamMemory, is_sampled, worth_keeping
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.embedding.loss.label_search import is_lazy
from lightning_lvo.training.embedding.pretrained import is_pretrained
from lightning_lvo.training.runs.callback_state import CallbackState
from lightning_lvo.training.runs.progress_bars import bar_of
from lightning_lvo.training.runs.streams.batches import Batch
from lightning_lvo.training.runs.streams.judging import WindowJudge, WindowResult
from lightning_lvo.training.runs.streams.serving import Cleaner
from lightning_lvo.training.runs.streams.windows import Windows
from lightning_lvo.training.settings import Settings

_FINGERPRINT = "stream"
_NEED_ROWS = ("features", "groups", "annotations", "corrections", "preview", "collate_fn")
# A window is embedded if this share of its samples is new or due.
_MIN_DUE = 0.2


def is_stream(loaders: Loaders) -> bool:
    """Whether training has one loader, which asks for no indices."""
    loader = loaders.flat[0]
    is_map_style = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
    return len(loaders.flat) == 1 and not is_map_style


def _require_stream_settings(settings: Settings) -> None:
    named = [name for name in _NEED_ROWS if getattr(settings, name) is not None]
    named += ["pseudo_label"] * settings.pseudo_label + ["every_n_epochs"] * (settings.policy.every_n_epochs > 1)
    named += ["budget` or `threshold"] * (not settings.options.uses_noise_model)
    if named:
        raise ValueError(f"`{named[0]}` needs a map-style dataset, and training reads a stream. Leave it out.")


class StreamRun:
    """Every rank judges its own windows. The records of suspects go to all ranks, and the flags to rank 0's log."""

    def __init__(
        self,
        trainer: Any,
        settings: Settings,
        results: CallbackState,
        announce: Callable[[PassResult], None],
        loaders: Loaders,
    ) -> None:
        _require_stream_settings(settings)
        self.trainer = trainer
        self.settings = settings
        self.results = results
        self.announce = announce
        self.ranks = Collectives(trainer)
        self.judge = WindowJudge(trainer, settings, loaders)
        steps = settings.every_n_train_steps
        self.windows = Windows(self.ranks, settings.id_key, steps and steps * trainer.accumulate_grad_batches)
        self.memory = self._memory()
        self.log: LogWriter | None = None
        dirpath = self.settings.dirpath_for(self.trainer)
        place = self.ranks.run_on_rank_zero(lambda _: self._open_log(dirpath))
        results.state.log_folder, results.state.run_id = place
        self.has_started = False
        self._has_judged = False
        self._unjudged: list[Batch] = []

    def _memory(self) -> StreamMemory:
        results = self.results
        if results.state.stream is None:
            if results.is_from_checkpoint:
                raise ValueError(
                    "The checkpoint's LVOCallback state is from a map-style dataset, and training reads a stream. Load "
                    "only the weights, with `load_from_checkpoint`."
                )
            results.start_over(_FINGERPRINT)
            is_fixed = self.settings.encoder is not None or is_pretrained(self.trainer.lightning_module)
            results.state.stream = StreamMemory(is_fixed=is_fixed)
        results.is_from_checkpoint = False
        return results.state.stream

    def _open_log(self, dirpath: str) -> tuple[str, str]:
        state = self.results.state
        nobody = np.zeros(0, dtype=np.int64)
        samples = Samples([], None, nobody, nobody, nobody > 0)
        settings = self.settings.for_log() | {"stream": True}
        self.log = LogWriter.open(dirpath, samples, settings, state.log_folder, state.run_id, state.last_pass)
        return self.log.place, self.log.run_id

    def _batches_left(self) -> float:
        """The most that the trainer will take in this epoch. Reading further ahead would lose them."""
        trainer = self.trainer
        steps = trainer.max_steps - trainer.global_step if trainer.max_steps > 0 else math.inf
        limit = trainer.limit_train_batches if isinstance(trainer.limit_train_batches, int) else math.inf
        return float(min(limit, trainer.num_training_batches, steps * trainer.accumulate_grad_batches))

    def clean(self, batches: Iterator[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        """One epoch. Under ``flag`` nothing is read ahead, so that random numbers are drawn in the usual order."""
        self.windows.start_epoch()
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
                self.judge_window()
            if is_ahead:
                yield from self._served(window)
        for collated, state in batches:
            if is_ahead:
                collated = self._cleaner().cleaned(Batch.of(collated, self.settings.id_key))
            yield collated, state

    def _cleaner(self) -> Cleaner:
        relabels = self.settings.policy.action == "relabel" and self._has_judged
        return Cleaner(self.memory, self.judge.label_key, relabels)

    def _served(self, window: list[tuple[Batch, Any]]) -> Iterator[tuple[Any, Any]]:
        cleaner = self._cleaner()
        batches = cleaner.with_replacements([batch for batch, _ in window])
        for batch, (_, state) in zip(batches, window, strict=True):
            yield cleaner.cleaned(batch), state

    def _tried_to_judge(self) -> bool:
        try:
            self.judge_window()
        except Exception:  # The user's step may raise anything before it is ready.
            if self.has_started:
                raise
            return False
        return True

    def _is_due(self, records: np.ndarray) -> bool:
        settings = self.settings
        if self.trainer.global_step == 0 and settings.encoder is None:
            return settings.initial_pass and not is_lazy(self.trainer.lightning_module)
        due = records["due"][is_sampled(records["key"])] <= self.memory.age
        return settings.full_passes or not self._has_judged or not len(due) or bool(due.mean() >= _MIN_DUE)

    def _own_result(self, records: np.ndarray) -> WindowResult | None:
        if not self._is_due(records):
            return None
        epoch = self.trainer.current_epoch - (self.settings.policy.action != "flag")
        try:
            with preserved_randomness(self.ranks.device), shown_by(bar_of(self.trainer)):
                result = self.judge(list(self.windows.latest), self.results.state, self.memory, epoch)
        except Exception as error:  # Only the first window can show a set-up that does not work.
            if not self._has_judged:
                raise
            warn(f"LVOCallback skips this window and keeps its current labels, after {type(error).__name__}: {error}")
            return None
        self._has_judged = True
        if result is None and self.trainer.global_step:
            warn("The embeddings of a window say nothing about its labels. Check that the stream is shuffled.")
        return result

    def judge_window(self) -> None:
        """The one that has just been read, if any. All ranks must call this together."""
        if not self._unjudged:
            return
        started = time.perf_counter()
        keys = np.concatenate([batch.keys for batch in self._unjudged])
        records = self.memory.look_up(keys)
        result = self.ranks.run_on_all(lambda: self._own_result(records))
        self._unjudged = []
        own: tuple[np.ndarray, list[Any], int, ViewStats | None, bool]
        if result is None:
            own = (records[is_sampled(keys) & ~self.memory.has(keys)], [], len(keys), None, False)
        else:
            kept = result.records[worth_keeping(result.records) | self.memory.has(result.records["key"])]
            own = (kept, result.samples.classes, len(keys), result.stats, result.memorizing)
        state = self.results.state
        shared = self.ranks.all_gather(own)
        for records, classes, n_seen, stats, memorizing in sorted(shared, key=lambda one: one[3] is not None):
            self.memory.add(records, classes)
            self.memory.n_seen += n_seen
            self.memory.stats = stats or self.memory.stats
            state.memorizing |= memorizing
        if any(stats is not None for _, _, _, stats, _ in shared):
            state.n_views += 1
            state.last_pass = [self.trainer.current_epoch, self.trainer.global_step]
            self.results.report = self.judge.report
            parts = self.ranks.gather_objects(result and replace(result, records=result.records[:0]))
            entry = self.ranks.run_on_rank_zero(lambda _: self._record([part for part in parts if part], started))
            self.announce(PassResult(state, entry, self.judge.report))

    def _record(self, parts: list[WindowResult], started: float) -> dict[str, Any]:
        assert self.log is not None
        epoch, step = self.results.state.last_pass
        entry = {**parts[0].entry, "epoch": epoch, "step": step, "by_step": True}
        entry |= {name: sum(part.entry[name] for part in parts) for name in (*COUNTS, "judged", "embedded", "outliers")}
        entry |= {
            name: float(np.mean([part.entry[name] for part in parts])) for name in ("noise_rate", "noise_rate_upper")
        }
        entry["seconds"] = round(time.perf_counter() - started, 4)
        try:
            self.log.add_windows(entry, [(part.samples, part.found, part.previews) for part in parts])
        except OSError as error:
            warn(f"LVOCallback could not write this pass to its log, and goes on: {error}")
        return entry

    @property
    def n_flagged(self) -> int:
        """In the whole stream so far."""
        return int(self.memory.records["is_flagged"].sum())

    def finish(self) -> None:
        """Judge what is left, and say so if nothing could be."""
        self.judge_window()
        if not self.results.state.last_pass and self.trainer.is_global_zero and not self.trainer.fast_dev_run:
            warn(
                "LVOCallback checked no label, since the model was untrained when the stream's only window was read. "
                "Pass `encoder`, or a smaller window with `every_n_train_steps`."
            )
