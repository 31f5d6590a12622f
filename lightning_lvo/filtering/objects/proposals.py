"""From the head's detections to proposals, each with a score for being an object that nobody marked.

Most detections fall on marked objects, and those show how far a detection can be believed.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import cast

import numpy as np

from lightning_lvo.filtering.objects.head import Targets
from lightning_lvo.tasks import Labels
from lightning_lvo.tasks.entries import EntryScores
from lightning_lvo.tasks.entry_task import Label
from lightning_lvo.tasks.objects import Grid, ObjectTask

# A detection that is less likely than this to fit an object is not worth a reviewer's look.
_LEAST_QUALITY = 0.1


@dataclass(frozen=True)
class Detections:
    """What the head found. Each array has one row for each detection.

    Attributes:
        rows: Its picture.
        classes: The position of its class among the task's tags.
        shapes: Its corners in pixels, and for a region its outline, as ``ObjectTask.proposed`` takes them.
        traits: The numbers that may tell a good detection from a poor one, such as its confidence and its size.
        fits: Whether it matches a marked object closely.
        covered: The share of it that the label explains.
    """

    rows: np.ndarray
    classes: np.ndarray
    shapes: np.ndarray
    traits: np.ndarray
    fits: np.ndarray
    covered: np.ndarray

    @classmethod
    def joined(cls, parts: list["Detections"]) -> "Detections":
        """Return the detections of all ``parts``."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class ObjectFinder(ABC):
    """The steps in which boxes and masks differ."""

    def __init__(self, labels: Labels) -> None:
        self.task = cast(ObjectTask, labels.task)
        self.code_of = {tag: code for code, tag in enumerate(self.task.tags)}

    def classes_in(self, label: Label) -> np.ndarray:
        """Return the position of each judged object's class among the task's tags."""
        return np.array([self.code_of[one[0]] for one in label[1] if one[0] is not None], dtype=np.int64)

    @abstractmethod
    def targets(self, label: Label, grid: Grid) -> Targets:
        """Return what the head should say of each patch of a picture with this ``label``."""

    @abstractmethod
    def detections(self, row: int, label: Label, grid: Grid, shares: np.ndarray, numbers: np.ndarray) -> Detections:
        """Return the objects in the head's ``shares`` and ``numbers`` for the picture in ``row``."""

    def background(self, row: int, grid: Grid) -> np.ndarray:
        """Return the pooling weights of places in the picture that stand for no object, shape (n_places, n_cells)."""
        return np.zeros((0, grid[0] * grid[1]))

    @abstractmethod
    def reconciled(self, label: Label, entries: EntryScores) -> EntryScores:
        """Return one picture's ``entries``, changed where they bear on each other."""


def _log_odds(traits: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Return the log-odds of each outcome, by a logistic regression on the ``traits`` of all the others."""
    design = np.column_stack([(traits - traits.mean(0)) / traits.std(0).clip(1e-9), np.ones(len(traits))])
    weights, penalty = np.zeros(design.shape[1]), np.diag([1] * traits.shape[1] + [0.1])
    for _ in range(20):  # Newton's method, with a normal prior on each weight.
        fitted = _probabilities(design @ weights)
        curvature = design.T * (fitted * (1 - fitted)) @ design + penalty
        weights += np.linalg.solve(curvature, design.T @ (outcomes - fitted) - penalty @ weights)
    # One Newton step takes each outcome out of its own fit. Else a lone unmarked object would explain itself away.
    spreads = (design * np.linalg.solve(curvature, design.T).T).sum(1)
    return np.asarray(design @ weights - (outcomes - fitted) * spreads / (1 - fitted * (1 - fitted) * spreads))


def _probabilities(log_odds: np.ndarray) -> np.ndarray:
    return np.asarray((1 + np.tanh(log_odds / 2)) / 2)


def scored_proposals(found: Detections) -> EntryScores:
    """Return the detections that the labels do not explain, with their scores. Their positions are not yet set."""
    qualities = _probabilities(_log_odds(found.traits, found.fits)) if len(found.rows) else np.zeros(0)
    qualities *= (1 - found.covered) ** 2
    # That nobody marked a detection speaks against it, and the more so the poorer it is.
    scores = (qualities**2).astype(np.float32)
    blank = np.zeros((len(scores), 0))
    proposals = EntryScores(found.rows, 0 * found.rows, found.classes * 1.0, scores, np.ones_like(scores), blank)
    return replace(proposals, shapes=found.shapes)[qualities >= _LEAST_QUALITY]
