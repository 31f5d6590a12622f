"""What boxes and masks share. A row is a picture, and its entries are its objects: boxes, or connected regions.

A label is the pair ``((width, height), objects)``. Each object is a tuple of its tag, its left, top, right and bottom
in pixels, and for a region its outline. An object whose tag is None, such as a crowd, is not judged.

A scored entry at a position beyond the label's objects is a proposal: an object that the label seems to lack.
"""

import json
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any, ClassVar

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.tasks.base import EmbeddedBatch, Labels
from lightning_lvo.tasks.entries import ROW_STEP, Entries, EntryScores, Suspects
from lightning_lvo.tasks.entry_task import Label, PartTask, encoded, ragged, sorted_tags

#: The suggested values that remove a box: one around nothing, and one that repeats another.
NOTHING, DUPLICATE = -1, -2
Object = tuple[Any, ...]
#: The height and width of a feature map.
Grid = tuple[int, int]
# A reviewer who adjusts a proposed box by no more than this IoU has still accepted it.
_SAME_OBJECT = 0.3
# A card shows similar objects for this many of its picture's worst entries.
_WITH_SIMILAR_OBJECTS = 4
# Masking an object also hides right ones in its picture. Together they are at most this share of all.
_MOST_MASKED = 0.25


class CheckedLabel(tuple[Any, ...]):
    """A label that is in this module's form already, so that reading it again leaves it as it is."""


def tags_in(labels: Iterable[Label]) -> set[Any]:
    """Return the tags of all the objects in ``labels``."""
    return {one[0] for _, objects in labels for one in objects} - {None}


def corners_of(label: Label) -> np.ndarray:
    """Return the left, top, right and bottom of each object as fractions of the picture, shape (n_objects, 4)."""
    size, objects = label
    corners = np.array([one[1:5] for one in objects], dtype=np.float64).reshape(-1, 4)
    return np.asarray(corners / np.tile(size, 2)).clip(0, 1)


