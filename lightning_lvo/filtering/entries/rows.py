"""Tags and numbers from top to bottom: one graph of the rows, and the task's noise model on it."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.filtering.entries.fitting import EntryPosterior
from lightning_lvo.filtering.entries.numbers import score_numbers
from lightning_lvo.filtering.entries.report import any_in_row, flagged_of
from lightning_lvo.filtering.entries.tags import score_tags
from lightning_lvo.filtering.graph.neighborhood import DetectionContext
from lightning_lvo.filtering.graph.neighbors import Runner
from lightning_lvo.filtering.graph.outliers import as_scores, distance_excess
from lightning_lvo.filtering.graph.regressor import Geometry
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.filtering.runtime.memory import on_best_device
from lightning_lvo.filtering.runtime.stopwatch import Stopwatch
from lightning_lvo.tasks import EntryTask, Labels, Regression
from lightning_lvo.tasks.entries import EntryScores

# Fewer labels than this cannot show how right ones vary.
_MIN_LABELS = 20


def detect_rows(
    features: Tensor, labels: Labels, trusted: np.ndarray, options: Options, runner: Runner, context: DetectionContext
) -> DetectionResult:
    """Judge every label on one graph."""
    if isinstance(labels.task, Regression) and options.metric == "auto" and options.sigma is None:
        options = replace(options, metric="euclidean")  # A number may well follow a row's length.
    work = partial(_detect, labels, trusted, options, runner, context.groups)
    return on_best_device(work, features, min(len(cast(EntryTask, labels.task).tags), 64), options)


def _detect(
    labels: Labels,
    trusted: np.ndarray,
    options: Options,
    runner: Runner,
    groups: np.ndarray | None,
    features: Tensor,
    backend: str,
    device: torch.device,
) -> DetectionResult:
    watch = Stopwatch(device)
    task = cast(EntryTask, labels.task)
    is_regression = isinstance(task, Regression)
    nothing = replace(DetectionResult.empty(len(features), 0, False), entries=EntryScores.empty(2 * is_regression))
    geometry = Geometry.of(features, labels.codes, groups, options, runner, backend, watch)
    if geometry is None:
        return nothing
    is_labeled = torch.tensor(labels.codes >= 0, device=device) & geometry.has_point
    if is_labeled.sum() < _MIN_LABELS:
        return nothing
    with watch.stage("judge"):
        score = score_numbers if is_regression else score_tags
        is_trusted = torch.tensor(trusted, device=device)
        posterior = score(geometry, task.entries(labels), len(task.tags), is_labeled, is_trusted)
        near = geometry.near
        excess = distance_excess(near.points, near.neighbors, near.lengths)[near.points.of_row]
    found = replace(
        nothing,
        neighbors=geometry.neighbor_rows(),
        groups=nothing.groups if groups is None else groups,
        outlier_scores=(as_scores(excess) * geometry.has_point).cpu().numpy(),
        search=near.search,
        seconds=watch.seconds,
    )
    return _with_scores(found, posterior, labels.codes, options.noise_rate) if posterior else found


def _with_scores(
    found: DetectionResult, posterior: EntryPosterior, codes: np.ndarray, noise_rate: float | None
) -> DetectionResult:
    labeled = np.flatnonzero(codes >= 0)
    scores = any_in_row(posterior.entries, len(codes))
    rate = float(scores[labeled].mean())
    stats = ViewStats(rate, rate * posterior.is_proven, rate, 1 - posterior.agreement, posterior.agreement)
    return replace(
        found,
        flagged=labeled[flagged_of(scores[labeled], noise_rate, posterior.is_proven)],
        scores=scores,
        suggested=np.where(scores > 0, 0, -1),
        noise_rate=rate,
        noise_rate_upper=rate,
        informative=True,
        entries=posterior.entries,
        stats=stats,
    )
