"""Loads a dataset's items, and gives them their labels."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.inputs import Groups
from lightning_lvo.training.data.label_store import LabelStore
from lightning_lvo.training.data.phases import EVALUATING, FITTED, WARNED
from lightning_lvo.training.data.samples.items import LabelKey, with_label, with_labels


def load(dataset: Any, rows: list[int]) -> list[Any]:
    """The items at ``rows``, in one call if the dataset offers that."""
    in_one_call = getattr(type(dataset), "__getitems__", None)
    # A subclass of Subset that transforms its items inherits a __getitems__ that would not.
    owners = [kind for kind in type(dataset).__mro__ if {"__getitem__", "__getitems__"} & set(vars(kind))]
    if in_one_call and "__getitems__" in vars(owners[0]):
        return list(in_one_call(dataset, rows))
    return [dataset[row] for row in rows]


@dataclass
class SampleFetcher:
    """The inside of an ``LVODataset``.

    Attributes:
        dataset: The user's dataset.
        embed_from: The same samples, for the embedding pass.
        labels: The current labels.
        label_key: Where an item keeps its label.
        has_own_labels: Whether the given labels are the items' own.
        no_label: What an item without a label carries.
        ignore_index: What a masked item carries, if it has no replacement.
        groups: The rows' sources, if the user knows them.
        arguments: Those of the ``LVODataset``, while ``label_key`` is a guess that may have to be replaced.
        interceptor: While set, it answers every request for an item. It reaches through the user's own wrappers.
        is_evaluating: Asks the trainer, while it fits. A forked worker gets the answer at the time of the fork.
    """

    dataset: Any
    embed_from: Any
    labels: LabelStore
    label_key: LabelKey
    has_own_labels: bool
    no_label: int | str
    ignore_index: int | None
    groups: Groups | None = None
    arguments: Any = None
    interceptor: Callable[[list[int]], list[Any]] | None = None
    is_evaluating: Callable[[], bool] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "is_evaluating": None}  # A worker of the embedding pass must not get the trainer.

    def serves_evaluation(self) -> bool:
        """Whether row i must be sample i. Without a callback to say so, reading without gradients is the sign."""
        if self.labels.phase == EVALUATING:
            return True
        return not torch.is_grad_enabled() if self.is_evaluating is None else self.is_evaluating()

    @contextmanager
    def intercepted(self, interceptor: Callable[[list[int]], list[Any]]) -> Iterator[None]:
        """Answer requests with ``interceptor`` for a while."""
        self.interceptor = interceptor
        try:
            yield
        finally:
            self.interceptor = None

    def _value(self, row: int, code: int) -> Any:
        """The label to serve for ``code``."""
        samples = self.labels.samples
        if code >= 0:
            return self.labels.label(row, code)
        is_masked = samples.given[row] >= 0 or self.labels.dropped[row] or self.labels.replaces_unlabeled
        return self.ignore_index if is_masked and self.ignore_index is not None else self.no_label

    def _is_own(self, row: int, code: int) -> bool:
        """Whether the item carries that label already."""
        is_masked = self.labels.dropped[row] or self.labels.replaces_unlabeled
        is_ignored = code < 0 and is_masked and self.ignore_index is not None
        return self.has_own_labels and code == self.labels.samples.given[row] and not is_ignored

    def labeled(self, item: Any, row: int, code: int) -> Any:
        """The item of ``row`` with the label ``code``; as it came wherever that is its own."""
        return (
            item
            if item is None or self._is_own(row, code)
            else with_label(item, self.label_key, self._value(row, code), self.labels.task)
        )

    def _resolve(self, indices: np.ndarray) -> tuple[list[int], list[int]]:
        """The rows that ``indices`` serve, and their classes."""
        labels = self.labels
        rows, codes = labels.served(indices)
        indices = indices % len(labels)
        corrected = labels.samples.corrected[indices]
        has_replacements = bool((rows != indices).any())
        if not has_replacements and (codes == corrected).all():
            return rows.tolist(), corrected.tolist()
        if self.serves_evaluation():
            unmasked = np.where(corrected < 0, labels.samples.given[indices], corrected)
            return indices.tolist(), (unmasked if self.ignore_index is None else corrected).tolist()
        if has_replacements and labels.phase == FITTED:
            labels.phase = WARNED
            warn(
                "This LVODataset still masks the samples that the last fit masked, so some indices serve another "
                "sample. For sample i at index i, read `.dataset`, or use `trainer.predict`.",
                stacklevel=4,
            )
        return rows.tolist(), codes.tolist()

    def serve(self, indices: np.ndarray) -> list[Any]:
        """The items for ``indices``."""
        if self.interceptor is not None:
            return self.interceptor((indices % len(self.labels)).tolist())
        rows, codes = self._resolve(indices)
        items = [self.dataset[rows[0]]] if len(rows) == 1 else load(self.dataset, rows)
        return list(map(self.labeled, items, rows, codes))

    def serve_as_batch(self, indices: np.ndarray) -> Any:
        """What the wrapped dataset returns for a list of indices; a list of items if it takes none."""
        if self.interceptor is not None:
            return self.serve(indices)
        rows, codes = self._resolve(indices)
        try:
            batch = self.dataset[rows]
        except TypeError:
            return self.serve(indices)
        if all(map(self._is_own, rows, codes)):
            return batch
        if isinstance(batch, list) and len(batch) == len(rows) and isinstance(batch[0], (tuple, dict)):
            return list(map(self.labeled, batch, rows, codes))
        return with_labels(batch, self.label_key, list(map(self._value, rows, codes)), self.labels.task)

    def originals(self, rows: list[int], dataset: Any = None) -> list[Any]:
        """The items to embed, with their given labels; from ``dataset`` in place of ``embed_from``, if given."""
        items = load(self.embed_from if dataset is None else dataset, rows)
        codes = self.labels.samples.given[rows]
        # A step that is promised labels gets any class in place of none. The embedding does not depend on it.
        codes = codes.clip(0) if self.labels.replaces_unlabeled else codes
        return list(map(self.labeled, items, rows, codes.tolist()))


def fetcher_of(wrapper: Any) -> SampleFetcher:
    """The package's one way into an ``LVODataset``, whose own attributes are the user's to see."""
    fetcher: SampleFetcher = wrapper._lvo
    return fetcher
