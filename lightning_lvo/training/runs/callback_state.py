"""What the callback keeps between calls of the trainer."""

from dataclasses import dataclass, field
from typing import Any

from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.training.dataset import LVODataset
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.runs.auditing import TrainingContext


@dataclass
class CallbackState:
    """What outlives a call of ``fit``.

    Attributes:
        state: What a checkpoint holds.
        is_from_checkpoint: Whether that was loaded, and has not yet been checked against the data.
        report: The result of the run so far.
        audits: The results on the other splits.
        dataset: The wrapper that training draws from.
        training: What an audit needs of the training data.
    """

    state: State = field(default_factory=State)
    is_from_checkpoint: bool = False
    report: LabelReport | None = None
    audits: dict[str, LabelReport] = field(default_factory=dict)
    dataset: LVODataset | None = None
    training: TrainingContext | None = None

    def to_stored(self) -> dict[str, Any]:
        """Plain values and reports. A pickled callback should not hold the training set."""
        return {
            "state": self.state.to_checkpoint(),
            "is_from_checkpoint": self.is_from_checkpoint,
            "report": self.report,
            "audits": self.audits,
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "CallbackState":
        """The inverse of :meth:`to_stored`."""
        return cls(
            State.from_checkpoint(stored["state"]), stored["is_from_checkpoint"], stored["report"], stored["audits"]
        )

    def start_over(self, fingerprint: str = "") -> None:
        """Forget the run."""
        self.state = State(fingerprint)
        self.report = None
        self.audits = {}
