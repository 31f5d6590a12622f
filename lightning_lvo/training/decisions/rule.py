"""The rule: how many labels are masked, which, and which of those are relabeled. docs/acting.md explains it."""

from dataclasses import dataclass, field, replace

import numpy as np

from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.filtering.options import is_count, is_number, require, require_choice
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.records.quotas import in_place_of_draw, within
from lightning_lvo.records.schema import ACTIONS
from lightning_lvo.tasks.entries import Entries

# What a wrong label costs a network that averages noise out, as a share of what it costs one that memorizes.
_COST_IF_AVERAGED = 0.3
# Features that predict this share of the classes wrongly are weak.
_WEAK_ERROR_RATE = 0.25
# The share of each class, and at least one sample, that keeps its label whatever the scores.
_MIN_KEPT = 0.02


def no_rows() -> np.ndarray:
    """An empty list of rows."""
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Plan:
    """What to do until the next pass.

    Attributes:
        mode: A word for it, which the log stores.
        reason: The same in plain words.
        changed: The rows whose label is not to be served.
        codes: The class to serve instead; -1 to mask.
        suspects: The rows that had a chance of being changed.
        chances: Those chances, as float32.
        edits: The entries that change in ``changed`` rows whose label has several.
    """

    mode: str
    reason: str
    changed: np.ndarray = field(default_factory=no_rows)
    codes: np.ndarray = field(default_factory=no_rows)
    suspects: np.ndarray = field(default_factory=no_rows)
    chances: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.float32))
    edits: Entries | None = None

    @property
    def is_random(self) -> bool:
        """Whether chance chose the changed rows."""
        return bool((self.chances < 1).any())

    def after_training(self, flagged: np.ndarray, codes: np.ndarray) -> "Plan":
        """For the dataset that outlives training: the worst ``flagged`` rows, in place of any masked by chance."""
        new_codes = np.full(len(codes), -1)
        new_codes[self.changed] = self.codes
        rows = (
            in_place_of_draw(self.changed, flagged, codes) if self.is_random else np.intersect1d(self.changed, flagged)
        )
        return Plan(self.mode, self.reason, rows, new_codes[rows], edits=self.edits)


@dataclass(frozen=True)
class RuleInput:
    """The posterior's ``stats``, its ``fixed_share``, and whether ``memorizing`` has been shown."""

    stats: ViewStats
    fixed_share: float
    memorizing: bool


def mask_rate(stats: ViewStats, memorizing: float) -> float:
    """The share of the labels to mask: the noise that is shown, over how often the prediction itself is wrong.

    ``memorizing`` runs from 0, for a network that averages noise out, to 1.
    """
    proven_share = min(1.0, stats.noise_lower_bound / max(stats.noise_rate, 1e-6))
    # Where the features are rarely wrong, little is left to learn from the hard samples, and less proof will do.
    strength = max(0.0, 1 - stats.error_rate / _WEAK_ERROR_RATE)
    cost = memorizing * min(1.0, proven_share + strength) + (1 - memorizing) * _COST_IF_AVERAGED * proven_share
    return min(stats.noise_rate_upper, cost * stats.noise_lower_bound / max(stats.error_rate, 1e-6))


def count_of(share: float, n_labels: int) -> int:
    """That ``share`` of the labels."""
    return int(round(share * n_labels, 3))  # Rounded down, but not by a float's own error.


def _chances(scores: np.ndarray, total: int) -> np.ndarray:
    """Chances that add up to ``total``, and are in proportion to the descending ``scores`` or else 1."""
    if total >= len(scores):
        return np.ones(len(scores), dtype=np.float32)
    factors = (total - np.arange(len(scores))) / scores[::-1].cumsum()[::-1]  # If all the rows before are certain.
    factor = factors[np.argmax(factors * scores <= 1)]
    chances: np.ndarray = np.minimum(1, factor * scores).astype(np.float32)
    return chances


def mask_chances(report: LabelReport, run: RuleInput, n_labels: int) -> tuple[np.ndarray, np.ndarray]:
    """The suspects, worst first, and each one's chance of being masked."""
    stats = run.stats
    suspects = report.indices
    if run.memorizing and not run.fixed_share:  # The network has hidden wrong labels among the low scores.
        n_contradicted = max(len(suspects), count_of(stats.noise_rate_upper, n_labels))
        suspects = np.argsort(-report.scores, kind="stable")[:n_contradicted]
        suspects = suspects[report.scores[suspects] > 0]
    # Features that never saw the labels do not share the network's blind spots, so acting on them is as safe.
    rate = mask_rate(stats, 1.0 if run.memorizing else run.fixed_share)
    total = count_of(rate, n_labels) if rate < stats.noise_rate_upper else len(suspects)
    return suspects, _chances(report.scores[suspects], total)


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

    def allowed(self, plan: Plan, epoch: int, has_answers: bool = False) -> Plan:
        """As much of a ``plan`` made after ``epoch`` as these settings allow. A checkpoint's may be from others."""
        if self.action == "flag" or max(epoch, 0) < self.start_epoch:
            return Plan(plan.mode, plan.reason)
        return replace(plan, codes=np.full(len(plan.codes), -1)) if self.action == "mask" and not has_answers else plan

    def idle_plan(self, epoch: int) -> Plan | None:
        """The plan after ``epoch``, if these settings change no label then."""
        if max(epoch, 0) < self.start_epoch:
            return Plan("warm-up", "changing no label before start_epoch")
        return Plan("active", "only flagging") if self.action == "flag" else None

    def plan(self, report: LabelReport, run: RuleInput | None, strata: np.ndarray, epoch: int, seed: int) -> Plan:
        """What to do about ``report`` after ``epoch``, given the (n,) classes of the training rows, -1 elsewhere.

        Without a ``run`` the user has said how many labels to flag, and all of those are acted on.
        """
        if idle := self.idle_plan(epoch):
            return idle
        if run is None:
            suspects, chances = report.indices, np.ones(len(report.indices), dtype=np.float32)
        else:
            suspects, chances = mask_chances(report, run, int((strata >= 0).sum()))

        lots = np.random.default_rng(seed).random(len(strata))[report.groups]  # A group is masked as one.
        sizes = np.bincount(strata[strata >= 0])
        room = sizes - np.ceil(_MIN_KEPT * sizes).astype(np.int64)
        changed = within(suspects[lots[suspects] < chances], strata, room)

        codes = np.full(len(strata), -1)
        is_reliable = run is None or 1 - run.stats.error_rate >= self.min_confidence
        if self.action == "relabel" and is_reliable:
            sure = report.confidence >= self.min_confidence
            codes[report.indices[sure]] = np.searchsorted(report.classes, report.suggested[sure])
        reason = _reason(chances, len(report.indices), run is None)
        if self.action == "relabel" and not is_reliable and len(changed):
            reason += "; the features are too weak to relabel"
        return Plan("active", reason, changed, codes[changed], suspects, chances)


def _reason(chances: np.ndarray, n_flagged: int, is_as_asked: bool) -> str:
    if is_as_asked:
        return "acting on all flags, as many as your settings ask for"
    if not chances.any():
        return "too little sign of wrong labels to change any"
    if len(chances) > n_flagged:
        return "the network memorizes labels, so unflagged ones may be masked too"
    if chances.min() == 1:
        return "acting on all flags"
    return "the flags are uncertain, so acting on a random part of them"
