"""Puts back whatever the user's step changed on the module: counters, lists, buffers, meters and generators."""

import copy
import random
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# How far to follow attributes and containers, and the longest container whose entries are followed too.
_DEEPEST, _MAX_ENTRIES = 4, 512
# A larger array is data or frozen weights, and not worth a copy.
_MAX_VALUES = 2**24
_LIBRARIES = ("torch", "lightning", "pytorch_lightning", "lightning_fabric", "lightning_lvo", "builtins", "logging")
# Torch's own layers change nothing but buffers, and its wrappers must keep what they set up on their first run.
_LAYERS, _WRAPPERS = "torch.nn.", ("torch.jit.", "torch._dynamo.", "torch.distributed.fsdp.fully_sharded")
_MODULE_INTERNALS = frozenset(vars(nn.Module())) - {"_buffers"}


def _is_users(value: Any) -> bool:
    return hasattr(value, "__dict__") and type(value).__module__.partition(".")[0] not in _LIBRARIES


def _refill(container: Any, saved: Any) -> None:
    if isinstance(container, dict):
        for name in set(container) - set(saved):
            del container[name]
        for name, value in saved.items():
            if name not in container or container[name] is not value:
                container[name] = value
    elif isinstance(container, list):
        container[:] = saved
    else:
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(saved)


def _rewrite(values: Any, saved: Any) -> None:
    if isinstance(values, np.ndarray):
        if not np.array_equal(values, saved):
            values[...] = saved
    elif _is_plain_array(values) and values.shape == saved.shape and not torch.equal(values, saved):
        values.data.copy_(saved)


def _is_plain_array(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.flags.writeable and value.size <= _MAX_VALUES and value.dtype.kind in "biuf"
    if type(value) is not Tensor or value.layout != torch.strided or value.is_meta or value.is_inference():
        return False
    # FSDP frees the storage of the weights that it does not hold.
    return not value.requires_grad and value.numel() <= _MAX_VALUES and value.untyped_storage().size() > 0


class _Snapshot:
    def __init__(self) -> None:
        self.undo: list[Callable[[], object]] = []
        self.seen: set[int] = set()

    def add_attributes(self, owner: Any, depth: int) -> None:
        self.undo.append(partial(_refill, vars(owner), dict(vars(owner))))
        for name, value in vars(owner).items():
            if name not in _MODULE_INTERNALS:
                self.add(value, depth)

    def add(self, value: Any, depth: int) -> None:
        if not depth or id(value) in self.seen or isinstance(value, nn.Module):
            return
        self.seen.add(id(value))
        if _is_plain_array(value):
            self.undo.append(partial(_rewrite, value, value.clone() if isinstance(value, Tensor) else value.copy()))
        elif isinstance(value, torch.Generator):
            self.undo.append(partial(value.set_state, value.get_state()))
        elif isinstance(value, np.random.Generator):
            self.undo.append(partial(setattr, value.bit_generator, "state", value.bit_generator.state))
        elif isinstance(value, np.random.RandomState):
            self.undo.append(partial(value.set_state, value.get_state()))
        elif isinstance(value, random.Random):
            self.undo.append(partial(value.setstate, value.getstate()))
        elif isinstance(value, (dict, list, set, deque, tuple)):
            self._add_container(value, depth)
        elif _is_users(value) and not isinstance(value, type) and not hasattr(type(value), "__getitem__"):
            self.add_attributes(value, depth - 1)

    def _add_container(self, container: Any, depth: int) -> None:
        if not isinstance(container, tuple):
            saved = dict(container) if isinstance(container, dict) else copy.copy(container)
            self.undo.append(partial(_refill, container, saved))
        if len(container) <= _MAX_ENTRIES:
            for entry in container.values() if isinstance(container, dict) else container:
                self.add(entry, depth - 1)


@contextmanager
def restored(module: nn.Module, datamodule: Any) -> Iterator[None]:
    """Afterwards, the attributes of the module, its layers and the data module are as they were."""
    snapshot = _Snapshot()
    for layer in module.modules():
        home = type(layer).__module__
        if home.startswith(_LAYERS):
            snapshot.add(layer._buffers, 2)
        elif not home.startswith(_WRAPPERS):
            snapshot.add_attributes(layer, _DEEPEST)
    if datamodule is not None:
        snapshot.add_attributes(datamodule, 1)
    try:
        yield
    finally:
        for undo in snapshot.undo:
            undo()
