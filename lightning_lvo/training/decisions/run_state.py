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

FORMAT_VERSION = 4
_EXACT = ("values", "intervals")


def _array(stored: Any) -> np.ndarray:
    return np.array(stored.cpu().numpy() if isinstance(stored, torch.Tensor) else stored)


def _stored_entries(entries: Entries | None) -> dict[str, Any] | None:
    """float64 is stored by its bits."""
    return (
        None
        if entries is None
        else {
            name: torch.tensor(np.ascontiguousarray(values).view(np.int64) if name in _EXACT else values)
            for name, values in entries.to_stored().items()
        }
    )


def _entry_arrays(stored: dict[str, Any]) -> dict[str, np.ndarray]:
    return {
        name: _array(values).view(np.float64) if name in _EXACT else _array(values) for name, values in stored.items()
    }


def _stored_history(history: ScoreHistory | None) -> dict[str, Any] | None:
    if history is None:
        return None
    stats = history.stats
    return {
        "noise_rate": stats.noise_rate,
        "noise_lower_bound": stats.noise_lower_bound,
        "noise_rate_upper": stats.noise_rate_upper,
        "error_rate": stats.error_rate,
        "kappa": stats.kappa,
        "weights": torch.tensor(history.weights),
        "scores": torch.tensor(history.scores),
        "alternatives": torch.tensor(history.alternatives),
        "probabilities": torch.tensor(history.probabilities),
        "neighbors": torch.tensor(history.neighbors),
        "outlier_scores": torch.tensor(history.outlier_scores),
        "groups": torch.tensor(history.groups),
        "entries": _stored_entries(history.entries),
    }


def _restored_history(stored: dict[str, Any] | None) -> ScoreHistory | None:
    if stored is None:
        return None
    stats = ViewStats(
        noise_rate=stored["noise_rate"],
        noise_lower_bound=stored["noise_lower_bound"],
        noise_rate_upper=stored["noise_rate_upper"],
        error_rate=stored["error_rate"],
        kappa=stored["kappa"],
    )
    return ScoreHistory(
        stats=stats,
        weights=_array(stored["weights"]).astype(np.float32),
        scores=_array(stored["scores"]).astype(np.float32),
        alternatives=_array(stored["alternatives"]),
        probabilities=_array(stored["probabilities"]),
        neighbors=_array(stored["neighbors"]),
        outlier_scores=_array(stored["outlier_scores"]),
        groups=_array(stored["groups"]),
        entries=EntryScores(**_entry_arrays(stored["entries"])) if stored.get("entries") else None,
    )


@dataclass
class State:
    """The run so far.

    Attributes:
        fingerprint: Identifies the dataset; empty before one has been seen.
        last_pass: The epoch and global step of the latest log entry; empty before the first.
        flagged: The rows that were flagged then.
        plan: The labels that were changed then.
        seed: Seeds the choice of the samples that replace masked ones.
        log_folder: Where the run log is.
        run_id: The id in that log.
        views: What all the passes say about each row.
        n_views: How many have said anything. It seeds the choice of the masked rows.
        has_features: Whether the user's `features` or `encoder` have been scored.
        memorizing: Whether the network has been shown to memorize labels.
        next_pass: The number of epochs after which the model is embedded again.
        planned_for: Identifies the settings and the rows that ``plan`` was made for; empty if they are not known.
        pseudo_labels: (p, 2) the unlabeled rows that are served with a prediction, and that class.
        stream: What a run on a stream remembers of its samples, in place of the rows above.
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
        """Tensors and plain values only, so that it loads with ``weights_only=True``; and no float64, for MPS."""
        return {
            "format_version": FORMAT_VERSION,
            "fingerprint": self.fingerprint,
            "last_pass": self.last_pass,
            "flagged": torch.tensor(self.flagged),
            "changed": torch.tensor(self.plan.changed),
            "codes": torch.tensor(self.plan.codes),
            "suspects": torch.tensor(self.plan.suspects),
            "chances": torch.tensor(self.plan.chances),
            "seed": self.seed,
            "log_folder": self.log_folder,
            "run_id": self.run_id,
            "fixed_views": _stored_history(self.views.fixed),
            "trained_views": _stored_history(self.views.trained),
            "trained_epochs": self.views.epochs,
            "n_views": self.n_views,
            "has_features": self.has_features,
            "memorizing": self.memorizing,
            "next_pass": self.next_pass,
            "planned_for": self.planned_for,
            "edits": _stored_entries(self.plan.edits),
            "pseudo_labels": torch.tensor(self.pseudo_labels),
            "stream": None if self.stream is None else self.stream.to_checkpoint(),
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
        return cls(
            fingerprint=stored["fingerprint"],
            last_pass=stored["last_pass"],
            flagged=_array(stored["flagged"]),
            plan=Plan(
                "",
                "",
                _array(stored["changed"]),
                _array(stored["codes"]),
                _array(stored["suspects"]),
                _array(stored["chances"]),
                Entries(**_entry_arrays(stored["edits"])) if stored.get("edits") else None,
            ),
            seed=stored["seed"],
            log_folder=stored["log_folder"],
            run_id=stored["run_id"],
            views=Views(
                _restored_history(stored["fixed_views"]),
                _restored_history(stored["trained_views"]),
                stored["trained_epochs"],
            ),
            n_views=stored["n_views"],
            has_features=stored["has_features"],
            memorizing=stored["memorizing"],
            next_pass=stored["next_pass"],
            planned_for=stored["planned_for"],
            pseudo_labels=_array(stored.get("pseudo_labels", no_rows())).reshape(-1, 2),
            stream=StreamMemory.from_checkpoint(stored["stream"]) if stored.get("stream") else None,
        )
