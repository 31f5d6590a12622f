"""What the callback remembers between passes, and its form in a checkpoint."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

FORMAT_VERSION = 1


def _no_rows() -> np.ndarray:
    return np.zeros(0, dtype=np.int64)


@dataclass
class State:
    """The outcome of the latest pass.

    Attributes:
        fingerprint: Identifies the dataset; empty before one has been seen.
        last_pass: The epoch and global step of the latest pass; empty before the first.
        flagged: The rows that it flagged.
        changed: The rows whose label is not in force.
        codes: Their class codes in force, -1 where masked.
        seed: Seeds the choice of the samples that stand in for masked ones.
        log_folder: Where the run log is.
        run_id: The id in that log.
    """

    fingerprint: str = ""
    last_pass: list[int] = field(default_factory=list)
    flagged: np.ndarray = field(default_factory=_no_rows)
    changed: np.ndarray = field(default_factory=_no_rows)
    codes: np.ndarray = field(default_factory=_no_rows)
    seed: int = 0
    log_folder: str = ""
    run_id: str = ""

    def to_checkpoint(self) -> dict[str, Any]:
        """Tensors and plain values only, so that it loads with ``weights_only=True``."""
        stored = {name: torch.tensor(v) if isinstance(v, np.ndarray) else v for name, v in vars(self).items()}
        return {"format_version": FORMAT_VERSION, **stored}

    @classmethod
    def from_checkpoint(cls, stored: dict[str, Any]) -> "State":
        """The inverse of :meth:`to_checkpoint`."""
        version = stored.get("format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint's LVOCallback state has format {version}, but this lightning-lvo reads up to "
                f"{FORMAT_VERSION}. Upgrade it."
            )
        missing = sorted({"format_version", *cls.__dataclass_fields__} - set(stored))
        if missing:
            raise ValueError(f"The checkpoint's LVOCallback state lacks {missing}. Resume from another checkpoint.")
        values: dict[str, Any] = {name: stored[name] for name in cls.__dataclass_fields__}
        values |= {name: v.cpu().numpy().copy() for name, v in values.items() if isinstance(v, torch.Tensor)}
        return cls(**values)
