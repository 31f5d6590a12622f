"""Finds the label in an item or a batch, and puts another there without changing any type."""

import copy
import dataclasses
from collections.abc import Collection, Iterator, Mapping, MutableMapping
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.tasks import MULTICLASS, Task
from lightning_lvo.tasks.values import plain

#: The keys, positions or attribute names that lead to a part of an item.
Place = tuple[Any, ...]
LabelKey = int | str | Place | None
USUAL_NAMES = ("label", "labels", "target", "targets", "y", "class", "class_id")
_DEEPEST = 3


def named_key(names: Collection[Any], key: LabelKey) -> Any:
    """Return ``key`` if it is among ``names``, or else None. Without a key, a label's usual names are tried."""
    return next((name for name in (USUAL_NAMES if key is None else (key,)) if name in names), None)


def parts_of(item: Any) -> dict[Any, Any]:
    """Return the parts of a dict, a tuple or an object, by key, position or attribute. A plain value has none."""
    if isinstance(item, Mapping):
        return dict(item.items())
    if isinstance(item, (tuple, list)):
        return dict(enumerate(item))
    if isinstance(item, (Tensor, np.ndarray, type, int, str, PurePath)) or type(item).__module__.startswith("PIL."):
        return {}
    if hasattr(item, "to_dict") and hasattr(item, "stores"):  # PyTorch Geometric keeps attributes in a store.
        return dict(item.to_dict())
    if dataclasses.is_dataclass(item):
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    names = [*getattr(item, "__dict__", ()), *getattr(item, "__slots__", ())]
    return {name: getattr(item, name) for name in names if not name.startswith("_") and hasattr(item, name)}


def leaves(item: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    """Yield the place and the value of each part of a nested item. A list of numbers or words is one value."""
    is_sequence = isinstance(item, list) and bool(item) and isinstance(item[0], (int, float, str))
    parts = {} if (place and is_sequence) or len(place) == _DEEPEST else parts_of(item)
    if not parts:
        yield place, item
    for name, part in parts.items():
        yield from leaves(part, (*place, name))


def _step(item: Any, key: int | str | None) -> Any:
    """Return the name of the part of ``item`` that ``key`` means, or None if there is none."""
    if not isinstance(item, (tuple, list)):
        return named_key(item.keys() if isinstance(item, Mapping) else parts_of(item), key)
    fields = getattr(item, "_fields", ())
    name = named_key(fields, key)
    if name is not None:
        return fields.index(name)
    position = 1 if key is None else key
    return position % len(item) if isinstance(position, int) and -len(item) <= position < len(item) else None


def part_at(item: Any, place: Place) -> Any:
    """Return the part of ``item`` at ``place``, which must exist."""
    for name in place:
        item = item[name] if isinstance(item, (Mapping, tuple, list)) else getattr(item, name)
    return item


def locate(item: Any, key: LabelKey) -> Place | None:
    """Return the place in ``item`` that ``key`` means, or None. Without a key, that is a usual name or position 1."""
    place = []
    for wanted in key if isinstance(key, tuple) else (key,):
        name = _step(item, wanted)
        if name is None:
            return None
        place.append(name)
        item = part_at(item, (name,))
    return tuple(place)


def label_of(item: Any, key: LabelKey) -> Any:
    """Return the label in ``item`` as plain Python values, or None for a broken item that is None itself."""
    if item is None:
        return None
    place = locate(item, key)
    if place is None:
        parts = f" with the parts {list(parts_of(item))}" if parts_of(item) else ""
        raise ValueError(
            f"Found no label in an item of the dataset, a {type(item).__name__}{parts} (label_key={key!r}). Set "
            "`label_key` to the label's position, key or attribute, or pass `labels`."
        )
    return plain(part_at(item, place))


def inputs_of(item: Any, key: LabelKey) -> dict[Any, Any]:
    """Return the parts of an item or a batch other than its label. Anything but a tuple or a dict is one input."""
    if not isinstance(item, (Mapping, tuple, list)):
        return {0: item}
    place = locate(item, key)
    return {name: part for name, part in parts_of(item).items() if (name,) != place}


def with_part(item: Any, place: Place, value: Any) -> Any:
    """Return a shallow copy of ``item`` with ``value`` at ``place``."""
    name, *deeper = place
    if deeper:
        value = with_part(part_at(item, (name,)), tuple(deeper), value)
    if isinstance(item, (tuple, list)):
        parts = [*item[:name], value, *item[name + 1 :]]
        return type(item)(*parts) if hasattr(item, "_fields") else type(item)(parts)
    if isinstance(item, Mapping):
        mapping = copy.copy(item) if isinstance(item, MutableMapping) else dict(item)
        mapping[name] = value
        return mapping
    changed = copy.copy(item)
    assign = object.__setattr__ if dataclasses.is_dataclass(item) else setattr  # A dataclass may be frozen.
    assign(changed, name, value)
    return changed


def with_label(item: Any, key: LabelKey, value: Any, task: Task) -> Any:
    """Return a shallow copy of ``item`` with ``value`` as its label. An item that has no label gains one."""
    place = locate(item, key)
    if place is not None:
        return with_part(item, place, task.in_form_of(part_at(item, place), value))
    value = task.as_new_part(value)
    if isinstance(item, Mapping):
        return with_part(item, (key or "label",), value)
    if isinstance(key, str) and not isinstance(item, (tuple, list)) and parts_of(item):
        return with_part(item, (key,), value)
    return (*item, value) if isinstance(item, tuple) else (item, value)


def with_labels(batch: Any, key: LabelKey, values: list[Any], task: Task) -> Any:
    """Return a shallow copy of a dataset's ``batch`` for a list of indices, with ``values`` as its labels."""
    place = locate(batch, key)
    if place is None:
        parts = list(map(task.as_new_part, values))
        return with_label(batch, key, parts if isinstance(parts[0], str) else torch.tensor(np.array(parts)), MULTICLASS)
    old = part_at(batch, place)
    new = list(map(task.in_form_of, old, values))
    if isinstance(old, Tensor):
        return with_part(batch, place, torch.stack(new))
    return with_part(batch, place, np.stack(new) if isinstance(old, np.ndarray) else type(old)(new))
