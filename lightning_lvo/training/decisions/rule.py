"""Which labels the callback acts on, and why."""

from dataclasses import dataclass, field

import numpy as np

from lightning_lvo.filtering.options import is_count, is_number, require, require_choice
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.records.quotas import within
from lightning_lvo.records.schema import ACTIONS
from lightning_lvo.training.decisions.draws import chances, is_control, lots
from lightning_lvo.training.decisions.noise_stats import NoiseStats, is_clear_cut

# A row is a suspect from this score.
_SUSPECT_CUT = 0.25
# The share of each class, and at least one sample, that keeps its label whatever the result.
_MIN_KEPT = 0.02
# Predictions that contradict more of the labels than this are too often wrong to be taught, unless they are clear-cut.
_MAX_CONTRADICTED = 1 / 3

_REASONS = {
    "uninformative": "the embeddings say nothing about the labels",
    "warm-up": "changing no label before start_epoch",
    "cautious": "masking uncertain labels at random for this epoch",
    "memorizing": "the network memorizes labels, so masking the uncertain ones too",
    "active": "the flags are confident, so acting on all of them",
}
_AS_TOLD = "acting on all flags, as many as your settings ask for"
_TOO_WEAK = "; the suggestions are too weak to relabel"
_ONLY_FLAGGING = "only flagging"
_FLAGGING_FROM_MEMORY = "only flagging; the network memorizes labels, so earlier epochs count most"


def no_rows() -> np.ndarray:
    """An empty list of rows."""
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class RunProgress:
    """How the run has gone: its ``stats``, and the (n,) score that each row got in its ``latest`` pass."""

    stats: NoiseStats
    latest: np.ndarray


@dataclass(frozen=True)
class Plan:
    """What to do until the next pass.

    Attributes:
        mode: A word for it.
        reason: The same in plain words.
        changed: The rows whose label is not to be served.
        codes: The class to serve instead; -1 to mask.
        watched: Suspects that are not acted on yet. The controls among them are masked, and the others trained on.
        drawn: Whether chance chose the changed rows.
    """

    mode: str
    reason: str
    changed: np.ndarray = field(default_factory=no_rows)
    codes: np.ndarray = field(default_factory=no_rows)
    watched: np.ndarray = field(default_factory=no_rows)
    drawn: bool = False


def _worst_first(rows: np.ndarray, report: LabelReport) -> np.ndarray:
    ranked: np.ndarray = rows[np.argsort(-report.scores[rows], kind="stable")]
    return ranked


def _suspects(report: LabelReport, stats: NoiseStats, is_suspect: np.ndarray, n_labels: int) -> np.ndarray:
    """The worst of the suspects, as many as there can be wrong labels."""
    return _worst_first(np.flatnonzero(is_suspect), report)[: int(min(stats.max_mask_rate, stats.upper) * n_labels)]


def _draw(report: LabelReport, progress: RunProgress, labeled: np.ndarray) -> np.ndarray:
    """The rows that sit out by chance. Their latest scores decide, since a mean would repeat the same mistakes."""
    scores = progress.latest[labeled] * (report.scores[labeled] > 0)
    is_drawn = lots(report.groups, progress.stats.passes)[labeled] < chances(scores, progress.stats)
    return _worst_first(labeled[is_drawn], report)


def _choose(report: LabelReport, progress: RunProgress, labeled: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """The mode, the rows to act on, and the further suspects to watch."""
    stats = progress.stats
    is_clear = is_clear_cut(report.scores, len(report.indices))
    if stats.memorizing and not is_clear:
        # The network has hidden wrong labels among the lowest scores, and one costs more than a lost right label.
        return "memorizing", _suspects(report, stats, report.scores > 0, len(labeled)), no_rows()
    acted = report.indices if is_clear else _draw(report, progress, labeled)
    suspects = _suspects(report, stats, report.scores >= _SUSPECT_CUT, len(labeled))
    others = suspects[~np.isin(suspects, acted)]
    if stats.memorizing:
        return "memorizing", np.concatenate([acted, others]), no_rows()
    return "active" if is_clear else "cautious", acted, others


def _can_teach(report: LabelReport) -> bool:
    """Whether the suggestions would teach the network more than its own confusions."""
    return report.noise_rate_upper <= _MAX_CONTRADICTED or is_clear_cut(report.scores, len(report.indices))


@dataclass(frozen=True)
class Policy:
    """See :class:`lightning_lvo.LVOCallback` for the meaning of each."""

    action: str
    start_epoch: int
    every_n_epochs: int
    min_confidence: float

    def __post_init__(self) -> None:
        require_choice("action", self.action, *ACTIONS)
        require(is_count(self.start_epoch, 0), "start_epoch", "an integer of at least 0", self.start_epoch)
        require(is_count(self.every_n_epochs, 1), "every_n_epochs", "an integer of at least 1", self.every_n_epochs)
        confidence = self.min_confidence
        require(is_number(confidence) and 0 <= confidence <= 1, "min_confidence", "a number in [0, 1]", confidence)
        for name, kind in (("start_epoch", int), ("every_n_epochs", int), ("min_confidence", float)):
            object.__setattr__(self, name, kind(getattr(self, name)))  # NumPy scalars would not survive JSON.

    def plan(self, report: LabelReport, progress: RunProgress | None, codes: np.ndarray, epoch: int) -> Plan:
        """What to do about ``report``, given the (n,) classes of the training rows, -1 elsewhere.

        Without a ``progress`` the user has said how many labels to flag, and all of those are acted on.
        """
        if epoch < self.start_epoch:
            return Plan("warm-up", _REASONS["warm-up"])
        if progress is None:
            mode, acted, watched = "active", report.indices, no_rows()
        else:
            mode, acted, watched = _choose(report, progress, np.flatnonzero(codes >= 0))
        if self.action == "flag":
            if progress is not None and progress.stats.faded:
                return Plan("memorizing", _FLAGGING_FROM_MEMORY)
            return Plan(mode, _ONLY_FLAGGING)

        sizes = np.bincount(codes[codes >= 0])
        room = sizes - np.ceil(_MIN_KEPT * sizes).astype(np.int64)
        changed = within(np.concatenate([acted, watched[is_control(report.groups[watched])]]), codes, room)
        in_force = np.full(len(codes), -1)
        drawn = mode == "cautious"
        reason = _AS_TOLD if progress is None else _REASONS[mode]
        is_weak = drawn or (progress is not None and not _can_teach(report))
        if self.action == "relabel" and is_weak:
            reason += _TOO_WEAK
        elif self.action == "relabel":
            sure = (report.confidence >= self.min_confidence) & np.isin(report.indices, acted)
            in_force[report.indices[sure]] = np.searchsorted(report.classes, report.suggested[sure])
        return Plan(mode, reason, changed, in_force[changed], watched, drawn)


def unchanged(changed: np.ndarray, codes: np.ndarray, watched: np.ndarray, drawn: bool) -> Plan:
    """The plan after a pass that tells nothing: the current labels stay."""
    return Plan("uninformative", _REASONS["uninformative"], changed, codes, watched, drawn)
