"""The dataset wrapper: it serves the current labels, and never writes to the data that it wraps."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from lightning_lvo import _compat
from lightning_lvo.filtering.options import is_count, require
from lightning_lvo.tasks import require_task
from lightning_lvo.training.data.arguments import DatasetArguments
from lightning_lvo.training.data.cleaned import Cleaned
from lightning_lvo.training.data.fetcher_state import from_stored, to_stored
from lightning_lvo.training.data.samples.items import LabelKey
from lightning_lvo.training.data.samples.sample_ids import IdKey


def _require_map_style(name: str, dataset: Any) -> None:
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__") or not hasattr(dataset, "__getitem__"):
        raise TypeError(
            f"`{name}` must be a map-style dataset, with __len__ and __getitem__, but got a {type(dataset).__name__}. "
            "An IterableDataset has no indices to mask: give its loader to the trainer as it is."
        )
    if isinstance(dataset, LVODataset):
        raise TypeError(f"`{name}` is an LVODataset already. Pass the dataset that it wraps.")


class LVODataset(Dataset[Any]):
    """Wraps a map-style dataset so that `LVOCallback` can mask or relabel its samples.

    The callback wraps the training set itself; wrap it by hand for the arguments below. The length never changes: a
    masked index serves a kept sample instead. Other attributes, such as ``classes``, are the wrapped dataset's.

    Args:
        dataset: Any map-style dataset whose items are tuples, dicts or objects with attributes.
        labels: One label for each sample, served in place of the items' own. By default they are read from the dataset.
        label_key: The label's position, key or attribute in an item, or a tuple of them for a nested one. By default
            the part that the loss uses; without the callback, position 1 or a usual name such as ``"label"``.
        embed_from: The same samples without augmentation, for the embedding pass.
        unlabeled: The value that means no label, besides -1, NaN and None. With None, -1 is a class like any other.
        trusted: Rows that are never flagged, as row numbers or one boolean for each sample.
        corrections: A file as the report downloads it, an edited export, or a dict from row or path to label.
        class_names: The name of each class id, for logs and corrections. By default the dataset's own, if any.
        ignore_index: If set, a masked index serves its own sample with this label, for the loss to ignore.
        groups: One source id for each sample, such as its video or patient. A label is judged without its whole group.
        id_key: The part of an item, the column, or a callable from an item that gives a sample's lasting id. By
            default an id column, a file's path, a frame's index, or the row before any split.
        task: ``"multiclass"``, ``"multilabel"``, ``"regression"``, ``"token"``, ``"detection"`` or
            ``"segmentation"``; by default what the labels and the
            loss plainly are. A masked token is served as ``ignore_index``, by default -100.
        annotations: Several answers for each sample, as for `find_consensus`. Their majority is the given label.

    Raises:
        TypeError: If ``dataset`` is not map-style.
        ValueError: If the labels cannot be read, or the corrections file has a bad row.

    Example:
        >>> import torch
        >>> data = torch.utils.data.TensorDataset(torch.zeros(3, 2), torch.tensor([4, 7, -1]))
        >>> LVODataset(data).labels.tolist()
        [4, 7, -1]
    """

    def __init__(
        self,
        dataset: Any,
        labels: Any = None,
        *,
        label_key: LabelKey = None,
        embed_from: Any = None,
        unlabeled: Any = -1,
        trusted: Any = None,
        corrections: str | os.PathLike[str] | dict[Any, Any] | None = None,
        class_names: Sequence[str] | None = None,
        ignore_index: int | None = None,
        groups: Any = None,
        id_key: IdKey = None,
        task: str | None = None,
        annotations: Any = None,
    ) -> None:
        _require_map_style("dataset", dataset)
        require_task(task)
        require(ignore_index is None or is_count(ignore_index, -(2**63)), "ignore_index", "an integer", ignore_index)
        if embed_from is not None:
            _require_map_style("embed_from", embed_from)
        arguments = DatasetArguments(
            dataset,
            labels,
            embed_from,
            unlabeled,
            trusted,
            corrections,
            class_names,
            ignore_index,
            groups,
            id_key,
            task,
            annotations,
        )
        self._lvo = arguments.fetcher(label_key)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lvo": to_stored(self._lvo)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _compat.dataset_pickle(state)
        vars(self).update(state, _lvo=from_stored(state["_lvo"]))

    def __getattr__(self, name: str) -> Any:
        # Special names stay the wrapper's own: the wrapped dataset's __deepcopy__, say, would lose the wrapper.
        if name.startswith("__") or "_lvo" not in vars(self):
            raise AttributeError(name)
        return getattr(self._lvo.dataset, name)

    def __setattr__(self, name: str, value: Any) -> None:
        # A subclass keeps its attributes for itself.
        is_own = type(self) is not LVODataset or name.startswith("_") or hasattr(LVODataset, name)
        if is_own or not hasattr(self._lvo.dataset, "__dict__"):
            super().__setattr__(name, value)
        else:
            setattr(self._lvo.dataset, name, value)

    def __len__(self) -> int:
        return len(self._lvo.labels)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            index = range(len(self))[index]
        if isinstance(index, str):  # A column of a Hugging Face dataset.
            return self._lvo.dataset[index]
        indices = np.asarray(index.cpu() if isinstance(index, Tensor) else index)
        if indices.ndim == 0:
            return self._lvo.serve(indices[None])[0]
        return self._lvo.serve_as_batch(np.flatnonzero(indices) if indices.dtype == bool else indices.astype(np.int64))

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        if type(self).__getitem__ is not LVODataset.__getitem__:  # A loader prefers this method to a subclass's own.
            return [self[index] for index in indices]
        return self._lvo.serve(np.asarray(indices, dtype=np.int64))

    @property
    def dataset(self) -> Any:
        """The wrapped dataset."""
        return self._lvo.dataset

    @dataset.setter
    def dataset(self, dataset: Any) -> None:
        self._lvo.dataset = dataset

    @property
    def given_labels(self) -> np.ndarray:
        """A copy of the original labels, one for each sample. A sample without a label has -1."""
        return self._lvo.labels.decoded(self._lvo.labels.samples.given)

    @property
    def labels(self) -> np.ndarray:
        """A copy of the current labels, one for each sample. A sample that is masked or has no label has -1."""
        return self._lvo.labels.current()

    def cleaned(self) -> Dataset[Any]:
        """Return a plain dataset of the kept rows with their current labels. Its ``indices`` are their rows here."""
        return Cleaned(self._lvo)
