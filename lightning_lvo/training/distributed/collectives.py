"""Work across processes. Rank 0 decides; all ranks embed and search. An error on one is raised on all."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from lightning_lvo.filtering.graph.backends import choose_backend, unavailable_reason
from lightning_lvo.filtering.graph.neighbors import Plan, Runner, run_share
from lightning_lvo.filtering.runtime.memory import allocate
from lightning_lvo.filtering.runtime.precision import plain_arithmetic

_Result = TypeVar("_Result")
# The sizes to try for one message, so that sending needs little room on a GPU.
_STAGING_BYTES = (2**26, 2**22, 2**18)
# A pickle up to this size is sent whole. The text of an error is cut to fit, since sending a larger one can fail too.
_SMALL_BYTES, _MAX_ERROR_LETTERS = 2**15, 2**12


class RankError(RuntimeError):
    """Another rank failed."""


def _describe(error: Exception, rank: int) -> str:
    return f"LVOCallback failed on rank {rank}: {type(error).__name__}: {error}"[:_MAX_ERROR_LETTERS]


def _in_messages(values: Tensor, staging: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Cut contiguous ``values`` into pieces, and pair each with as much of ``staging``. Nothing is allocated."""
    buffer = staging.view(values.dtype)
    return [(piece, buffer[: len(piece)]) for piece in values.view(-1).split(len(buffer)) if len(piece)]


