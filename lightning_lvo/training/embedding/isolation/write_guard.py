"""Saves a tensor's memory just before an operation writes to it, so that the write can be undone."""

from functools import cache
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_lvo.training.embedding.hooks import tensors_in
from lightning_lvo.training.embedding.isolation.snapshot import has_own_memory, write_back


@cache
def _written_arguments(operation: Any) -> list[tuple[int, str]]:
    arguments = getattr(getattr(operation, "_schema", None), "arguments", ())
    return [(at, one.name) for at, one in enumerate(arguments) if one.alias_info and one.alias_info.is_write]


class WriteGuard(TorchDispatchMode):
    """Watches the ``storages`` at these addresses. A step that writes to none costs no memory."""

    supports_higher_order_operators = True

    def __init__(self, storages: set[int]) -> None:
        super().__init__()
        self.storages = storages
        self._saved: dict[int, tuple[torch.UntypedStorage, torch.UntypedStorage]] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for position, name in _written_arguments(func):
            for tensor in filter(
                has_own_memory, tensors_in(args[position] if position < len(args) else kwargs.get(name))
            ):
                storage = tensor.untyped_storage()
                if storage.data_ptr() in self.storages and storage.data_ptr() not in self._saved:
                    self._saved[storage.data_ptr()] = (storage, storage.clone())
        return func(*args, **kwargs)

    def restore(self) -> None:
        """Undo the writes so far."""
        while self._saved:
            write_back(*self._saved.popitem()[1])
