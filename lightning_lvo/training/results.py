"""What the callback has found, and how it gets back from spawned ranks to the process that started them."""

import os
import pickle
import tempfile
import uuid
import weakref
from dataclasses import dataclass, field
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any

from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.records.files import replacing
from lightning_lvo.training.auditing import Training
from lightning_lvo.training.dataset import LVODataset
from lightning_lvo.training.decisions.state import State


@dataclass
class Results:
    """What outlives a call of ``fit``.

    Attributes:
        state: What a checkpoint holds.
        is_from_checkpoint: Whether that was loaded, and has not yet been checked against the data.
        report: The verdict of the run so far.
        audits: The verdicts on the other splits.
        dataset: The wrapper that training draws from.
        training: What an audit needs of the training data.
    """

    state: State = field(default_factory=State)
    is_from_checkpoint: bool = False
    report: LabelReport | None = None
    audits: dict[str, LabelReport] = field(default_factory=dict)
    dataset: LVODataset | None = None
    training: Training | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "dataset": None, "training": None}  # A pickled callback should not hold the training set.

    def start_over(self, fingerprint: str = "") -> None:
        """Forget the run."""
        self.state = State(fingerprint)
        self.report = None
        self.audits = {}


class Mailbox:
    """A private folder in which a spawned rank leaves its results. Lightning brings back no state of a callback."""

    def __init__(self) -> None:
        self.owner = os.getpid()
        self.folder = Path(tempfile.gettempdir(), f"lightning-lvo-{uuid.uuid4().hex}")
        weakref.finalize(self, _remove, self.folder, self.owner)

    def __reduce__(self) -> tuple[Any, ...]:
        # Any copy but a spawned process's is a mailbox of its own.
        return Mailbox, (), vars(self) if get_spawning_popen() is not None else None

    def send(self, results: Results) -> None:
        """Leave ``results``, if this is a process that the owner started."""
        if os.getpid() != self.owner:
            self.folder.mkdir(mode=0o700, exist_ok=True)
            with replacing(self.folder / "results") as file:
                pickle.dump(results, file)

    def receive(self) -> Results | None:
        """What was left, once."""
        if os.getpid() != self.owner or not (self.folder / "results").exists():
            return None
        results: Results = pickle.loads((self.folder / "results").read_bytes())
        _remove(self.folder, self.owner)
        return results


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner and folder.exists():
        (folder / "results").unlink(missing_ok=True)
        folder.rmdir()
