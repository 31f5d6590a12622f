"""Finds each sample's lasting id, which leads from a log back to the user's table or files.

An id comes from a Hugging Face column, a pandas frame that the dataset reads, a list of file names, or the items.
"""

import copy
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import numpy as np
from torch.utils.data import ConcatDataset, Subset, TensorDataset

from lightning_lvo.common.column_roles import INDEX_NAMES, are_ids, are_picture_names, folded, id_names, is_label_name
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.samples.catalog import Catalog, is_hugging_face, is_torchvision, serves_like, unsplit
from lightning_lvo.training.data.samples.items import Place, leaves, locate, part_at
from lightning_lvo.training.data.samples.label_places import ITEMS_TO_SEE, present, sample_rows

IdKey = int | str | tuple[int | str, ...] | Callable[[Any], Any] | None
#: The label of some of a dataset's rows, by row.
_Labels = dict[int, Any]
_FILE_NAME = re.compile(r"[^\n]{1,1000}\w\.[A-Za-z][A-Za-z0-9]{1,4}")


def _are_file_names(values: list[Any]) -> bool:
    return bool(values) and all(isinstance(one, (str, PurePath)) and _FILE_NAME.fullmatch(str(one)) for one in values)


def _pairs_up(cells: list[Any], labels: _Labels) -> bool:
    """Return whether each distinct one of ``cells`` goes with one label, and each label with one cell."""
    pairs = {(str(cells[row]), str(label)) for row, label in labels.items()}
    return len(pairs) == len(dict(pairs)) == len({label for _, label in pairs})


def _has_the_labels(frame: Any, labels: _Labels) -> bool:
    """Return whether the frame holds ``labels`` in one column, or has a column for the first of their entries."""
    is_vector = all(isinstance(label, (list, np.ndarray)) and len(label) for label in labels.values())
    firsts = {row: label[0] for row, label in labels.items()} if is_vector else labels
    columns = (cells.tolist() for _, cells in frame.items())
    return any(_pairs_up(cells, labels) or (is_vector and _pairs_up(cells, firsts)) for cells in columns)


def _frame_of(dataset: Any, labels: _Labels) -> Any:
    """Return a frame among the dataset's attributes that has its rows, in an order that ``labels`` confirm."""
    for frame in getattr(dataset, "__dict__", {}).values():
        is_frame = hasattr(frame, "iloc") and hasattr(frame, "columns") and len(frame) == len(dataset)
        if is_frame and (not labels or _has_the_labels(frame, labels)):
            return frame
    return None


def _from_columns(names: list[Any], first_cells: Callable[[Any], Any], cells: Callable[[Any], Any]) -> Any:
    """Return the first column that is named like an id, or holds file names or a former index, if no cell repeats."""
    files = (name for name in names if _are_file_names(first_cells(name)))
    candidates = [*id_names(names), *files, *(name for name in names if folded(name) in INDEX_NAMES)]
    return next(filter(are_ids, map(cells, candidates)), None)


def _from_frame(frame: Any, key: IdKey) -> list[Any] | None:
    def cells(name: Any) -> list[Any]:
        return [str(cell) if isinstance(cell, PurePath) else cell for cell in frame[name].tolist()]

    if key is not None:
        return cells(key) if isinstance(key, str) and key in frame.columns else None
    names = list(frame.columns[~frame.columns.duplicated(keep=False)])
    ids: list[Any] | None = _from_columns(names, lambda name: frame[name].head(50).tolist(), cells)
    index = frame.index.tolist()
    return ids or (index if index != list(range(len(frame))) and are_ids(index) else None)


def _from_hugging_face(dataset: Any, key: IdKey) -> list[Any] | None:
    table = dataset.with_format("arrow")
    if key is not None:
        return list(table[key].to_pylist())
    first = table[:50]
    ids: list[Any] | None = _from_columns(
        dataset.column_names,
        lambda name: first[name].to_pylist() if "string" in str(first[name].type) else [],
        lambda name: table[name].to_pylist(),
    )
    return ids


