"""Random parts of a large set. Each is judged on a graph of its own, so time grows linearly and memory not at all."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.exceptions import NotFiniteError
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.report import GRAPH_NEIGHBORS
from lightning_lvo.filtering.result import PER_ROW, DetectionResult
from lightning_lvo.filtering.runtime.blocks import blocks
from lightning_lvo.tasks import Labels
from lightning_lvo.tasks.entries import EntryScores

#: A set is split once each shard has this many labels, and this many for each class.
SHARD_SIZE, _LABELS_PER_CLASS = 100_000, 100
# Fewer labels of a class cannot confirm each other.
_MIN_IN_A_SHARD = 20


def n_shards(labels: Labels, options: Options, size: int | None = None, n_labels: int | None = None) -> int:
    """Return how many shards the labels fill. Algorithm 1 always runs on one graph.

    Args:
        labels: The labels to judge.
        options: The filter's options.
        size: The least number of labels in a shard. By default it is ``SHARD_SIZE``.
        n_labels: The number of labels, where ``labels`` are only a part of them.
    """
    least = max(size or SHARD_SIZE, _LABELS_PER_CLASS * labels.task.n_classes(labels.classes))
    n_labels = n_labels or int((labels.codes >= 0).sum())
    return max(1, n_labels // least) if options.uses_noise_model else 1


def _rare_classes(labels: Labels, count: int) -> np.ndarray | None:
    """Return a group for each row, such that each class too small to divide is one group. None if no class is."""
    codes = labels.task.strata(labels.codes)
    is_rare = (np.bincount(codes + 1) < _MIN_IN_A_SHARD * count)[codes + 1] & (codes >= 0)
    return np.where(is_rare, codes, len(labels.classes) + np.arange(len(codes))) if is_rare.any() else None


def deal(labels: Labels, count: int, groups: np.ndarray | None) -> list[np.ndarray]:
    """Return up to ``count`` sorted arrays of rows, of about one size.

    Each of the (n,) ``groups`` stays in one shard. Without groups, each rare class does.
    """
    n_rows = len(labels.codes)
    groups = _rare_classes(labels, count) if groups is None else groups
    rng = np.random.default_rng(0)
    if groups is None:
        shard_of_row = rng.permutation(n_rows) % count
    else:
        sizes = np.bincount(groups)
        order = rng.permutation(len(sizes))
        shard_of_group = np.empty(len(sizes), dtype=np.int64)
        shard_of_group[order] = (np.cumsum(sizes[order]) - sizes[order]) * count // n_rows
        shard_of_row = shard_of_group[groups]
    shards = np.split(np.argsort(shard_of_row, kind="stable"), np.cumsum(np.bincount(shard_of_row))[:-1])
    return [rows for rows in shards if len(rows)]


def features_at(features: Tensor, rows: np.ndarray) -> Tensor:
    """Return a copy of the features of ``rows``. Of a memory-mapped file, only those rows are read."""
    part = features.index_select(0, torch.from_numpy(rows).to(features.device))
    require_finite(part, rows)
    return part


def require_finite(features: Tensor, rows: np.ndarray) -> None:
    """Refuse NaN and infinity in ``features``, and name the row by its number in the whole set, from ``rows``."""
    for part in blocks(len(features), features.shape[1], features.device):
        if len(broken := (~features[part].isfinite()).nonzero()):
            row = rows[part][int(broken[0, 0])]
            raise NotFiniteError(f"`features` has NaN or infinite values, as in row {row}. Fill or drop those rows.")


def joined(parts: Iterable[tuple[np.ndarray, DetectionResult]], codes: np.ndarray) -> DetectionResult:
    """Return one result for the (n,) labels ``codes``, from each shard's rows and result. It keeps few neighbors."""
    whole = DetectionResult.empty(len(codes), 0, informative=False)
    neighbors = np.full((len(codes), GRAPH_NEIGHBORS), -1, dtype=np.int32)
    flagged, entries = [], []
    seconds: Counter[str] = Counter()
    n_labels = 0
    for rows, part in parts:
        for name in PER_ROW:
            getattr(whole, name)[rows] = getattr(part, name)
        whole.groups[rows] = rows[part.groups]
        nearest = part.neighbors[:, :GRAPH_NEIGHBORS]
        neighbors[rows, : nearest.shape[1]] = np.append(rows, -1)[nearest]
        flagged.append(rows[part.flagged])
        entries += [] if part.entries is None else [part.entries.moved(rows)]
        seconds.update(part.seconds)
        size = int((codes[rows] >= 0).sum())
        n_labels += size
        whole = _with_totals(whole, part, size / max(n_labels, 1))
    rows = np.concatenate(flagged)
    return replace(
        whole,
        flagged=rows[np.argsort(-whole.scores[rows], kind="stable")],
        neighbors=neighbors,
        entries=EntryScores.joined(entries) if entries else None,
        seconds=dict(seconds),
    )


def _with_totals(whole: DetectionResult, part: DetectionResult, share: float) -> DetectionResult:
    """Return ``whole`` with its rates and statistics moved towards those of ``part``, which has this ``share``."""

    def mean(name: str) -> Any:
        so_far, new = getattr(whole, name), getattr(part, name)
        return new if np.shape(so_far) != np.shape(new) else so_far + share * (new - so_far)

    return replace(
        whole,
        **{name: mean(name) for name in ("noise_rate", "noise_rate_upper", "strength", "noise_matrix")},
        stats=whole.stats.blended(part.stats, share) if whole.stats and part.stats else part.stats or whole.stats,
        informative=whole.informative or part.informative,
        search=part.search,
        patterns=list(dict.fromkeys(whole.patterns + part.patterns)),
    )
