"""Judges the labels of a validation or test split, with the training rows as evidence."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from lightning_lvo.filtering.detection import Detector, detect
from lightning_lvo.filtering.graph.neighborhood import DetectionContext
from lightning_lvo.filtering.graph.neighbors import Runner, run_share
from lightning_lvo.filtering.inputs import first_of_each
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.result import PER_ROW, DetectionResult, implied_noise_matrix
from lightning_lvo.tasks import Labels


def _own_part(whole: DetectionResult, labels: Labels, count: int) -> DetectionResult:
    """Return the result on the first ``count`` rows alone, which are those of the audited split."""
    per_row: dict[str, Any] = {name: getattr(whole, name)[:count] for name in PER_ROW}
    labeled = np.flatnonzero(labels.codes[:count] >= 0)
    given, predicted, scores = labels.codes[labeled], whole.predicted[labeled], whole.scores[labeled]
    own = replace(
        whole,
        **per_row,
        flagged=whole.flagged[whole.flagged < count],
        noise_rate=float(scores.mean()),
        neighbors=np.where(whole.neighbors[:count] < count, whole.neighbors[:count], -1),
        groups=first_of_each(whole.groups[:count]),
        noise_rate_upper=float(((predicted != given) & (predicted >= 0)).mean()),
    )
    if whole.entries is not None:
        return replace(own, entries=whole.entries[whole.entries.rows < count])
    return replace(own, noise_matrix=implied_noise_matrix(given, whole.suggested[labeled], scores, len(labels.classes)))


def judge_split(
    features: Tensor,
    labels: Labels,
    prior_scores: np.ndarray,
    options: Options,
    runner: Runner = run_share,
    detector: Detector = detect,
) -> tuple[DetectionResult, np.ndarray]:
    """Return the result on the split's rows, and for each of them a training row that is its near copy, or -1.

    Args:
        features: The vectors of the split's rows, followed by those of the training rows.
        labels: Their labels, in the same order.
        prior_scores: The scores of those training labels. A suspect label gets less of a vote.
        options: The filter's options.
        runner: Runs the neighbor search.
        detector: Judges the labels. By default it is the task's model, which splits a large set into shards.
    """
    n_rows = len(labels.codes)
    count = n_rows - len(prior_scores)
    focus = np.arange(n_rows) < count
    context = DetectionContext(prior_scores=np.concatenate([np.zeros(count), prior_scores]), focus=focus)
    options = replace(options, budget=None, threshold=None, noise_rate=None)  # Those describe the training labels.
    whole = detector(features, labels, np.zeros_like(focus), options, runner, context)
    twin_of_group = np.full(n_rows, -1)
    twin_of_group[whole.groups[count:][::-1]] = np.arange(len(prior_scores))[::-1]
    return _own_part(whole, labels, count), twin_of_group[whole.groups[:count]]
