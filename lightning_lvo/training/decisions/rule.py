"""The rule decides how many labels are masked, which ones, and which are relabeled. docs/acting.md explains it."""

from dataclasses import dataclass, field, replace

import numpy as np

from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.filtering.options import is_count, is_number, require, require_choice
from lightning_lvo.filtering.report import LabelReport, flagged_entries
from lightning_lvo.records.quotas import in_place_of_draw, within
from lightning_lvo.records.schema import ACTIONS
from lightning_lvo.tasks import EntryTask, Labels
from lightning_lvo.tasks.entries import Entries
from lightning_lvo.training.data.train_data import TrainData

# What a wrong label costs a network that averages noise out, as a share of what it costs one that memorizes.
_COST_IF_AVERAGED = 0.3
# Features that predict this share of the classes wrongly are weak.
_WEAK_ERROR_RATE = 0.25
# Below this error rate the classes lie apart, and their borders need few labels.
_PLAIN_ERROR_RATE = 0.04
# The prediction is trusted in full once it rests on the worth of this many clean labels; or this many, if it is plain.
_FULL_EVIDENCE, _EVIDENCE_IF_PLAIN = 300, 25
# Below this agreement, heavily overlapping classes can pass for proven noise.
_MIN_KAPPA = 0.4
# The test for memorizing needs about this many masked labels. It gets them if as many are proven to be wrong.
_TEST_SIZE = 30
# The share of each class, and at least one sample, that keeps its label whatever the scores.
_MIN_KEPT = 0.02
_AS_ASKED = "acting on all flags, as many as your settings ask for"
_TOO_WEAK = "the features are too weak to act on, so many flags may be false; `features` takes better ones"


