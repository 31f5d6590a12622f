"""What the callback remembers between passes, and its form in a checkpoint."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from lightning_lvo import _compat
from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.tasks.entries import Entries, EntryScores
from lightning_lvo.training.decisions.history import ScoreHistory
from lightning_lvo.training.decisions.pooling import Views
from lightning_lvo.training.decisions.rule import Plan, no_rows
from lightning_lvo.training.decisions.stream_memory import StreamMemory

FORMAT_VERSION = 5

# These are the keys of a checkpoint. Each is also an attribute's name today, but it must stay if that is renamed.
_PLAIN_KEYS = ("fingerprint", "last_pass", "seed", "log_folder", "run_id")
_PROGRESS_KEYS = ("n_views", "has_features", "memorizing", "next_pass", "planned_for")
_PLAN_KEYS = ("changed", "codes", "suspects", "chances")
_STATS_KEYS = ("noise_rate", "noise_lower_bound", "noise_rate_upper", "error_rate", "kappa")
_HISTORY_KEYS = ("weights", "scores", "alternatives", "probabilities", "neighbors", "outlier_scores", "groups")
# MPS has no float64, so these arrays of an entry are stored as int64 with the same bits.
_FLOAT64_KEYS = ("values", "intervals")


def _array(stored: Any) -> np.ndarray:
    return np.array(stored.cpu().numpy() if isinstance(stored, torch.Tensor) else stored)


def _tensors(owner: Any, keys: tuple[str, ...]) -> dict[str, torch.Tensor]:
    return {key: torch.tensor(getattr(owner, key)) for key in keys}


def _stored_entries(entries: Entries | None) -> dict[str, Any] | None:
    arrays = {} if entries is None else entries.to_stored()
    arrays |= {key: np.ascontiguousarray(arrays[key]).view(np.int64) for key in _FLOAT64_KEYS if key in arrays}
    return {key: torch.tensor(values) for key, values in arrays.items()} or None


def _entry_arrays(stored: dict[str, Any]) -> dict[str, np.ndarray]:
    arrays = {key: _array(values) for key, values in stored.items()}
    return {key: values.view(np.float64) if key in _FLOAT64_KEYS else values for key, values in arrays.items()}


def _stored_history(history: ScoreHistory | None) -> dict[str, Any] | None:
    if history is None:
        return None
    stats = {key: getattr(history.stats, key) for key in _STATS_KEYS}
    return {**stats, **_tensors(history, _HISTORY_KEYS), "entries": _stored_entries(history.entries)}


def _restored_history(stored: dict[str, Any] | None) -> ScoreHistory | None:
    if stored is None:
        return None
    stats = ViewStats(**{key: stored[key] for key in _STATS_KEYS})
    arrays = {key: _array(stored[key]) for key in _HISTORY_KEYS}
    arrays |= {key: arrays[key].astype(np.float32) for key in ("weights", "scores")}  # Format 2 held float64.
    entries = EntryScores(**_entry_arrays(stored["entries"])) if stored.get("entries") else None
    return ScoreHistory(stats=stats, entries=entries, **arrays)


@dataclass
class State:
    """Everything that the callback knows about the run so far.

    Attributes:
        fingerprint: A hash that identifies the dataset. It is empty until a dataset has been seen.
        last_pass: The epoch and global step of the latest log entry. It is empty before the first.
        flagged: The rows that were flagged in that entry.
        plan: The labels that were changed in that entry.
        seed: The seed that chooses the samples which replace masked ones.
        log_folder: The folder or URL of the run's log.
        run_id: The id that is written in that log.
        views: The scores of all passes so far.
        n_views: How many views those scores come from. It seeds the draw of the masked rows.
        has_features: Whether the user's `features` or `encoder` have been scored.
        memorizing: Whether the network has been shown to memorize labels.
        next_pass: The number of finished epochs at which the model is embedded again.
        planned_for: A text that identifies the settings and rows behind ``plan``. It is empty if they are not known.
        pseudo_labels: Pairs of an unlabeled row and the predicted class that it is served with, shape (p, 2).
        stream: What a run on a stream remembers of its samples, which have no row numbers.
    """

    fingerprint: str = ""
    last_pass: list[int] = field(default_factory=list)
    flagged: np.ndarray = field(default_factory=no_rows)
    plan: Plan = field(default_factory=lambda: Plan("", ""))
    seed: int = 0
    log_folder: str = ""
    run_id: str = ""
    views: Views = field(default_factory=Views)
    n_views: int = 0
    has_features: bool = False
    memorizing: bool = False
    next_pass: int = 0
    planned_for: str = ""
    pseudo_labels: np.ndarray = field(default_factory=lambda: no_rows().reshape(0, 2))
    stream: StreamMemory | None = None

    def to_checkpoint(self) -> dict[str, Any]:
        """Return the state as tensors and plain values, which load with ``weights_only=True`` and hold no float64."""
        return {
            "format_version": FORMAT_VERSION,
            **{key: getattr(self, key) for key in _PLAIN_KEYS + _PROGRESS_KEYS},
            **_tensors(self, ("flagged", "pseudo_labels")),
            **_tensors(self.plan, _PLAN_KEYS),
            "fixed_views": _stored_history(self.views.fixed),
            "trained_views": _stored_history(self.views.trained),
            "trained_epochs": self.views.epochs,
            "edits": _stored_entries(self.plan.edits),
            "stream": None if self.stream is None else self.stream.to_checkpoint(),
        }

    @classmethod
    def from_checkpoint(cls, stored: dict[str, Any]) -> "State":
        """Return the state that :meth:`to_checkpoint` stored, in this release or an earlier one."""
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
        edits = Entries(**_entry_arrays(stored["edits"])) if stored.get("edits") else None
        fixed, trained = _restored_history(stored["fixed_views"]), _restored_history(stored["trained_views"])
        return cls(
            **{key: stored[key] for key in _PLAIN_KEYS + _PROGRESS_KEYS},
            flagged=_array(stored["flagged"]),
            plan=Plan("", "", **{key: _array(stored[key]) for key in _PLAN_KEYS}, edits=edits),
            views=Views(fixed, trained, stored["trained_epochs"]),
            pseudo_labels=_array(stored.get("pseudo_labels", no_rows())).reshape(-1, 2),
            stream=StreamMemory.from_checkpoint(stored["stream"]) if stored.get("stream") else None,
        )
