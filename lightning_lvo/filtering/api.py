"""The two public functions. Input is checked here, once."""

import os
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.calibration.learning import calibrate
from lightning_lvo.filtering.classes.pipeline import classify
from lightning_lvo.filtering.detection import detect, read_features
from lightning_lvo.filtering.graph.neighborhood import DetectionContext
from lightning_lvo.filtering.inputs import as_groups, as_mask, pandas_index, task_of_features, warn_of_unscaled_columns
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.report import LabelReport, build_report
from lightning_lvo.records.corrections.decisions import Corrections, with_decisions
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables.arrays import read_vectors
from lightning_lvo.tasks import MULTICLASS, UNLABELED, Labels, task_for


def _loaded(features: Any) -> Any:
    return read_vectors(Path(features)) if isinstance(features, (str, os.PathLike)) else features


def read_labels(features: Any, labels: Any, unlabeled: Any, task: str | None) -> Labels:
    """Return the user's ``labels``, checked and encoded. The arguments are those of :func:`find_noisy_labels`."""
    markers = () if unlabeled is None else (unlabeled,)
    encoded = task_for(task or task_of_features(features, labels), labels).read(labels, markers)
    n_distinct = len(encoded.classes)
    if task is None and encoded.classes.dtype.kind in "iu" and 2 * n_distinct > max(40, (encoded.codes >= 0).sum()):
        warn("Most labels differ, and each is read as a class. If they are amounts, pass `task='regression'`.", 3)
    return encoded


def judge(features: Any, samples: Samples, options: Options, trusted: Any = None, groups: Any = None) -> LabelReport:
    """Return the report on the labels of ``samples``, which has learned from the decisions that they hold.

    The other arguments are those of :func:`find_noisy_labels`.
    """
    learns, n_rows = options.uses_noise_model, len(samples.given)
    labels = Labels(samples.corrected, samples.task.class_array(samples.classes), samples.task)
    judged = replace(labels, codes=samples.to_judge) if learns else labels
    table = read_features(features, judged)
    warn_of_unscaled_columns(table)
    known = as_groups(groups, n_rows)
    if known is not None:
        options.require_room_for_groups()
    is_trusted = (as_mask(trusted, n_rows) | samples.settled) & ~(samples.teaching & learns)
    first = detect(table, judged, is_trusted, options, context=DetectionContext(known.codes if known else None))
    if options.uses_noise_model and not first.informative:
        warn(
            "The features predict the labels little or no better than chance, so next to nothing is flagged, and the "
            "noise rate is unknown. Check that both are in the same order, or use better features or more labels.",
            stacklevel=3,
        )
    for pattern in first.patterns:
        warn(pattern.message(samples.classes), stacklevel=3)
    if options.noise_rate is not None:
        first = replace(first, noise_rate=float(options.noise_rate))
    is_judged = (judged.codes >= 0) & ~is_trusted
    result = calibrate(first, samples, is_judged, options.noise_rate) if learns and samples.teaching.any() else first
    report = build_report(result, labels, samples.lasting_ids(), first.doubts(labels.codes), is_judged)
    return report if known is None else replace(report, groups=known.values)