def no_rows() -> np.ndarray:
    """Return an empty array of row numbers."""
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Plan:
    """The labels that training gets until the next pass.

    Attributes:
        mode: "active", "warm-up" or "uninformative", as the log stores it.
        reason: Why these labels are changed, in words for the user.
        changed: The rows whose own label is not served.
        codes: The class that each changed row gets instead, or -1 if it is masked.
        suspects: The rows that had a chance of being changed.
        chances: Each suspect's chance, as float32.
        edits: The tags, outputs or tokens that change within the changed rows, if a label has several.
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
        """Whether the changed rows were drawn at random from the suspects."""
        return bool((self.chances < 1).any())

    def after_training(self, flagged: np.ndarray, codes: np.ndarray) -> "Plan":
        """Return the plan for the dataset that outlives training, which changes only ``flagged`` rows.

        Rows that were masked at random give way to the worst flags of their class. ``codes`` holds every row's class.
        """
        new_codes = np.full(len(codes), -1)
        new_codes[self.changed] = self.codes
        rows = (
            in_place_of_draw(self.changed, flagged, codes) if self.is_random else np.intersect1d(self.changed, flagged)
        )
        return Plan(self.mode, self.reason, rows, new_codes[rows], edits=self.edits)


@dataclass(frozen=True)
class RuleInput:
    """What the rule needs to know about the run.

    Attributes:
        stats: What all views together say about the labels as a whole.
        fixed_share: The weight of the views that never saw the labels, from 0 to 1.
        memorizing: Whether the network has been shown to memorize labels.
        is_calibrated: Whether a review has turned the scores into real probabilities, so that no guess is needed.
    """

    stats: ViewStats
    fixed_share: float = 0.0
    memorizing: bool = False
    is_calibrated: bool = False


def proof_of(stats: ViewStats) -> float:
    """Return the share of the estimated noise that is proven, from 0 to 1."""
    return min(1.0, stats.noise_lower_bound / max(stats.noise_rate, 1e-6))


def is_plain(stats: ViewStats) -> bool:
    """Return whether the prediction is so rarely wrong that few flags can be false."""
    return stats.error_rate < _PLAIN_ERROR_RATE


def is_strong(stats: ViewStats) -> bool:
    """Return whether the features predict the classes well enough to need no help from a better view."""
    return stats.error_rate < _WEAK_ERROR_RATE


def _agree(stats: ViewStats) -> bool:
    """Return whether the features are strong by their agreement with the labels, and not only by their own account."""
    return stats.kappa > 1 - _WEAK_ERROR_RATE or is_plain(stats)


def mask_rate(run: RuleInput, n_labels: int) -> float:
    """Return the share of the ``n_labels`` to mask, which is at most the share that disagrees with the prediction.

    Masking removes wrong labels, and also right ones where the prediction errs. So the share grows with the noise that
    is proven, and shrinks with the prediction's error rate. With 10% proven of an estimated 20%, and an error rate of
    25%, it is 0.5 * 10% / 25% = 20% for a network that memorizes, and 0.3 times that for one that does not.
    """
    stats = run.stats
    by_noise = _cost(run) * stats.noise_lower_bound / max(stats.error_rate, 1e-6)
    for_the_test = min(stats.noise_lower_bound, _TEST_SIZE / n_labels)
    return min(max(by_noise, for_the_test), _trust(run, n_labels) * stats.noise_rate_upper)


def _cost(run: RuleInput) -> float:
    """Return how much a wrong label is taken to cost the network, from 0 to 1."""
    proof = proof_of(run.stats)
    # Where the features are rarely wrong, little is left to learn from the hard samples, and less proof will do.
    strength = max(0.0, 1 - run.stats.error_rate / _WEAK_ERROR_RATE)
    # Features that never saw the labels do not share the network's blind spots, so acting on them is as safe.
    full_share = 1.0 if run.memorizing else run.fixed_share
    return full_share * min(1.0, proof + strength) + (1 - full_share) * _COST_IF_AVERAGED * proof


def _trust(run: RuleInput, n_labels: int) -> float:
    """Return the share of the disagreements that the prediction has seen enough labels to act on, from 0 to 1.

    Masking pulls the network toward the prediction. If that rests on the network's own early features and on few labels
    of overlapping classes, its borders are in the wrong places, and the network would have found better ones. A label
    that agrees with the prediction by kappa teaches as much as kappa squared of a clean one.
    """
    evidence = n_labels * run.stats.kappa**2
    # Noise lowers kappa too. Where more labels are proven wrong than the prediction gets wrong, it is the cause.
    is_mostly_noise = run.stats.kappa >= _MIN_KAPPA and run.stats.noise_lower_bound > run.stats.error_rate
    if (is_plain(run.stats) or is_mostly_noise) and evidence >= _EVIDENCE_IF_PLAIN:
        return 1.0
    in_trained_views = (1.0 if run.memorizing else _COST_IF_AVERAGED) * evidence / _FULL_EVIDENCE
    return min(1.0, run.fixed_share + in_trained_views)


def count_of(share: float, n_labels: int) -> int:
    """Return how many of ``n_labels`` make up ``share``, rounded down."""
    return int(round(share * n_labels, 3))  # The inner rounding keeps 0.29 * 100 from giving 28.


def _suspects(report: LabelReport, run: RuleInput, n_labels: int) -> np.ndarray:
    """Return the rows that may be masked, worst first. These are the flagged rows, unless memorizing hides some."""
    if run.is_calibrated or run.fixed_share or not run.memorizing:
        return report.indices
    n_contradicted = max(len(report.indices), count_of(run.stats.noise_rate_upper, n_labels))
    worst = np.argsort(-report.scores, kind="stable")[:n_contradicted]
    suspects: np.ndarray = worst[report.scores[worst] > 0]
    return suspects


def _n_to_mask(run: RuleInput, n_labels: int) -> int:
    """Return how many labels to mask at most."""
    if run.is_calibrated:
        return n_labels
    rate = mask_rate(run, n_labels)
    return count_of(rate, n_labels) if rate < run.stats.noise_rate_upper else n_labels


def _chances(scores: np.ndarray, total: int) -> np.ndarray:
    """Return a chance for each of the descending ``scores``, in proportion to it but at most 1, with the sum ``total``.

    The scores 0.9, 0.6 and 0.3 with a total of 1 give 1/2, 1/3 and 1/6.
    """
    if total >= len(scores):
        return np.ones(len(scores), dtype=np.float32)
    # Entry i is the factor that is needed if the first i rows are masked for certain.
    factors = (total - np.arange(len(scores))) / scores[::-1].cumsum()[::-1]
    factor = factors[np.argmax(factors * scores <= 1)]
    chances: np.ndarray = np.minimum(1, factor * scores).astype(np.float32)
    return chances


@dataclass(frozen=True)
class Policy:
    """The user's settings for the rule. :class:`lightning_lvo.LVOCallback` explains each."""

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
        """Return as much of a ``plan`` made after ``epoch`` as these settings allow.

        A plan from a checkpoint may have been made under other settings. If the data ``has_answers`` from several
        annotators, their consensus is served under "mask" too.
        """
        if self.action == "flag" or max(epoch, 0) < self.start_epoch:
            return Plan(plan.mode, plan.reason)
        return replace(plan, codes=np.full(len(plan.codes), -1)) if self.action == "mask" and not has_answers else plan

    def idle_plan(self, epoch: int) -> Plan | None:
        """Return an empty plan if these settings change no label after ``epoch``, or else None."""
        if max(epoch, 0) < self.start_epoch:
            return Plan("warm-up", "changing no label before start_epoch")
        return Plan("active", "only flagging") if self.action == "flag" else None

    def plan(self, report: LabelReport, run: RuleInput | None, data: TrainData, epoch: int, seed: int) -> Plan:
        """Return which labels of ``data`` to mask or relabel after ``epoch``.

        Args:
            report: The flags and scores of the run so far.
            run: What the rule knows of the noise. It is None if the user's settings say how many labels to flag.
            data: The training rows and their labels.
            epoch: The last epoch that has been trained.
            seed: The seed of the draw among the suspects.
        """
        if idle := self.idle_plan(epoch):
            return idle
        task = data.labels.task
        is_reliable = run is None or run.is_calibrated or task.can_relabel(run.stats.error_rate, self.min_confidence)
        min_confidence = self.min_confidence if self.action == "relabel" and is_reliable else np.inf
        if isinstance(task, EntryTask):
            return _plan_for_entries(report, run, data, task, min_confidence)
        plan = _plan_for_classes(report, run, task.strata(data.codes), min_confidence, seed)
        if self.action == "relabel" and not is_reliable and len(plan.changed):
            return replace(plan, reason=f"{plan.reason}; the features are too weak to relabel")
        return plan


