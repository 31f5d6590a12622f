"""Finds each sample's lasting id in a Hugging Face column, a pandas frame that the dataset reads, or the items."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from torch.utils.data import ConcatDataset, Subset

from lightning_lvo.common.column_roles import are_ids, are_picture_names, id_names
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.samples.catalog import is_hugging_face, serves_like
from lightning_lvo.training.data.samples.items import locate, part_at

IdKey = int | str | tuple[int | str, ...] | Callable[[Any], Any] | None


def _frame_of(dataset: Any, labels: list[Any] | None) -> Any:
    """Return a frame among the dataset's attributes that has its rows, in an order that ``labels`` confirm."""

    def has_the_labels(cells: list[Any]) -> bool:
        pairs = set(zip(map(str, cells), map(str, labels or ()), strict=True))
        return len(pairs) == len(dict(pairs)) == len({label for _, label in pairs})

    for frame in getattr(dataset, "__dict__", {}).values():
        is_frame = hasattr(frame, "iloc") and hasattr(frame, "columns") and len(frame) == len(dataset)
        if is_frame and (labels is None or any(has_the_labels(cells.tolist()) for _, cells in frame.items())):
            return frame
    return None


def _first_ids(names: list[Any], column: Callable[[Any], list[Any]]) -> list[Any] | None:
    return next(filter(are_ids, map(column, names)), None)


def _from_frame(frame: Any, key: IdKey) -> list[Any] | None:
    if key is not None:
        return frame[key].tolist() if isinstance(key, str) and key in frame.columns else None
    pictures = [name for name in frame.columns if are_picture_names(frame[name].head(50).tolist())]
    ids = _first_ids([*id_names(frame.columns), *pictures], lambda name: frame[name].tolist())
    index = frame.index.tolist()
    return ids or (index if index != list(range(len(frame))) and are_ids(index) else None)


def _from_items(dataset: Any, key: IdKey) -> list[Any]:
    def id_of(item: Any) -> Any:
        if callable(key):
            return key(item)
        place = locate(item, key)
        if place is None:
            raise ValueError(
                f"An item of the dataset has no part `id_key={key!r}`. Name a part, a column or a function."
            )
        return part_at(item, place)

    items = (dataset[row] for row in range(len(dataset)))
    return [f"broken item {row}" if item is None else plain(id_of(item)) for row, item in enumerate(items)]


def _found(dataset: Any, key: IdKey, labels: list[Any] | None) -> list[Any] | None:
    if "_lvo" in getattr(dataset, "__dict__", ()):
        known: list[Any] | None = dataset._lvo.labels.samples.ids
        return known or (None if key is None else _from_items(dataset.dataset, key))
    if serves_like(dataset, Subset):
        whole = _found(dataset.dataset, key, None)
        return whole and [whole[int(row)] for row in dataset.indices]
    if serves_like(dataset, ConcatDataset):
        parts = [_found(part, key, None) for part in dataset.datasets]
        return [one for part in parts for one in part or ()] if all(parts) else None
    if is_hugging_face(dataset) and (key is None or key in dataset.column_names):
        names = id_names(dataset.column_names) if key is None else [key]
        columns = (dataset.with_format("arrow")[name].to_pylist() for name in names)
        return next((cells for cells in columns if key is not None or are_ids(cells)), None)
    frame = _frame_of(dataset, labels)
    ids = None if frame is None else _from_frame(frame, key)
    if ids is None and key is None and isinstance(dataset, list) and dataset and isinstance(dataset[0], dict):
        return _first_ids(id_names(dataset[0]), lambda name: [plain((item or {}).get(name)) for item in dataset])
    return ids or (None if key is None else _from_items(dataset, key))


def read_ids(dataset: Any, key: IdKey, labels: list[Any] | None) -> list[Any] | None:
    """Return a string or an integer for each sample, or None if there is no ``key`` and no ids are found.

    ``labels`` are the dataset's labels, if known. They confirm that a frame has the rows in the same order.
    """
    ids = _found(dataset, key, labels)
    if ids is None:
        return None
    ids = [one if type(one) is int else str(one) for one in ids]
    if are_ids(ids):
        return ids
    if key is None:  # A split may draw a row twice.
        return None
    values, counts = np.unique(list(map(str, ids)), return_counts=True)
    raise ValueError(
        f"`id_key` must give each sample an id of its own, but {values[counts.argmax()]!s:.60} is blank or occurs "
        "several times. For ids that several samples share, use `groups`."
    )


def files_of(dataset: Any, ids: list[Any] | None) -> list[str] | None:
    """Return the path of each of ``ids``, if they name pictures in the working folder or one of the dataset's."""
    if not ids or not are_picture_names(ids):
        return None
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    folders = [value for value in getattr(dataset, "__dict__", {}).values() if isinstance(value, (str, os.PathLike))]
    folder = next((one for one in [*folders, ""] if os.path.isfile(os.path.join(one, str(ids[0])))), None)
    return None if folder is None else [os.path.join(folder, str(one)) for one in ids]
