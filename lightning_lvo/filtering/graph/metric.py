"""Chooses between the cosine and the Euclidean metric, and whether to standardize the columns."""

import torch
from torch import Tensor

from lightning_lvo.filtering.graph.points import scan
from lightning_lvo.filtering.runtime.blocks import blocks

# Up to this many dimensions, a direction keeps too little of a row.
_NARROW = 3
# Wider features that fill no more dimensions, to this share of their variance, are as narrow.
_FLAT = 0.999
_SAMPLE, _NEIGHBORS = 800, 5
# The labels clearly follow one space if its neighbors share them this much more often, beyond three standard errors.
_MIN_GAIN = 0.02


def _sample(hashes: Tensor, usable: Tensor) -> Tensor:
    """Return some distinct ``usable`` rows, chosen by their hashes so that the order of the rows does not matter."""
    rows = usable.nonzero()[:, 0]
    lowest, order = hashes[rows].topk(min(len(rows), _SAMPLE), largest=False)
    is_distinct = torch.ones_like(order, dtype=torch.bool)
    is_distinct[1:] = lowest[1:] != lowest[:-1]
    is_distinct[:-1] &= is_distinct[1:].clone()  # Copies with several labels have no one label.
    return rows[order[is_distinct]]


def _placed(features: Tensor, peaks: Tensor, rows: Tensor) -> Tensor:
    """Return some rows, scaled and centered so that float32 holds their Euclidean distances."""
    block = features[rows].double() / peaks[rows].median()
    center = block.sort(0).values[(len(block) - 1) // 2]  # CUDA refuses `median` under `deterministic=True`.
    return (block - center).clamp(-1e6, 1e6).float()


def _is_narrow(features: Tensor, hashes: Tensor, peaks: Tensor) -> bool:
    """Return whether the features fill so few dimensions that a row's direction says too little about it."""
    rows = _sample(hashes, peaks > 0)[:64]
    if features.shape[1] <= _NARROW or len(rows) <= 4 * _NARROW:
        return features.shape[1] <= _NARROW
    placed = _placed(features, peaks, rows).cpu()
    placed -= placed.mean(0)
    variances = torch.linalg.eigvalsh((placed @ placed.T).double())
    return bool(variances[-_NARROW:].sum() >= _FLAT * variances.sum())


def _agreement(points: Tensor, codes: Tensor) -> Tensor:
    """Return the share of each point's nearest neighbors that have its label."""
    distances = torch.addmm(points.square().sum(1), points, points.T, alpha=-2).fill_diagonal_(torch.inf)
    near = distances.topk(_NEIGHBORS, largest=False).indices
    return (codes[near] == codes[:, None]).float().mean(1)


def _is_clear(gains: Tensor) -> bool:
    return bool(gains.mean() > max(_MIN_GAIN, 3 * float(gains.std()) / len(gains) ** 0.5))


def _standardized(features: Tensor, sample: Tensor) -> Tensor:
    """Return ``features`` with each column centered and scaled as on the rows ``sample``."""
    sample = sample.double()
    center, spread = sample.mean(0), sample.std(0)
    # A column that is rarely set may be constant in the sample.
    ranges = features.amax(0).double() - features.amin(0).double()
    spread = torch.where(sample.amax(0) > sample.amin(0), spread, ranges).clamp(min=1e-300)
    parts = blocks(len(features), features.shape[1], features.device)
    return torch.cat([((features[rows] - center) / spread).nan_to_num_().clamp_(-1e6, 1e6).float() for rows in parts])


def choose_space(features: Tensor, codes: Tensor, may_standardize: bool) -> tuple[Tensor, Tensor, Tensor, str]:
    """Return the features to use, their hashes and peaks as ``points.scan`` gives them, and the metric.

    The metric is "euclidean" for narrow features and "cosine" for wide ones, unless the labels clearly follow the
    other. The columns are standardized if that is allowed and the labels clearly follow them better so, as when they
    are in different units. ``codes`` holds each row's label, or -1.
    """
    hashes, peaks = scan(features)
    rows = _sample(hashes, (peaks > 0) & (codes >= 0))
    if len(rows) > 4 * _NEIGHBORS:
        sample, given = features[rows], codes[rows]
        directions = torch.nn.functional.normalize(sample.double() / peaks[rows, None])
        by_direction = _agreement((directions - directions.mean(0)).float(), given)
        by_place = _agreement(_placed(features, peaks, rows), given)
        better = by_place if by_place.mean() > by_direction.mean() else by_direction
        if may_standardize and _is_clear(_agreement(_standardized(sample, sample), given) - better):
            return choose_space(_standardized(features, sample), codes, may_standardize=False)
        if _is_clear(by_place - by_direction) or _is_clear(by_direction - by_place):
            return features, hashes, peaks, "euclidean" if better is by_place else "cosine"
    return features, hashes, peaks, "euclidean" if _is_narrow(features, hashes, peaks) else "cosine"
