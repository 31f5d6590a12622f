"""Turns a fetcher into plain values and the user's own objects, so that a pickle names no private class."""

from multiprocessing.context import get_spawning_popen
from typing import Any

from lightning_lvo.filtering.inputs import Groups
from lightning_lvo.records.schema import Samples
from lightning_lvo.tasks import stored_task
from lightning_lvo.tasks.annotations import Annotations
from lightning_lvo.training.data.arguments import DatasetArguments
from lightning_lvo.training.data.fetcher import SampleFetcher
from lightning_lvo.training.data.label_store import LabelStore

# The stored keys that hold an attribute of the same name as it is. To rename such an attribute, map its key here.
_FETCHER_KEYS = ("dataset", "embed_from", "label_key", "has_own_labels", "no_label", "ignore_index")
_SAMPLE_KEYS = ("classes", "names", "given", "corrected", "settled", "paths", "origins", "root", "working_dir", "ids")
_ANNOTATION_FIELDS = ("rows", "annotators", "codes", "n_rows", "annotator_ids", "classes")


def _stored_samples(samples: Samples) -> dict[str, Any]:
    annotations = samples.annotations and tuple(getattr(samples.annotations, name) for name in _ANNOTATION_FIELDS)
    stored = {key: getattr(samples, key) for key in _SAMPLE_KEYS}
    return stored | {"former": samples.former, "task": samples.task.to_stored(), "annotations": annotations}


def _restored_samples(stored: dict[str, Any]) -> Samples:
    annotations = stored.get("annotations") and Annotations(*stored["annotations"])
    known = {key: stored[key] for key in _SAMPLE_KEYS if key in stored}  # Older pickles lack some.
    return Samples(**known, task=stored_task(stored.get("task")), annotations=annotations, former=stored.get("former"))


def to_stored(fetcher: SampleFetcher) -> dict[str, Any]:
    """Return ``fetcher`` as a dict. Its tensors stay the same objects, so that a spawned worker shares their memory."""
    labels = fetcher.labels
    is_worker = get_spawning_popen() is not None
    return {key: getattr(fetcher, key) for key in _FETCHER_KEYS} | {
        "groups": fetcher.groups and (fetcher.groups.values, fetcher.groups.codes),
        "arguments": fetcher.arguments and dict(vars(fetcher.arguments)),
        "samples": _stored_samples(labels.samples),
        "classes": labels.classes,
        "trusted": labels.trusted,
        "replaces_unlabeled": labels.replaces_unlabeled,
        "tensors": labels.shared_tensors,
        "is_evaluating": fetcher.serves_evaluation() if is_worker else None,
    }


def from_stored(stored: dict[str, Any]) -> SampleFetcher:
    """Return the fetcher that :func:`to_stored` described."""
    labels = LabelStore(_restored_samples(stored["samples"]), stored["trusted"], stored["ignore_index"])
    labels.classes = stored["classes"]  # The list in `samples` may have grown since the codes were assigned.
    labels.shared_tensors = stored["tensors"]
    labels.replaces_unlabeled = stored.get("replaces_unlabeled", False)
    is_evaluating = stored["is_evaluating"]
    return SampleFetcher(
        **{key: stored[key] for key in _FETCHER_KEYS},
        labels=labels,
        groups=stored["groups"] and Groups(*stored["groups"]),
        arguments=stored["arguments"] and DatasetArguments(**stored["arguments"]),
        is_evaluating=None if is_evaluating is None else lambda: bool(is_evaluating),
    )
