"""Which labels the callback acts on, and why."""

from dataclasses import dataclass, field

import numpy as np

from lightning_lvo.filtering.options import is_count, is_number, require, require_choice
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.records.schema import ACTIONS
from lightning_lvo.training.decisions.signs import Signs, is_clear_cut

# Until the network memorizes, a wrong label costs little. Each class then loses only this share of the floor.
_CAUTIOUS_SHARE = 0.65
# Once it does, a wrong label costs several times more than a lost right one: suspects sit out from this score. Where
# the flags are not clear-cut, the network has hidden wrong labels among far lower scores.
_SUSPECT_CUT, _HIDDEN_CUT = 0.25, 0.06
# The share of the suspects that is held out to measure memorizing.
_CONTROL_SHARE = 0.125
# The share of each class, and at least one sample, that keeps its label whatever the verdict.
_LEAST_KEPT = 0.02

_REASONS = {
    "uninformative": "the embeddings say nothing about the labels",
    "warm-up": "changing no label before start_epoch",
    "cautious": "no sign of memorizing, so acting only on the surest flags",
    "memorizing": "the network memorizes labels, so doubtful ones sit out too",
    "active": "the flags are clear-cut, so acting on all of them",
}
_AS_TOLD = "acting on all flags, as many as your settings ask for"
_ONLY_FLAGGING = "only flagging"
_FLAGGING_FROM_MEMORY = "only flagging; the network memorizes labels, so earlier epochs count most"


def no_rows() -> np.ndarray:
    """An empty list of rows."""
    return np.zeros(0, dtype=np.int64)


def _is_control(groups: np.ndarray) -> np.ndarray:
    """A fixed part of all groups, spread evenly by the golden ratio."""
    chosen: np.ndarray = groups * (5**0.5 - 1) / 2 % 1 < _CONTROL_SHARE
    return chosen


@dataclass(frozen=True)
class Course:
    """How the run has gone: its ``signs``, and the network's (n,) mean ``beliefs`` in the given labels."""

    signs: Signs
    beliefs: np.ndarray


@dataclass(frozen=True)
class Plan:
    """What to do until the next pass.

    Attributes:
        mode: A word for it.
        reason: The same in plain words.
        changed: The rows whose label is not to be served.
        codes: The class to serve instead; -1 to mask.
        watched: Suspects that are not acted on yet. The controls among them are masked, and the others trained on.
    """

    mode: str
    reason: str
    changed: np.ndarray = field(default_factory=no_rows)
    codes: np.ndarray = field(default_factory=no_rows)
    watched: np.ndarray = field(default_factory=no_rows)


def _within(rows: np.ndarray, codes: np.ndarray, room: np.ndarray) -> np.ndarray:
    """The first ``room[c]`` of ``rows`` in each class c, in their order."""
    order = np.argsort(codes[rows], kind="stable")
    classes = codes[rows[order]]
    turn = np.arange(len(rows)) - np.searchsorted(classes, classes)
    kept: np.ndarray = rows[np.sort(order[turn < room[classes]])]
    return kept


def _least_believed(flagged: np.ndarray, course: Course, codes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The flags that the network itself believes least, up to a share of the floor in each class.

    Where it has not yet told two classes apart it believes both labels about half, so their right labels come last.
    """
    ranked = flagged[np.argsort(course.beliefs[flagged], kind="stable")]
    return _within(ranked, codes, (_CAUTIOUS_SHARE * course.signs.floor * sizes).astype(int))


def _choose(
    report: LabelReport, course: Course, codes: np.ndarray, sizes: np.ndarray
) -> tuple[str, np.ndarray, np.ndarray]:
    """The mode, the rows to act on, and the further suspects to watch."""
    signs = course.signs
    mode = "active" if is_clear_cut(report.scores, len(report.indices)) else "cautious"
    surest = report.indices if mode == "active" else _least_believed(report.indices, course, codes, sizes)
    suspects = np.flatnonzero(
        report.scores >= (_HIDDEN_CUT if mode == "cautious" and signs.memorizing else _SUSPECT_CUT)
    )
    suspects = suspects[np.argsort(-report.scores[suspects], kind="stable")]
    suspects = suspects[: int(min(signs.reach, signs.upper) * sizes.sum())]
    others = suspects[~np.isin(suspects, surest)]
    if signs.memorizing:
        return "memorizing", np.concatenate([surest, others]), no_rows()
    return mode, surest, others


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

    def plan(self, report: LabelReport, course: Course | None, codes: np.ndarray, epoch: int) -> Plan:
        """What to do about ``report``, given the (n,) classes of the training rows, -1 elsewhere.

        Without a ``course`` the user has said how many labels to flag, and all of those are acted on.
        """
        if epoch < self.start_epoch:
            return Plan("warm-up", _REASONS["warm-up"])
        sizes = np.bincount(codes[codes >= 0])
        if course is None:
            mode, acted, watched = "active", report.indices, no_rows()
        else:
            mode, acted, watched = _choose(report, course, codes, sizes)
        if self.action == "flag":
            if course is not None and course.signs.faded:
                return Plan("memorizing", _FLAGGING_FROM_MEMORY)
            return Plan(mode, _ONLY_FLAGGING)

        room = sizes - np.ceil(_LEAST_KEPT * sizes).astype(np.int64)
        changed = _within(np.concatenate([acted, watched[_is_control(report.groups[watched])]]), codes, room)
        in_force = np.full(len(codes), -1)
        if self.action == "relabel":
            sure = (report.confidence >= self.min_confidence) & np.isin(report.indices, acted)
            in_force[report.indices[sure]] = np.searchsorted(report.classes, report.suggested[sure])
        return Plan(mode, _AS_TOLD if course is None else _REASONS[mode], changed, in_force[changed], watched)


def unchanged(changed: np.ndarray, codes: np.ndarray, watched: np.ndarray) -> Plan:
    """The plan after a pass that tells nothing: the labels in force stay."""
    return Plan("uninformative", _REASONS["uninformative"], changed, codes, watched)
