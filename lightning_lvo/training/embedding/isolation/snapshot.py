"""Records every object that the user's step can reach, so that all of them can be put back.

It follows attributes, containers, closures and globals from a few roots, so it needs no list of what a step may change.
A large tensor is copied only when something is about to write to it.
"""

import io
import socket
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_lvo.training.data.samples.generators import attributes_of, saved_state
from lightning_lvo.training.embedding.hooks import tensors_in

# A longer container is data: it is put back, but its entries are not followed.
_MAX_ENTRIES = 4096
# Small tensors are copied at once. Batch norm and NumPy views write to them in ways that the guard cannot see.
_MAX_TENSOR_COPY, _MAX_ARRAY_COPY = 2**16, 2**24
# Of these packages' objects, only layers, optimizers and schedulers belong to the user's run.
_LIBRARIES = ("torch", "lightning", "pytorch_lightning", "lightning_fabric", "lightning_lvo", "builtins", "logging")
_USER_STATE = (nn.Module, torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler)
# These wrappers must keep what they set up on their first run.
_WRAPPERS = ("torch.jit.", "torch._dynamo.", "torch.distributed.fsdp.fully_sharded", "torch.nn.parallel.")
# An object that holds one of these talks to the outside, and may change on another thread.
_LOCKS = (threading.Condition, type(threading.Lock()), type(threading.RLock()))
_RESOURCES = (io.IOBase, socket.socket, threading.Thread, *_LOCKS)
_ATOMS = (type(None), bool, int, float, complex, str, bytes, ModuleType, torch.dtype, torch.device)
_MISSING = object()


def _is_library(owner: Any) -> bool:
    return (getattr(owner, "__module__", None) or "builtins").partition(".")[0] in _LIBRARIES


def _is_same(current: Iterable[Any], saved: Iterable[Any]) -> bool:
    return list(map(id, current)) == list(map(id, saved))


def _refill_dict(container: dict[Any, Any], saved: dict[Any, Any]) -> None:
    has_same_keys = len(container) == len(saved) and _is_same(container, saved)
    if not (has_same_keys and _is_same(container.values(), saved.values())):
        container.clear()
        for key, value in saved.items():
            container[key] = value


def _refill(container: Any, saved: list[Any]) -> None:
    if len(container) != len(saved) or not _is_same(container, saved):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(saved)


def _reassign(owner: Any, name: str, saved: Any) -> None:
    if getattr(owner, name, _MISSING) is not saved:
        (setattr if isinstance(owner, (type, CellType, Tensor)) else object.__setattr__)(owner, name, saved)


def _reset_array(array: np.ndarray, saved: np.ndarray) -> None:
    if not np.array_equal(array, saved):
        array[...] = saved


def _reset_tensor(tensor: Tensor, data: Tensor, requires_grad: bool, grad: Tensor | None) -> None:
    if tensor.data_ptr() != data.data_ptr() or tensor.shape != data.shape:
        tensor.data = data
    if tensor.requires_grad != requires_grad:
        tensor.requires_grad_(requires_grad)
    if tensor.is_leaf:
        _reassign(tensor, "grad", grad)


def _has_own_memory(tensor: Tensor) -> bool:
    """Return whether ``tensor`` is a plain one with values. FSDP frees the weights that it does not hold."""
    is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided and not tensor.is_meta
    return is_plain and tensor.untyped_storage().size() > 0


