"""The one way into the filter: it splits a large set into shards, and picks the model for the task."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from lightning_lvo.filtering.classes.pipeline import detect_classes
from lightning_lvo.filtering.entries.rows import detect_rows
from lightning_lvo.filtering.entries.tokens import by_sequence
from lightning_lvo.filtering.graph.neighborhood import DetectionContext
from lightning_lvo.filtering.graph.neighbors import Runner, run_share
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.filtering.runtime.progress import progress
from lightning_lvo.filtering.runtime.shards import deal, features_at, joined, n_shards
from lightning_lvo.tasks import MULTICLASS, EntryTask, Labels, Token


def detect(
    features: Tensor,
    labels: Labels,
    trusted: np.ndarray,
    options: Options,
    runner: Runner = run_share,
    context: DetectionContext | None = None,
) -> DetectionResult:
    """Judge every label. ``runner`` carries out the neighbor search, and may share it with other processes.

    ``features`` has a row for each sample; under the token task, for each token that has a label.
    """
    context = context or DetectionContext()
    task = labels.task
    if isinstance(task, EntryTask):
        options.require_noise_model(f"`task={task.name!r}`")
    if isinstance(task, Token):
        return _detect_tokens(features, labels, task, trusted, options, runner, context)
    on_one_graph = detect_rows if isinstance(task, EntryTask) else detect_classes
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


def _detect_tokens(
    features: Tensor,
    labels: Labels,
    task: Token,
    trusted: np.ndarray,
    options: Options,
    runner: Runner,
    context: DetectionContext,
) -> DetectionResult:
    """Each token is a sample with a class, and its sequence is its group, so that no sequence votes on itself."""
    tokens = task.entries(labels)
    groups = np.arange(len(labels.codes)) if context.groups is None else context.groups
    classes = Labels(tokens.values.astype(np.int64), np.arange(len(task.tags)), MULTICLASS)
    of_tokens = DetectionContext(groups, are_tokens=True).at(tokens.rows)
    result = detect(features, classes, trusted[tokens.rows], options, runner, of_tokens)
    return replace(by_sequence(result, tokens, len(groups)), groups=groups)
