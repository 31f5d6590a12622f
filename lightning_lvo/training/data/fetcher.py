"""Loads a dataset's items and gives them their current labels."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.inputs import Groups
from lightning_lvo.training.data.label_store import LabelStore, Phase
from lightning_lvo.training.data.samples.items import LabelKey, with_label, with_labels


def load(dataset: Any, rows: list[int]) -> list[Any]:
    """Return the items of ``dataset`` at ``rows``. They are read in one call if the dataset has ``__getitems__``."""
    in_one_call = getattr(type(dataset), "__getitems__", None)
    # A subclass of Subset that transforms its items inherits a __getitems__ that would not.
    owners = [kind for kind in type(dataset).__mro__ if {"__getitem__", "__getitems__"} & set(vars(kind))]
    if in_one_call and "__getitems__" in vars(owners[0]):
        return list(in_one_call(dataset, rows))
    return [dataset[row] for row in rows]


@dataclass
class SampleFetcher:
    """Holds the state of an ``LVODataset`` and does its work, so that the wrapper has few attributes of its own.

    Attributes:
        dataset: The user's dataset.
        embed_from: The same samples, for the embedding pass.
        labels: The current labels.
        label_key: Where an item keeps its label.
        has_own_labels: Whether the given labels were read from the items, and not passed separately.
        no_label: The value that an item without a label carries.
        ignore_index: The value that a masked item carries, if no other item replaces it.
        groups: The source of each row, if the user has given them.
        arguments: The arguments of the ``LVODataset``. They are kept while ``label_key`` is a guess, so that the
            fetcher can be built again for another key.
        interceptor: While this function is set, it answers every request for items. That lets the callback read through
            the user's own wrappers.
        is_evaluating: Asks the trainer whether it is evaluating. It is set during a fit. A forked worker gets the
            answer at the time of the fork.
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
        """Return whether the dataset is being read for evaluation, where index i must serve sample i.

        If no callback has said so, reading without gradients is taken for evaluation.
        """
        if self.labels.phase == Phase.EVALUATING:
            return True
        return not torch.is_grad_enabled() if self.is_evaluating is None else self.is_evaluating()

    @contextmanager
    def intercepted(self, interceptor: Callable[[list[int]], list[Any]]) -> Iterator[None]:
        """Inside this context, ``interceptor`` gets the rows of every request and returns their items."""
        self.interceptor = interceptor
        try:
            yield
        finally:
            self.interceptor = None

    def _value(self, row: int, code: int) -> Any:
        """Return the label that ``row`` carries when its code is ``code``."""
        if code >= 0:
            samples = self.labels.samples
            return samples.task.served(samples.classes[samples.given[row]], self.labels.label(row, code))
        is_masked = self.labels.samples.given[row] >= 0 or self.labels.dropped[row] or self.labels.replaces_unlabeled
        return self.ignore_index if is_masked and self.ignore_index is not None else self.no_label

    def _is_own(self, row: int, code: int) -> bool:
        """Return whether the item of ``row`` already carries the label of ``code``."""
        is_masked = self.labels.dropped[row] or self.labels.replaces_unlabeled
        is_ignored = code < 0 and is_masked and self.ignore_index is not None
        return self.has_own_labels and code == self.labels.samples.given[row] and not is_ignored

    def labeled(self, item: Any, row: int, code: int) -> Any:
        """Return ``item``, which is that of ``row``, with the label of ``code``. It is copied only if that differs."""
        if item is None or self._is_own(row, code):
            return item
        return with_label(item, self.label_key, self._value(row, code), self.labels.task)

    def _resolve(self, indices: np.ndarray) -> tuple[list[int], list[int]]:
        """Return the row that each of ``indices`` serves, and the code of its label."""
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
        if has_replacements and labels.phase == Phase.FITTED:
            labels.phase = Phase.WARNED
            warn(
                "This LVODataset still masks the samples that the last fit masked, so some indices serve another "
                "sample. For sample i at index i, read `.dataset`, or use `trainer.predict`.",
                stacklevel=4,
            )
        return rows.tolist(), codes.tolist()

    def serve(self, indices: np.ndarray) -> list[Any]:
        """Return the items that ``indices`` serve, with their current labels."""
        if self.interceptor is not None:
            return self.interceptor((indices % len(self.labels)).tolist())
        rows, codes = self._resolve(indices)
        items = [self.dataset[rows[0]]] if len(rows) == 1 else load(self.dataset, rows)
        return list(map(self.labeled, items, rows, codes))

    def serve_as_batch(self, indices: np.ndarray) -> Any:
        """Return the wrapped dataset's batch for a list of ``indices``, or a list of items if it takes no list."""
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
        """Return the items of ``rows`` with their given labels, read from ``dataset`` or by default ``embed_from``."""
        items = load(self.embed_from if dataset is None else dataset, rows)
        codes = self.labels.samples.given[rows]
        # If training never sees an unlabeled row, the step may not accept one. Any class gives the same embedding.
        codes = codes.clip(0) if self.labels.replaces_unlabeled else codes
        return list(map(self.labeled, items, rows, codes.tolist()))


def fetcher_of(wrapper: Any) -> SampleFetcher:
    """Return the fetcher of an ``LVODataset``."""
    fetcher: SampleFetcher = wrapper._lvo
    return fetcher
