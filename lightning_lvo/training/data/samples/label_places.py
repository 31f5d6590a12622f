"""Finds the parts of an item that could be its label, from their names and values alone."""

from contextlib import suppress
from typing import Any

import numpy as np

from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.samples.items import USUAL_NAMES, LabelKey, Place, leaves, locate, part_at

#: This many items are enough to see that a column of floats or a mask is not a class.
ITEMS_TO_SEE = 8


def sample_rows(rows: np.ndarray, count: int) -> list[int]:
    """Return up to ``count`` of ``rows``, drawn at random but the same each time."""
    return list(np.random.default_rng(0).choice(rows, min(count, len(rows)), replace=False).tolist())


def present(items: list[Any]) -> list[Any]:
    """Return ``items`` without the broken ones that a dataset returns as None, unless all of them are."""
    return [item for item in items if item is not None] or items


def label_places(items: list[Any]) -> list[Place]:
    """Return the places at which every item holds a value that could be a class."""
    tables = [dict(leaves(item)) for item in items]

    def could_be_label(place: Place) -> bool:
        classes = {MULTICLASS.as_label(table[place]) if place in table else None for table in tables}
        is_blank_vector = classes == {-1} and isinstance(plain(tables[0][place]), list)
        return None not in classes and not is_blank_vector

    return [place for place in tables[0] if place and could_be_label(place)]


def as_key(place: Place) -> LabelKey:
    """Return ``place`` as the user would write it for ``label_key``."""
    return place[0] if len(place) == 1 else place


def usual_place(item: Any, places: list[Place]) -> Place | None:
    """Return the one of ``places`` in ``item`` that has a usual name for a label, or None."""
    fields = getattr(item, "_fields", None)
    names = {fields[place[0]] if fields and len(place) == 1 else place[-1]: place for place in places}
    return next((names[name] for name in USUAL_NAMES if name in names), None)


def _are_tags(parts: list[Any]) -> bool:
    """Return whether ``parts`` are multi-hot rows. An attention mask is not, since its ones all stand at one end."""
    with suppress(TypeError, ValueError):
        rows = np.array(list(map(plain, parts)), dtype=np.float64)
        steps = np.diff(np.nan_to_num(rows, nan=-1)) if rows.ndim == 2 else np.zeros(0)
        is_mask = (steps >= 0).all() or (steps <= 0).all()
        return bool(np.isin(np.nan_to_num(rows), (0, 1, -1)).all() and not is_mask)
    return False


def guess_key(dataset: Any) -> LabelKey:
    """Return the key of the label by convention, or None where the default key finds it.

    That is a part with a usual name, or else position 1, or else the only part that could be a class.
    """
    items = present([dataset[row] for row in sample_rows(np.arange(len(dataset)), ITEMS_TO_SEE)])
    places = label_places(items)
    default = locate(items[0], None)
    if default in places or not places:
        return None
    parts = [part_at(item, default) for item in items if default is not None and locate(item, None) == default]
    if parts and (isinstance(plain(parts[0]), float) or (_are_tags(parts) and usual_place(items[0], places) is None)):
        return None  # A regression target, or tags, beside something like a row number.
    place = usual_place(items[0], places) or (places[0] if len(places) == 1 else None)
    if place is None:
        if default is not None or isinstance(items[0], (tuple, list)):
            raise ambiguous(places)
        return None  # Reading the labels will name the item's parts.
    return as_key(place) if default is not None or place[-1] in USUAL_NAMES else None


def ambiguous(places: list[Place]) -> ValueError:
    """Return the error for items that have a possible label at each of ``places``."""
    options = " or ".join(repr(as_key(place)) for place in places[:6])
    return ValueError(f"Several parts of an item could be its class label. Say which with `label_key`: {options}.")
