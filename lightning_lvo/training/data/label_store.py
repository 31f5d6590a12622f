"""The current labels: the dataset serves from them, and the callback writes to them."""

import copy
import hashlib
import time
from bisect import bisect_left, bisect_right
from typing import Any, cast

import numpy as np
import torch

from lightning_lvo.records.schema import Samples
from lightning_lvo.tasks import EntryTask, Multilabel, Task
from lightning_lvo.tasks.entries import Entries
from lightning_lvo.tasks.entry_task import as_objects
from lightning_lvo.training.data.phases import UNUSED
from lightning_lvo.training.data.replacements import choose_replacements

# The rows of the shared table: the row that each index serves, its current label, and whether that row may come from
# outside the batch.
_SOURCE, _LABEL, _ANY_REPLACEMENT = range(3)
_MAX_READS = 100


# On average, no more of a row's tags are changed.
_TAGS_PER_ROW = 4


def _most_edits(samples: Samples, classes: np.ndarray) -> int:
    if isinstance(samples.task, Multilabel):
        return _TAGS_PER_ROW * len(samples.given)
    is_entry_task = isinstance(samples.task, EntryTask)
    return sum(len(classes[code]) for code in samples.corrected.tolist() if code >= 0) if is_entry_task else 0


class LabelStore:
    """Which row each of n indices serves, and with which label. Labels are positions in ``classes``.

    Attributes:
        samples: The given labels and the user's corrections.
        classes: (c,) the label values.
        trusted: (n,) the rows that are never flagged.
        dropped: (n,) the rows that the corrections drop.
        replaces: Whether a masked index serves another row, and not its own.
        replaces_within_batch: Whether that row must come from the same batch, as where a sampler batches by size.
        replaces_unlabeled: Whether a row without a label is treated as masked.
        edits: One line of a row, a position and a value for each changed entry, sorted; then lines of infinity.
    """

    def __init__(self, samples: Samples, classes: np.ndarray, trusted: np.ndarray, replaces: bool) -> None:
        self.samples = samples
        self.classes = classes
        self.trusted = trusted | samples.settled
        self.dropped = samples.settled & (samples.corrected < 0)
        self.replaces = replaces
        self.replaces_within_batch = False
        self.replaces_unlabeled = samples.annotations is not None
        self.edits = torch.full((_most_edits(samples, classes), 3), torch.inf, dtype=torch.float64, device="cpu")
        self.table = torch.empty(3, len(trusted), dtype=torch.int64, device="cpu")
        self._phase = torch.full((1,), UNUSED, device="cpu")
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
        """(n,) each row's current label; -1 where masked or unlabeled, and ``len(classes)`` where it has edits."""
        codes: np.ndarray = self.table.numpy()[_LABEL]
        return codes

    def share(self) -> None:
        """Persistent workers hold a copy of this object; only in-place writes to shared memory reach them."""
        self.table.share_memory_()
        self._phase.share_memory_()
        self.edits.share_memory_()

    @property
    def shared_tensors(self) -> tuple[torch.Tensor, ...]:
        """What workers must see change."""
        return self.table, self._phase, self.edits

    @shared_tensors.setter
    def shared_tensors(self, tensors: tuple[torch.Tensor, ...]) -> None:
        self.table, self._phase, self.edits = (*tensors, self.edits)[:3]

    @property
    def phase(self) -> int:
        """What the dataset is being used for; see ``phases.py``."""
        return int(self._phase.numpy()[0])

    @phase.setter
    def phase(self, phase: int) -> None:
        self._phase.numpy()[0] = phase

    def decoded(self, codes: np.ndarray) -> np.ndarray:
        """The label value of each code; -1 for none."""
        return self.task.decode(codes, self.classes)

    def label(self, row: int, code: int) -> Any:
        """The label that ``code`` stands for in ``row``."""
        if code < len(self.classes):
            return self.samples.classes[code]
        edits = self.edits.numpy()
        lines = edits[bisect_left(edits[:, 0], row) : bisect_right(edits[:, 0], row)].tolist()
        lines = [line for line in lines if line[0] == row]  # A pass may be writing.
        label = self.samples.classes[self.samples.corrected[row]]
        return cast(EntryTask, self.task).edited(label, [int(line[1]) for line in lines], [line[2] for line in lines])

    def current(self) -> np.ndarray:
        """The n current labels, in the user's values."""
        edited = np.flatnonzero(self.codes == len(self.classes))
        if not len(edited):
            return self.decoded(self.codes)
        codes = self.codes.copy()
        codes[edited] += np.arange(len(edited))
        labels = as_objects(self.label(row, len(self.classes)) for row in edited.tolist())
        return self.task.decode(codes, np.concatenate([self.classes, labels]))

    def frozen(self) -> "LabelStore":
        """A copy that later passes do not change."""
        twin = copy.copy(self)
        twin.shared_tensors = (self.table.clone(), self._phase, self.edits.clone())
        return twin

    def fingerprint(self) -> str:
        """Identifies the data by its given labels, so that adding corrections keeps a checkpoint valid."""
        classes = self.samples.classes
        if isinstance(self.task, EntryTask):
            classes = classes[: self.samples.given.max() + 1]
        content = self.samples.given.astype("<i8").tobytes() + ascii(classes).encode()
        return hashlib.sha256(content).hexdigest()

    def sources(self, indices: np.ndarray) -> np.ndarray:
        """The rows that a batch of ``indices`` serves."""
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
        """The rows that ``indices`` serve, and their codes."""
        for _ in range(_MAX_READS):
            rows = self.sources(indices)
            codes = self.codes[rows]
            needs_label = self.replaces_unlabeled | (self.samples.corrected[rows] >= 0)
            # A worker that reads while a pass writes may find the old row beside its new label.
            if not (
                self.replaces and ((codes < 0) & needs_label & (self.table.numpy()[_ANY_REPLACEMENT, rows] > 0)).any()
            ):
                break
            time.sleep(0.01)
        return rows, codes

    def _with_edits(self, edits: Entries, rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Store the ``edits`` of ``rows``, and return their codes. A masked sequence only loses its edited tokens."""
        masks_entries = cast(EntryTask, self.task).masks_entries
        is_masked = np.isin(edits.rows, rows[codes < 0])
        is_kept = np.isin(edits.rows, rows) & (masks_entries | ~is_masked)
        lines = np.column_stack([edits.rows, edits.positions, np.where(is_masked, np.nan, edits.values)])[is_kept]
        table = np.full(self.edits.shape, np.inf)
        table[: len(lines)] = lines[: len(table)]
        self.edits.numpy()[:] = table
        return np.where(np.isin(rows, table[:, 0]), len(self.classes), -1)

    def assign(
        self, training: np.ndarray, rows: np.ndarray, codes: np.ndarray, seed: int, edits: Entries | None = None
    ) -> None:
        """Give ``rows`` the labels ``codes``, -1 to mask, and all others their own. Only ``training`` rows change."""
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
                source[takers] = choose_replacements(takers, kept, strata(self.samples.given), strata(labels), seed)
            elif len(takers) and (side is in_training or not len(training)):
                raise ValueError("The corrections drop every labeled sample that training draws. Keep at least one.")
        # One write of the final values: under ddp_spawn, every rank writes to the same memory.
        self.table.numpy()[:] = np.stack([source, labels, in_training & (not self.replaces_within_batch)])