def find_noisy_labels(
    features: Any,
    labels: Any,
    *,
    budget: int | float | None = None,
    threshold: float | None = None,
    n_neighbors: int = 15,
    alpha: float = 0.9,
    metric: str = "auto",
    sigma: float | None = None,
    trusted: Any = None,
    backend: str = "auto",
    search: str = "auto",
    noise_rate: float | None = None,
    groups: Any = None,
    unlabeled: Any = UNLABELED,
    task: str | None = None,
    corrections: Corrections | None = None,
) -> LabelReport:
    """Find the labels that all the other labels contradict.

    By default a noise model estimates how many are wrong. ``budget`` or ``threshold`` runs the paper's
    Algorithm 1 instead; with both, it stops at whichever comes first.

    Args:
        features: (n, d) NumPy array or torch tensor. A memory-mapped array, or the path of a ``.npy`` file or of
            Parquet files, is read one shard at a time. For tokens, a list with one (length, d) array for each sequence.
            For boxes and masks, a (channels, height, width) map for each picture.
        labels: (n,) integers or strings; a column, one-hot rows or rows of probabilities also do. Or multi-hot rows,
            lists of tags, numbers, or a sequence of tags for each row. -1, NaN, None and "" mean unlabeled.
        budget: The most labels to remove: a count, or a float below 1 for a share of the labels.
        threshold: Remove labels while this share of the votes is against one; 0.8 is the paper's Q <= -0.8.
        n_neighbors: Neighbors of each sample in the graph.
        alpha: How far labels propagate, between 0 and 1.
        metric: ``"cosine"``, ``"euclidean"``, or ``"auto"`` for the one that suits the data.
        sigma: The width of the Gaussian kernel; by default taken from the data.
        trusted: Rows that are never flagged, as row numbers or n booleans.
        backend: ``"auto"``, ``"faiss-gpu"``, ``"faiss-cpu"`` or ``"torch"``.
        search: ``"auto"``, ``"exact"`` or ``"ivf"``.
        noise_rate: The share of the labels that are wrong, if you know it. That many of the worst are flagged.
        groups: One source id for each row, such as its video or patient. A label is judged without its whole group.
            By default, near copies are found from the distances.
        unlabeled: The value that means no label, besides NaN and None. With None, -1 is a class like any other.
        task: ``"multiclass"``, ``"multilabel"``, ``"regression"``, ``"token"``, ``"detection"`` or
            ``"segmentation"``; by default as the labels show.
        corrections: Your decisions on some rows, as a file or as a dict from row number to label, with None to drop a
            row. A label equal to the given one is a decision too. They improve the scores of all the other rows,
            most of all if they are on the rows of :meth:`LabelReport.to_review`. No decided row is flagged.

    Raises:
        ValueError: If a feature is not finite, the lengths differ, there are no labels, or an option is out of range.
        RuntimeError: If ``backend`` cannot run here.
        MemoryError: If the job cannot fit in memory.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> features = np.repeat(np.eye(2), 50, axis=0) + rng.normal(0, 0.1, (100, 2))
        >>> labels = ["cat"] * 50 + ["dog"] * 50
        >>> labels[7] = "dog"
        >>> report = find_noisy_labels(features, labels)
        >>> report.indices.tolist(), report.suggested.tolist()
        ([7], ['cat'])
    """
    options = Options(budget, threshold, n_neighbors, alpha, metric, sigma, backend, search, noise_rate)
    features = _loaded(features)
    encoded = read_labels(features, labels, unlabeled, task)
    index = pandas_index(features, labels)
    samples = Samples.of(encoded, ids=None if index is None else np.asarray(index).tolist())
    report = judge(features, with_decisions(samples, corrections), options, trusted, groups)
    return report if index is None else replace(report, ids=np.asarray(index), _index=index)


def propagate_labels(
    features: Any,
    labels: Any,
    *,
    n_neighbors: int = 15,
    alpha: float = 0.9,
    metric: str = "auto",
    sigma: float | None = None,
    backend: str = "auto",
    search: str = "auto",
    unlabeled: Any = UNLABELED,
) -> np.ndarray:
    """Predict a label for every row by label propagation (LGC).

    Takes the arguments of `find_noisy_labels`. With the flagged labels set to -1, this is the paper's
    LGC+LVOf classifier.

    Returns:
        (n,) labels in your own values. A row that no label reaches gets ``unlabeled``, or None among strings.

    Example:
        >>> propagate_labels([[0.0], [0.1], [5.0], [5.1]], [3, -1, 8, -1], metric="euclidean").tolist()
        [3, 3, 8, 8]
    """
    options = Options(None, None, n_neighbors, alpha, metric, sigma, backend, search)
    encoded = read_labels(features, labels, unlabeled, MULTICLASS.name)
    codes = classify(read_features(_loaded(features), encoded), encoded, options)
    predicted: np.ndarray = encoded.classes[codes]
    if (codes < 0).any():
        is_number = predicted.dtype.kind != "U" and isinstance(unlabeled, Integral)
        predicted = predicted.astype(np.int64 if is_number else object)
        predicted[codes < 0] = unlabeled if is_number else None
    return predicted