class Snapshot:
    """Saves the state of ``roots`` and of all that they reach. With ``is_sharded``, the weights are left out.

    Attributes:
        storages: The address of each large tensor's memory.
    """

    def __init__(self, roots: Iterable[Any], is_sharded: bool) -> None:
        self.storages: set[int] = set()
        self._is_sharded = is_sharded
        self._undo: list[Callable[[], object]] = []
        self._seen: dict[int, Any] = {}
        self._waiting = deque(roots)
        while self._waiting:
            value = self._waiting.popleft()
            if not isinstance(value, _ATOMS) and id(value) not in self._seen:
                self._seen[id(value)] = value
                self._add(value)

    def restore(self) -> None:
        """Undo every change but those to the values of large tensors."""
        for undo in self._undo:
            undo()

    @contextmanager
    def undoing(self) -> Iterator[None]:
        """On exit, undo every change, also to the values of large tensors. Only those that are written are copied."""
        guard = _WriteGuard(self.storages)
        try:
            with guard:
                yield
        finally:
            for storage, saved in reversed(guard.saved.values()):
                _write_back(storage, saved)
            self.restore()

    def _add(self, value: Any) -> None:
        if isinstance(value, Tensor):
            self._add_tensor(value)
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and value.size <= _MAX_ARRAY_COPY and value.dtype.kind in "biuf":
                self._undo.append(partial(_reset_array, value, value.copy()))
        elif (restore := saved_state(value)) is not None:
            self._undo.append(restore)
        elif isinstance(value, (dict, list, set, deque, tuple)):
            self._add_container(value)
        elif isinstance(value, (FunctionType, MethodType, partial)):
            self._add_function(value)
        elif isinstance(value, type):
            self._add_class(value)
        else:
            self._add_object(value)

    def _add_tensor(self, tensor: Tensor) -> None:
        is_weight = tensor.requires_grad or isinstance(tensor, nn.Parameter)
        if not _has_own_memory(tensor) or (self._is_sharded and is_weight):
            return
        grad = tensor.grad if tensor.is_leaf else None
        self._waiting.append(grad)
        self._undo.append(partial(_reset_tensor, tensor, tensor.data, tensor.requires_grad, grad))
        storage = tensor.untyped_storage()
        if tensor.requires_grad or storage.size() > _MAX_TENSOR_COPY * tensor.element_size():
            self.storages.add(storage.data_ptr())
        else:
            self._undo.append(partial(_write_back, storage, storage.clone()))

    def _add_container(self, container: Any) -> None:
        if isinstance(container, dict):
            self._undo.append(partial(_refill_dict, container, dict(container)))
        elif not isinstance(container, tuple):
            self._undo.append(partial(_refill, container, list(container)))
        if len(container) <= _MAX_ENTRIES:
            self._waiting.extend(container.values() if isinstance(container, dict) else container)

    def _add_function(self, function: Any) -> None:
        if isinstance(function, partial):
            self._waiting.extend([function.func, function.args, function.keywords])
        elif isinstance(function, MethodType):
            self._waiting.extend([function.__self__, function.__func__])
        elif _is_library(function):
            self._waiting.append(getattr(function, "__wrapped__", None))
        else:
            self._add_variables(function)

    def _add_variables(self, function: FunctionType) -> None:
        for cell in function.__closure__ or ():
            try:
                content = cell.cell_contents
            except ValueError:  # The variable has no value yet.
                continue
            self._undo.append(partial(_reassign, cell, "cell_contents", content))
            self._waiting.append(content)
        if "site-packages" not in function.__code__.co_filename:  # A library's globals are its caches.
            for name in set(function.__code__.co_names) & set(function.__globals__):
                self._undo.append(partial(function.__globals__.__setitem__, name, function.__globals__[name]))
                self._waiting.append(function.__globals__[name])

    def _add_class(self, kind: type) -> None:
        if _is_library(kind):
            return
        self._waiting.extend(kind.__bases__)
        for name, value in vars(kind).items():
            if isinstance(value, (int, float, Tensor)) and not name.startswith("__"):
                self._undo.append(partial(_reassign, kind, name, value))
            if isinstance(value, FunctionType) or not name.startswith("__"):
                self._waiting.append(value)

    def _add_object(self, owner: Any) -> None:
        kind = type(owner)
        if self._is_sharded and isinstance(owner, nn.Module):
            # FSDP swaps gathered weights in and out, and remembers which are in place.
            self._seen[id(owner._parameters)] = owner._parameters
        if kind.__module__.startswith(_WRAPPERS):
            self._waiting.extend(owner.children() if isinstance(owner, nn.Module) else ())
            return
        attributes = attributes_of(owner)
        if not isinstance(owner, _USER_STATE):
            is_dataset = hasattr(kind, "__getitem__") and hasattr(kind, "__len__")
            is_ours = any(base.__module__.startswith("lightning_lvo.") for base in kind.__mro__)
            has_resources = any(isinstance(value, _RESOURCES) for value in attributes.values())
            if _is_library(kind) or is_ours or is_dataset or has_resources:
                return
        own = getattr(owner, "__dict__", {})
        self._undo.extend(partial(_reassign, owner, name, attributes[name]) for name in set(attributes) - set(own))
        self._waiting.extend([own, kind, *attributes.values()])


def _write_back(storage: torch.UntypedStorage, saved: torch.UntypedStorage) -> None:
    """Give ``storage`` its ``saved`` bytes, without autograd or inference mode seeing the write."""
    if storage.size() != saved.size():
        storage.resize_(saved.size())
    storage.copy_(saved)


@cache
def _written_arguments(operation: Any) -> list[tuple[int, str]]:
    arguments = getattr(getattr(operation, "_schema", None), "arguments", ())
    return [(at, one.name) for at, one in enumerate(arguments) if one.alias_info and one.alias_info.is_write]


class _WriteGuard(TorchDispatchMode):
    """Copies each of the ``storages`` at these addresses into ``saved``, just before an operation writes to it."""

    supports_higher_order_operators = True

    def __init__(self, storages: set[int]) -> None:
        super().__init__()
        self.storages = storages
        self.saved: dict[int, tuple[torch.UntypedStorage, torch.UntypedStorage]] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        written = [args[at] if at < len(args) else kwargs.get(name) for at, name in _written_arguments(func)]
        for tensor in filter(_has_own_memory, tensors_in(written) if written else ()):
            storage = tensor.untyped_storage()
            if storage.data_ptr() in self.storages and storage.data_ptr() not in self.saved:
                self.saved[storage.data_ptr()] = (storage, storage.clone())
        return func(*args, **kwargs)
