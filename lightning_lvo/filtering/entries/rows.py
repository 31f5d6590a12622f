"""Judges tags and numbers from start to end: it builds one graph of the rows, and fits their noise model on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.filtering.entries.fitting import EntryPosterior
from lightning_lvo.filtering.entries.numbers import score_numbers
from lightning_lvo.filtering.entries.report import with_entry_scores
from lightning_lvo.filtering.entries.tags import score_tags
from lightning_lvo.filtering.graph.metric import choose_space
from lightning_lvo.filtering.graph.neighborhood import DetectionContext, GraphBuilder, on_best_device
from lightning_lvo.filtering.graph.neighbors import Runner
from lightning_lvo.filtering.graph.outliers import outlier_scores
from lightning_lvo.filtering.graph.regressor import Geometry
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.filtering.runtime.blocks import COLUMNS
from lightning_lvo.filtering.runtime.memory import require_memory
from lightning_lvo.tasks import EntryTask, Labels, Multilabel
from lightning_lvo.tasks.entries import Entries, EntryScores

# Fewer labels than this cannot show how right ones vary.
_MIN_LABELS = 20
#: Takes the geometry, the given entries, the number of positions, and which rows are labeled and trusted.
_Scorer = Callable[[Geometry, Entries, int, Tensor, Tensor], EntryPosterior | None]


def detect_tags(
    features: Tensor, labels: Labels, trusted: np.ndarray, options: Options, runner: Runner, context: DetectionContext
) -> DetectionResult:
    """Judge every row's tags on one graph. The arguments are those of ``detection.detect``."""
    score = partial(score_tags, unknown=cast(Multilabel, labels.task).unknown(labels))
    work = partial(_detect, score, EntryScores.empty(0), labels, trusted, context.groups)
    return on_best_device(work, features, options, runner)


def _fifths(labels: Labels) -> Tensor:
    """Return the fifth of all values in which each row's first number lies, or -1 for a row that lacks it."""
    entries = cast(EntryTask, labels.task).entries(labels)
    rows, values = entries.rows[entries.positions == 0], entries.values[entries.positions == 0]
    fifths = np.full(len(labels.codes), -1)
    fifths[rows] = 5 * np.searchsorted(np.sort(values), values) // max(1, len(values))
    return torch.from_numpy(fifths)


def detect_numbers(
    features: Tensor, labels: Labels, trusted: np.ndarray, options: Options, runner: Runner, context: DetectionContext
) -> DetectionResult:
    """Judge every row's numbers on one graph. The arguments are those of ``detection.detect``."""
    if options.metric == "auto" and options.sigma is None:
        features = choose_space(features, _fifths(labels).to(features.device), may_standardize=True)[0]
        options = replace(options, metric="euclidean")  # A number may well follow a row's length.
    work = partial(_detect, score_numbers, EntryScores.empty(2), labels, trusted, context.groups)
    return on_best_device(work, features, options, runner)


def _detect(
    score: _Scorer,
    no_scores: EntryScores,
    labels: Labels,
    trusted: np.ndarray,
    groups: np.ndarray | None,
    features: Tensor,
    builder: GraphBuilder,
) -> DetectionResult:
    task = cast(EntryTask, labels.task)
    require_memory(len(features), features.shape[1], min(len(task.tags), COLUMNS), builder.options)
    nothing = replace(DetectionResult.empty(len(features), 0, False), entries=no_scores)
    geometry = Geometry.of(builder, features, labels.codes, groups)
    if geometry is None:
        return nothing
    is_labeled = builder.tensor(labels.codes >= 0) & geometry.has_point
    if is_labeled.sum() < _MIN_LABELS:
        return nothing
    with builder.stage("judge"):
        posterior = score(geometry, task.entries(labels), len(task.tags), is_labeled, builder.tensor(trusted))
    found = replace(
        nothing,
        neighbors=geometry.neighbor_rows(),
        groups=nothing.groups if groups is None else groups,
        outlier_scores=outlier_scores(geometry.near),
        search=geometry.near.search,
        seconds=builder.seconds,
    )
    if posterior is None:
        return found
    found = with_entry_scores(found, posterior.entries, labels, builder.options.noise_rate, posterior.is_proven)
    rate = found.noise_rate
    stats = ViewStats(rate, rate * posterior.is_proven, rate, 1 - posterior.agreement, posterior.agreement)
    return replace(found, noise_rate_upper=rate, informative=True, stats=stats)
