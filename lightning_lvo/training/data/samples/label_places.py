"""Which parts of an item could be its label, judged by their looks alone."""

from typing import Any

import numpy as np

from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.samples.items import USUAL_NAMES, LabelKey, Place, leaves, locate, part_at

#: Items that are looked at: enough to see that a column of floats or a mask is no label.
ITEMS_TO_SEE = 8


def sample_rows(rows: np.ndarray, count: int) -> list[int]:
    """Up to ``count`` of ``rows``, the same each time."""
    chosen: list[int] = np.random.default_rng(0).choice(rows, min(count, len(rows)), replace=False).tolist()
    return chosen


def present(items: list[Any]) -> list[Any]:
    """Without the broken items that a dataset returns as None, unless all are."""
    return [item for item in items if item is not None] or items


def label_places(items: list[Any]) -> list[Place]:
    """The places at which every item holds something that could be a class."""
    tables = [dict(leaves(item)) for item in items]

    def could_be_label(place: Place) -> bool:
        classes = {MULTICLASS.as_label(table[place]) if place in table else None for table in tables}
        is_blank_vector = classes == {-1} and isinstance(plain(tables[0][place]), list)
        return None not in classes and not is_blank_vector

    return [place for place in tables[0] if place and could_be_label(place)]


def as_key(place: Place) -> LabelKey:
    """A place as the user would write ``label_key``."""
    return place[0] if len(place) == 1 else place


def usual_place(item: Any, places: list[Place]) -> Place | None:
    """The one of ``places`` that has a usual name for a label, if there is one."""
    fields = getattr(item, "_fields", None)
    names = {fields[place[0]] if fields and len(place) == 1 else place[-1]: place for place in places}
    return next((names[name] for name in USUAL_NAMES if name in names), None)


def guess_key(dataset: Any) -> LabelKey:
    """By convention: a usual name, else position 1, else the only part that could be a class. None for the default."""
    items = present([dataset[row] for row in sample_rows(np.arange(len(dataset)), ITEMS_TO_SEE)])
    places = label_places(items)
    default = locate(items[0], None)
    if default in places or not places:
        return None
    if default is not None and isinstance(plain(part_at(items[0], default)), float):
        return None  # A regression target beside, say, a row number.
    place = usual_place(items[0], places) or (places[0] if len(places) == 1 else None)
    if place is None:
        if default is not None or isinstance(items[0], (tuple, list)):
            raise ambiguous(places)
        return None  # Reading the labels will name the item's parts.
    return as_key(place) if default is not None or place[-1] in USUAL_NAMES else None


def ambiguous(places: list[Place]) -> ValueError:
    """The error for items with several possible labels."""
    options = " or ".join(repr(as_key(place)) for place in places[:6])
    return ValueError(f"Several parts of an item could be its class label. Say which with `label_key`: {options}.")
