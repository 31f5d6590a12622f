"""The current labels: the dataset serves from them, and the callback writes to them."""

import hashlib

import numpy as np
import torch

from lightning_lvo.records.schema import Samples
from lightning_lvo.tasks import Task
from lightning_lvo.training.data.phases import UNUSED
from lightning_lvo.training.data.replacements import choose_replacements

# The rows of the shared table: the row that each index serves, its current label, and whether that row may come from
# outside the batch.
_SOURCE, _LABEL, _ANY_REPLACEMENT = range(3)


class LabelStore:
    """Which row each of n indices serves, and with which label. Labels are positions in ``classes``.

    Attributes:
        samples: The given labels and the user's corrections.
        classes: (c,) the label values.
        trusted: (n,) the rows that are never flagged.
        dropped: (n,) the rows that the corrections drop.
        replaces: Whether a masked index serves another row, and not its own.
        replaces_within_batch: Whether that row must come from the same batch, as where a sampler batches by size.
    """

    def __init__(self, samples: Samples, classes: np.ndarray, trusted: np.ndarray, replaces: bool) -> None:
        self.samples = samples
        self.classes = classes
        self.trusted = trusted | samples.settled
        self.dropped = samples.settled & (samples.corrected < 0)
        self.replaces = replaces
        self.replaces_within_batch = False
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
        """(n,) each row's current label; -1 where masked or unlabeled."""
        codes: np.ndarray = self.table.numpy()[_LABEL]
        return codes

    def share(self) -> None:
        """Persistent workers hold a copy of this object; only in-place writes to shared memory reach them."""
        self.table.share_memory_()
        self._phase.share_memory_()

    @property
    def shared_tensors(self) -> tuple[torch.Tensor, torch.Tensor]:
        """What workers must see change."""
        return self.table, self._phase

    @shared_tensors.setter
    def shared_tensors(self, tensors: tuple[torch.Tensor, torch.Tensor]) -> None:
        self.table, self._phase = tensors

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

    def fingerprint(self) -> str:
        """Identifies the data by its given labels, so that adding corrections keeps a checkpoint valid."""
        content = self.samples.given.astype("<i8").tobytes() + ascii(self.samples.classes).encode()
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

    def assign(self, training: np.ndarray, rows: np.ndarray, codes: np.ndarray, seed: int) -> None:
        """Give ``rows`` the labels ``codes``, -1 to mask, and all others their own. Only ``training`` rows change."""
        in_training = np.zeros(len(self), dtype=bool)
        in_training[training] = True
        allowed = in_training[rows] & ~self.trusted[rows]
        labels = self.samples.corrected.copy()
        labels[rows[allowed]] = codes[allowed]
        masked = self.dropped.copy()
        masked[rows[allowed]] = codes[allowed] < 0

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