class _WatchedList(list[Any]):
    """A list that records the positions that are read from it."""

    read: list[Any]

    def __getitem__(self, position: Any) -> Any:
        self.read.append(position)
        return super().__getitem__(position)


def _is_in_order(dataset: Any, name: str, ids: list[str]) -> bool:
    """Return whether item i belongs to entry i of the dataset's list ``name``, whose file names are ``ids``."""
    rows = sample_rows(np.arange(len(ids)), ITEMS_TO_SEE)
    with suppress(Exception):  # The dataset may need the list in its own type.
        twin, watched = copy.copy(dataset), _WatchedList(vars(dataset)[name])
        vars(twin)[name], watched.read = watched, []
        for row in rows:
            twin[row]
        if watched.read:
            return bool(set(map(int, watched.read)) >= set(rows))
    # The items do not show it. An attribute that could give the rows another order is then reason enough for doubt.
    return not any(_is_permutation(one, len(ids)) for one in vars(dataset).values())


def _is_permutation(values: Any, length: int) -> bool:
    is_sequence = isinstance(values, (list, tuple)) or getattr(values, "ndim", 0) == 1
    if not is_sequence or len(values) != length:
        return False
    numbers = plain(values)
    return all(type(one) is int for one in numbers) and list(numbers) != sorted(numbers) == list(range(length))


def _file_lists(dataset: Any) -> Iterator[tuple[str, list[str]]]:
    """Yield each attribute that lists a file name for every sample, alone or in a record, with those names."""
    for name, values in getattr(dataset, "__dict__", {}).items():
        is_series = hasattr(values, "iloc") and not hasattr(values, "columns")
        is_array = isinstance(values, np.ndarray) and values.ndim > 0 and values.dtype.kind in "OU"
        if not (isinstance(values, (list, tuple)) or is_array or is_series) or len(values) != len(dataset):
            continue
        records = values if isinstance(values, (list, tuple)) else values.tolist()
        for place in (place for place, part in leaves(records[0]) if _are_file_names([part])):
            with suppress(LookupError, AttributeError, TypeError):  # Some records lack the part.
                files = [part_at(record, place) for record in records]
                if _are_file_names(files):
                    yield name, list(map(str, files))


def _from_file_lists(dataset: Any) -> list[Any] | None:
    lists = sorted(_file_lists(dataset), key=lambda found: not are_picture_names(found[1]))
    return next((ids for name, ids in lists if are_ids(ids) and _is_in_order(dataset, name, ids)), None)


def id_place(dataset: Any) -> Place | None:
    """Return the place at which the dataset's items hold an id or a file name, or None if a few of them show none."""
    whole, _ = unsplit(dataset)
    if not len(dataset) or is_torchvision(whole) or is_hugging_face(whole) or serves_like(whole, TensorDataset):
        return None
    items = present([dataset[row] for row in sample_rows(np.arange(len(dataset)), ITEMS_TO_SEE)])
    tables = [dict(leaves(item)) for item in items]
    places = {place[-1]: place for place in reversed(tables[0]) if place}

    def cells(name: Any) -> list[Any]:
        return [table.get(places[name]) for table in tables]

    names = [*id_names(places), *(name for name in places if _are_file_names(cells(name)))]
    return next((places[name] for name in names if are_ids(_as_ids(list(map(plain, cells(name)))))), None)


def _as_ids(values: list[Any]) -> list[Any]:
    """Return the items' ``values`` with paths as text, and with a stand-in for the None of each broken item."""
    values = [str(one) if isinstance(one, PurePath) else one for one in values]
    return [f"broken item {row}" if one is None else one for row, one in enumerate(values)]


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
    return _as_ids([None if item is None else plain(id_of(item)) for item in items])