def _plan_for_classes(
    report: LabelReport, run: RuleInput | None, strata: np.ndarray, min_confidence: float, seed: int
) -> Plan:
    """Draw the rows to change among the suspects. ``strata`` holds each training row's class, and -1 elsewhere."""
    n_labels = int((strata >= 0).sum())
    suspects = report.indices if run is None else _suspects(report, run, n_labels)
    chances = _chances(report.scores[suspects], n_labels if run is None else _n_to_mask(run, n_labels))
    lots = np.random.default_rng(seed).random(len(strata))[report.groups]  # A group is masked as one.
    sizes = np.bincount(strata[strata >= 0])
    room = sizes - np.ceil(_MIN_KEPT * sizes).astype(np.int64)
    changed = within(suspects[lots[suspects] < chances], strata, room)

    codes = np.full(len(strata), -1)
    is_sure = report.confidence >= min_confidence
    codes[report.indices[is_sure]] = np.searchsorted(report.classes, report.suggested[is_sure])
    reason = _reason(round(chances.sum()), len(report.indices), "picked at random")
    if len(suspects) > len(report.indices) and chances.any():
        reason = "the network memorizes labels, so unflagged ones may be masked too"
    return Plan("active", _AS_ASKED if run is None else reason, changed, codes[changed], suspects, chances)


def _plan_for_entries(
    report: LabelReport, run: RuleInput | None, data: TrainData, task: EntryTask, min_confidence: float
) -> Plan:
    """Change the worst flags among tags, numbers or tokens, as many as for a network that memorizes."""
    entries, labels = flagged_entries(report), Labels(data.codes, data.labels.classes, task)
    suspects, n_labels = task.suspects(entries, report.scores, labels), task.n_vectors(labels)
    most = n_labels - 1.0
    if run is not None:
        share = task.most_masked(run.is_calibrated or _agree(run.stats))
        if not share:
            return Plan("active", _TOO_WEAK)
        without_proof = suspects.sizes[suspects.scores >= task.score_without_proof()].sum()
        most = min(most, share * n_labels, max(without_proof, _n_to_mask(replace(run, memorizing=True), n_labels)))
    chosen = suspects.worst(most)
    n_flagged, entries = len(entries), entries[np.isin(suspects.of_entry, chosen)]

    is_sure = task.can_serve(entries, entries.scores * entries.shares >= min_confidence, labels)
    changed = np.unique(entries.rows)
    codes = np.where(np.isin(changed, entries.rows[is_sure]), data.codes[changed], -1)
    counts = (len(entries), n_flagged) if task.masks_entries else (len(chosen), len(suspects.scores))
    reason = _AS_ASKED if run is None else _reason(*counts, "the worst first")
    if (n_lost := suspects.sizes[chosen].sum()) > len(entries):
        reason += f"; that affects {n_lost / n_labels:.0%} of all that is labeled"
    return Plan("active", reason, changed, codes, edits=task.edits(entries, is_sure))


def _reason(count: int, n_flagged: int, order: str) -> str:
    if not count:
        return "too little sign of wrong labels to change any"
    if count < n_flagged:
        return f"acting on about {count:,} of the {n_flagged:,} flags, {order}, since some flags may be false"
    return "acting on all flags"
