"""A stream's collated batches: telling their samples apart, taking them out, and cutting the stream into windows."""

import hashlib
import os
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.samples.items import Place, locate, part_at, parts_of, with_part
from lightning_lvo.training.data.samples.sample_ids import IdKey
from lightning_lvo.training.distributed.collectives import Collectives

# A larger part of a sample is hashed by this many evenly spaced values.
_MAX_HASHED = 2**14
#: A window ends when it holds this many samples or bytes on one rank.
MAX_SAMPLES, MAX_BYTES = 50_000, 2**31
# It also ends once this many samples in a row were nearly all in it already, as in a stream that repeats.
_MAX_REPEATED = 100


def _columns(part: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    is_list = (
        isinstance(part, (list, tuple))
        and bool(place)
        and all(isinstance(one, (str, bytes, int, float)) for one in part)
    )
    if is_list or (isinstance(part, (Tensor, np.ndarray)) and part.ndim and place):
        yield place, part
    else:
        for name, inner in parts_of(part).items():
            yield from _columns(inner, (*place, name))


def _with_parts(batch: Any, parts: dict[Place, Any]) -> Any:
    for place, part in parts.items():
        batch = with_part(batch, place, part)
    return batch


def _stacked(values: list[Any]) -> Any:
    if isinstance(values[0], Tensor):
        is_ragged = len({value.shape for value in values}) > 1
        return torch.nn.utils.rnn.pad_sequence(values, batch_first=True) if is_ragged else torch.stack(values)
    return np.stack(values) if isinstance(values[0], (np.ndarray, np.generic)) else values


def joined(places: list[Place], items: list[Any]) -> Any:
    """Collate ``items`` again at the ``places`` of their columns. Shorter sequences are padded with zeros."""
    return _with_parts(items[0], {place: _stacked([part_at(item, place) for item in items]) for place in places})


def _as_bytes(value: Any) -> bytes:
    if not isinstance(value, np.ndarray):
        return repr(value).encode()
    return value.ravel()[:: 1 + value.size // _MAX_HASHED].tobytes().rstrip(b"\0")  # Padding differs between batches.


def _as_numpy(column: Any) -> Any:
    if not isinstance(column, Tensor):
        return column
    return (column.float() if column.dtype == torch.bfloat16 else column).detach().cpu().numpy()


def _key(parts: Iterator[bytes]) -> int:
    return int.from_bytes(hashlib.sha256(b"\xff".join(parts)).digest()[:8], "little")


@dataclass(frozen=True)
class Batch:
    """A ``collated`` batch, its ``columns`` with one value for each sample, and the samples' ``keys`` and ``ids``."""

    collated: Any
    columns: dict[Place, Any]
    keys: np.ndarray
    ids: list[Any]

    @classmethod
    def of(cls, collated: Any, id_key: IdKey) -> "Batch":
        """Take a batch apart. A sample is known by ``id_key``, by its WebDataset key, or by its content."""
        columns = dict(_columns(collated))
        # A worker's tensor lies in shared memory and keeps a file open, and a window's would use up both.
        shared = {
            place: part.clone()
            for place, part in columns.items()
            if isinstance(part, Tensor) and part.is_cpu and part.is_shared()
        }
        collated, columns = _with_parts(collated, shared), columns | shared
        sizes = set(map(len, columns.values()))
        if len(sizes) != 1:
            raise ValueError(
                f"On a stream, each part of a batch must have one row for each sample, but their lengths are "
                f"{sorted(sizes)[:6]}. Collate into padded tensors with the samples first, or use a map-style dataset."
            )
        batch = cls(collated, columns, np.zeros(sizes.pop(), dtype=np.uint64), [])
        ids = batch._ids(id_key)
        if ids is None:
            batch.keys[:] = batch._content_keys()
            batch.ids.extend(f"{key:016x}" for key in batch.keys.tolist())
            return batch
        batch.keys[:] = [
            _key(map(str.encode, (str(one), shard))) for one, shard in zip(ids, batch.shards(id_key), strict=True)
        ]
        batch.ids.extend(one if type(one) is int else str(one) for one in ids)
        return batch

    def __len__(self) -> int:
        return len(self.keys)

    def _ids(self, id_key: IdKey) -> list[Any] | None:
        if callable(id_key):
            return [plain(id_key(item)) for item in self.items()]
        place = ("__key__",) if id_key is None else locate(self.collated, id_key)
        if place not in self.columns and id_key is not None:
            raise ValueError(
                f"The stream's batches have no part `id_key={id_key!r}`. Keep it in them, or leave it out."
            )
        return list(map(plain, self.columns[place])) if place in self.columns else None

    def shards(self, id_key: IdKey) -> list[str]:
        """Return the shard of each sample that is known by its WebDataset key, which is unique only there."""
        urls = self.columns.get(("__url__",)) if id_key is None else None
        return [""] * len(self) if urls is None else [os.path.basename(str(url)) for url in urls]

    def _content_keys(self) -> list[int]:
        columns = list(map(_as_numpy, self.columns.values()))
        if isinstance(self.collated, Mapping) and ("attention_mask",) in self.columns:
            mask = _as_numpy(self.columns["attention_mask",]) > 0
            columns = [
                [row[kept] for row, kept in zip(column, mask, strict=True)]
                if np.shape(column) == mask.shape
                else column
                for column in columns
            ]
        return [_key(map(_as_bytes, row)) for row in zip(*columns, strict=True)]

    @property
    def n_bytes(self) -> int:
        """The size of its arrays."""
        return sum(getattr(column, "nbytes", 0) for column in self.columns.values())

    def items(self) -> list[Any]:
        """Return the samples, each in the structure of the batch."""
        rows = zip(*self.columns.values(), strict=True)
        return [_with_parts(self.collated, dict(zip(self.columns, row, strict=True))) for row in rows]

    def rows(self, positions: list[int]) -> Any:
        """Return a copy of the collated batch that holds the samples at ``positions``."""

        def taken(column: Any) -> Any:
            return (
                type(column)(column[at] for at in positions) if isinstance(column, (list, tuple)) else column[positions]
            )

        return _with_parts(self.collated, {place: taken(column) for place, column in self.columns.items()})

    def copy(self) -> "Batch":
        """Return the same samples in arrays of their own."""
        collated = self.rows(list(range(len(self))))
        return replace(self, collated=collated, columns=dict(_columns(collated)))


@dataclass
class Windows:
    """Cuts a stream into windows, at the same batches on every rank.

    Attributes:
        length: The number of batches in a window. Unless it is given, the first window that fills up sets it.
        latest: The batches of the latest window. If that fell short, earlier ones fill it up, to vote on its labels.
    """

    ranks: Collectives
    id_key: IdKey
    length: int | None
    latest: deque[Batch] = field(default_factory=deque)

    def read(self, batches: Iterator[tuple[Any, Any]], most: float) -> Iterator[tuple[Batch, Any]]:
        """Yield the next window of ``batches``, at most ``most`` of them, each with the loader's state after it."""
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
