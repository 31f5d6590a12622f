"""Reads a stream window by window, and serves each batch in its turn."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from lightning_lvo.exceptions import warn
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.runs.streams.batches import Batch, copied
from lightning_lvo.training.runs.streams.serving import BatchCleaner

#: A window ends when it holds this many samples or bytes on one rank.
MAX_SAMPLES, MAX_BYTES = 50_000, 2**31
# It also ends once this many samples in a row were nearly all in it already, as in a stream that repeats.
_MAX_REPEATED = 100
#: A loader's batches, each with the loader's state after it.
Batches = Iterator[tuple[Any, Any]]


@dataclass
class WindowReader:
    """Cuts a stream into windows, at the same batches on every rank. One reader serves all the heads.

    Attributes:
        take_apart: Returns a ``Batch`` that holds a copy of a collated batch.
        judge: Judges a window. It gets the batches that are new, and those that vote on their labels.
        cleaner: Returns what cleans the batches. It is None under ``flag``, where nothing is read ahead or changed.
        length: The number of batches in a window. Unless it is given, the first window that fills up sets it.
        has_started: Whether the trainer has begun to train. Before that, the module may not be ready for a step.
    """

    trainer: Any
    take_apart: Callable[[Any], Batch]
    judge: Callable[[list[Batch], list[Batch]], None]
    cleaner: Callable[[], BatchCleaner] | None
    length: int | None
    has_started: bool
    _latest: deque[Batch] = field(default_factory=deque)
    _unjudged: list[Batch] = field(default_factory=list)
    _has_samples: bool = False

    def serve(self, batches: Batches) -> Batches:
        """Yield one batch for each of an epoch's ``batches``."""
        self._latest.clear()
        self._unjudged = []
        left = self._batches_left()
        while left > 0:
            window = []
            for batch, collated, state in self._window(batches, left):
                window.append((batch, state))
                if self.cleaner is None:
                    yield collated, state
            if not window:
                return
            left -= len(window)
            if self.cleaner is None:
                self._tried_to_judge()
                continue
            if not self._tried_to_judge():
                batch, state = window.pop(0)  # Lightning fetches one batch before the module's own hooks run.
                yield copied(batch.collated), state
                self._tried_to_judge()
            cleaner = self.cleaner()
            replaced = cleaner.with_replacements([batch for batch, _ in window])
            yield from zip(map(cleaner.cleaned, replaced), (state for _, state in window), strict=True)
        for collated, state in batches:
            yield collated if self.cleaner is None else self.cleaner().cleaned(self._batch(collated)), state

    def judge_what_is_new(self) -> None:
        """Judge the batches that have been read since the last time, if any. All ranks must call this together."""
        if self._unjudged:
            self.judge(self._unjudged, list(self._latest))
            self._unjudged = []

    def _tried_to_judge(self) -> bool:
        try:
            self.judge_what_is_new()
        except Exception:  # The user's step may raise anything before it is ready.
            if self.has_started:
                raise
            return False
        return True

    def _batches_left(self) -> float:
        """Return the most batches that the trainer will take in this epoch. Reading further ahead would lose some."""
        trainer = self.trainer
        steps = trainer.max_steps - trainer.global_step if trainer.max_steps > 0 else math.inf
        limit = trainer.limit_train_batches if isinstance(trainer.limit_train_batches, int) else math.inf
        return float(min(limit, trainer.num_training_batches, steps * trainer.accumulate_grad_batches))

    def _batch(self, collated: Any) -> Batch:
        """Take a batch apart. One that cannot be is served as it came, unless the stream begins with it."""
        try:
            batch = self.take_apart(collated)
        except ValueError as error:
            if not self._has_samples:
                raise
            warn(f"LVOCallback serves a batch without judging it. {error}")
            return Batch.unread(collated)
        self._has_samples |= len(batch) > 0
        return batch

    def _window(self, batches: Batches, most: float) -> Iterator[tuple[Batch, Any, Any]]:
        """Yield the next window of at most ``most`` batches: each taken apart, as it came, and the loader's state."""
        keys: set[int] = set()
        count = n_samples = n_bytes = n_repeated = 0
        while count < min(most, self.length or most):
            pair = next(batches, None)
            has_ended = pair is None
            batch = Batch.unread(None) if pair is None else self._batch(pair[0])
            if pair is not None:
                count += 1
                self._unjudged.append(batch)
                # A window that falls short keeps earlier batches to vote on its labels.
                self._latest.append(batch)
                if len(self._latest) > (self.length or len(self._latest)):
                    self._latest.popleft()
            if self.length is None:
                own = set(batch.keys.tolist())
                n_repeated = n_repeated + len(batch) if len(own - keys) <= len(batch) // 10 else 0
                keys |= own
                n_samples += len(batch)
                n_bytes += batch.n_bytes
                is_full = n_samples >= MAX_SAMPLES or n_bytes >= MAX_BYTES or n_repeated >= _MAX_REPEATED
                ends, fills = zip(*Collectives(self.trainer).all_gather((has_ended, is_full)), strict=True)
                has_ended = any(ends)
                self.length = count if any(fills) and not has_ended else None
            if pair is not None:
                yield batch, *pair
            if has_ended:
                return
