"""The one way into the filter: it picks the model for the task, and splits a large set into shards."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from torch import Tensor

from lightning_lvo.filtering.classes.pipeline import detect_classes
from lightning_lvo.filtering.entries.rows import detect_numbers, detect_tags
from lightning_lvo.filtering.entries.tokens import by_row
from lightning_lvo.filtering.graph.neighborhood import DetectionContext
from lightning_lvo.filtering.graph.neighbors import Runner, run_share
from lightning_lvo.filtering.inputs import row_features, token_features
from lightning_lvo.filtering.objects.boxes import BoxFinder
from lightning_lvo.filtering.objects.maps import FeatureMaps
from lightning_lvo.filtering.objects.model import judge_objects
from lightning_lvo.filtering.objects.proposals import ObjectFinder
from lightning_lvo.filtering.objects.regions import RegionFinder
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.filtering.runtime.progress import progress
from lightning_lvo.filtering.runtime.shards import deal, features_at, joined, n_shards
from lightning_lvo.tasks import MULTICLASS, Labels
from lightning_lvo.tasks.entry_task import PartTask

#: A function that judges labels. It takes the arguments of :func:`detect`.
Detector = Callable[[Tensor, Labels, np.ndarray, Options, Runner, DetectionContext], DetectionResult]


@dataclass(frozen=True)
class Model:
    """What the filter needs for one kind of label.

    Attributes:
        detect: The function that judges the labels.
        read_features: Checks the user's features against the labels, and returns the vectors that ``detect`` takes.
        has_algorithm_1: Whether the paper's Algorithm 1 can take the place of the noise model.
    """

    detect: Detector
    read_features: Callable[[Any, Labels], Any] = row_features
    has_algorithm_1: bool = False


def _in_shards(
    on_one_graph: Detector,
    features: Tensor,
    labels: Labels,
    trusted: np.ndarray,
    options: Options,
    runner: Runner,
    context: DetectionContext,
) -> DetectionResult:
    """Judge each shard of a large set ``on_one_graph``, and join the results. A small set is one shard."""
    count = n_shards(labels, options)
    if count == 1:
        return on_one_graph(features, labels, trusted, options, runner, context)

    shards = deal(labels, count, context.groups)
    with progress("shards", len(shards)) as advance:

        def judged(rows: np.ndarray) -> tuple[np.ndarray, DetectionResult]:
            part = features_at(features, rows)
            result = on_one_graph(part, labels.at(rows), trusted[rows], options, runner, context.at(rows))
            advance(1)
            return rows, result

        return joined(map(judged, shards), labels.codes)


def _detect_parts(
    features: Any,
    labels: Labels,
    trusted: np.ndarray,
    options: Options,
    runner: Runner,
    context: DetectionContext,
    keeps_rare_uses: bool = False,
    finder: type[ObjectFinder] | None = None,
) -> DetectionResult:
    """Judge each token or object as a sample with a class. Its row is its group, so that no row votes on itself.

    ``features`` are their vectors. Given whole feature maps, the ``finder`` also looks for missing objects.
    """
    task = cast(PartTask, labels.task)
    groups = np.arange(len(labels.codes)) if context.groups is None else context.groups

    def judge(vectors: Tensor, codes: np.ndarray, rows: np.ndarray) -> DetectionResult:
        classes = Labels(codes, np.arange(max(len(task.tags), codes.max() + 1)), MULTICLASS)
        of_parts = DetectionContext(groups, keeps_rare_uses=keeps_rare_uses).at(rows)
        return detect(vectors, classes, trusted[rows], options, runner, of_parts)

    if finder is not None and isinstance(features, FeatureMaps):
        return judge_objects(features, finder(labels), judge, trusted, groups, options.noise_rate)
    parts = task.entries(labels)
    owners = np.repeat(np.arange(len(parts)), task.vector_counts(labels))
    result = judge(features, parts.values[owners].astype(np.int64), parts.rows[owners])
    return replace(by_row(result, parts, owners, len(groups)), groups=groups)


#: The model for each task's name.
MODELS = {
    "multiclass": Model(partial(_in_shards, detect_classes), has_algorithm_1=True),
    "multilabel": Model(partial(_in_shards, detect_tags)),
    "regression": Model(partial(_in_shards, detect_numbers)),
    "token": Model(partial(_detect_parts, keeps_rare_uses=True), token_features),
    "detection": Model(partial(_detect_parts, finder=BoxFinder), FeatureMaps),
    "segmentation": Model(partial(_detect_parts, finder=RegionFinder), FeatureMaps),
}


def read_features(features: Any, labels: Labels) -> Any:
    """Return the user's ``features``, checked against ``labels``, as the vectors that :func:`detect` takes."""
    return MODELS[labels.task.name].read_features(features, labels)


def read_vectors(features: Any, labels: Labels) -> Tensor:
    """Return the same as one tensor, as a training run shares it out. A feature map gives its objects' vectors."""
    read = read_features(features, labels)
    return read.training_vectors() if isinstance(read, FeatureMaps) else cast(Tensor, read)


def detect(
    features: Tensor,
    labels: Labels,
    trusted: np.ndarray,
    options: Options,
    runner: Runner = run_share,
    context: DetectionContext | None = None,
) -> DetectionResult:
    """Return the scores and flags of all the labels.

    Args:
        features: One vector for each sample, or for each token or object that has a label. Or the feature maps.
        labels: The labels of n samples.
        trusted: (n,) whether each label is known to be right.
        options: The filter's options.
        runner: Carries out the neighbor search, which it may share with other processes.
        context: What else is known of the samples.
    """
    model = MODELS[labels.task.name]
    if not model.has_algorithm_1:
        options.require_noise_model(f"`task={labels.task.name!r}`")
    return model.detect(features, labels, trusted, options, runner, context or DetectionContext())
