"""Turns features into points, one for each distinct row, placed so that Euclidean distance is the chosen metric."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_lvo.exceptions import NotFiniteError
from lightning_lvo.filtering.runtime.blocks import MAX_AXES, MAX_SEARCH_AXES, blocks

# Rows that the center and the principal axes are estimated from: many times the number of axes.
_SAMPLE = 4096
# Share of the variance that the neighbor search sees. The rest moves few neighbors and costs most of the time.
_SEARCH_VARIANCE = 0.95
# Below this width, a search is no faster.
_MIN_SEARCH_AXES = 15
# An axis with less of the variance holds only rounding error; a network's dead units make many such.
_EMPTY_AXIS = 1e-7
# A row counts as at most this many times the usual length, so that one wild value cannot hold all the variance.
_OUTLIER = 10.0


@dataclass(frozen=True)
class Points:
    """The distinct rows, in an order that depends on their values alone.

    Attributes:
        search: (m, w) float32, the coordinates that neighbors are found in.
        full: (m, a) float32, all the coordinates that were kept.
        of_row: (n,) each row's point; -1 for a row of zeros under the cosine metric, which has no direction.
        first_row: (m,) a row of each point.
        unit: the length, in the user's metric, of 1 in these coordinates.
        has_rest: Whether the last coordinate of ``search`` is the distance from its axes.
    """

    search: Tensor
    full: Tensor
    of_row: Tensor
    first_row: Tensor
    unit: float
    has_rest: bool = False

    def pointing_to(self, targets: Tensor) -> "Points":
        """Return the same points, with each one's rows moved to its one of the (m,) ``targets``."""
        return replace(self, of_row=torch.where(self.of_row >= 0, targets[self.of_row], -1))

    def merged(self, targets: Tensor) -> "Points":
        """Return fewer points, in which those with the same one of the (m,) ``targets`` have become their mean."""
        kept, of_point, sizes = targets.unique(return_inverse=True, return_counts=True)

        def means(values: Tensor) -> Tensor:
            sums = values.new_zeros(len(kept), values.shape[1]).index_add_(0, of_point, values)
            return sums.div_(sizes[:, None])

        moved = self.pointing_to(of_point)
        return replace(moved, search=means(self.search), full=means(self.full), first_row=self.first_row[kept])


def _widened(block: Tensor) -> Tensor:
    return block if block.dtype in (torch.float32, torch.float64) else block.float()


