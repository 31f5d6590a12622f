"""What the callback remembers between passes, and its form in a checkpoint."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from lightning_lvo import _compat
from lightning_lvo.training.decisions.history import ScoreHistory
from lightning_lvo.training.decisions.noise_stats import NoiseStats
from lightning_lvo.training.decisions.rule import no_rows

FORMAT_VERSION = 3


# Each stored key, and the field that holds it.
_HISTORY_KEYS = {
    "weights": "weights",
    "scores": "scores",
    "rivals": "rivals",
    "support": "support",
    "neighbors": "neighbors",
    "latest": "latest",
    "outlier_scores": "outlier_scores",
    "groups": "groups",
}
_STATS_KEYS = {
    "passes": "passes",
    "rate": "rate",
    "floor": "noise_lower_bound",
    "reach": "max_mask_rate",
    "peak_rate": "peak_rate",
    "upper": "upper",
    "caught_up": "caught_up",
    "faded": "faded",
    "memorizing": "memorizing",
    "guarded": "guarded",
}


def _array(stored: Any) -> np.ndarray:
    return np.array(stored.cpu().numpy() if isinstance(stored, torch.Tensor) else stored)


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
        stats: What the run has shown of itself.
        history: What the passes say about each row; None before the first that says anything.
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
    stats: NoiseStats = field(default_factory=NoiseStats)
    history: ScoreHistory | None = None
    drawn: bool = False

    def to_checkpoint(self) -> dict[str, Any]:
        """Tensors and plain values only, so that it loads with ``weights_only=True``."""
        history = self.history
        return {
            "format_version": FORMAT_VERSION,
            "fingerprint": self.fingerprint,
            "last_pass": self.last_pass,
            "flagged": torch.tensor(self.flagged),
            "changed": torch.tensor(self.changed),
            "codes": torch.tensor(self.codes),
            "seed": self.seed,
            "log_folder": self.log_folder,
            "run_id": self.run_id,
            "watched": torch.tensor(self.watched),
            "signs": {key: getattr(self.stats, name) for key, name in _STATS_KEYS.items()},
            "evidence": history and {key: torch.tensor(getattr(history, name)) for key, name in _HISTORY_KEYS.items()},
            "drawn": self.drawn,
        }

    @classmethod
    def from_checkpoint(cls, stored: dict[str, Any]) -> "State":
        """The inverse of :meth:`to_checkpoint`, for every format."""
        version = stored.get("format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The checkpoint's LVOCallback state has format {version}, but this lightning-lvo reads up to "
                f"{FORMAT_VERSION}. Upgrade it."
            )
        try:
            return cls._from_current_format(_compat.checkpoint_state(stored))
        except KeyError as key:
            raise ValueError(
                f"The checkpoint's LVOCallback state lacks {key}. Resume from another checkpoint."
            ) from None

    @classmethod
    def _from_current_format(cls, stored: dict[str, Any]) -> "State":
        history = stored["evidence"]
        return cls(
            fingerprint=stored["fingerprint"],
            last_pass=stored["last_pass"],
            flagged=_array(stored["flagged"]),
            changed=_array(stored["changed"]),
            codes=_array(stored["codes"]),
            seed=stored["seed"],
            log_folder=stored["log_folder"],
            run_id=stored["run_id"],
            watched=_array(stored["watched"]),
            stats=NoiseStats(**{_STATS_KEYS[key]: value for key, value in stored["signs"].items()}),
            history=history and ScoreHistory(**{name: _array(history[key]) for key, name in _HISTORY_KEYS.items()}),
            drawn=stored["drawn"],
        )
