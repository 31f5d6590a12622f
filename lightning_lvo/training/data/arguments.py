"""Reads the labels, ids and corrections that an ``LVODataset`` is given, and builds its fetcher from them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from lightning_lvo.filtering.inputs import as_groups, as_mask
from lightning_lvo.filtering.options import is_count, require
from lightning_lvo.records.corrections.decisions import Corrections, with_decisions
from lightning_lvo.records.schema import Samples
from lightning_lvo.tasks import MULTICLASS, UNLABELED, Labels, task_for
from lightning_lvo.tasks.annotations import Annotations, is_long, read_annotations
from lightning_lvo.tasks.objects import ObjectTask
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.fetcher import SampleFetcher
from lightning_lvo.training.data.label_store import LabelStore
from lightning_lvo.training.data.object_labels import object_task_at, read_object_labels
from lightning_lvo.training.data.samples.catalog import Catalog, is_torchvision, read_catalog, unsplit
from lightning_lvo.training.data.samples.generators import preserved_generators
from lightning_lvo.training.data.samples.items import LabelKey, locate, part_at
from lightning_lvo.training.data.samples.label_places import guess_key
from lightning_lvo.training.data.samples.randomness import preserved_randomness
from lightning_lvo.training.data.samples.sample_ids import IdKey, class_names_in_frame, files_of, id_place, read_ids


def _has_a_number_as_label(dataset: Any, key: LabelKey) -> bool:
    item = dataset[0] if len(dataset) else None
    place = locate(item, key)
    return place is not None and isinstance(plain(part_at(item, place)), (int, float, list))


def _object_task(dataset: Any, key: LabelKey) -> str | None:
    """Return the task if the items' labels are boxes or masks. A dataset that lists its classes is not loaded."""
    whole = unsplit(dataset)[0]
    item = None if is_torchvision(dataset) and hasattr(whole, "classes") else dataset[0]
    return object_task_at(item, locate(item, key))


@dataclass(frozen=True)
class DatasetArguments:
    """The arguments of an :class:`lightning_lvo.LVODataset`, which documents each. Pickles store these names."""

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
    task: str | None = None
    annotations: Any = None

    def fetcher(self, label_key: LabelKey) -> SampleFetcher:
        """Return a fetcher for the labels at ``label_key``. With None, their place is guessed by convention."""
        has_own_labels = self.labels is None and self.annotations is None
        is_guess = (
            label_key is None and has_own_labels and len(self.dataset) > 0 and self.task in (None, MULTICLASS.name)
        )
        with preserved_randomness(), preserved_generators([self.dataset]):  # Loading may run random transforms.
            if is_guess and not is_torchvision(self.dataset):
                label_key = guess_key(self.dataset)
            place = id_place(self.dataset) if self.id_key is None else None
            task = self.task or (_object_task(self.dataset, label_key) if is_guess else None)
            has_objects = has_own_labels and task is not None and task_for(task, None).is_in_pictures
            catalog = read_catalog(self.dataset, label_key, has_own_labels and not has_objects, place)
            ids = read_ids(self.dataset, self.id_key, catalog, place)
            needs_class_ids = self.annotations is not None and _has_a_number_as_label(self.dataset, label_key)
            catalog.names = catalog.names or class_names_in_frame(self.dataset, catalog.labels)
            if has_objects:
                unaugmented = self.dataset if self.embed_from is None else self.embed_from
                catalog.labels = read_object_labels(unaugmented, label_key, cast(ObjectTask, task_for(task, None)))
        catalog.paths = catalog.paths or files_of(self.dataset, ids)
        answers = None if self.annotations is None else self._answers(ids or catalog.paths)
        if self.class_names is not None:
            catalog.names = dict(enumerate(self.class_names))
        if answers is not None and needs_class_ids and answers.classes.dtype.kind == "U":
            answers = answers.with_class_ids(catalog.names)
        samples = self._samples(self._encoded(catalog, answers, task), catalog, ids, answers)
        trusted = as_mask(self.trusted, len(self.dataset))
        is_marker = is_count(self.unlabeled, -(2**63)) or isinstance(self.unlabeled, str)
        return SampleFetcher(
            dataset=self.dataset,
            embed_from=self.dataset if self.embed_from is None else self.embed_from,
            labels=LabelStore(samples, trusted, self.ignore_index),
            label_key=label_key,
            has_own_labels=has_own_labels,
            no_label=self.unlabeled if is_marker else UNLABELED,
            ignore_index=self.ignore_index,
            groups=as_groups(self.groups, len(self.dataset)),
            arguments=self if is_guess else None,
        )

    @property
    def _markers(self) -> tuple[Any, ...]:
        return () if self.unlabeled is None else (UNLABELED, self.unlabeled)

    def _answers(self, ids: list[Any] | None) -> Annotations:
        """Read ``annotations``, which may describe the dataset itself or the set that it was split from."""
        task_for(self.task or MULTICLASS.name, None).require_one_class("`annotations`", "Leave out `task`.")
        if self.labels is not None:
            raise ValueError("`annotations` are the labels. Leave out `labels`.")
        whole, rows = unsplit(self.dataset)
        if whole is self.dataset or (not is_long(self.annotations) and len(self.annotations) == len(rows)):
            return read_annotations(self.annotations, len(self.dataset), ids, self._markers)
        catalog = read_catalog(whole, None, False)
        whole_ids = read_ids(whole, self.id_key, catalog, id_place(whole)) or catalog.paths
        return read_annotations(self.annotations, len(whole), whole_ids, self._markers).at(rows)

    def _encoded(self, catalog: Catalog, answers: Annotations | None, name: str | None) -> Labels:
        given = catalog.labels if self.labels is None else self.labels
        try:
            task = MULTICLASS if answers else task_for(name, given).with_ignore_index(self.ignore_index)
            encoded = Labels(answers.majority(), answers.classes, task) if answers else task.read(given, self._markers)
        except ValueError as error:
            if self.labels is not None:
                raise
            raise ValueError(f"{error} If the label is another part of the item, set `label_key`.") from None
        for name, values in (("labels", encoded.codes), ("embed_from", self.embed_from)):
            if values is not None and len(values) != len(self.dataset):
                raise ValueError(
                    f"`{name}` has {len(values)} rows but the dataset has {len(self.dataset)}. They must match."
                )
        return encoded

    def _samples(self, labels: Labels, catalog: Catalog, ids: list[Any] | None, answers: Annotations | None) -> Samples:
        labels, names = labels.task.with_class_names(labels, catalog.names)
        if answers is not None:  # The names may have added classes.
            codes = np.searchsorted(labels.classes, answers.classes)[answers.codes]
            answers = replace(answers, codes=codes, classes=labels.classes)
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
            task=labels.task,
            annotations=answers,
            ids=ids,
        )
        has_names = self.class_names is None or samples.has_names
        require(has_names, "class_names", "one name for each class id from 0 up", self.class_names)
        return with_decisions(samples, self.corrections)
