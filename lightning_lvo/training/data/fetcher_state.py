"""A fetcher as plain values and the user's own objects, so that a pickle names none of the package's classes."""

from multiprocessing.context import get_spawning_popen
from typing import Any

from lightning_lvo.filtering.inputs import Groups
from lightning_lvo.records.schema import Samples
from lightning_lvo.tasks import Token, stored_task
from lightning_lvo.tasks.annotations import Annotations
from lightning_lvo.training.data.arguments import DatasetArguments
from lightning_lvo.training.data.fetcher import SampleFetcher
from lightning_lvo.training.data.label_store import LabelStore


def _stored_annotations(given: Annotations) -> tuple[Any, ...]:
    return given.rows, given.annotators, given.codes, given.n_rows, given.annotator_ids, given.classes


def _stored_samples(samples: Samples) -> dict[str, Any]:
    return {
        "classes": samples.classes,
        "names": samples.names,
        "given": samples.given,
        "corrected": samples.corrected,
        "settled": samples.settled,
        "paths": samples.paths,
        "origins": samples.origins,
        "root": samples.root,
        "working_dir": samples.working_dir,
        "ids": samples.ids,
        "task": samples.task.to_stored(),
        "annotations": samples.annotations and _stored_annotations(samples.annotations),
    }


def _restored_samples(stored: dict[str, Any]) -> Samples:
    return Samples(
        classes=stored["classes"],
        names=stored["names"],
        given=stored["given"],
        corrected=stored["corrected"],
        settled=stored["settled"],
        paths=stored["paths"],
        origins=stored.get("origins"),
        root=stored.get("root"),
        working_dir=stored.get("working_dir"),
        ids=stored.get("ids"),
        task=stored_task(stored.get("task")),
        annotations=stored.get("annotations") and Annotations(*stored["annotations"]),
    )


def to_stored(fetcher: SampleFetcher) -> dict[str, Any]:
    """The tensors stay the same objects, so that a spawned worker shares their memory."""
    labels = fetcher.labels
    is_worker = get_spawning_popen() is not None
    return {
        "dataset": fetcher.dataset,
        "embed_from": fetcher.embed_from,
        "label_key": fetcher.label_key,
        "has_own_labels": fetcher.has_own_labels,
        "no_label": fetcher.no_label,
        "ignore_index": fetcher.ignore_index,
        "groups": fetcher.groups and (fetcher.groups.values, fetcher.groups.codes),
        "arguments": fetcher.arguments and fetcher.arguments.as_keywords(),
        "samples": _stored_samples(labels.samples),
        "classes": labels.classes,
        "trusted": labels.trusted,
        "replaces_unlabeled": labels.replaces_unlabeled,
        "tensors": labels.shared_tensors,
        "is_evaluating": fetcher.serves_evaluation() if is_worker else None,
    }


def from_stored(stored: dict[str, Any]) -> SampleFetcher:
    """The inverse of :func:`to_stored`."""
    samples = _restored_samples(stored["samples"])
    labels = LabelStore(
        samples, stored["classes"], stored["trusted"], stored["ignore_index"] is None or isinstance(samples.task, Token)
    )
    labels.shared_tensors = stored["tensors"]
    labels.replaces_unlabeled = stored.get("replaces_unlabeled", False)
    is_evaluating = stored["is_evaluating"]
    return SampleFetcher(
        dataset=stored["dataset"],
        embed_from=stored["embed_from"],
        labels=labels,
        label_key=stored["label_key"],
        has_own_labels=stored["has_own_labels"],
        no_label=stored["no_label"],
        ignore_index=stored["ignore_index"],
        groups=stored["groups"] and Groups(*stored["groups"]),
        arguments=stored["arguments"] and DatasetArguments(**stored["arguments"]),
        is_evaluating=None if is_evaluating is None else lambda: bool(is_evaluating),
    )
