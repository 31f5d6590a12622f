"""The labels as the graph sees them: one for each distinct pair of a point and a class."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.runtime.blocks import maxima_by


@dataclass(frozen=True)
class UniqueLabels:
    """l labels, sorted by point. Classes are renumbered in that order, so their names cannot affect a result.

    Attributes:
        points: (l,) each label's point.
        given: (l,) its class, renumbered.
        copies: (l,) how many rows have it.
        trusted: (l,) whether one of them is trusted.
        majority_label: (l,) the label that most rows at its point have, a trusted one first; -1 in a tie.
        rows: (r,) the labeled rows that have a point, sorted by label.
        of_rows: (r,) the label of each of ``rows``.
        codes: (c,) the original code of each renumbered class.
    """

    points: Tensor
    given: Tensor
    copies: Tensor
    trusted: Tensor
    majority_label: Tensor
    rows: Tensor
    of_rows: Tensor
    codes: Tensor

    def __len__(self) -> int:
        return len(self.points)

    @property
    def n_classes(self) -> int:
        """The number of classes that occur."""
        return len(self.codes)

    @property
    def is_majority(self) -> Tensor:
        """(l,) whether a label is the majority at its point. At most one at each point is."""
        return self.majority_label == torch.arange(len(self), device=self.majority_label.device)

    def highest(self, values: np.ndarray | None) -> Tensor | None:
        """(l,) the highest of the (n,) ``values`` among each label's rows."""
        if values is None:
            return None
        of_rows = torch.tensor(values, dtype=torch.float64, device=self.rows.device)[self.rows]
        return maxima_by(self.of_rows, of_rows, len(self))

    def class_at(self, n_points: int) -> Tensor:
        """(m,) the majority class of each point; -1 for none."""
        classes = self.given.new_full((n_points,), -1)
        classes[self.points[self.is_majority]] = self.given[self.is_majority]
        return classes


def unique_labels(point_of_row: Tensor, codes: Tensor, trusted: Tensor, n_codes: int) -> UniqueLabels:
    """Group n rows, given each one's point and class code (-1 for none) and whether it is trusted."""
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
    return UniqueLabels(points, renumbered, copies, is_trusted, majority_label, rows, of_rows, used_codes)
