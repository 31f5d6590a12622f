"""A stream's collated batches: copying them, telling their samples apart, and taking those out."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.samples.items import Place, locate, part_at, parts_of, with_part
from lightning_lvo.training.data.samples.sample_ids import IdKey
from lightning_lvo.training.decisions.stream_memory import BY_CONTENT, BY_FILE_NAME

# A larger part of a sample is hashed by this many evenly spaced values.
_MAX_HASHED = 2**14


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


def copied(part: Any) -> Any:
    """Return a collated batch, or a part of one, in containers and arrays of its own.

    Some loaders refill the same few buffers. And a worker's tensor lies in shared memory and keeps a file open, of
    which a window would use up both. ``deepcopy`` does not do, since it copies all that a tensor is a slice of.
    """
    if isinstance(part, Tensor):
        return torch.empty_like(part, pin_memory=True).copy_(part) if part.is_pinned() else part.clone()
    if isinstance(part, np.ndarray):
        return part.copy()
    if type(part) in (list, tuple):
        return type(part)(map(copied, part))
    return _with_parts(part, {(name,): copied(inner) for name, inner in parts_of(part).items()})


def _shard_name(url: str) -> str:
    """Return a shard's URL without what may be secret or may change: its query, and a command that fetches it."""
    in_command = re.search(r"[^\s'\"]+\.t(ar|gz)[^\s'\"]*", url) if url.startswith("pipe:") else None
    return (in_command[0] if in_command else url).partition("?")[0]


@dataclass
class Batch:
    """A copy of a collated batch, and what tells its samples apart.

    Attributes:
        columns: The parts of ``collated`` that have one value for each sample, by their place.
        keys: A hash of each sample's id and shard, under which the stream's memory knows it.
        ids: Each sample's id. That of WebDataset is unique only within its shard.
        shards: The shard of each sample with such an id, and else empty strings.
    """

    collated: Any
    columns: dict[Place, Any]
    keys: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.uint64))
    ids: list[Any] = field(default_factory=list)
    shards: list[str] = field(default_factory=list)

    @classmethod
    def unread(cls, collated: Any) -> "Batch":
        """Return a batch that counts as having no samples, and so is served as it came."""
        return cls(copied(collated), {})

    @classmethod
    def of(cls, collated: Any, id_key: IdKey, keyed_by: str) -> "Batch":
        """Take a batch apart. Lightning skips one that is None, which like an empty one has no samples."""
        if collated is None or (isinstance(collated, (Mapping, list, tuple)) and not collated):
            return cls.unread(collated)
        collated = copied(collated)
        batch = cls(collated, dict(_columns(collated)))
        sizes = set(map(len, batch.columns.values()))
        if len(sizes) != 1:
            raise ValueError(
                f"On a stream, each part of a batch must have one row for each sample, but their lengths are "
                f"{sorted(sizes)[:6]}. Collate into padded tensors with the samples first, or use a map-style dataset."
            )
        if sizes != {0}:
            batch.identify(id_key, keyed_by)
        return batch

    def identify(self, id_key: IdKey, keyed_by: str) -> None:
        """Know each sample by ``id_key``, by its WebDataset key, or by its content. ``keyed_by`` is the memory's."""
        ids = None if keyed_by == BY_CONTENT else self._ids(id_key)
        keys = self._content_keys() if ids is None else []
        self.ids = (
            [f"{key:016x}" for key in keys] if ids is None else [one if type(one) is int else str(one) for one in ids]
        )
        urls = self.columns.get(("__url__",)) if id_key is None and ids is not None else None
        name = os.path.basename if keyed_by == BY_FILE_NAME else _shard_name
        self.shards = [""] * len(self.ids) if urls is None else [name(str(url)) for url in urls]
        pairs = zip(map(str, self.ids), self.shards, strict=True)
        self.keys = np.array(keys or [_key(map(str.encode, pair)) for pair in pairs], dtype=np.uint64)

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

        return _with_parts(copied(self.collated), {place: taken(column) for place, column in self.columns.items()})
