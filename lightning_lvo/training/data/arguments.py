"""From the arguments of an ``LVODataset`` to its fetcher."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lightning_lvo.filtering.inputs import as_groups, as_mask
from lightning_lvo.filtering.options import is_count, require
from lightning_lvo.records.corrections import Corrections, read_corrections
from lightning_lvo.records.schema import Samples
from lightning_lvo.tasks import MULTICLASS, UNLABELED, Labels, Task
from lightning_lvo.training.data.catalog import Catalog, is_torchvision, read_catalog
from lightning_lvo.training.data.fetcher import SampleFetcher
from lightning_lvo.training.data.generators import preserved_generators
from lightning_lvo.training.data.items import LabelKey
from lightning_lvo.training.data.label_places import guess_key
from lightning_lvo.training.data.label_store import LabelStore
from lightning_lvo.training.data.randomness import preserved_randomness
from lightning_lvo.training.data.sample_ids import IdKey, files_of, read_ids


def _with_names(labels: Labels, names: dict[Any, str]) -> tuple[Labels, list[str] | None]:
    """Add the named classes that no sample has, which a correction may use. Names that miss a class are not used."""
    if labels.classes.dtype.kind not in "iu" or not set(labels.classes.tolist()) <= set(names):
        return labels, None
    classes = np.array(sorted(map(int, names)))
    codes = np.where(labels.codes >= 0, np.searchsorted(classes, labels.classes)[labels.codes], UNLABELED)
    return Labels(codes, classes, labels.task), [str(names[value]) for value in classes.tolist()]


@dataclass(frozen=True)
class DatasetArguments:
    """See :class:`lightning_lvo.LVODataset` for the meaning of each."""

    dataset: Any
    labels: Any
    embed_from: Any
    unlabeled: Any
    trusted: Any
    corrections: Corrections | None
    class_names: Sequence[str] | None
    ignore_index: int | None
    groups: Any
    id_key: IdKey = None
    task: Task = MULTICLASS

    def as_keywords(self) -> dict[str, Any]:
        """By their public names."""
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "task"}

    def fetcher(self, label_key: LabelKey) -> SampleFetcher:
        """Read the labels at ``label_key``, or by default where convention has them."""
        has_own_labels = self.labels is None
        is_guess = label_key is None and has_own_labels and len(self.dataset) > 0
        with preserved_randomness(), preserved_generators([self.dataset]):  # Loading may run random transforms.
            if is_guess and not is_torchvision(self.dataset):
                label_key = guess_key(self.dataset, self.task)
            catalog = read_catalog(self.dataset, label_key, has_own_labels)
            ids = read_ids(self.dataset, self.id_key, catalog.labels)
        catalog.paths = catalog.paths or files_of(self.dataset, ids)
        encoded, names = self._encoded(catalog)
        samples = self._samples(encoded, names, catalog, ids)
        trusted = as_mask(self.trusted, len(self.dataset))
        is_marker = is_count(self.unlabeled, -(2**63)) or isinstance(self.unlabeled, str)
        return SampleFetcher(
            dataset=self.dataset,
            embed_from=self.dataset if self.embed_from is None else self.embed_from,
            labels=LabelStore(samples, encoded.classes, trusted, self.ignore_index is None),
            label_key=label_key,
            has_own_labels=has_own_labels,
            no_label=self.unlabeled if is_marker else UNLABELED,
            ignore_index=self.ignore_index,
            groups=as_groups(self.groups, len(self.dataset)),
            arguments=self if is_guess else None,
        )

    def _encoded(self, catalog: Catalog) -> tuple[Labels, list[str] | None]:
        markers = () if self.unlabeled is None else (UNLABELED, self.unlabeled)
        try:
            encoded = self.task.read(catalog.labels if self.labels is None else self.labels, markers)
        except ValueError as error:
            if self.labels is not None:
                raise
            raise ValueError(f"{error} If the label is another part of the item, set `label_key`.") from None
        for name, values in (("labels", encoded.codes), ("embed_from", self.embed_from)):
            if values is not None and len(values) != len(self.dataset):
                raise ValueError(
                    f"`{name}` has {len(values)} rows but the dataset has {len(self.dataset)}. They must match."
                )
        if self.class_names is None:
            return _with_names(encoded, catalog.names)
        encoded, names = _with_names(encoded, dict(enumerate(self.class_names)))
        require(names is not None, "class_names", "one name for each class id from 0 up", self.class_names)
        return encoded, names

    def _samples(self, labels: Labels, names: list[str] | None, catalog: Catalog, ids: list[Any] | None) -> Samples:
        samples = Samples(
            classes=labels.classes.tolist(),
            names=names,
            given=labels.codes,
            corrected=labels.codes.copy(),
            settled=np.zeros(len(labels.codes), dtype=bool),
            paths=catalog.paths,
            origins=None if catalog.origins is None else np.array(catalog.origins, dtype=np.int64),
            root=catalog.root and os.path.abspath(os.path.expanduser(catalog.root)),
            working_dir=os.getcwd() if catalog.paths else None,
            task=self.task,
            ids=ids,
        )
        for row, code in ({} if self.corrections is None else read_corrections(self.corrections, samples)).items():
            samples.corrected[row] = code
            samples.settled[row] = True
        return samples
