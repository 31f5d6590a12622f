"""Reads a dataset's labels, class names and file paths, without loading its samples where that is possible."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, Subset, TensorDataset
from tqdm.auto import tqdm

from lightning_lvo.records.schema import Samples
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.samples.items import LabelKey, Place, label_of, locate, named_key

# This many items are loaded to confirm that an unknown kind of dataset serves the labels that it lists.
_SPOT_CHECKS = 32
_BAR_DELAY_SECONDS = 5.0
# A longer label stays an array, which takes far less room than a list.
_MAX_LIST = 64
# A renumbered class takes its folder's name only if this share of the samples lie in their class's folder.
_MIN_IN_OWN_FOLDER = 0.7


@dataclass
class Catalog:
    """What is known of a dataset's n samples.

    Attributes:
        labels: n plain Python labels, or None if they were not asked for.
        names: The class name of each label value, where known.
        paths: n file paths, if known.
        origins: Each sample's row in the dataset that was split, if this one is a ``Subset``.
        root: The folder that the files lie in, if the dataset names one.
        item_ids: The id in each item, if the items have one and were all loaded for their labels.
    """

    labels: list[Any] | None
    names: dict[Any, str] = field(default_factory=dict)
    paths: list[str] | None = None
    origins: list[int] | None = None
    root: str | None = None
    item_ids: list[Any] | None = None


def serves_like(dataset: Any, kind: type[Any]) -> bool:
    """Return whether ``dataset`` is a ``kind`` whose ``__getitem__`` no subclass has changed."""
    return isinstance(dataset, kind) and type(dataset).__getitem__ is kind.__getitem__


def unsplit(dataset: Any) -> tuple[Any, np.ndarray]:
    """Return the dataset behind any number of ``Subset``s, and the row in it of each sample of ``dataset``."""
    if not serves_like(dataset, Subset):
        return dataset, np.arange(len(dataset))
    whole, rows = unsplit(dataset.dataset)
    return whole, rows[np.asarray(dataset.indices, dtype=np.int64)]


def is_torchvision(dataset: Any) -> bool:
    """Return whether one of torchvision's datasets serves the items. Their label is then at position 1."""
    if serves_like(dataset, Subset):
        return is_torchvision(dataset.dataset)
    return getattr(type(dataset).__getitem__, "__module__", "").startswith("torchvision.datasets.")


def is_hugging_face(dataset: Any) -> bool:
    """Return whether ``dataset`` is a ``datasets.Dataset``."""
    return hasattr(dataset, "column_names") and hasattr(dataset, "with_format")


def _scalar(label: Any) -> Any:
    """Return a label as a dictionary key. A one-hot row becomes the position of its one."""
    if isinstance(label, list):
        return label[0] if len(label) == 1 else int(np.argmax(label))
    return label


def _compact(label: Any) -> Any:
    is_long = isinstance(label, list) and len(label) > _MAX_LIST and isinstance(label[0], (int, float))
    if not is_long:
        return label
    values = np.array(label)
    return values.astype(np.int8) if np.isin(values, (0, 1)).all() else values


def _plain_rows(labels: Tensor) -> list[Any]:
    if labels.ndim > 1 and labels[0].numel() > _MAX_LIST and labels.dtype != torch.bfloat16:
        return list((labels.flatten(1) if labels[0].squeeze().ndim == 1 else labels).numpy(force=True))
    return list(map(plain, labels.tolist()))


def _files(dataset: Any) -> list[tuple[Any, Any]] | None:
    """Return the (path, label) pairs of an ``ImageFolder``, which serves these and not its ``targets``."""
    pairs = getattr(dataset, "samples", getattr(dataset, "_samples", None))
    if not isinstance(pairs, list) or not pairs or len(pairs) != len(dataset):
        return None
    is_pair = isinstance(pairs[0], (tuple, list)) and len(pairs[0]) == 2
    return pairs if is_pair and isinstance(pairs[0][0], (str, PurePath)) else None


def _listed_labels(dataset: Any) -> list[Any] | None:
    files = _files(dataset)
    if files is not None:
        return [label for _, label in files]
    for name in ("targets", "labels", "_labels"):
        listed = getattr(dataset, name, None)
        if isinstance(listed, (list, tuple, np.ndarray, Tensor)) and len(listed) == len(dataset):
            return [plain(label) for label in (listed if isinstance(listed, (list, tuple)) else listed.tolist())]
    return None


def _names_by_folder(names: dict[Any, str], files: list[Any], labels: list[Any]) -> dict[Any, str]:
    """Return ``names``, corrected or dropped if the samples were renumbered after their folders had been listed."""
    known = set(names.values())
    folders = [next((part for part in reversed(PurePath(file).parts[:-1]) if part in known), None) for file in files]
    if None in folders or not all(isinstance(label, int) for label in labels):
        return names
    counts = Counter(pair for pair in zip(labels, folders, strict=True) if pair[0] >= 0)
    # Single labels may differ from their folder, since the user has corrected them or added noise.
    usual_label = {str(folder): label for (label, folder), _ in reversed(counts.most_common())}
    if all(names.get(label) == folder for folder, label in usual_label.items()):
        return names
    renamed = {label: folder for folder, label in usual_label.items()}
    is_clear = sum(counts[pair] for pair in renamed.items()) >= _MIN_IN_OWN_FOLDER * counts.total()
    return renamed if is_clear and len(renamed) == len(usual_label) else {}


