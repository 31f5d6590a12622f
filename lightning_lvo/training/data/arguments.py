"""From the arguments of an ``LVODataset`` to its fetcher."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from lightning_lvo.filtering.inputs import as_groups, as_mask
from lightning_lvo.filtering.options import is_count, require
from lightning_lvo.records.corrections.decisions import Corrections, read_corrections
from lightning_lvo.records.schema import Samples
from lightning_lvo.tasks import MULTICLASS, UNLABELED, EntryTask, Labels, Token, task_for
from lightning_lvo.tasks.annotations import Annotations, is_long, read_annotations
from lightning_lvo.tasks.entry_task import as_objects
from lightning_lvo.tasks.values import plain
from lightning_lvo.training.data.fetcher import SampleFetcher
from lightning_lvo.training.data.label_store import LabelStore
from lightning_lvo.training.data.samples.catalog import Catalog, is_torchvision, read_catalog, unsplit
from lightning_lvo.training.data.samples.generators import preserved_generators
from lightning_lvo.training.data.samples.items import LabelKey, locate, part_at
from lightning_lvo.training.data.samples.label_places import guess_key
from lightning_lvo.training.data.samples.randomness import preserved_randomness
from lightning_lvo.training.data.samples.sample_ids import IdKey, files_of, read_ids


def _with_names(labels: Labels, names: dict[Any, str]) -> tuple[Labels, list[str] | None]:
    """Add the named classes that no sample has, which a correction may use. Names that miss a class are not used."""
    if isinstance(labels.task, EntryTask):
        return replace(labels, task=labels.task.with_names(names)), None
    if labels.classes.dtype.kind not in "iu" or not set(labels.classes.tolist()) <= set(names):
        return labels, None
    classes = np.array(sorted(map(int, names)))
    codes = np.where(labels.codes >= 0, np.searchsorted(classes, labels.classes)[labels.codes], UNLABELED)
    return Labels(codes, classes, labels.task), [str(names[value]) for value in classes.tolist()]


def _has_a_number_as_label(dataset: Any, key: LabelKey) -> bool:
    item = dataset[0] if len(dataset) else None
    place = locate(item, key)
    return place is not None and isinstance(plain(part_at(item, place)), (int, float, list))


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
    task: str | None = None
    annotations: Any = None

    def as_keywords(self) -> dict[str, Any]:
        """By their public names."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def fetcher(self, label_key: LabelKey) -> SampleFetcher:
        """Read the labels at ``label_key``, or by default where convention has them."""
        has_own_labels = self.labels is None and self.annotations is None
        is_guess = (
            label_key is None and has_own_labels and len(self.dataset) > 0 and self.task in (None, MULTICLASS.name)
        )
        with preserved_randomness(), preserved_generators([self.dataset]):  # Loading may run random transforms.
            if is_guess and not is_torchvision(self.dataset):
                label_key = guess_key(self.dataset)
            catalog = read_catalog(self.dataset, label_key, has_own_labels)
            ids = read_ids(self.dataset, self.id_key, catalog.labels)
            needs_class_ids = self.annotations is not None and _has_a_number_as_label(self.dataset, label_key)
        catalog.paths = catalog.paths or files_of(self.dataset, ids)
        answers = None if self.annotations is None else self._answers(ids or catalog.paths)
        if answers is not None and needs_class_ids and answers.classes.dtype.kind == "U":
            class_names = catalog.names if self.class_names is None else dict(enumerate(self.class_names))
            answers = answers.with_class_ids(class_names)
        encoded, names = self._named(self._encoded(catalog, answers), catalog)
        samples = self._samples(encoded, names, catalog, ids, answers)
        classes = as_objects(samples.classes) if isinstance(samples.task, EntryTask) else encoded.classes
        is_token_task = isinstance(samples.task, Token)
        trusted = as_mask(self.trusted, len(self.dataset))
        is_marker = is_count(self.unlabeled, -(2**63)) or isinstance(self.unlabeled, str)
        return SampleFetcher(
            dataset=self.dataset,
            embed_from=self.dataset if self.embed_from is None else self.embed_from,
            labels=LabelStore(samples, classes, trusted, self.ignore_index is None or is_token_task),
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
        """``annotations`` is for the samples of the dataset, or of the set that it was split from."""
        if self.labels is not None or self.task not in (None, MULTICLASS.name):
            raise ValueError("`annotations` are the labels, and of one class each. Leave out `labels` and `task`.")
        whole, rows = unsplit(self.dataset)
        if whole is self.dataset or (not is_long(self.annotations) and len(self.annotations) == len(rows)):
            return read_annotations(self.annotations, len(self.dataset), ids, self._markers)
        whole_ids = read_ids(whole, self.id_key, None) or read_catalog(whole, None, False).paths
        return read_annotations(self.annotations, len(whole), whole_ids, self._markers).at(rows)

    def _encoded(self, catalog: Catalog, answers: Annotations | None) -> Labels:
        given = catalog.labels if self.labels is None else self.labels
        try:
            task = MULTICLASS if answers else task_for(self.task, given)
            if isinstance(task, Token) and self.ignore_index is not None:
                task = Token(ignore_index=self.ignore_index)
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

    def _named(self, encoded: Labels, catalog: Catalog) -> tuple[Labels, list[str] | None]:
        if self.class_names is None:
            return _with_names(encoded, catalog.names)
        encoded, names = _with_names(encoded, dict(enumerate(self.class_names)))
        has_names = names or (isinstance(encoded.task, EntryTask) and encoded.task.names)
        require(bool(has_names), "class_names", "one name for each class id from 0 up", self.class_names)
        return encoded, names

    def _samples(
        self,
        labels: Labels,
        names: list[str] | None,
        catalog: Catalog,
        ids: list[Any] | None,
        answers: Annotations | None,
    ) -> Samples:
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
        for row, code in ({} if self.corrections is None else read_corrections(self.corrections, samples)).items():
            samples.corrected[row] = code
            samples.settled[row] = True
        return samples
