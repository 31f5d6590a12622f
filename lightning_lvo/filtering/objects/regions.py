"""What is particular to masks: regions that the head sees, and that the mask lacks."""

from dataclasses import replace

import numpy as np
import torch

from lightning_lvo.filtering.objects.head import Targets
from lightning_lvo.filtering.objects.proposals import Detections, ObjectFinder
from lightning_lvo.tasks.entries import EntryScores
from lightning_lvo.tasks.entry_task import Label
from lightning_lvo.tasks.masks import MIN_REGION_SHARE, outline_bytes
from lightning_lvo.tasks.objects import Grid, corners_of, overlaps

# The head is fitted on every patch at a border, and on this share of those inside one region.
_INNER_CHANCE = 0.25
# Regions are traced on a grid with at least this many cells along the picture.
_FINE_CELLS = 128
# The head sees a region wherever it gives a class this probability.
_LEAST_PROBABILITY = 0.3
# A detection fits the mask if this share of it has its class there.
_GOOD_FIT = 0.75
# A proposal's outline has this many bits on a side. They are stored as numbers of 32 bits, which a float64 keeps exact.
_OUTLINE_SIDE = 16


def _shape(pixels: np.ndarray, top: int, left: int, scale: np.ndarray) -> np.ndarray:
    """Return the corners and the outline of the ``pixels``, whose array starts at ``top`` and ``left`` of the grid."""
    rows, columns = np.flatnonzero(pixels.any(1)), np.flatnonzero(pixels.any(0))
    start = np.floor(np.array([left + columns[0], top + rows[0]]) * scale)
    stop = np.ceil(np.array([left + columns[-1] + 1, top + rows[-1] + 1]) * scale - 1e-6)
    outline = outline_bytes(pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], _OUTLINE_SIDE)
    return np.concatenate([start, stop, np.frombuffer(outline, ">u4")])


class RegionFinder(ObjectFinder):
    """The head gives the share of each class in a patch, and regresses nothing."""

    def _class_shares(self, label: Label, grid: Grid) -> np.ndarray:
        """Return the share of each class in each cell, shape (n_classes, n_cells)."""
        is_own = np.arange(len(self.task.tags))[:, None] == self.classes_in(label)
        return np.asarray(is_own @ self.task.covers(label, grid))

    def targets(self, label: Label, grid: Grid) -> Targets:
        shares = self._class_shares(label, grid).T
        chances = np.where(shares.max(1) < 0.95, 1, _INNER_CHANCE) * shares.any(1)
        return Targets(shares, np.zeros((len(shares), 0)), np.zeros(len(shares)), chances)

    def detections(self, row: int, label: Label, grid: Grid, shares: np.ndarray, numbers: np.ndarray) -> Detections:
        from scipy import ndimage

        factor = max(1, _FINE_CELLS // max(grid))
        fine = grid[0] * factor, grid[1] * factor
        given = self._class_shares(label, fine).reshape(-1, *fine)
        is_void = given.sum(0) < 0.5
        seen = np.flatnonzero(shares.max(0) > _LEAST_PROBABILITY)
        coarse = torch.from_numpy(shares.T[seen].reshape(len(seen), 1, *grid))
        probabilities = torch.nn.functional.interpolate(coarse, fine, mode="bilinear")[:, 0].numpy()
        lines = []
        for code, own in zip(seen.tolist(), probabilities, strict=True):
            numbered, _ = ndimage.label(own > _LEAST_PROBABILITY)
            for number, box in enumerate(ndimage.find_objects(numbered), 1):
                pixels = numbered[box] == number
                if pixels.sum() < MIN_REGION_SHARE * own.size:
                    continue
                is_given = given[code][box] >= 0.5
                rest = pixels & ~is_given & ~is_void[box]
                shape = _shape(
                    rest if rest.any() else pixels, box[0].start, box[1].start, np.divide(label[0], fine[::-1])
                )
                peak, log_area = min(own[box][pixels].max(), 1 - 1e-6), np.log(pixels.sum() / own.size)
                traits = np.log(peak / (1 - peak)), log_area, log_area**2
                lines.append([code, is_given[pixels].mean(), 1 - rest.sum() / pixels.sum(), *traits, *shape])
        table = np.array(lines).reshape(len(lines), 10 + _OUTLINE_SIDE**2 // 32)
        classes, fits = table[:, 0].astype(np.int64), table[:, 1] >= _GOOD_FIT
        return Detections(np.full(len(table), row), classes, table[:, 6:], table[:, 3:6], fits, table[:, 2])

    def reconciled(self, label: Label, entries: EntryScores) -> EntryScores:
        """Discount a proposal where a region of the wrong class is seen as a missing one."""
        own, proposals = entries[: len(label[1])], entries[len(label[1]) :]
        ious, inside = overlaps(proposals.shapes[:, :4] / np.tile(label[0], 2), corners_of(label))
        is_same = (ious >= 0.5) | ((inside >= 0.5) & (proposals.values[:, None] == own.values))
        explained = (is_same * own.scores).max(1, initial=0)
        return EntryScores.joined(
            [own, replace(proposals, scores=(proposals.scores * (1 - explained)))[explained < 0.5]]
        )
