"""Judges every object of every picture, and proposes the objects that are missing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.classes.cuts import flagged_rows
from lightning_lvo.filtering.entries.report import distinct
from lightning_lvo.filtering.entries.tokens import entry_scores
from lightning_lvo.filtering.objects.head import PatchHead
from lightning_lvo.filtering.objects.maps import FeatureMaps
from lightning_lvo.filtering.objects.proposals import Detections, ObjectFinder, scored_proposals
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.filtering.runtime.precision import plain_arithmetic
from lightning_lvo.filtering.runtime.progress import progress
from lightning_lvo.tasks.entries import ROW_STEP, Entries, EntryScores
from lightning_lvo.tasks.objects import DUPLICATE, NOTHING

#: Judges vectors as samples with one class each. It takes the vectors, their classes, and the row that each is from.
JudgeParts = Callable[[Tensor, np.ndarray, np.ndarray], DetectionResult]
_N_SIMILAR = 3
# The scores come from two models, so no cut is fitted to them: a fault is flagged if it is more likely than not.
_CUT = 0.5


def _vectors_and_proposals(
    maps: FeatureMaps, finder: ObjectFinder, groups: np.ndarray
) -> tuple[Tensor, list[Tensor], Detections]:
    """Return the vector of every object, those of each picture's places without one, and the head's detections."""
    head = PatchHead(maps, groups, finder.targets)
    objects, places, found = [], [], []
    with progress("objects", len(maps.labeled_rows)) as advance:
        for row, label, values in maps.at(maps.labeled_rows):
            grid = values.shape[0], values.shape[1]
            objects.append(finder.task.pooled(label, values))
            places.append(values.new_tensor(finder.background(row, grid)) @ values.flatten(0, 1))
            found.append(finder.detections(row, label, grid, *head.predict(row, values)))
            advance(1)
    return torch.cat(objects), places, Detections.joined(found)


def _numbered_after_the_objects(proposals: EntryScores, maps: FeatureMaps) -> EntryScores:
    """Return the proposals with the positions that follow their pictures' objects."""
    labels = maps.labels
    counts = np.array([len(labels.classes[code][1]) for code in labels.codes[proposals.rows].tolist()], dtype=np.int64)
    ranks = np.arange(len(proposals)) - np.searchsorted(proposals.rows, proposals.rows)
    return replace(proposals, positions=counts + ranks)


def _vectors_of(proposals: EntryScores, maps: FeatureMaps, finder: ObjectFinder) -> list[Tensor]:
    vectors = []
    for row, label, values in maps.at(np.unique(proposals.rows)):
        own = proposals[proposals.span(row)]
        objects = tuple(finder.task.proposed(finder.task.tags[0], shape) for shape in own.shapes.tolist())
        vectors.append(finder.task.pooled((label[0], objects), values))
    return vectors


def _similar_objects(neighbors: np.ndarray, objects: Entries) -> np.ndarray:
    """Return the keys of the nearest few marked objects among the ``neighbors``, with -1 where there are fewer."""
    is_object = (neighbors >= 0) & (neighbors < len(objects))
    keys = np.where(is_object, objects.keys[neighbors.clip(0, len(objects) - 1)], -1)
    return np.take_along_axis(keys, np.argsort(~is_object, axis=1, kind="stable")[:, :_N_SIMILAR], 1)


def _on_pictures(
    result: DetectionResult, entries: EntryScores, n_rows: int, noise_rate: float | None
) -> DetectionResult:
    """Return the result on the pictures. Each has the score of its worst entry, and the neighbors of that one."""
    scores = entries.highest(n_rows)
    worst = entries[entries.scores == scores[entries.rows]]
    neighbors = np.full((n_rows, entries.neighbors.shape[1]), -1, dtype=np.int32)
    neighbors[worst.rows] = worst.neighbors // ROW_STEP
    # Features that predict nothing leave only the boxes that are drawn twice to be flagged.
    is_open = (entries.scores > 0) & (result.informative | (entries.values == DUPLICATE) | (noise_rate is not None))
    rate = float(entries.scores.mean())
    return replace(
        DetectionResult.empty(n_rows, 0, result.informative),
        flagged=distinct(entries.rows[flagged_rows(entries.scores, is_open, noise_rate, _CUT)]),
        scores=scores,
        suggested=np.where(scores > 0, 0, -1),
        noise_rate=rate,
        noise_rate_upper=rate,
        neighbors=neighbors,
        search=result.search,
        seconds=result.seconds,
        entries=entries,
    )


def judge_objects(
    maps: FeatureMaps,
    finder: ObjectFinder,
    judge: JudgeParts,
    is_trusted: np.ndarray,
    groups: np.ndarray,
    noise_rate: float | None,
) -> DetectionResult:
    """Return the result on the pictures, whose entries are their objects and the proposals.

    Args:
        maps: The feature maps and the labels.
        finder: The steps for this kind of object.
        judge: Runs the noise model of classes.
        is_trusted: Whether each picture's label is known to be right.
        groups: Each picture's source.
        noise_rate: The share of the objects to flag, if the user has given it.
    """
    labels, n_tags = maps.labels, len(finder.task.tags)
    objects = finder.task.entries(labels)
    with plain_arithmetic(torch.device("cpu")):
        own_vectors, places, found = _vectors_and_proposals(maps, finder, groups)
        proposals = scored_proposals(found)
        proposals = _numbered_after_the_objects(proposals[~is_trusted[proposals.rows]], maps)
        vectors = torch.cat([own_vectors, *_vectors_of(proposals, maps, finder), *places])

    # The places are one more class. The proposals have no label, and take part only to find their neighbors.
    place_rows = np.repeat(maps.labeled_rows, list(map(len, places)))
    classes = np.concatenate([objects.values, np.full(len(proposals), -1), np.full(len(place_rows), n_tags)])
    result = judge(vectors, classes.astype(np.int64), np.concatenate([objects.rows, proposals.rows, place_rows]))

    similar = _similar_objects(result.neighbors[: len(objects) + len(proposals)], objects)
    judged = entry_scores(result, objects)
    judged = replace(
        judged,
        values=np.where((judged.values == n_tags) | (judged.values < 0), NOTHING, judged.values),
        shapes=np.zeros((len(objects), found.shapes.shape[1])),
        neighbors=similar[: len(objects)],
    )
    entries = EntryScores.joined([judged, replace(proposals, neighbors=similar[len(objects) :])])
    entries = EntryScores.joined(
        [finder.reconciled(labels.classes[labels.codes[row]], entries[entries.span(row)]) for row in maps.labeled_rows]
    )
    entries = replace(entries, scores=(entries.scores * ~is_trusted[entries.rows]).astype(np.float32))
    return replace(_on_pictures(result, entries, len(labels.codes), noise_rate), groups=groups)
