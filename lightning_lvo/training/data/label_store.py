"""Holds the current labels. The dataset serves from them, and the callback writes to them."""

import copy
import hashlib
import time
from bisect import bisect_left, bisect_right
from enum import IntEnum
from typing import Any, cast

import numpy as np
import torch

from lightning_lvo.records.schema import Samples
from lightning_lvo.tasks import EntryTask, Task
from lightning_lvo.tasks.entries import Entries
from lightning_lvo.tasks.entry_task import as_objects

# The rows of the shared table: the row that each index serves, its current label, and whether that row may come from
# outside the batch.
_SOURCE, _LABEL, _ANY_REPLACEMENT = range(3)
_MAX_READS = 100
# A kept sample replaces at most this many of its own class; more would overweight a class that has few left.
_MAX_REPEATS = 3


class Phase(IntEnum):
    """What a dataset is being used for. After a fit, the first replacement that is served turns FITTED to WARNED."""

    UNUSED, FITTING, EVALUATING, FITTED, WARNED = range(5)


def _choose_replacements(
    masked: np.ndarray, kept: np.ndarray, given: np.ndarray, current: np.ndarray, seed: int
) -> np.ndarray:
    """Return a row of ``kept`` to serve in place of each row of ``masked``, spread evenly over ``kept``.

    Where possible, the replacement's ``current`` class is the masked row's ``given`` one. Class shares and class-aware
    samplers then stay as they were.
    """
    kept = np.random.default_rng(seed).permutation(kept)
    chosen = np.resize(kept, len(masked))
    by_class = kept[np.argsort(current[kept], kind="stable")]
    order = np.argsort(given[masked], kind="stable")
    wanted = given[masked[order]]
    first = np.searchsorted(current[by_class], wanted)
    supply = np.searchsorted(current[by_class], wanted, side="right") - first
    turn = np.arange(len(wanted)) - np.searchsorted(wanted, wanted)
    served = turn < _MAX_REPEATS * supply
    chosen[order[served]] = by_class[first[served] + turn[served] % supply[served]]
    return chosen


