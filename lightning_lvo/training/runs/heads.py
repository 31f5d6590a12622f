"""Several callbacks in one trainer, one for each label of a model with several heads."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch.utils.data import Dataset

from lightning_lvo.training.data.fetcher import fetcher_of, load
from lightning_lvo.training.data.samples.items import LabelKey, with_labels

# A replacement for one head may be masked for another, and is then replaced in turn, at most this often.
_MAX_ROUNDS = 16


def head_name(label_key: LabelKey) -> str:
    """Return the name under which the callback with this ``label_key`` keeps its log, its metrics and its state."""
    parts = label_key if isinstance(label_key, tuple) else (label_key,)
    return re.sub(r"[^\w.-]", "_", "_".join(map(str, ["label", *parts])))


def require_own_labels(label_keys: list[LabelKey]) -> None:
    """Refuse several callbacks unless each names a label of its own."""
    if len(label_keys) > 1 and (None in label_keys or len(set(map(head_name, label_keys))) < len(label_keys)):
        raise ValueError(
            "The trainer has several LVOCallbacks, which would undo each other's work. Give each the `label_key` of "
            "its own head, or keep one."
        )


class JointDataset(Dataset[Any]):
    """Serves training the samples that no head masks, with the current label of every head.

    Other attributes are those of the user's dataset, where a ``worker_init_fn`` may look for them.

    Args:
        wrappers: One ``LVODataset`` for each head, all around the same dataset.
    """

    def __init__(self, wrappers: list[Any]) -> None:
        vars(self)["_wrappers"] = wrappers

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_wrappers" not in vars(self):
            raise AttributeError(name)
        return getattr(self._wrappers[0], name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._wrappers[0], name, value)

    def __len__(self) -> int:
        return len(self._wrappers[0])

    def _rows(self, indices: Sequence[int]) -> list[int]:
        stores = [fetcher_of(wrapper).labels for wrapper in self._wrappers]
        rows = np.asarray(indices, dtype=np.int64) % len(self)
        for _ in range(_MAX_ROUNDS):
            is_kept = np.ones(len(rows), dtype=bool)
            for store in stores:
                replaced = store.sources(rows)
                is_kept &= replaced == rows
                rows = replaced
            if is_kept.all():
                break
        if is_kept.any():  # Two rows may each be the other's replacement. Those give way to others of their batch.
            rows[~is_kept] = np.resize(rows[is_kept], (~is_kept).sum())
        return list(rows.tolist())

    def _codes(self, wrapper: Any, rows: list[int]) -> list[int]:
        """Return one head's labels of ``rows``. A masked row that nothing could replace keeps its own."""
        store = fetcher_of(wrapper).labels
        codes = store.codes[rows]
        return list(np.where(codes < 0, store.samples.corrected[rows], codes).tolist())

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        return self._labeled(self._rows(indices))

    def _labeled(self, rows: list[int], items: list[Any] | None = None) -> list[Any]:
        items = items or load(fetcher_of(self._wrappers[0]).dataset, rows)
        for wrapper in self._wrappers:
            items = list(map(fetcher_of(wrapper).labeled, items, rows, self._codes(wrapper, rows)))
        return items

    def __getitem__(self, index: Any) -> Any:
        if np.ndim(index) == 0:
            return self.__getitems__([int(index)])[0]
        # A loader without a batch size hands its sampler's whole list to a dataset that makes the batch itself.
        rows = self._rows(index)
        batch = fetcher_of(self._wrappers[0]).dataset[rows]
        if isinstance(batch, list) and len(batch) == len(rows) and isinstance(batch[0], (tuple, dict)):
            return self._labeled(rows, batch)
        for wrapper in self._wrappers:
            fetcher, codes = fetcher_of(wrapper), self._codes(wrapper, rows)
            if codes != fetcher.labels.samples.given[rows].tolist():
                pairs = zip(rows, codes, strict=True)
                labels = [fetcher.labels.label(row, code) if code >= 0 else fetcher.no_label for row, code in pairs]
                batch = with_labels(batch, fetcher.label_key, labels, fetcher.labels.task)
        return batch
