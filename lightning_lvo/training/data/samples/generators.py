"""Random generators that the user's objects own, as the transforms of Albumentations and MONAI do."""

import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

# How many attributes deep to look; and the longest container that is a list of transforms or datasets, not of data.
_MAX_DEPTH, _MAX_ENTRIES = 14, 64
_NOT_SEARCHED = (type, ModuleType, torch.Tensor, np.ndarray, str, bytes, int, float, type(None))


def saved_state(value: Any) -> Callable[[], object] | None:
    """A function that gives a generator its present state again; None if ``value`` is no generator."""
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
    """Those in its ``__dict__`` and in its slots."""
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
    """Put back the generators that datasets, their transforms and collate functions hold."""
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