class LabelStore:
    """Records which row each of a dataset's n indices serves, and with which label.

    A label is stored as a code, which is its position in ``classes``.

    Attributes:
        samples: The given labels and the user's corrections.
        classes: The distinct labels.
        trusted: Whether each row is exempt from being flagged, shape (n,).
        to_judge: The codes of the labels that the filter judges, which may be those from before a review.
        dropped: Whether the corrections drop each row, shape (n,).
        replaces: Whether a masked index serves another row, and not its own.
        replaces_within_batch: Whether that row must come from the same batch, as where a sampler batches by size.
        replaces_unlabeled: Whether a row without a label is treated as masked.
        edits: The changed tags, outputs or tokens, sorted. Each line holds a row, a position and a value. The unused
            lines at the end hold infinity.
    """

    def __init__(self, samples: Samples, trusted: np.ndarray, ignore_index: int | None) -> None:
        self.samples = samples
        self.classes = samples.task.class_array(samples.classes)
        self.trusted = trusted | samples.settled
        self.to_judge = samples.to_judge
        self.dropped = samples.settled & (samples.corrected < 0)
        self.replaces = samples.task.masks_by_replacing(ignore_index)
        self.replaces_within_batch = False
        self.replaces_unlabeled = samples.annotations is not None
        most_edits = samples.task.most_edits(samples.corrected, self.classes)
        self.edits = torch.full((most_edits, 3), torch.inf, dtype=torch.float64, device="cpu")
        self.table = torch.empty(3, len(trusted), dtype=torch.int64, device="cpu")
        self._phase = torch.full((1,), int(Phase.UNUSED), device="cpu")
        nobody = np.zeros(0, dtype=np.int64)
        self.assign(nobody, nobody, nobody, 0)

    def __len__(self) -> int:
        return len(self.trusted)

    @property
    def task(self) -> Task:
        """The kind of label."""
        return self.samples.task

    @property
    def codes(self) -> np.ndarray:
        """The code of each row's current label. It is -1 if there is none, and ``len(classes)`` if it has edits."""
        codes: np.ndarray = self.table.numpy()[_LABEL]
        return codes

    def share(self) -> None:
        """Move the labels to shared memory. Persistent workers hold a copy of this object, and see no other writes."""
        for tensor in self.shared_tensors:
            tensor.share_memory_()

    @property
    def shared_tensors(self) -> tuple[torch.Tensor, ...]:
        """The tensors whose changes must reach the workers."""
        return self.table, self._phase, self.edits

    @shared_tensors.setter
    def shared_tensors(self, tensors: tuple[torch.Tensor, ...]) -> None:
        self.table, self._phase, self.edits = (*tensors, self.edits)[:3]

    @property
    def phase(self) -> int:
        """The :class:`Phase` that says what the dataset is being used for."""
        return int(self._phase.numpy()[0])

    @phase.setter
    def phase(self, phase: int) -> None:
        self._phase.numpy()[0] = phase

    def decoded(self, codes: np.ndarray) -> np.ndarray:
        """Return the label of each code in the user's own values, with -1 for none."""
        return self.task.decode(codes, self.classes)

    def label(self, row: int, code: int) -> Any:
        """Return the label that ``code`` stands for in ``row``, with the row's edits if it has any."""
        if code < len(self.classes):
            return self.samples.classes[code]
        edits = self.edits.numpy()
        lines = edits[bisect_left(edits[:, 0], row) : bisect_right(edits[:, 0], row)].tolist()
        lines = [line for line in lines if line[0] == row]  # A pass may be writing.
        label = self.samples.classes[self.samples.corrected[row]]
        return cast(EntryTask, self.task).edited(label, [int(line[1]) for line in lines], [line[2] for line in lines])

    def current(self) -> np.ndarray:
        """Return the current label of each row, in the user's own values."""
        edited = np.flatnonzero(self.codes == len(self.classes))
        if not len(edited):
            return self.decoded(self.codes)
        codes = self.codes.copy()
        codes[edited] += np.arange(len(edited))
        labels = as_objects(self.label(row, len(self.classes)) for row in edited.tolist())
        return self.task.decode(codes, np.concatenate([self.classes, labels]))

    def frozen(self) -> "LabelStore":
        """Return a copy that later passes do not change."""
        twin = copy.copy(self)
        twin.shared_tensors = (self.table.clone(), self._phase, self.edits.clone())
        return twin

    def fingerprint(self) -> str:
        """Return a hash of the given labels. It leaves out the corrections, so a checkpoint survives new ones."""
        classes = self.task.given_classes(self.samples.classes, self.samples.given)
        content = self.samples.given.astype("<i8").tobytes() + ascii(classes).encode()
        return hashlib.sha256(content).hexdigest()

    def sources(self, indices: np.ndarray) -> np.ndarray:
        """Return the row that each of a batch's ``indices`` serves."""
        table = self.table.numpy()
        rows: np.ndarray = table[_SOURCE, indices]
        indices = indices % len(self)
        # A dropped row that the callback does not know to be in training could get a replacement from another split;
        # one from its own batch cannot.
        strays = (rows != indices) & (table[_ANY_REPLACEMENT, indices] == 0)
        peers = indices[rows == indices]
        if strays.any() and len(peers):
            rows[strays] = np.resize(peers, strays.sum())
        return rows

    def served(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the row that each of a batch's ``indices`` serves, and the code of its label."""
        for _ in range(_MAX_READS):
            rows = self.sources(indices)
            codes = self.codes[rows]
            needs_label = self.replaces_unlabeled | (self.samples.corrected[rows] >= 0)
            # A worker that reads while a pass writes may find the old row beside its new label.
            is_stale = (codes < 0) & needs_label & (self.table.numpy()[_ANY_REPLACEMENT, rows] > 0)
            if not (self.replaces and is_stale.any()):
                break
            time.sleep(0.01)
        return rows, codes

    def _with_edits(self, edits: Entries, rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Store those of ``edits`` that are served, and return the new code of each of ``rows``."""
        is_served, values = cast(EntryTask, self.task).served_edits(edits.values, np.isin(edits.rows, rows[codes < 0]))
        lines = np.column_stack([edits.rows, edits.positions, values])[np.isin(edits.rows, rows) & is_served]
        table = np.full(self.edits.shape, np.inf)
        table[: len(lines)] = lines[: len(table)]
        self.edits.numpy()[:] = table
        return np.where(np.isin(rows, table[:, 0]), len(self.classes), -1)

    def assign(
        self, training: np.ndarray, rows: np.ndarray, codes: np.ndarray, seed: int, edits: Entries | None = None
    ) -> None:
        """Replace all earlier changes to the labels by new ones.

        Args:
            training: The rows that training draws. No other row is changed.
            rows: The rows to change. Every other row gets its own label again.
            codes: The new label of each of ``rows``, or -1 to mask it.
            seed: Seeds the choice of replacements for the masked rows.
            edits: The entries to change in those rows, if a label has several.
        """
        in_training = np.zeros(len(self), dtype=bool)
        in_training[training] = True
        allowed = in_training[rows] & ~self.trusted[rows]
        rows, codes = rows[allowed], codes[allowed]
        if edits is not None and len(edits):
            codes = self._with_edits(edits, rows, codes)
        labels = self.samples.corrected.copy()
        labels[rows] = codes
        masked = self.dropped | (self.replaces_unlabeled & in_training & (labels < 0))
        masked[rows] = codes < 0

        source = np.arange(len(self))
        strata = self.task.strata
        for side in (in_training, ~in_training) if self.replaces else ():
            takers = np.flatnonzero(side & masked)
            kept = np.flatnonzero(side & (labels >= 0))
            if len(takers) and len(kept):
                source[takers] = _choose_replacements(takers, kept, strata(self.samples.given), strata(labels), seed)
            elif len(takers) and (side is in_training or not len(training)):
                raise ValueError("The corrections drop every labeled sample that training draws. Keep at least one.")
        # Only the final values are written, because under ddp_spawn every rank writes to the same memory.
        self.table.numpy()[:] = np.stack([source, labels, in_training & (not self.replaces_within_batch)])