def overlaps(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the IoU of every pair from two arrays of corners, and the share of the first box inside the second."""
    sides = np.minimum(first[:, None, 2:], second[:, 2:]) - np.maximum(first[:, None, :2], second[:, :2])
    common = sides.clip(0).prod(2)
    first_areas, second_areas = ((boxes[:, 2:] - boxes[:, :2]).prod(1).clip(1e-12) for boxes in (first, second))
    return common / (first_areas[:, None] + second_areas - common), common / first_areas[:, None]


def cover_of(corners: np.ndarray, outline: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the share of each cell of the ``grid`` that an object covers, in reading order.

    ``corners`` are those of its bounding box as fractions, and ``outline`` is a 2-D array of bits laid over that box.
    """

    def along(start: float, stop: float, n_parts: int, n_cells: int) -> np.ndarray:
        edges, cells = np.linspace(start, stop, n_parts + 1) * n_cells, np.arange(n_cells)[:, None]
        return np.asarray(np.minimum(edges[1:], cells + 1) - np.maximum(edges[:-1], cells)).clip(0)

    rows = along(corners[1], corners[3], outline.shape[0], grid[0])
    columns = along(corners[0], corners[2], outline.shape[1], grid[1])
    return np.asarray(rows @ outline @ columns.T).ravel()


def weighted_sums(weights: np.ndarray, feature_map: Any) -> Any:
    """Return a sum of the cells of a float tensor of (height, width, n_channels), for each row of ``weights``."""
    return feature_map.new_tensor(weights.astype(np.float32)) @ feature_map.flatten(0, 1)


@dataclass(frozen=True)
class Edit:
    """The difference between a picture's given label and a new one.

    Attributes:
        relabeled: The new tag of each object that changes its class, by the object's position.
        removed: The positions of the objects that go.
        added: The objects that are new.
    """

    relabeled: dict[int, Any]
    removed: frozenset[int]
    added: tuple[Object, ...]

    @classmethod
    def between(cls, given: Label, new: Label) -> "Edit":
        """Return the edit that turns ``given`` into ``new``. An object is known by its place in the picture."""
        unmatched: dict[Object, list[int]] = defaultdict(list)
        for position, one in enumerate(given[1]):
            unmatched[one[1:]].append(position)
        changed = []
        for one in new[1]:
            same = [position for position in unmatched[one[1:]] if given[1][position] == one]
            if same:
                unmatched[one[1:]].remove(same[0])
            else:
                changed.append(one)
        relabeled, added = {}, []
        for one in changed:
            if unmatched[one[1:]]:
                relabeled[unmatched[one[1:]].pop(0)] = one[0]
            else:
                added.append(one)
        return cls(relabeled, frozenset(at for positions in unmatched.values() for at in positions), tuple(added))

    @property
    def new_tags(self) -> set[Any]:
        """The tags that the edit gives to any object."""
        return {*self.relabeled.values(), *(one[0] for one in self.added)}

    def applied(self, label: Label) -> Label:
        """Return ``label`` with this edit made."""
        size, objects = label
        kept = ((self.relabeled.get(at, one[0]), *one[1:]) for at, one in enumerate(objects) if at not in self.removed)
        return size, (*kept, *self.added)


@dataclass(frozen=True)
class ObjectTask(PartTask):
    """A task whose label lists the objects in a picture."""

    is_in_pictures = True
    flagged_noun = "pictures"
    #: What one object is called.
    noun: ClassVar[str]

    @abstractmethod
    def label_of(self, given: Any, size: tuple[int, int] | None) -> Label:
        """Return the label of one picture, from the form in which a user or a dataset gives it."""

    @abstractmethod
    def proposed(self, tag: Any, shape: list[float]) -> Object:
        """Return the object that a proposal with this ``tag`` and this row of ``EntryScores.shapes`` stands for."""

    @abstractmethod
    def _place(self, parts: list[Any]) -> tuple[Any, ...]:
        """Return the checked parts of an object in a cell that follow its tag."""

    def outline(self, one: Object) -> np.ndarray:
        """Return which parts of its bounding box an object fills, as a 2-D array of bits."""
        return np.ones((1, 1))

    def covers(self, label: Label, grid: Grid) -> np.ndarray:
        """Return the share of each cell that each judged object covers, shape (n_objects, n_cells)."""
        pairs = zip(corners_of(label), label[1], strict=True)
        covers = [cover_of(corners, self.outline(one), grid) for corners, one in pairs if one[0] is not None]
        return np.array(covers).reshape(len(covers), grid[0] * grid[1])

    def pooling_weights(self, covers: np.ndarray) -> np.ndarray:
        """Return the weights that turn a feature map into the vector of each object, from the objects' ``covers``."""
        return np.asarray(covers / covers.sum(1, keepdims=True).clip(1e-12))

    def pooled(self, label: Label, feature_map: Any) -> Any:
        """Return the vector of each judged object, from a float tensor of the shape (height, width, n_channels)."""
        return weighted_sums(self.pooling_weights(self.covers(label, feature_map.shape[:2])), feature_map)

    def training_vectors(self, label: Label, feature_map: Any) -> Any:
        """Return the vectors that :meth:`vector_counts` counts for one picture, in the order of its objects."""
        return self.pooled(label, feature_map)

    def checked(self, row: int, given: Any, size: tuple[int, int] | None = None) -> CheckedLabel | None:
        """Return the label of the picture in ``row``. ``size`` is its height and width, if the picture is at hand."""
        try:
            return (
                given if given is None or isinstance(given, CheckedLabel) else CheckedLabel(self.label_of(given, size))
            )
        except (ValueError, TypeError) as error:
            raise ValueError(f"The label of picture {row} is not one for {self.name}: {error}") from None

    def read(self, labels: Any, markers: tuple[Any, ...] = ()) -> Labels:
        codes, classes = encoded(label and tuple(label) for label in starmap(self.checked, enumerate(labels)))
        if not tags_in(classes):
            raise ValueError(f"No picture has a {self.noun} with a class. Check the labels.")
        return Labels(codes, classes, replace(self, tags=sorted_tags(tags_in(classes))))

    def entries(self, labels: Labels) -> Entries:
        code_of = {None: -1} | {tag: code for code, tag in enumerate(self.tags)}
        objects = [labels.classes[code][1] if code >= 0 else () for code in labels.codes.tolist()]
        rows, positions = ragged(np.fromiter(map(len, objects), dtype=np.int64))
        codes = np.array([code_of[one[0]] for some in objects for one in some], dtype=np.float64)
        return Entries(rows[codes >= 0], positions[codes >= 0], codes[codes >= 0])

    def edited(self, label: Label, positions: list[int], values: list[float]) -> Label:
        pairs = [(at, value) for at, value in zip(positions, values, strict=True) if at < len(label[1])]
        relabeled = {at: self.tags[int(value)] if value >= 0 else None for at, value in pairs}
        return Edit(relabeled, frozenset(at for at, value in pairs if value < 0), ()).applied(label)

    def suggestions(self, labels: Iterable[Label], rows: np.ndarray, entries: EntryScores) -> list[Label]:
        pairs = zip(labels, rows.tolist(), strict=True)
        return [self.with_entries(label, entries[entries.span(row)]) for label, row in pairs]

    def with_entries(self, label: Label, entries: EntryScores) -> Label:
        """Return ``label`` with the suggestions of its own ``entries`` taken, proposals included."""
        size, objects = self.edited(label, entries.positions.tolist(), entries.values.tolist())
        proposals = entries[entries.positions >= len(label[1])]
        tags = [self.tags[int(value)] for value in proposals.values]
        return size, (*objects, *map(self.proposed, tags, proposals.shapes.tolist()))

    def as_input(self, codes: np.ndarray, classes: Sequence[Any], blank: Any) -> list[Any]:
        return [CheckedLabel(classes[code]) if code >= 0 else None for code in codes.tolist()]

    def with_class_names(self, labels: Labels, names: dict[Any, str]) -> tuple[Labels, list[str] | None]:
        tags = sorted_tags(set(names)) if set(self.tags) <= set(names) else self.tags
        return replace(labels, task=replace(self, tags=tags).with_names(names)), None

    def noise_matrix(self, entries: EntryScores, labels: Labels) -> np.ndarray:
        is_another_class = (entries.values >= 0) & (self.values_at(labels, entries, NOTHING) >= 0)
        return super().noise_matrix(entries[is_another_class], labels)

    def served(self, given: Label, label: Label) -> dict[Any, Any]:
        """Return the new tag of each class that changes in the picture, or None where its objects do not agree.

        Augmentation moves pixels and drops boxes, so single objects cannot be found again in an item. A class can.
        """
        edit = Edit.between(given, label)
        new_tags = defaultdict(set)
        for position, one in enumerate(given[1]):
            new_tags[one[0]].add(edit.relabeled.get(position, one[0]))
        return {tag: new.pop() if len(new) == 1 else None for tag, new in new_tags.items() if new != {tag}}

    def require_servable(self, corrections: Iterable[tuple[Any, Any]]) -> None:
        n_in_part = 0
        for given, label in corrections:
            edit = Edit.between(given, label)
            if edit.added or edit.removed:
                raise self._single_object_error()
            n_in_part += None in self.served(given, label).values()
        if n_in_part:
            self._serve_in_part(n_in_part)

    def _single_object_error(self) -> ValueError:
        return ValueError(
            f"A correction changes a single {self.noun}, which cannot be found again after augmentation. "
            "Scan the dataset, write the fixed one with `lightning-lvo apply`, and train on that."
        )

    def _serve_in_part(self, n_pictures: int) -> None:
        """Refuse corrections that change only some objects of a class, or say how they are served."""
        raise self._single_object_error()

    def pick_vectors(self, batch: EmbeddedBatch) -> Any:
        return batch.pooled_in_maps(self.training_vectors)

    def require_one_vector_per_sample(self, argument: str) -> None:
        raise ValueError(
            f"`{argument}` gives one vector for each picture. Pass feature maps as `features`, or neither."
        )

    def require_whole_pictures(self) -> None:
        raise ValueError(
            "The dataset crops its pictures at random, so its labels do not cover what the maps in `features` cover. "
            "Give the samples without the crop: `LVODataset(dataset, embed_from=plain_dataset)`."
        )

    def folder_names(self, classes: Sequence[Any], names: Sequence[str] | None) -> list[str]:
        raise RecordError(
            "A training run does not know the files of its boxes or masks. To fix those, run `lightning-lvo scan` on "
            "the dataset, and review and apply that. For a list of the labels, give -o a name that ends in .csv."
        )

    def most_edits(self, codes: np.ndarray, classes: np.ndarray) -> int:
        return self.n_labels(Labels(codes, classes, self))

    def masks_by_replacing(self, ignore_index: int | None) -> bool:
        return True

    def in_words(self) -> str:
        return f"{self.name}, where a masked picture is left out"

    def can_relabel(self, error_rate: float, min_confidence: float) -> bool:
        return False

    def most_masked(self, features_agree: bool) -> float:
        # Weak features confuse whole kinds of object, and that passes for proven noise.
        return _MOST_MASKED if features_agree else 0

    def _masked_together(self, objects: Entries) -> np.ndarray:
        """Return a number for each of ``objects``, which those share that training can only change together."""
        return objects.rows

    def _units(self, entries: Entries, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
        """Return the same numbers from 0 up: for each object of ``labels``, and for each of ``entries``."""
        objects = self.entries(labels)
        units = np.unique(self._masked_together(objects), return_inverse=True)[1]
        return units, units[np.searchsorted(objects.keys, entries.keys)]

    def suspects(self, entries: EntryScores, row_scores: np.ndarray, labels: Labels) -> Suspects:
        units, of_entries = self._units(entries, labels)
        flagged, of_entry = np.unique(of_entries, return_inverse=True)
        scores = np.zeros(len(flagged))
        np.maximum.at(scores, of_entry, entries.scores)
        return Suspects(scores, np.bincount(units, self.vector_counts(labels))[flagged], of_entry)

    def can_serve(self, entries: EntryScores, is_sure: np.ndarray, labels: Labels) -> np.ndarray:
        units, of_entries = self._units(entries, labels)
        votes = np.unique(of_entries * len(self.tags) + entries.values, return_inverse=True)[1]
        return np.asarray(np.bincount(votes, is_sure)[votes] == np.bincount(units)[of_entries])

    def entry_classes(self, entries: EntryScores, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (given - DUPLICATE).astype(np.int64), (entries.values - DUPLICATE).astype(np.int64)

    def decided_values(self, before: Labels, after: np.ndarray, entries: EntryScores) -> tuple[np.ndarray, np.ndarray]:
        code_of = {tag: code for code, tag in enumerate(self.tags)}
        given = self.values_at(before, entries, NOTHING)  # Where a proposal lies, the label says that nothing is.
        decided = given.copy()
        for row, edit in self._edits(before, after):
            label, span = before.classes[before.codes[row]], entries.span(row)
            added = corners_of((label[0], edit.added))
            for at in range(span.start, span.stop):
                position = int(entries.positions[at])
                if position in edit.removed:
                    decided[at] = min(entries.values[at], NOTHING)
                elif position in edit.relabeled:
                    decided[at] = code_of.get(edit.relabeled[position], given[at])
                elif position >= len(label[1]) and edit.added:
                    ious = overlaps(entries.shapes[at : at + 1, :4] / np.tile(label[0], 2), added)[0][0]
                    decided[at] = code_of[edit.added[ious.argmax()][0]] if ious.max() >= _SAME_OBJECT else NOTHING
        return given, decided

    def count_changes(self, before: Labels, after: np.ndarray) -> np.ndarray:
        counts = np.zeros(len(after))
        for row, edit in self._edits(before, after):
            counts[row] = len(edit.relabeled) + len(edit.removed) + len(edit.added)
        return counts

    def _edits(self, before: Labels, after: np.ndarray) -> Iterator[tuple[int, Edit]]:
        """Yield each row whose code ``after`` is that of another label, with the edit that leads to it."""
        for row in np.flatnonzero((before.codes >= 0) & (after >= 0) & (after != before.codes)).tolist():
            yield row, Edit.between(before.classes[before.codes[row]], before.classes[after[row]])

    def card_details(self, label: Label, entries: EntryScores) -> list[dict[str, Any]]:
        """Return each entry's position, score and suggestion, with a proposal's place and some similar objects."""
        details = []
        for rank, at in enumerate(np.argsort(-entries.scores, kind="stable").tolist()):
            position = int(entries.positions[at])
            similar = entries.neighbors[at].tolist() if rank < _WITH_SIMILAR_OBJECTS else []
            details.append(
                {
                    "position": position,
                    "score": round(float(entries.scores[at]), 4),
                    "suggested": int(entries.values[at]),
                    "share": round(float(entries.shares[at]), 2),
                    "place": self.proposed(None, entries.shapes[at].tolist())[1:]
                    if position >= len(label[1])
                    else None,
                    "similar": [divmod(key, ROW_STEP) for key in similar if key >= 0],
                }
            )
        return details

    def require_fit(self, label: Any, given: Any, where: str) -> None:
        if given is None or label[0] != given[0]:
            raise RecordError(f"{where}: the label is for a picture of another size. Use this dataset's decisions.")
        if None in Edit.between(given, label).new_tags:
            raise RecordError(f"{where}: a {self.noun} has no class. Give it one.")

    def label_scores(self, entries: EntryScores, labels: Labels) -> list[np.ndarray]:
        """Return for each picture the score of each of its objects. Proposals are not among them."""
        scores = []
        for row, code in enumerate(labels.codes.tolist()):
            own = entries[entries.span(row)]
            count = len(labels.classes[code][1]) if code >= 0 else 0
            scores.append(np.bincount(own.positions, own.scores, count)[:count].astype(np.float32))
        return scores

    def changes(self, label: Label, entries: EntryScores) -> dict[str, str]:
        names = list(self.tag_names.values())
        changes = []
        for at, value, shape in zip(entries.positions.tolist(), entries.values, entries.shapes.tolist(), strict=True):
            if at >= len(label[1]):
                changes.append(f"missing {names[int(value)]} at {_corners_in_words(shape)}")
                continue
            fault = {NOTHING: "is around nothing", DUPLICATE: "is drawn twice"}.get(value) or f"to {names[int(value)]}"
            changes.append(f"{self.tag_names[label[1][at][0]]} at {_corners_in_words(label[1][at][1:])} {fault}")
        return {"objects": "; ".join(changes)}

    def undecided_codes(
        self, given: np.ndarray, classes: list[Any], rows: np.ndarray, accepted: EntryScores, drops: bool
    ) -> np.ndarray:
        """Return the pictures' labels with the ``accepted`` changes. No picture is dropped for one object."""
        return self.logged_suggestions(given, given, classes, rows, accepted)

    def describe(self, n_classes: int) -> str:
        return f"{self.name} labels in {n_classes:,} classes"

    def flag_headings(self) -> tuple[str, ...]:
        return ("objects",)

    def _spelled(self, codes: np.ndarray, classes: Sequence[Any], name_of: dict[Any, Any], blank: Any) -> list[Any]:
        def cell(label: Label) -> str:
            objects = [[name_of.get(tag, tag), *place] for tag, *place in label[1]]
            return json.dumps({"size": label[0], "objects": objects}, ensure_ascii=False, separators=(",", ":"))

        return [cell(classes[code]) if code >= 0 else blank for code in codes.tolist()]

    def cells(self, codes: np.ndarray, classes: Sequence[Any], blank: Any) -> list[Any]:
        return self._spelled(codes, classes, {}, blank)

    def shown(self, codes: np.ndarray, classes: Sequence[Any], names: Sequence[str] | None) -> list[str]:
        return self._spelled(codes, classes, self.tag_names, "")

    def _parsed(self, text: str, read_tag: Callable[[Any], Any]) -> Label:
        try:
            cell = json.loads(text)
            size, objects = tuple(map(int, cell["size"])), [(tag, place) for tag, *place in cell["objects"]]
        except (ValueError, TypeError, KeyError, OverflowError):
            raise ValueError('the label must be JSON with a "size" and a list of "objects", as exported') from None
        return size, tuple((None if tag is None else read_tag(tag), *self._place(place)) for tag, place in objects)


def _corners_in_words(corners: Sequence[float]) -> str:
    return f"({', '.join(f'{corner:.0f}' for corner in corners[:4])})"
