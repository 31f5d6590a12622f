"""The dataset wrapper: it serves the labels in force, and never writes to the data that it wraps."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.data import Dataset, IterableDataset

from lightning_lvo.filtering.inputs import UNLABELED, Labels, as_labels, as_mask
from lightning_lvo.filtering.options import is_count, require
from lightning_lvo.records.corrections import read_corrections
from lightning_lvo.records.schema import Samples
from lightning_lvo.training.data.catalog import read_catalog
from lightning_lvo.training.data.labels import LabelsInForce
from lightning_lvo.training.data.source import Source
from lightning_lvo.training.embedding.randomness import preserved_randomness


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


def _samples(labels: Labels, names: list[str] | None, paths: list[str] | None, corrections: Any) -> Samples:
    classes = labels.classes.tolist()
    corrected = labels.codes.copy()
    settled = np.zeros(len(corrected), dtype=bool)
    if corrections is not None:
        for row, code in read_corrections(Path(corrections), len(corrected), classes, names).items():
            corrected[row] = code
            settled[row] = True
    return Samples(classes, names, labels.codes, corrected, settled, paths)


def _upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickle from the first release, which kept the source's fields on the dataset itself."""
    ignore_index = state.pop("_ignore_index")
    labels = LabelsInForce(state.pop("_samples"), state.pop("_classes"), state.pop("_trusted"), ignore_index is None)
    labels.table = state.pop("_table")
    del state["_dropped"]
    state["_lvo"] = Source(
        dataset=state.pop("dataset"),
        embed_from=state.pop("_embed_from"),
        labels=labels,
        label_key=state.pop("_label_key"),
        has_own_labels=state.pop("_serves_own_labels"),
        no_label=state.pop("_no_label"),
        ignore_index=ignore_index,
    )
    return state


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

        samples = _samples(encoded, names, catalog.paths, corrections)
        self._lvo = Source(
            dataset=dataset,
            embed_from=dataset if embed_from is None else embed_from,
            labels=LabelsInForce(samples, encoded.classes, as_mask(trusted, len(dataset)), ignore_index is None),
            label_key=label_key,
            has_own_labels=labels is None,
            no_label=unlabeled if is_count(unlabeled, -(2**63)) or isinstance(unlabeled, str) else UNLABELED,
            ignore_index=ignore_index,
        )
        self._lvo.labels.share()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "_lvo" in state else _upgraded(state))
        self._lvo.labels.share()  # A deep copy or a plain pickle loses the sharing.

    def __len__(self) -> int:
        return len(self._lvo.labels)

    def __getitem__(self, index: int) -> Any:
        return self._lvo.serve(index)

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        if type(self).__getitem__ is not LVODataset.__getitem__:  # A loader prefers this method to a subclass's own.
            return [self[index] for index in indices]
        return self._lvo.serve_batch(np.asarray(indices, dtype=np.int64))

    @property
    def dataset(self) -> Any:
        """The wrapped dataset."""
        return self._lvo.dataset

    @dataset.setter
    def dataset(self, dataset: Any) -> None:
        self._lvo.dataset = dataset

    @property
    def given_labels(self) -> np.ndarray:
        """(n,) a copy of the original labels, -1 where unlabeled."""
        return self._lvo.labels.decoded(self._lvo.labels.samples.given)

    @property
    def labels(self) -> np.ndarray:
        """(n,) a copy of the labels in force, -1 where masked or unlabeled."""
        return self._lvo.labels.decoded(self._lvo.labels.codes)


def source_of(dataset: LVODataset) -> Source:
    """The package's one way into the wrapper, whose own attributes are the user's to see."""
    return dataset._lvo
