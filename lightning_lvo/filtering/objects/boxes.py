"""What is particular to boxes: places without an object, proposed boxes, and boxes that are drawn twice."""

import numpy as np

from lightning_lvo.filtering.objects.head import Targets
from lightning_lvo.filtering.objects.proposals import Detections, ObjectFinder
from lightning_lvo.tasks import Labels
from lightning_lvo.tasks.entries import EntryScores
from lightning_lvo.tasks.entry_task import Label
from lightning_lvo.tasks.objects import DUPLICATE, Grid, corners_of, cover_of, overlaps

# The head is fitted on the center of every object, and on this share of the other patches.
_BACKGROUND_CHANCE = 0.25
# At most this many patches of a picture propose a box, and only those that are this sure of an object.
_MAX_VOTERS, _LEAST_CONFIDENCE = 1000, 0.1
# Two boxes are on the same object from the first IoU, and fit each other from the second.
_SAME_OBJECT, _GOOD_FIT = 0.3, 0.5
# The probability that two boxes of one class are the same object rises from 0 to 1 between these IoUs.
_TWICE_FROM, _TWICE_TO = 0.7, 0.9
# There is one box around a random place for this many objects.
_OBJECTS_PER_PLACE = 2


def _patch_centers(grid: Grid) -> np.ndarray:
    """Return the x and y of each patch's center, in patches."""
    return np.indices(grid)[::-1].reshape(2, -1).T + 0.5


def _judged_corners(label: Label) -> np.ndarray:
    return corners_of(label)[[at for at, one in enumerate(label[1]) if one[0] is not None]]


def _merged(boxes: np.ndarray, confidences: np.ndarray, centers: np.ndarray) -> tuple[np.ndarray, ...]:
    """Join the boxes of the patches, which are sorted by their confidence, into one for each object.

    Returns:
        For each object: its surest patch, the weight of every patch's box in its own, and how well the patches whose
        ``centers`` lie inside it agree on it.
    """
    ious = np.maximum(overlaps(boxes, boxes)[0], np.eye(len(boxes)))
    is_leader = np.ones(len(boxes), dtype=bool)
    for at in range(len(boxes)):
        if is_leader[at]:
            is_leader[at + 1 :] &= ious[at, at + 1 :] < _SAME_OBJECT
    ious, leaders = ious[is_leader], boxes[is_leader, None]
    votes = confidences * (ious > _GOOD_FIT)
    inside = confidences * ((ious == 1) | ((centers >= leaders[..., :2]) & (centers <= leaders[..., 2:])).all(2))
    return np.flatnonzero(is_leader), votes / votes.sum(1, keepdims=True), (inside * ious).sum(1) / inside.sum(1)


class BoxFinder(ObjectFinder):
    """The head's last class is the background. Its numbers are the way to a box's center, and the log of its size."""

    def __init__(self, labels: Labels) -> None:
        super().__init__(labels)
        corners = np.concatenate([_judged_corners(label) for label in labels.classes[labels.codes[labels.codes >= 0]]])
        self._sizes = corners[:, 2:] - corners[:, :2]
        self._places_per_picture = len(corners) / (labels.codes >= 0).sum() / _OBJECTS_PER_PLACE

    def background(self, row: int, grid: Grid) -> np.ndarray:
        """Return the pooling weights of boxes at random places, which have the sizes of real ones."""
        rng = np.random.default_rng(row)
        sizes = rng.choice(self._sizes, rng.poisson(self._places_per_picture))
        starts = rng.random(sizes.shape) * (1 - sizes)
        covers = [cover_of(corners, np.ones((1, 1)), grid) for corners in np.hstack([starts, starts + sizes])]
        return np.array([cover / max(cover.sum(), 1e-12) for cover in covers]).reshape(-1, grid[0] * grid[1])

    def targets(self, label: Label, grid: Grid) -> Targets:
        boxes, centers = _judged_corners(label) * np.tile(grid[::-1], 2), _patch_centers(grid)
        shares = np.zeros((len(centers), len(self.task.tags) + 1))
        numbers, closeness = np.zeros((len(centers), 4)), np.zeros(len(centers))
        if len(boxes):
            sizes = (boxes[:, 2:] - boxes[:, :2]).clip(0.1)
            ways = (boxes[:, :2] + boxes[:, 2:]) / 2 - centers[:, None]
            distances = ((ways / (sizes / 4).clip(0.5)) ** 2).sum(2)
            patches, nearest = np.arange(len(centers)), distances.argmin(1)
            closeness = np.exp(-distances[patches, nearest] / 2)
            shares[patches, self.classes_in(label)[nearest]] = closeness
            numbers = np.hstack([2 * ways[patches, nearest] / sizes[nearest].clip(1), np.log(sizes[nearest])])
        shares[:, -1] = 1 - closeness
        return Targets(shares, numbers, closeness, _BACKGROUND_CHANCE + (1 - _BACKGROUND_CHANCE) * closeness)

    def detections(self, row: int, label: Label, grid: Grid, shares: np.ndarray, numbers: np.ndarray) -> Detections:
        confidences = (1 - shares[:, -1].astype(np.float64)).clip(0, 1 - 1e-6)
        voters = np.argsort(-confidences, kind="stable")[: min(_MAX_VOTERS, (confidences > _LEAST_CONFIDENCE).sum())]
        patches, sizes = _patch_centers(grid)[voters], np.exp(numbers[voters, 2:].clip(-3, 9))
        centers = patches + numbers[voters, :2] / 2 * sizes.clip(1)
        boxes = (np.hstack([centers - sizes / 2, centers + sizes / 2]) / np.tile(grid[::-1], 2)).clip(0, 1)
        leaders, votes, agreements = _merged(boxes, confidences[voters], patches / grid[::-1])
        found, confidences = votes @ boxes, confidences[voters[leaders]]

        ious, inside = overlaps(found, corners_of(label))
        best_iou = ious.max(1, initial=0)
        log_areas = np.log((found[:, 2:] - found[:, :2]).prod(1).clip(1e-6))
        is_marked = (best_iou >= _SAME_OBJECT) | (inside.sum(1) >= 0.5) | (found[:, 2:] - found[:, :2] < 1e-3).any(1)
        return Detections(
            rows=np.full(len(found), row),
            classes=(votes @ shares[voters, :-1]).argmax(1),
            shapes=(found * np.tile(label[0], 2)).round(2),
            traits=np.column_stack([np.log(confidences / (1 - confidences)), log_areas, log_areas**2, agreements]),
            fits=best_iou >= _GOOD_FIT,
            covered=is_marked * 1.0,
        )

    def reconciled(self, label: Label, entries: EntryScores) -> EntryScores:
        """Of two boxes on one object that have or should have the same class, suggest removing the more suspect one."""
        given = self.classes_in(label)
        own = entries[: len(given)]
        classes = np.where(own.scores > 0.5, own.values, given)
        ious = overlaps(_judged_corners(label), _judged_corners(label))[0]
        ranks = (own.scores > 0.5) * len(own) + np.arange(len(own))
        are_alike = (given[:, None] == given) | (classes[:, None] == classes)
        repeated = (ious * are_alike * (ranks[:, None] > ranks)).max(1, initial=0)
        chances = ((repeated - _TWICE_FROM) / (_TWICE_TO - _TWICE_FROM)).clip(0, 1)
        twice = np.flatnonzero(chances > np.minimum(own.scores, 0.5))
        entries = entries[np.arange(len(entries))]
        entries.scores[twice] = np.maximum(chances, own.scores)[twice]
        entries.values[twice], entries.shares[twice] = DUPLICATE, 1
        return entries
