"""Chooses between the cosine and the Euclidean metric."""

import torch
from torch import Tensor

# Up to this many dimensions, a direction keeps too little of a row.
_NARROW = 3
# Wider features that fill no more dimensions, to this share of their variance, are as narrow.
_FLAT = 0.999
_SAMPLE, _NEIGHBORS = 800, 5
# The labels overrule the width if a metric's neighbors share them this much more often, beyond three standard errors.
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


def choose_metric(features: Tensor, hashes: Tensor, peaks: Tensor, codes: Tensor) -> str:
    """Return "euclidean" for narrow features and "cosine" for wide ones, unless the labels clearly follow the other.

    ``hashes`` and ``peaks`` come from ``points.scan``, and ``codes`` holds each row's label, or -1.
    """
    rows = _sample(hashes, (peaks > 0) & (codes >= 0))
    if len(rows) > 4 * _NEIGHBORS:
        directions = torch.nn.functional.normalize(features[rows].double() / peaks[rows, None])
        by_direction = _agreement((directions - directions.mean(0)).float(), codes[rows])
        gains = _agreement(_placed(features, peaks, rows), codes[rows]) - by_direction
        if abs(gains.mean()) > max(_MIN_GAIN, 3 * float(gains.std()) / len(rows) ** 0.5):
            return "euclidean" if gains.mean() > 0 else "cosine"
    return "euclidean" if _is_narrow(features, hashes, peaks) else "cosine"
