"""Judges the labels of a validation or test set, with the training rows as evidence."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from lightning_lvo.filtering.audit import judge_split
from lightning_lvo.filtering.classes.patterns import renumbered_classes
from lightning_lvo.filtering.classes.pipeline import detect_classes
from lightning_lvo.filtering.graph.neighbors import Runner
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.report import LabelReport, build_report
from lightning_lvo.records.schema import PassRecord, Samples
from lightning_lvo.tasks import Labels
from lightning_lvo.training.data.train_data import Embeddings, TrainData


@dataclass(frozen=True)
class Audit:
    """The ``report`` on a split in its own rows, and the ``samples`` and flags (``found``) that its log keeps."""

    report: LabelReport
    samples: Samples
    found: PassRecord


def _recoded(codes: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.where(codes >= 0, np.searchsorted(new, old)[codes], -1)


def _in_classes(samples: Samples, training: Samples, classes: np.ndarray) -> Samples:
    """Return the split's ``samples``, with their labels as codes of the ``classes`` of both sets."""
    codes = _recoded(samples.given, np.array(samples.classes), classes)
    names = {
        value: name for one in (samples, training) for value, name in zip(one.classes, one.names or (), strict=False)
    }
    shown = [names.get(value, str(value)) for value in classes.tolist()] if names else None
    return replace(samples, classes=classes.tolist(), names=shown, given=codes, corrected=codes)


def _require_same_class_ids(own: Embeddings, theirs: Embeddings, codes: np.ndarray, samples: Samples) -> None:
    own_codes, their_codes = torch.from_numpy(codes).split([len(own.rows), len(theirs.rows)])
    renumbered = renumbered_classes(own.vectors.cpu(), own_codes, theirs.vectors.cpu(), their_codes)
    if renumbered:
        names = samples.shown(np.arange(len(samples.classes)))
        examples = ", ".join(
            f"its {names[given]!r} is training's {names[true]!r}" for given, true in list(renumbered.items())[:5]
        )
        raise ValueError(
            f"its class ids look shifted or swapped ({examples}), so its metrics are wrong too. Build both sets with "
            "the same mapping from classes to ids, such as one `class_to_idx`."
        )


def audit_split(
    split: TrainData,
    own: Embeddings,
    training: TrainData,
    theirs: Embeddings,
    prior_scores: np.ndarray,
    options: Options,
    runner: Runner,
) -> Audit:
    """Return the audit of a split's labels. Raise a ValueError that says why, if they cannot be judged.

    Args:
        split: The validation or test set.
        own: Its embeddings.
        training: The training set.
        theirs: The embeddings of the training rows that serve as evidence.
        prior_scores: The run's scores of the training labels. A suspect label gets less of a vote.
        options: The filter's options.
        runner: Runs the neighbor search.
    """
    if (split.labels.classes.dtype.kind == "U") != (training.labels.classes.dtype.kind == "U"):
        raise ValueError("its labels are of another type than the training labels")
    classes = np.union1d(split.labels.classes, training.labels.classes)
    samples = _in_classes(split.labels.samples, training.labels.samples, classes)
    training_codes = _recoded(training.labels.samples.corrected, training.labels.classes, classes)
    labels = Labels(np.concatenate([samples.given[own.rows], training_codes[theirs.rows]]), classes, samples.task)
    _require_same_class_ids(own, theirs, labels.codes, samples)
    vectors = torch.cat([own.vectors.cpu(), theirs.vectors.cpu()])
    detection, twins = judge_split(vectors, labels, prior_scores[theirs.rows], options, runner, detect_classes)
    if not detection.informative:
        raise ValueError("it is too small, or the embeddings say nothing about its labels")

    result = detection.moved(own.rows, len(samples.given))
    report = build_report(result, replace(labels, codes=samples.given), samples.lasting_ids())
    found = PassRecord.of(report, samples, split.codes >= 0)
    leaks = np.column_stack([own.rows[twins >= 0], theirs.rows[twins[twins >= 0]]])
    return Audit(report, samples, replace(found, leaks=leaks))
