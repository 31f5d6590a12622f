"""What the callback keeps between calls of the trainer."""

from dataclasses import dataclass, field
from typing import Any

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.training.data.loaders.loader_patch import Loaders
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.dataset import LVODataset
from lightning_lvo.training.decisions.run_state import State

#: The fingerprint of every stream, whose labels are not known in advance.
STREAM = "stream"


@dataclass(frozen=True)
class TrainingContext:
    """What an audit needs of the fit before it. Only rank 0 has the ``log``."""

    data: TrainData
    loaders: Loaders
    log: LogWriter | None
    tokenizer: Any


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
        head: The name of the callback's label among those of several callbacks. It is empty if the callback is alone in
            its trainer, and None until it has been in one.
    """

    state: State = field(default_factory=State)
    is_from_checkpoint: bool = False
    report: LabelReport | None = None
    audits: dict[str, LabelReport] = field(default_factory=dict)
    dataset: LVODataset | None = None
    training: TrainingContext | None = None
    head: str | None = None

    def to_stored(self) -> dict[str, Any]:
        """Return plain values and reports to pickle. The training set is left out, since it may be large."""
        return {
            "state": self.state.to_checkpoint(),
            "is_from_checkpoint": self.is_from_checkpoint,
            "report": self.report,
            "audits": self.audits,
            "head": self.head,
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "CallbackState":
        """Rebuild the state from what :meth:`to_stored` returned."""
        state = State.from_checkpoint(stored["state"])
        return cls(state, stored["is_from_checkpoint"], stored["report"], stored["audits"], head=stored.get("head"))

    def start_over(self, fingerprint: str = "") -> None:
        """Forget the run, and start one on the data with this ``fingerprint``."""
        self.state = State(fingerprint)
        self.report = None
        self.audits = {}

    def use_data(self, fingerprint: str) -> bool:
        """Go on with the training data that has this ``fingerprint``, and return whether that starts a new run.

        Raises:
            ValueError: If the state has been loaded from the checkpoint of a run on other data.
        """
        is_other = fingerprint != self.state.fingerprint
        if is_other and self.is_from_checkpoint:
            cause = "the number of samples or their labels differ"
            if STREAM in (fingerprint, self.state.fingerprint):
                cause = "one is a stream, and the other a map-style dataset"
            raise ValueError(
                f"The checkpoint's LVOCallback state is from another dataset: {cause}. Resume with the same data, or "
                "load only the weights with `load_from_checkpoint`."
            )
        if is_other:
            if self.state.last_pass:
                warn("The training data has changed, so LVOCallback starts a new log.")
            self.start_over(fingerprint)
        self.is_from_checkpoint = False
        return is_other