def _found(dataset: Any, key: IdKey, labels: _Labels, has_paths: bool) -> list[Any] | None:
    if "_lvo" in getattr(dataset, "__dict__", ()):
        known: list[Any] | None = dataset._lvo.labels.samples.ids
        return known or (None if key is None else _from_items(dataset.dataset, key))
    if serves_like(dataset, Subset):
        rows = [int(row) % len(dataset.dataset) for row in dataset.indices]
        whole = _found(dataset.dataset, key, {rows[row]: label for row, label in labels.items()}, has_paths)
        return whole and [whole[row] for row in rows]
    if serves_like(dataset, ConcatDataset):
        parts = [_found(part, key, {}, has_paths) for part in dataset.datasets]
        return [one for part in parts for one in part or ()] if all(parts) else None
    if is_hugging_face(dataset) and (key is None or key in dataset.column_names):
        return _from_hugging_face(dataset, key)
    frame = _frame_of(dataset, labels)
    ids = None if frame is None else _from_frame(frame, key)
    if key is not None:
        return ids or _from_items(dataset, key)
    return ids or (None if has_paths or not len(dataset) else _from_file_lists(dataset))


def read_ids(dataset: Any, key: IdKey, catalog: Catalog, place: Place | None = None) -> list[Any] | None:
    """Return a string or an integer for each sample, or None if there is no ``key`` and no ids are found.

    Args:
        dataset: The user's dataset.
        key: The user's ``id_key``.
        catalog: What is known of the dataset. Its labels confirm that a frame has the rows in the same order.
        place: The result of :func:`id_place`. The items' ids are the last resort, since every item must be loaded.
    """
    ids = _found(dataset, key, dict(enumerate(catalog.labels or ())), bool(catalog.paths))
    if ids is None and place is not None and not catalog.paths:
        with suppress(ValueError):  # Some items have no such part.
            ids = _as_ids(catalog.item_ids) if catalog.item_ids else _from_items(dataset, place)
        if ids == unsplit(dataset)[1].tolist() and not isinstance(dataset, list):  # The items just repeat their index.
            return None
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


def has_lost_its_rows(dataset: Any) -> bool:
    """Return whether ``map`` has rewritten a Hugging Face dataset that may be a split, so that no origins are left.

    One that is as long as the split that it was loaded as is taken to be that split.
    """
    whole, _ = unsplit(dataset)
    if not is_hugging_face(whole):
        return False
    was_mapped = b'"fingerprint"' in (whole.data.schema.metadata or {}).get(b"huggingface", b"")
    loaded = (whole.info.splits or {}).get(str(whole.split))
    return was_mapped and (loaded is None or loaded.num_examples != len(whole.data))


def class_names_in_frame(dataset: Any, labels: list[Any] | None) -> dict[Any, str]:
    """Return the name of each class id, if the dataset reads a frame whose label column holds the names."""
    if not labels or not all(type(label) is int for label in labels):
        return {}
    whole, rows = unsplit(dataset)
    by_row = {row: label for row, label in zip(rows.tolist(), labels, strict=True) if label >= 0}
    frame = _frame_of(whole, by_row)
    for name, column in () if frame is None else frame.items():
        cells = column.tolist() if is_label_name(name) else []
        if cells and all(isinstance(cells[row], str) for row in by_row) and _pairs_up(cells, by_row):
            return {label: cells[row] for row, label in by_row.items()}
    return {}


def files_of(dataset: Any, ids: list[Any] | None) -> list[str] | None:
    """Return the path of each of ``ids``, if they name pictures in the working folder or one of the dataset's."""
    if not ids or not are_picture_names(ids):
        return None
    while isinstance(dataset, Subset):
        dataset = dataset.dataset
    folders = [value for value in getattr(dataset, "__dict__", {}).values() if isinstance(value, (str, os.PathLike))]
    folder = next((one for one in [*folders, ""] if os.path.isfile(os.path.join(one, str(ids[0])))), None)
    return None if folder is None else [os.path.join(folder, str(one)) for one in ids]
