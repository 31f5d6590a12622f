"""Cuts a stream into windows, at the same batches on every rank."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from lightning_lvo.training.data.samples.sample_ids import IdKey
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.runs.streams.batches import Batch

#: A window ends at this many samples or bytes on one rank; or once this many in a row were nearly all in it.
MAX_SAMPLES, MAX_BYTES, _MAX_REPEATED = 50_000, 2**31, 100


@dataclass
class Windows:
    """``length`` is a window's number of batches. Unless it is given, the first window that fills up sets it."""

    ranks: Collectives
    id_key: IdKey
    length: int | None

    def __post_init__(self) -> None:
        self.latest: deque[Batch] = deque()

    def start_epoch(self) -> None:
        """Let go of the last one's batches."""
        self.latest.clear()

    def read(self, batches: Iterator[tuple[Any, Any]], most: float) -> Iterator[tuple[Batch, Any]]:
        """The next window, of at most ``most`` batches. If it falls short, ``latest`` keeps earlier ones to vote."""
        keys: set[int] = set()
        count = n_samples = n_bytes = n_repeated = 0
        while count < min(most, self.length or most):
            collated, state = next(batches, (None, None))
            batch = None if collated is None else Batch.of(collated, self.id_key)
            if batch is not None:
                count += 1
                self.latest.append(batch)
                if len(self.latest) > (self.length or len(self.latest)):
                    self.latest.popleft()
            has_ended = batch is None
            if self.length is None:
                if batch is not None:
                    own = set(batch.keys.tolist())
                    n_repeated = n_repeated + len(batch) if len(own - keys) <= len(batch) // 10 else 0
                    keys |= own
                    n_samples += len(batch)
                    n_bytes += batch.n_bytes
                is_full = n_samples >= MAX_SAMPLES or n_bytes >= MAX_BYTES or n_repeated >= _MAX_REPEATED
                ends, fills = zip(*self.ranks.all_gather((has_ended, is_full)), strict=True)
                has_ended = any(ends)
                self.length = count if any(fills) and not has_ended else None
            if batch is not None:
                yield batch, state
            if has_ended:
                return