def _from_attributes(dataset: Any) -> Catalog:
    """Return what a dataset lists in the attributes that torchvision's datasets use."""
    labels, classes = _listed_labels(dataset), getattr(dataset, "classes", None)
    is_names = isinstance(classes, (list, tuple, np.ndarray)) and all(isinstance(name, str) for name in classes)
    names = {number: str(name) for number, name in enumerate(classes)} if is_names and classes is not None else {}
    numbers = getattr(dataset, "class_to_idx", None)
    if isinstance(numbers, dict) and numbers:  # The ids need not follow the order of `classes`.
        names = {number: str(name) for name, number in numbers.items()}
        names = names if len(names) == len(numbers) else {}
    files = _files(dataset)
    paths = [path for path, _ in files] if files else getattr(dataset, "paths", getattr(dataset, "_image_files", None))
    paths = list(map(str, paths)) if isinstance(paths, (list, tuple)) and len(paths) == len(dataset) else None
    if names and paths and labels:
        names = _names_by_folder(names, paths, labels)
    transform = getattr(dataset, "target_transform", None)
    if transform is not None and labels is not None and all(isinstance(label, (int, str)) for label in labels):
        try:
            becomes = {label: plain(transform(label)) for label in set(labels)}
        except (TypeError, AttributeError):  # It expects the label in another type, which only the items have.
            labels, names = None, {}
        else:
            labels = [becomes[label] for label in labels]
            renamed = {_scalar(new): names[old] for old, new in becomes.items() if old in names}
            names = renamed if len(renamed) == len(becomes) else {}  # Classes that were merged have no name.
    elif transform is not None:
        labels, names = None, {}
    root = getattr(dataset, "root", None)
    if not paths:
        return Catalog(labels, names)
    return Catalog(labels, names, paths, root=str(root) if isinstance(root, (str, PurePath)) else None)


def _from_hugging_face(dataset: Any, key: LabelKey) -> Catalog:
    column = named_key(dataset.column_names, key)
    # After `shuffle`, `select` or `train_test_split`, this maps each row to its row in the stored table.
    mapping = getattr(dataset, "_indices", None)
    origins = None if mapping is None else mapping.column(0).to_pylist()
    if column is None:
        return Catalog(None, origins=origins)
    labels = dataset.with_format("arrow")[column].to_pylist()
    feature = getattr(dataset.features[column], "feature", dataset.features[column])  # That of a list's entries.
    return Catalog(labels, dict(enumerate(getattr(feature, "names", []))), origins=origins)


def _serves(dataset: Any, key: LabelKey, labels: list[Any]) -> bool:
    rows = np.random.default_rng(0).choice(len(labels), min(len(labels), _SPOT_CHECKS), replace=False)
    items = ((dataset[row], labels[row]) for row in rows.tolist())
    return all(item is None or label_of(item, key) == plain(label) for item, label in items)


def _joined(parts: list[Catalog], sizes: list[int]) -> Catalog:
    names = {value: name for part in parts for value, name in part.names.items()}
    agree = all(names[value] == name for part in parts for value, name in part.names.items())
    paths = [path for part, size in zip(parts, sizes, strict=True) for path in part.paths or [""] * size]
    labels = None if any(part.labels is None for part in parts) else [x for part in parts for x in part.labels or []]
    return Catalog(labels, names if agree else {}, paths if any(paths) else None)


def _from_samples(samples: Samples) -> Catalog:
    codes = np.where(samples.corrected < 0, samples.given, samples.corrected)
    names = dict(zip(samples.classes, samples.names or (), strict=False))
    labels = samples.task.as_input(codes, samples.classes, samples.no_label)
    return Catalog(labels, names, samples.paths, root=samples.root)


def _without_loading(dataset: Any, key: LabelKey, need_labels: bool) -> Catalog:
    if "_lvo" in getattr(dataset, "__dict__", ()):  # An LVODataset that another split is drawn from.
        return _from_samples(dataset._lvo.labels.samples)
    if serves_like(dataset, Subset):
        whole = _without_loading(dataset.dataset, key, need_labels)
        rows = [int(row) % len(dataset.dataset) for row in dataset.indices]
        labels, paths = (values and [values[row] for row in rows] for values in (whole.labels, whole.paths))
        origins = rows if whole.origins is None else [whole.origins[row] for row in rows]
        return Catalog(labels, whole.names, paths, origins, whole.root)
    if serves_like(dataset, ConcatDataset):
        parts = [read_catalog(part, key, need_labels) for part in dataset.datasets]
        return _joined(parts, [len(part) for part in dataset.datasets])
    if serves_like(dataset, TensorDataset):
        place = locate(dataset.tensors, key)
        labels = _plain_rows(dataset.tensors[place[0]]) if need_labels and place else None
        return replace(_from_attributes(dataset), labels=labels)
    catalog = _from_hugging_face(dataset, key) if is_hugging_face(dataset) else _from_attributes(dataset)
    is_certain = is_torchvision(dataset) and key in (None, 1)
    if need_labels and catalog.labels and not is_certain and not _serves(dataset, key, catalog.labels):
        return replace(catalog, labels=None, names={})
    return catalog


def read_catalog(dataset: Any, key: LabelKey, need_labels: bool, id_place: Place | None = None) -> Catalog:
    """Return what is known of ``dataset``, whose items keep their label at ``key``.

    With ``need_labels``, a dataset that does not list its labels has every item loaded once. The ids at
    ``id_place`` are then read too.
    """
    catalog = _without_loading(dataset, key, need_labels)
    if need_labels and catalog.labels is None:
        rows = tqdm(range(len(dataset)), "LVO reading labels", leave=False, delay=_BAR_DELAY_SECONDS, disable=None)
        catalog.labels, catalog.item_ids = [], [] if id_place else None
        for item in map(dataset.__getitem__, rows):
            catalog.labels.append(_compact(label_of(item, key)))
            if catalog.item_ids is not None:
                catalog.item_ids.append(label_of(item, id_place) if locate(item, id_place) else None)
    return catalog
