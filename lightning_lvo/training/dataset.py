"""The dataset wrapper: it serves the labels in force, and never writes to the data that it wraps."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset, IterableDataset

from lightning_lvo.filtering.inputs import UNLABELED, Labels, as_labels, as_mask
from lightning_lvo.filtering.options import is_count, require
from lightning_lvo.records.corrections import read_corrections
from lightning_lvo.records.schema import Samples
from lightning_lvo.training.catalog import read_catalog
from lightning_lvo.training.donors import choose_donors
from lightning_lvo.training.items import with_label
from lightning_lvo.training.randomness import preserved_randomness

# The rows of the shared table: the row that each index serves, its label in force, and whether training draws it.
_SOURCE, _LABEL, _IN_TRAINING = range(3)


def _require_map_style(name: str, dataset: Any) -> None:
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__") or not hasattr(dataset, "__getitem__"):
        raise TypeError(
            f"`{name}` must be a map-style dataset, with __len__ and __getitem__, but got a {type(dataset).__name__}. "
            "An IterableDataset has no indices to mask: store its samples in a map-style dataset."
        )
    if isinstance(dataset, LVODataset):
        raise TypeError(f"`{name}` is an LVODataset already. Pass the dataset that it wraps.")


def _with_names(labels: Labels, names: dict[Any, str]) -> tuple[Labels, list[str] | None]:
    """Add the named classes that no sample has, which a correction may use. Names that miss a class are not used."""
    if labels.classes.dtype.kind not in "iu" or not set(labels.classes.tolist()) <= set(names):
        return labels, None
    classes = np.array(sorted(map(int, names)))
    codes = np.where(labels.codes >= 0, np.searchsorted(classes, labels.classes)[labels.codes], UNLABELED)
    return Labels(codes, classes), [str(names[value]) for value in classes.tolist()]


def _load(dataset: Any, rows: list[int]) -> list[Any]:
    in_one_call = getattr(type(dataset), "__getitems__", None)
    return list(in_one_call(dataset, rows)) if in_one_call else [dataset[row] for row in rows]


class LVODataset(Dataset[Any]):
    """Wraps a map-style dataset so that :class:`LVOCallback` can mask or relabel its samples.

    The length never changes: a masked index serves a kept sample instead.

    Args:
        dataset: Any map-style dataset whose items are tuples, named tuples or dicts.
        labels: One label for each sample, served in place of the items' own. By default they are read from the dataset.
        label_key: The label's position or key in an item. By default position 1, or a usual name such as ``"label"``.
        embed_from: The same samples without augmentation, for the embedding pass.
        unlabeled: The value that means no label, besides -1, NaN and None.
        trusted: Rows that are never flagged, as row numbers or one boolean for each sample.
        corrections: A CSV file with the columns ``index`` and ``label``, as the report downloads it.
        class_names: The name of each class id, for logs and corrections. By default the dataset's own, if any.
        ignore_index: If set, a masked index serves its own sample with this label, for the loss to ignore.

    Raises:
        TypeError: If ``dataset`` is not map-style.
        ValueError: If the labels are not one class for each sample, or the corrections file has a bad row.

    Example:
        >>> data = torch.utils.data.TensorDataset(torch.zeros(3, 2), torch.tensor([4, 7, -1]))
        >>> LVODataset(data).labels.tolist()
        [4, 7, -1]
    """

    def __init__(
        self,
        dataset: Any,
        labels: Any = None,
        *,
        label_key: int | str | None = None,
        embed_from: Any = None,
        unlabeled: Any = -1,
        trusted: Any = None,
        corrections: str | os.PathLike[str] | None = None,
        class_names: Sequence[str] | None = None,
        ignore_index: int | None = None,
    ) -> None:
        _require_map_style("dataset", dataset)
        require(ignore_index is None or is_count(ignore_index, -(2**63)), "ignore_index", "an integer", ignore_index)
        if embed_from is not None:
            _require_map_style("embed_from", embed_from)
        with preserved_randomness():  # Loading an item may run random transforms.
            catalog = read_catalog(dataset, label_key, need_labels=labels is None)
        encoded = as_labels(catalog.labels if labels is None else labels, unlabeled)
        for name, values in (("labels", encoded.codes), ("embed_from", dataset if embed_from is None else embed_from)):
            if len(values) != len(dataset):
                raise ValueError(
                    f"`{name}` has {len(values)} rows but the dataset has {len(dataset)}. They must match."
                )
        encoded, names = _with_names(encoded, catalog.names if class_names is None else dict(enumerate(class_names)))
        require(
            class_names is None or names is not None, "class_names", "one name for each class id from 0 up", class_names
        )

        self.dataset = dataset
        self._embed_from = dataset if embed_from is None else embed_from
        self._label_key, self._ignore_index, self._classes = label_key, ignore_index, encoded.classes
        self._serves_own_labels = labels is None
        self._no_label = unlabeled if is_count(unlabeled, -(2**63)) or isinstance(unlabeled, str) else UNLABELED
        classes, corrected, settled = encoded.classes.tolist(), encoded.codes.copy(), np.zeros(len(dataset), dtype=bool)
        if corrections is not None:
            for row, code in read_corrections(Path(corrections), len(dataset), classes, names).items():
                corrected[row], settled[row] = code, True
        self._samples = Samples(classes, names, encoded.codes, corrected, settled, catalog.paths)
        self._trusted, self._dropped = as_mask(trusted, len(dataset)) | settled, settled & (corrected < 0)
        # Persistent workers hold a copy of this object; only in-place writes to shared memory reach them.
        self._table = torch.empty(3, len(dataset), dtype=torch.int64, device="cpu").share_memory_()
        nobody = np.zeros(0, dtype=np.int64)
        self._enforce(nobody, nobody, nobody, 0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._table.share_memory_()  # A deep copy or a plain pickle loses the sharing.

    def __len__(self) -> int:
        return len(self._dropped)

    def __getitem__(self, index: int) -> Any:
        table = self._table.numpy()
        row = int(table[_SOURCE, index])
        return self._labeled(self.dataset[row], row, int(table[_LABEL, row]))

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        if type(self).__getitem__ is not LVODataset.__getitem__:  # A loader prefers this method to a subclass's own.
            return [self[index] for index in indices]
        asked = np.asarray(indices, dtype=np.int64)
        table = self._table.numpy()
        rows = table[_SOURCE, asked]
        # A dropped row that the callback does not know to be in training could get a donor from another split;
        # one from its own batch cannot.
        strays, peers = (rows != asked) & (table[_IN_TRAINING, asked] == 0), asked[rows == asked]
        if strays.any() and len(peers):
            rows[strays] = np.resize(peers, strays.sum())
        items = _load(self.dataset, rows.tolist())
        return list(map(self._labeled, items, rows.tolist(), table[_LABEL, rows].tolist()))

    @property
    def given_labels(self) -> np.ndarray:
        """(n,) a copy of the original labels, -1 where unlabeled."""
        return self._decoded(self._samples.given)

    @property
    def labels(self) -> np.ndarray:
        """(n,) a copy of the labels in force, -1 where masked or unlabeled."""
        return self._decoded(self._table.numpy()[_LABEL])

    def _decoded(self, codes: np.ndarray) -> np.ndarray:
        values: np.ndarray = self._classes.astype(object if self._classes.dtype.kind == "U" else np.int64)[codes]
        values[codes < 0] = UNLABELED
        return values

    def _labeled(self, item: Any, row: int, code: int) -> Any:
        """``item`` with the label ``code``; as it came wherever that is its own."""
        is_masked = code < 0 and (self._samples.given[row] >= 0 or self._dropped[row])
        if is_masked and self._ignore_index is not None:
            return with_label(item, self._label_key, self._ignore_index)
        if self._serves_own_labels and code == self._samples.given[row]:
            return item
        return with_label(item, self._label_key, self._samples.classes[code] if code >= 0 else self._no_label)

    def _originals(self, rows: list[int]) -> list[Any]:
        """The items to embed, with their given labels."""
        return list(map(self._labeled, _load(self._embed_from, rows), rows, self._samples.given[rows].tolist()))

    def _fingerprint(self) -> str:
        """Identifies the data by its given labels, so that adding corrections keeps a checkpoint valid."""
        return hashlib.sha256(
            self._samples.given.astype("<i8").tobytes() + ascii(self._samples.classes).encode()
        ).hexdigest()

    def _enforce(self, training: np.ndarray, rows: np.ndarray, codes: np.ndarray, seed: int) -> None:
        """Give ``rows`` the labels ``codes``, -1 to mask, and all others their own. Only ``training`` rows change."""
        in_training = np.zeros(len(self), dtype=bool)
        in_training[training] = True
        source, labels, masked = np.arange(len(self)), self._samples.corrected.copy(), self._dropped.copy()
        allowed = in_training[rows] & ~self._trusted[rows]
        labels[rows[allowed]], masked[rows[allowed]] = codes[allowed], codes[allowed] < 0
        for side in (in_training, ~in_training) if self._ignore_index is None else ():
            takers, kept = np.flatnonzero(side & masked), np.flatnonzero(side & (labels >= 0))
            if len(takers) and len(kept):
                source[takers] = choose_donors(takers, kept, self._samples.given, labels, seed)
            elif len(takers) and (side is in_training or not len(training)):
                raise ValueError("The corrections drop every labeled sample that training draws. Keep at least one.")
        # One write of the final values: under ddp_spawn, every rank writes to the same memory.
        self._table.numpy()[:] = np.stack([source, labels, in_training])
