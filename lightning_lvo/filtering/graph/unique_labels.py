"""Groups the labeled rows into one label for each distinct pair of a point and a class."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.result import DetectionResult, row_shares
from lightning_lvo.filtering.runtime.blocks import maxima_by


@dataclass(frozen=True)
class UniqueLabels:
    """The l labels, sorted by point. Classes are renumbered in that order, so their names cannot affect a result.

    Attributes:
        points: (l,) each label's point.
        given: (l,) its class, renumbered.
        copies: (l,) how many rows have it.
        trusted: (l,) whether one of them is trusted.
        majority_label: (l,) the label that most rows at its point have, a trusted one first; -1 in a tie.
        rows: (r,) the labeled rows that have a point, sorted by label.
        of_rows: (r,) the label of each of ``rows``.
        codes: (c,) the original code of each renumbered class.
        n_rows: The number of all rows, labeled or not.
        n_codes: The number of original codes, some of which may not occur.
    """

    points: Tensor
    given: Tensor
    copies: Tensor
    trusted: Tensor
    majority_label: Tensor
    rows: Tensor
    of_rows: Tensor
    codes: Tensor
    n_rows: int
    n_codes: int

    def __len__(self) -> int:
        return len(self.points)

    @property
    def n_classes(self) -> int:
        """The number of classes that occur."""
        return len(self.codes)

    @property
    def is_majority(self) -> Tensor:
        """Whether each label is the majority at its point, shape (l,). At most one at each point is."""
        return self.majority_label == torch.arange(len(self), device=self.majority_label.device)

    def highest(self, values: np.ndarray | None) -> Tensor | None:
        """Return the highest of the (n,) ``values`` among each label's rows, shape (l,). None gives None."""
        if values is None:
            return None
        of_rows = torch.tensor(values, dtype=torch.float64, device=self.rows.device)[self.rows]
        return maxima_by(self.of_rows, of_rows, len(self))

    def on_all_rows(self, values: Tensor, rest: float) -> np.ndarray:
        """Return an (n,) array that holds the (r,) ``values`` at ``rows``, and ``rest`` at the other rows."""
        spread = np.full(self.n_rows, rest)
        spread[self.rows.cpu().numpy()] = values.cpu().numpy()
        return spread

    def as_codes(self, classes: Tensor) -> np.ndarray:
        """Return the original codes of the (r,) renumbered ``classes``, shape (n,), with -1 for none."""
        return self.on_all_rows(torch.where(classes >= 0, self.codes[classes], -1), -1)

    def result(self, true: Tensor, given: Tensor, amounts: Tensor) -> DetectionResult:
        """Return a result without flags, whose noise matrix has ``amounts`` of rows in each pair of classes."""
        pairs = self.codes[true] * self.n_codes + self.codes[given]
        counts = np.bincount(pairs.flatten().cpu(), amounts.flatten().cpu().double(), self.n_codes**2)
        counts = counts.reshape(self.n_codes, self.n_codes)
        rate = max(0.0, 1 - float(np.trace(counts) / counts.sum()))
        empty = DetectionResult.empty(self.n_rows, 0, informative=True)
        return replace(empty, noise_rate=rate, noise_rate_upper=rate, noise_matrix=row_shares(counts))

    def class_at(self, n_points: int) -> Tensor:
        """Return the majority class of each of ``n_points`` points, or -1 where there is none."""
        classes = self.given.new_full((n_points,), -1)
        classes[self.points[self.is_majority]] = self.given[self.is_majority]
        return classes


def unique_labels(point_of_row: Tensor, codes: Tensor, trusted: Tensor, n_codes: int) -> UniqueLabels:
    """Return the labels of n rows, given each row's point and class code (-1 for none) and whether it is trusted."""
    rows = ((codes >= 0) & (point_of_row >= 0)).nonzero()[:, 0]
    keys, order = (point_of_row[rows] * n_codes + codes[rows]).sort(stable=True)
    rows = rows[order]
    keys, of_rows, copies = keys.unique_consecutive(return_inverse=True, return_counts=True)
    points = keys // n_codes
    given = keys % n_codes
    count = len(keys)
    numbers = torch.arange(count, device=keys.device)
    is_trusted = maxima_by(of_rows, trusted[rows].long(), count) > 0

    weight = copies + len(codes) * is_trusted
    is_top = weight == maxima_by(points, weight, len(codes))[points]
    is_top &= torch.bincount(points[is_top], minlength=len(codes))[points] == 1
    majority_label = maxima_by(points, torch.where(is_top, numbers, -1), len(codes), -1)[points]

    earliness = maxima_by(given, is_top * 2 * count + count - numbers, n_codes, -1)
    by_appearance = earliness.argsort(descending=True)
    renumbered = by_appearance.argsort()[given]
    used_codes = by_appearance[: int((earliness >= 0).sum())]
    return UniqueLabels(
        points, renumbered, copies, is_trusted, majority_label, rows, of_rows, used_codes, len(codes), n_codes
    )
