"""Saves and restores the random generators that the user's objects own, as Albumentations' and MONAI's do."""

import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

# The search goes _MAX_DEPTH attributes deep. A container of more than _MAX_ENTRIES holds data, and is not searched.
_MAX_DEPTH, _MAX_ENTRIES = 14, 64
_NOT_SEARCHED = (type, ModuleType, torch.Tensor, np.ndarray, str, bytes, int, float, type(None))


def saved_state(value: Any) -> Callable[[], object] | None:
    """Return a function that restores the present state of the generator ``value``, or None if it is no generator."""
    if isinstance(value, torch.Generator):
        return partial(value.set_state, value.get_state())
    if isinstance(value, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return partial(value.set_state, value.get_state(legacy=False))
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return partial(value.setstate, value.getstate())
    return None


def attributes_of(owner: Any) -> dict[str, Any]:
    """Return the attributes in the ``__dict__`` and the slots of ``owner``, by name."""
    slots = [name for kind in type(owner).__mro__ for name in vars(kind).get("__slots__", ())]
    in_slots = {name: getattr(owner, name) for name in slots if not name.startswith("__") and hasattr(owner, name)}
    return in_slots | dict(getattr(owner, "__dict__", {}))


def _parts(owner: Any) -> list[Any]:
    if isinstance(owner, (dict, list, tuple)):
        entries = owner.values() if isinstance(owner, dict) else owner
        return [*(entries if len(owner) <= _MAX_ENTRIES else ()), *getattr(owner, "__dict__", {}).values()]
    if isinstance(owner, MethodType):
        return [owner.__self__, owner.__func__]
    if isinstance(owner, partial):
        return [owner.func, owner.args, owner.keywords]
    if isinstance(owner, FunctionType):
        cells = [cell for cell in owner.__closure__ or () if "empty" not in repr(cell)[-8:]]
        return [*(cell.cell_contents for cell in cells), *map(owner.__globals__.get, owner.__code__.co_names)]
    if type(owner).__name__ == "Trainer":
        return []
    methods = [vars(type(owner)).get(name) for name in ("__getitem__", "__call__")]
    return [*attributes_of(owner).values(), *methods, getattr(type(owner), "R", None)]  # MONAI's default generator.


@contextmanager
def preserved_generators(owners: Iterable[Any]) -> Iterator[None]:
    """On exit, restore every generator that ``owners`` hold, such as datasets and collate functions."""
    seen: dict[int, Any] = {}
    waiting = deque((owner, _MAX_DEPTH) for owner in owners)
    with ExitStack() as restore:
        while waiting:
            value, depth = waiting.popleft()
            if isinstance(value, _NOT_SEARCHED) or id(value) in seen:
                continue
            seen[id(value)] = value
            if (undo := saved_state(value)) is not None:
                restore.callback(undo)
            elif depth:
                waiting.extend((part, depth - 1) for part in _parts(value))
        yield
