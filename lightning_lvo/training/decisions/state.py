"""What the callback remembers between passes, and its form in a checkpoint."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from lightning_lvo.training.decisions.evidence import Evidence
from lightning_lvo.training.decisions.policy import no_rows
from lightning_lvo.training.decisions.signs import Signs

FORMAT_VERSION = 3


def _stored(value: Any) -> Any:
    if isinstance(value, (Evidence, Signs)):
        return {name: _stored(part) for name, part in vars(value).items()}
    return torch.tensor(value) if isinstance(value, np.ndarray) else value


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _restored(part) for name, part in value.items()}
    return value.cpu().numpy().copy() if isinstance(value, torch.Tensor) else value


@dataclass
class State:
    """The run so far.

    Attributes:
        fingerprint: Identifies the dataset; empty before one has been seen.
        last_pass: The epoch and global step of the latest pass; empty before the first.
        flagged: The rows that were flagged after it.
        changed: The rows whose label is not in force.
        codes: Their class codes in force, -1 where masked.
        seed: Seeds the choice of the samples that stand in for masked ones.
        log_folder: Where the run log is.
        run_id: The id in that log.
        watched: The suspects on which the next pass measures memorizing.
        signs: What the run has shown of itself.
        evidence: What the passes say about each row; None before the first that says anything.
        drawn: Whether chance chose the changed rows.
    """

    fingerprint: str = ""
    last_pass: list[int] = field(default_factory=list)
    flagged: np.ndarray = field(default_factory=no_rows)
    changed: np.ndarray = field(default_factory=no_rows)
    codes: np.ndarray = field(default_factory=no_rows)
    seed: int = 0
    log_folder: str = ""
    run_id: str = ""
    watched: np.ndarray = field(default_factory=no_rows)
    signs: Signs = field(default_factory=Signs)
    evidence: Evidence | None = None
    drawn: bool = False

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(vars(State(**attributes)))  # A pickle of an earlier format lacks the last fields.

    def to_checkpoint(self) -> dict[str, Any]:
        """Tensors and plain values only, so that it loads with ``weights_only=True``."""
        return {"format_version": FORMAT_VERSION, **{name: _stored(value) for name, value in vars(self).items()}}

    @classmethod
    def from_checkpoint(cls, stored: dict[str, Any]) -> "State":
        """The inverse of :meth:`to_checkpoint`. Format 1 has no evidence, which then starts with the next pass."""
        version = stored.get("format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint's LVOCallback state has format {version}, but this lightning-lvo reads up to "
                f"{FORMAT_VERSION}. Upgrade it."
            )
        if version == 1:
            stored = {"watched": no_rows(), "signs": {}, "evidence": None, **stored}
        if version <= 2:
            stored = {"drawn": False, **stored}
        missing = sorted({"format_version", *cls.__dataclass_fields__} - set(stored))
        if missing:
            raise ValueError(f"The checkpoint's LVOCallback state lacks {missing}. Resume from another checkpoint.")
        values = {name: _restored(stored[name]) for name in cls.__dataclass_fields__}
        values["signs"] = Signs(**values["signs"])
        values["evidence"] = values["evidence"] and Evidence.restored(values["evidence"])
        return cls(**values)
