"""Work across processes. Rank 0 decides; all ranks embed and search. An error on one is raised on all."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from lightning_lvo.filtering.memory import allocate
from lightning_lvo.filtering.search.backends import choose_backend
from lightning_lvo.filtering.search.neighbors import Plan, Runner, run_share

_Result = TypeVar("_Result")
# Values in one message, 64 MB, so that sending needs little room on a GPU.
_MESSAGE_VALUES = 2**24


class RankError(RuntimeError):
    """Another rank failed."""


def _describe(error: Exception, rank: int) -> str:
    return f"LVOCallback failed on rank {rank}: {type(error).__name__}: {error}"


class Team:
    """The trainer's processes. Every method must be called on every rank, in the same order."""

    def __init__(self, trainer: Any) -> None:
        self.size = trainer.world_size if dist.is_available() and dist.is_initialized() else 1
        self.rank = trainer.global_rank if self.size > 1 else 0
        self.device = trainer.strategy.root_device
        self.wire = self.device if self.size > 1 and "nccl" in dist.get_backend() else torch.device("cpu")

    def exchange(self, value: _Result) -> list[_Result]:
        """Every rank's ``value``."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def _announce(self, message: Any = None) -> Any:
        box = [message]
        dist.broadcast_object_list(box, src=0)
        return box[0]

    def together(self, work: Callable[[], _Result]) -> _Result:
        """Run ``work``, which must not communicate, and return only if it succeeded on every rank."""
        try:
            result = work()
        except Exception as error:
            self.exchange(_describe(error, self.rank))
            raise
        for failure in self.exchange(""):
            if failure:
                raise RankError(failure)
        return result

    def share(self, rows: np.ndarray) -> np.ndarray:
        """This rank's part of ``rows``. The parts differ in size by one at most, and repeat nothing."""
        return np.array_split(rows, self.size)[self.rank]

    def collect(self, part: Tensor) -> Tensor:
        """On rank 0, the ranks' (rows, d) parts one after the other."""
        if self.size == 1:
            return part
        shapes = self.exchange(tuple(part.shape))
        total, width = sum(shape[0] for shape in shapes), shapes[0][1]
        whole = self.together(lambda: allocate((total, width), part.device) if self.rank == 0 else part)
        step = max(1, _MESSAGE_VALUES // width)
        for rank, target in enumerate(whole.split([shape[0] for shape in shapes]) if self.rank == 0 else ()):
            if rank == 0:
                target.copy_(part)
            for piece in target.split(step) if rank and len(target) else ():
                buffer = torch.empty_like(piece, device=self.wire)
                dist.recv(buffer, src=rank)
                piece.copy_(buffer)
        for piece in part.split(step) if self.rank and len(part) else ():
            dist.send(piece.to(self.wire), dst=0)
        return whole

    def _broadcast(self, values: Tensor) -> None:
        for piece in values.view(-1).split(_MESSAGE_VALUES) if values.numel() else ():
            buffer = piece.to(self.wire)
            dist.broadcast(buffer, src=0)
            if self.rank:
                piece.copy_(buffer)

    def _search(self, prepare: Callable[[], tuple[Plan, str]]) -> Tensor:
        plan, backend = self.together(prepare)
        for values in vars(plan).values():
            if isinstance(values, Tensor):
                self._broadcast(values)
        neighbors = self.together(lambda: run_share(plan, backend, self.rank, self.size))
        for piece in neighbors.view(-1).split(_MESSAGE_VALUES):
            buffer = piece.to(self.wire)
            dist.reduce(buffer, dst=0)
            piece.copy_(buffer)
        return neighbors

    def _search_with_all(self, plan: Plan, backend: str) -> Tensor:
        layout = {name: (v.shape, v.dtype) for name, v in vars(plan).items() if isinstance(v, Tensor)}
        self._announce(("search", (layout, plan.k, backend, plan.points.is_cuda)))
        return self._search(lambda: (replace(plan, points=plan.points.contiguous()), backend))

    def _help_search(self, layout: dict[str, Any], k: int, backend: str, on_gpu: bool) -> None:
        def prepare() -> tuple[Plan, str]:
            wanted = self.device if on_gpu and self.device.type == "cuda" else torch.device("cpu")
            chosen, device = choose_backend(backend, wanted, k)
            tensors = {name: torch.empty(shape, dtype=dtype, device=device) for name, (shape, dtype) in layout.items()}
            return Plan(k=k, **tensors), chosen

        # Rank 0 hears of a failure too, and either tries again on the CPU or announces it.
        with suppress(Exception):
            self._search(prepare)

    def lead(self, work: Callable[[Runner], _Result]) -> _Result:
        """Run ``work`` on rank 0, with the others helping in its neighbor searches; all get its result."""
        if self.size == 1:
            return work(run_share)
        if self.rank == 0:
            try:
                result = work(self._search_with_all)
            except Exception as error:
                self._announce(("error", _describe(error, 0)))
                raise
            self._announce(("result", result))
            return result
        while True:
            kind, content = self._announce()
            if kind == "result":
                return cast(_Result, content)
            if kind == "error":
                raise RankError(content)
            self._help_search(*content)