class Collectives:
    """The trainer's processes. Every method must be called on every rank, in the same order."""

    def __init__(self, trainer: Any) -> None:
        self.size = trainer.world_size if dist.is_available() and dist.is_initialized() else 1
        self.rank = trainer.global_rank if self.size > 1 else 0
        self.device = trainer.strategy.root_device
        self.comm_device = self.device if self.size > 1 and "nccl" in dist.get_backend() else torch.device("cpu")

    def all_gather(self, value: _Result) -> list[_Result]:
        """Return every rank's ``value``, in the order of the ranks."""
        return [value] if self.size == 1 else self._exchange(value, to_all=True)

    def gather_objects(self, value: _Result) -> list[_Result]:
        """Return every rank's ``value`` on rank 0, and an empty list on the others."""
        return [value] if self.size == 1 else self._exchange(value, to_all=False)

    def _broadcast(self, message: Any = None) -> Any:
        return self.all_gather(message)[0]

    def _exchange(self, value: Any, to_all: bool) -> list[Any]:
        """Send ``value`` to all ranks or to rank 0, and return what this rank has received.

        Under NCCL, torch's object collectives put every rank's whole pickle on the GPU. So they carry only small
        pickles and the sizes of the others, which then pass through the staging buffer.
        """
        own = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        pickles: list[Any] = [None] * self.size
        dist.all_gather_object(pickles, own if len(own) <= _SMALL_BYTES else len(own))
        is_receiver = to_all or self.rank == 0
        sizes = {rank: size for rank, size in enumerate(pickles) if isinstance(size, int)}
        if sizes:
            wanted = [rank for rank in sizes if is_receiver or rank == self.rank]
            buffers = self.run_on_all(
                lambda: {rank: bytearray(own if rank == self.rank else sizes[rank]) for rank in wanted}
            )
            staging = self._staging()
            for rank, buffer in buffers.items():
                values = torch.frombuffer(buffer, dtype=torch.uint8)
                if to_all:
                    self._broadcast_tensor(values, staging, rank)
                elif rank:
                    self._send_tensor(values, staging, rank, 0)
                pickles[rank] = buffer
        if not is_receiver:
            return []
        return [value if rank == self.rank else pickle.loads(one) for rank, one in enumerate(pickles)]

    def _broadcast_tensor(self, values: Tensor, staging: Tensor, source: int) -> None:
        """Fill every rank's ``values`` with those of the rank ``source``."""
        for piece, message in _in_messages(values, staging):
            dist.broadcast(message.copy_(piece) if self.rank == source else message, src=source)
            if self.rank != source:
                piece.copy_(message)

    def _send_tensor(self, values: Tensor, staging: Tensor, source: int, target: int) -> None:
        """Fill the ``values`` of the rank ``target`` with those of ``source``. Only these two call it."""
        for piece, message in _in_messages(values, staging):
            if self.rank == source:
                dist.send(message.copy_(piece), dst=target)
            else:
                dist.recv(message, src=source)
                piece.copy_(message)

    def run_on_all(self, work: Callable[[], _Result]) -> _Result:
        """Run ``work``, which must not communicate, and return only if it succeeded on every rank."""
        try:
            result = work()
        except Exception as error:
            self.all_gather(_describe(error, self.rank))
            raise
        for failure in self.all_gather(""):
            if failure:
                raise RankError(failure)
        return result

    def _staging(self) -> Tensor:
        """Return a buffer on the backend's device for messages to pass through, as large as all ranks have room for.

        An allocation between two collectives could fail on one rank alone, so it comes first and the ranks agree.
        """
        buffer = torch.zeros(0, dtype=torch.uint8, device="cpu")
        for size in _STAGING_BYTES:
            try:
                buffer = torch.empty(size, dtype=torch.uint8, device=self.comm_device)
                break
            except torch.OutOfMemoryError:
                continue
        size = min(self.all_gather(len(buffer)))
        if not size:
            raise torch.OutOfMemoryError("A rank is out of memory for LVOCallback's messages. Lower the batch size.")
        return buffer[:size]

    def gather(self, part: Tensor, n_shards: int = 1) -> Tensor:
        """Join the ranks' parts, of shape (rows, d), into ``n_shards`` tensors.

        Rank r, for r below ``n_shards``, gets the parts of the ranks r, r + n_shards, and so on. The others keep
        their own part.
        """
        if self.size == n_shards:
            return part
        team = range(self.rank % n_shards, self.size, n_shards)
        shapes = self.all_gather(tuple(part.shape))
        sizes = [shapes[rank][0] for rank in team]
        is_first = self.rank == team[0]
        whole = self.run_on_all(lambda: allocate((sum(sizes), part.shape[1]), part.device) if is_first else part)
        staging = self._staging()
        if not is_first:
            self._send_tensor(part, staging, self.rank, team[0])
            return whole
        own, *others = whole.split(sizes)
        own.copy_(part)
        for rank, target in zip(team[1:], others, strict=True):
            self._send_tensor(target, staging, rank, self.rank)
        return whole

    def _search(self, prepare: Callable[[], tuple[Plan, str]]) -> Tensor:
        plan, backend = self.run_on_all(prepare)
        staging = self._staging()
        for values in vars(plan).values():
            if isinstance(values, Tensor):
                self._broadcast_tensor(values, staging, 0)
        neighbors = self.run_on_all(lambda: run_share(plan, backend, self.rank, self.size))
        for piece, message in _in_messages(neighbors, staging):
            dist.reduce(message.copy_(piece), dst=0)
            piece.copy_(message)
        return neighbors

    def _search_with_all(self, plan: Plan, backend: str) -> Tensor:
        layout = {name: (v.shape, v.dtype) for name, v in vars(plan).items() if isinstance(v, Tensor)}
        self._broadcast(("search", (layout, plan.k, backend, plan.points.is_cuda)))
        return self._search(lambda: (replace(plan, points=plan.points.contiguous()), backend))

    def _help_search(self, layout: dict[str, Any], k: int, backend: str, on_gpu: bool) -> None:
        def prepare() -> tuple[Plan, str]:
            wanted = self.device if on_gpu and self.device.type == "cuda" else torch.device("cpu")
            # A backend that the user asked for has been tried on every rank. One that rank 0 chose may not run here.
            chosen, device = choose_backend("auto" if unavailable_reason(backend, wanted, k) else backend, wanted, k)
            tensors = {name: torch.empty(shape, dtype=dtype, device=device) for name, (shape, dtype) in layout.items()}
            return Plan(k=k, **tensors), chosen

        # Rank 0 hears of a failure too, and either tries again on the CPU or announces it.
        with suppress(Exception), plain_arithmetic(self.comm_device):
            self._search(prepare)

    def run_on_rank_zero(self, work: Callable[[Runner], _Result]) -> _Result:
        """Run ``work`` on rank 0, with the others helping in its neighbor searches; all get its result."""
        if self.size == 1:
            return work(run_share)
        if self.rank == 0:
            try:
                result = work(self._search_with_all)
            except Exception as error:
                self._broadcast(("error", _describe(error, 0)))
                raise
            self._broadcast(("result", result))
            return result
        while True:
            kind, content = self._broadcast()
            if kind == "result":
                return cast(_Result, content)
            if kind == "error":
                raise RankError(content)
            self._help_search(*content)
