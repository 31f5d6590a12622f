"""Work across processes. Rank 0 decides; all ranks embed and search. An error on one is raised on all."""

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
from lightning_lvo.filtering.runtime.stopwatch import plain_arithmetic

_Result = TypeVar("_Result")
# The sizes to try for one message, so that sending needs little room on a GPU.
_STAGING_BYTES = (2**26, 2**22, 2**18)


class RankError(RuntimeError):
    """Another rank failed."""


def _describe(error: Exception, rank: int) -> str:
    return f"LVOCallback failed on rank {rank}: {type(error).__name__}: {error}"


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
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def _broadcast(self, message: Any = None) -> Any:
        box = [message]
        dist.broadcast_object_list(box, src=0)
        return box[0]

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

    def gather_objects(self, value: _Result) -> list[_Result]:
        """Return every rank's ``value`` on rank 0, and an empty list on the others."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.gather_object(value, None if self.rank else values, dst=0)
        return [] if self.rank else values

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
            for piece, message in _in_messages(part, staging):
                dist.send(message.copy_(piece), dst=team[0])
            return whole
        own, *others = whole.split(sizes)
        own.copy_(part)
        for rank, target in zip(team[1:], others, strict=True):
            for piece, message in _in_messages(target, staging):
                dist.recv(message, src=rank)
                piece.copy_(message)
        return whole

    def _search(self, prepare: Callable[[], tuple[Plan, str]]) -> Tensor:
        plan, backend = self.run_on_all(prepare)
        staging = self._staging()
        for values in vars(plan).values():
            for piece, message in _in_messages(values, staging) if isinstance(values, Tensor) else ():
                dist.broadcast(message if self.rank else message.copy_(piece), src=0)
                if self.rank:
                    piece.copy_(message)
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