def scan(features: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's hash and its largest magnitude. Raise a NotFiniteError if a feature is NaN or infinite."""
    n, width = features.shape
    factors = torch.randint(2**62, (2 * width,), generator=torch.Generator().manual_seed(0), device="cpu")
    factors = factors.to(features.device) * 2 + 1
    hashes = features.new_empty(n, dtype=torch.int64)
    peaks = features.new_empty(n, dtype=torch.float64)
    for rows in blocks(n, 2 * width, features.device):
        block = (_widened(features[rows]) + 0.0).contiguous()  # Adding zero turns -0.0 into 0.0.
        bits = block.view(torch.int32).long()
        bits *= factors[: bits.shape[1]]
        hashes[rows] = bits.sum(1)
        peaks[rows] = block.abs_().amax(1)
    broken = (~peaks.isfinite()).nonzero()
    if len(broken):
        raise NotFiniteError(
            f"`features` has NaN or infinite values in {len(broken)} row(s), first in row {int(broken[0])}. "
            "Fill or drop those rows."
        )
    return hashes, peaks


def _distinct(features: Tensor, hashes: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's point, and a row of each point. Identical rows would crowd out every other neighbor."""
    rows = usable.nonzero()[:, 0]
    hashes, order = hashes[rows].sort(stable=True)
    rows = rows[order]
    is_new = torch.ones_like(rows, dtype=torch.bool)
    repeats = (hashes[1:] == hashes[:-1]).nonzero()[:, 0] + 1
    for part in blocks(len(repeats), features.shape[1], features.device):
        at = repeats[part]
        is_new[at] = (features[rows[at]] != features[rows[at - 1]]).any(1)
    of_row = torch.full_like(usable, -1, dtype=torch.int64)
    of_row[rows] = is_new.cumsum(0) - 1
    return of_row, rows[is_new]


def _principal_axes(sample: Tensor) -> tuple[Tensor, int]:
    """Return the (d, a) leading axes of a centered sample, and how many of them the search needs."""
    lengths = torch.linalg.vector_norm(sample, dim=1, keepdim=True)
    shrinkage = _OUTLIER * lengths.quantile(0.5) / lengths
    sample = sample * shrinkage.nan_to_num(1).clamp(max=1)
    total = float(sample.square().sum())
    basis = None
    projected = sample
    if sample.shape[1] > 2 * MAX_AXES:  # One step of subspace iteration is far cheaper than the full covariance.
        basis = torch.linalg.qr(sample.T @ (sample @ sample[: MAX_AXES * 5 // 4].T)).Q
        projected = sample @ basis
    variances, axes = torch.linalg.eigh((projected.T @ projected).double())
    count = min(MAX_AXES, max(1, int((variances > _EMPTY_AXIS * total).sum())))
    variances = variances.flip(0)[:count]
    axes = axes.flip(1)[:, :count].float()
    needed = int((variances.cpu().cumsum(0) < _SEARCH_VARIANCE * total).sum()) + 1
    needed = min(max(needed, _MIN_SEARCH_AXES), MAX_SEARCH_AXES, count)
    return axes if basis is None else basis @ axes, needed


def place(features: Tensor, hashes: Tensor, peaks: Tensor, metric: str, reduce: bool, device: torch.device) -> Points:
    """Return the points of the (n, d) ``features`` under ``metric``, on ``device``.

    ``hashes`` and ``peaks`` come from ``scan``. With ``reduce``, the coordinates are those on the principal axes.
    """
    cosine = metric == "cosine"
    of_row, first_row = _distinct(features, hashes, peaks > 0 if cosine else peaks >= 0)
    count = len(first_row)
    width = features.shape[1]
    if not count:
        nothing = torch.zeros(0, 1, dtype=torch.float32, device=device)
        return Points(nothing, nothing, of_row.to(device), first_row.to(device), 1.0)

    def read(points: slice) -> Tensor:
        block = _widened(features.index_select(0, first_row[points]))
        if cosine:  # Dividing by the peak first keeps the squares from overflowing.
            block /= peaks[first_row[points], None].to(block.dtype)
            block /= torch.linalg.vector_norm(block, dim=1, keepdim=True)
        return block.to(device)

    # Points are in hash order, so the first ones are a random sample. Centering in the input's own precision
    # keeps a large offset from swallowing the distances.
    sample = read(slice(_SAMPLE))
    center = sample.mean(0) if cosine else sample[:255].quantile(0.5, 0, interpolation="lower")
    unit = 1.0 if cosine else float((sample - center).abs().amax(1).median()) or float(peaks.max()) or 1.0

    def centered(block: Tensor) -> Tensor:
        block -= center
        return (block if cosine else (block / unit).clamp(-1e12, 1e12)).float()

    axes, needed = _principal_axes(centered(sample)) if reduce else (None, width)
    full = torch.empty(count, width if axes is None else axes.shape[1], dtype=torch.float32, device=device)
    lengths = full.new_empty(count)
    for points in blocks(count, min(width, 1024), device):
        block = centered(read(points))
        full[points] = block if axes is None else block @ axes
        lengths[points] = torch.linalg.vector_norm(block, dim=1)
    search = full
    if needed < width:
        # One more coordinate, the distance from the axes, keeps apart a small cluster that they do not describe.
        leading = full[:, :needed]
        rest_squared = lengths**2 - torch.linalg.vector_norm(leading, dim=1) ** 2
        rest = rest_squared.clamp(min=0).sqrt()
        search = torch.cat([leading, rest[:, None]], 1)
    return Points(search, full, of_row.to(device), first_row.to(device), unit, needed < width)
