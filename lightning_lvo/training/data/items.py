"""Where an item or a batch keeps its label, and how to put another there without changing types."""

import copy
from collections.abc import Collection, Mapping, MutableMapping
from typing import Any

import numpy as np
from torch import Tensor

LabelKey = int | str | None
_USUAL_NAMES = ("label", "labels", "target", "targets", "y", "class", "class_id")


def named_key(names: Collection[Any], key: LabelKey) -> Any:
    """``key``, or by default the first usual name for a label, if it is among ``names``; else None."""
    return next((name for name in (_USUAL_NAMES if key is None else (key,)) if name in names), None)


def locate(item: Any, key: LabelKey) -> Any:
    """The key or position of the label in ``item``; None if it has none."""
    if isinstance(item, Mapping):
        return named_key(item.keys(), key)
    if not isinstance(item, (tuple, list)):
        return None
    fields = getattr(item, "_fields", ())
    name = named_key(fields, key)
    if name is not None:
        return fields.index(name)
    position = 1 if key is None else key
    return position % len(item) if isinstance(position, int) and -len(item) <= position < len(item) else None


def label_of(item: Any, key: LabelKey) -> Any:
    """The label in ``item``, as plain Python values."""
    at = locate(item, key)
    if at is None:
        parts = f" with the keys {list(item)}" if isinstance(item, Mapping) else ""
        raise ValueError(
            f"Found no label in an item of the dataset, a {type(item).__name__}{parts} (label_key={key!r}). Set "
            "`label_key` to the label's position or key, or pass `labels`."
        )
    return plain(item[at])


def plain(label: Any) -> Any:
    """A tensor or NumPy label as a number, a string or a list."""
    return label.tolist() if hasattr(label, "tolist") else label


def inputs_of(item: Any, key: LabelKey) -> dict[Any, Any]:
    """Everything in an item or a batch but its label, by key or position."""
    if not isinstance(item, (Mapping, tuple, list)):
        return {0: item}
    at = locate(item, key)
    return {name: part for name, part in (item.items() if isinstance(item, Mapping) else enumerate(item)) if name != at}


def _like(old: Any, value: Any) -> Any:
    """``value`` in the type and shape of ``old``; one-hot if that is."""
    if isinstance(old, (list, tuple)):
        return type(old)(_like(np.array(old), value).tolist())
    if isinstance(value, str):
        return np.full(old.shape, value) if isinstance(old, np.ndarray) else value
    if isinstance(old, (Tensor, np.ndarray, np.number, np.bool_)):
        size = int(np.prod(old.shape))
        content = np.full(old.shape, value) if size == 1 else (np.arange(size) == value).reshape(old.shape)
        if isinstance(old, Tensor):
            return old.new_tensor(content) if old.dtype.is_signed or value >= 0 else old.long().new_tensor(content)
        typed = content.astype(old.dtype if old.dtype.kind in "if" or value >= 0 else np.int64)
        return typed if isinstance(old, np.ndarray) else typed[()]
    return type(old)(value) if isinstance(old, float) or (isinstance(old, bool) and value >= 0) else value


def with_label(item: Any, key: LabelKey, value: Any) -> Any:
    """A shallow copy of ``item`` with ``value`` as its label. An item that has no label gains one."""
    at = locate(item, key)
    if isinstance(item, Mapping):
        changed = copy.copy(item) if isinstance(item, MutableMapping) else dict(item)
        changed[(key or "label") if at is None else at] = value if at is None else _like(item[at], value)
        return changed
    if at is None:
        return (*item, value) if isinstance(item, tuple) else (item, value)
    parts = [*item[:at], _like(item[at], value), *item[at + 1 :]]
    return type(item)(*parts) if hasattr(item, "_fields") else type(item)(parts)
