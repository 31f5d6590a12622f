"""The one result that every model of the filter returns. It needs only NumPy, so a log can be read back into it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lightning_lvo.filtering.calibration.count import Count
from lightning_lvo.filtering.classes.view_stats import ViewStats, are_confident
from lightning_lvo.tasks.entries import EntryScores

#: The fields that hold one value for each row, and no row numbers.
PER_ROW = (
    "scores",
    "suggested",
    "confidence",
    "predicted",
    "predicted_probability",
    "confidence_rank",
    "outlier_scores",
    "alternatives",
    "evidence",
)
#: How many classes besides the given one a result keeps for each row.
N_ALTERNATIVES = 3
# The fields that a log keeps for learning from a review, besides the entries. Only some models fill the last two.
_EVIDENCE = ("scores", "suggested", "confidence", "alternatives", "evidence")
_MESSAGES = {
    "swapped cluster": (
        "A cluster labeled {0} looks like the class {1}, and one labeled {1} looks like {0}. Their labels agree with "
        "their neighbors, so they may not be flagged. Check whether one site, batch or annotator swaps the two classes."
    ),
    "rotated clusters": (
        "A cluster labeled {0} looks like the class {1}, a cluster labeled {1} looks like a third class, and so on "
        "back to {0}. Their labels agree with their neighbors, so they may not be flagged. Check whether one site, "
        "batch or annotator numbers the classes differently."
    ),
    "mostly mislabeled": (
        "Around the trusted rows of class {0}, the other rows are mostly labeled {1}. If more than half of that class "
        "is mislabeled, the majority looks right and the flags miss it. Label more rows of it, or unlabel those of {1} "
        "that you doubt."
    ),
}


@dataclass(frozen=True)
class Pattern:
    """An error of a whole batch of data, of the given ``kind``, between the classes ``first`` and ``second``."""

    kind: str
    first: int
    second: int

    def message(self, names: Sequence[object]) -> str:
        """Return the warning that describes the error, given a name for each class code."""
        return _MESSAGES[self.kind].format(repr(names[self.first]), repr(names[self.second]))


@dataclass(frozen=True)
class DetectionResult:
    """The scores of n rows in c classes, f of which are flagged. Classes are given as codes.

    Attributes:
        flagged: (f,) the flagged rows, worst first.
        scores: (n,) how suspect each label is, from 0 to 1, as float64.
        suggested: (n,) the most probable class other than the given one, or -1 where there is none.
        confidence: (n,) the probability of that class.
        noise_rate: The estimated share of wrong labels.
        noise_matrix: (c, c) the share of each true class that has each given class.
        neighbors: (n, k) the nearest rows to each row, with -1 where there are fewer.
        predicted: (n,) the class that all the other labels predict, or -1 where there is no prediction.
        predicted_probability: (n,) the probability of that class.
        confidence_rank: (n,) the share of the rows with the same prediction that are surer of it.
        groups: (n,) the first row of each row's group.
        outlier_scores: (n,) how far each row lies from every class, from 0 to 1.
        noise_rate_upper: The share of wrong labels if every disagreement with the prediction is one.
        alternatives: (n, 3) the most probable classes other than the given one, with -1 where there are fewer.
        evidence: (n, 3, 4) what speaks for each alternative, as float16: its probability if the label is wrong, and
            by how much it leads the label in the posterior, in the graph's vote and in the linear vote. The
            posterior's lead is counted from that which the score implies. What a model does not know is 0.
        informative: Whether the other labels predict a label clearly better than chance.
        strength: How often the noise model expects its leave-one-out prediction to be the true class.
        search: The backend and the kind of search, in words.
        seconds: The time that each stage took.
        patterns: Errors of a whole batch of data, which the scores do not show.
        entries: The scores of the rows' tags, outputs or tokens. The suggestions are then theirs, not ``suggested``.
        stats: The statistics of a model that does not predict one class for each row.
        review: What a reviewer's decisions have done to this result, once it has been through ``calibrate``.
    """

    flagged: np.ndarray
    scores: np.ndarray
    suggested: np.ndarray
    confidence: np.ndarray
    noise_rate: float
    noise_matrix: np.ndarray
    neighbors: np.ndarray
    predicted: np.ndarray
    predicted_probability: np.ndarray
    confidence_rank: np.ndarray
    groups: np.ndarray
    outlier_scores: np.ndarray
    noise_rate_upper: float
    alternatives: np.ndarray
    evidence: np.ndarray
    informative: bool = True
    strength: float = 1.0
    search: str = "none"
    seconds: dict[str, float] = field(default_factory=dict)
    patterns: "list[Pattern]" = field(default_factory=list)
    entries: EntryScores | None = None
    stats: ViewStats | None = None
    review: "ReviewState | None" = None

    @classmethod
    def empty(cls, n_rows: int, n_classes: int, informative: bool) -> "DetectionResult":
        """Return a result in which no row is suspect. Callers fill in what they know with ``replace``."""
        return cls(
            flagged=np.zeros(0, dtype=np.int64),
            scores=np.zeros(n_rows),
            suggested=np.full(n_rows, -1),
            confidence=np.zeros(n_rows),
            noise_rate=0.0,
            noise_matrix=np.eye(n_classes),
            neighbors=np.zeros((n_rows, 0), dtype=np.int32),
            predicted=np.full(n_rows, -1),
            predicted_probability=np.zeros(n_rows),
            confidence_rank=np.ones(n_rows),
            groups=np.arange(n_rows),
            outlier_scores=np.zeros(n_rows),
            noise_rate_upper=0.0,
            alternatives=np.full((n_rows, N_ALTERNATIVES), -1, dtype=np.int32),
            evidence=np.zeros((n_rows, N_ALTERNATIVES, 4), dtype=np.float16),
            informative=informative,
        )

    def moved(self, rows: np.ndarray, n_rows: int) -> "DetectionResult":
        """Return this result as part of a set of ``n_rows``, in which its row i is ``rows[i]``.

        The other rows of that set are not suspect, and have no neighbors.
        """
        whole = DetectionResult.empty(n_rows, 0, self.informative)
        for name in PER_ROW:
            getattr(whole, name)[rows] = getattr(self, name)
        whole.groups[rows] = rows[self.groups]
        neighbors = np.full((n_rows, self.neighbors.shape[1]), -1, dtype=np.int32)
        neighbors[rows] = np.append(rows, -1)[self.neighbors]
        per_row: dict[str, Any] = {name: getattr(whole, name) for name in (*PER_ROW, "groups")}
        entries = self.entries and self.entries.moved(rows)
        return replace(self, **per_row, flagged=rows[self.flagged], neighbors=neighbors, entries=entries)

    def to_evidence(self) -> dict[str, np.ndarray]:
        """Return the arrays that are needed to learn from a review later, by the names that a log gives them."""
        entries = self.entries.to_stored() if self.entries else {}
        names = _EVIDENCE if self.evidence.any() else _EVIDENCE[:3]
        return {name: getattr(self, name) for name in names} | {f"entry_{key}": entries[key] for key in entries}

    def with_evidence(self, arrays: dict[str, np.ndarray]) -> "DetectionResult":
        """Return this result with the ``arrays`` that :meth:`to_evidence` returned."""
        entries = {key.removeprefix("entry_"): values for key, values in arrays.items() if key.startswith("entry_")}
        per_row: dict[str, Any] = {name: arrays[name] for name in _EVIDENCE if name in arrays}
        return replace(self, **per_row, entries=EntryScores(**entries) if entries else self.entries)

    def view_stats(self, codes: np.ndarray) -> ViewStats:
        """Return what this result, which must be informative, says about the (n,) labels ``codes`` as a whole."""
        is_confident = are_confident(self.confidence_rank, self.predicted_probability)
        rates = (float(self.scores[codes >= 0].mean()), self.noise_rate_upper, self.strength)
        return self.stats or ViewStats.of_predictions(codes, self.predicted, is_confident, rates)

    def doubts(self, codes: np.ndarray) -> np.ndarray:
        """Return, for each row that has no label in ``codes``, the probability that its prediction is wrong."""
        doubts: np.ndarray = (1 - self.predicted_probability[codes < 0]).astype(np.float32)
        return doubts


@dataclass(frozen=True)
class ReviewState:
    """How a result came about from the filter's own and the decisions on some of its n rows.

    Attributes:
        first: The filter's own result, on the labels from before the review.
        is_judged: (n,) whether the filter judged the row's label.
        is_decided: (n,) whether it did, and somebody has decided on the row too.
        count: How many wrong labels are left.
        has_learned: Whether the decisions have changed the scores of other rows.
    """

    first: DetectionResult
    is_judged: np.ndarray
    is_decided: np.ndarray
    count: Count
    has_learned: bool


def row_shares(counts: np.ndarray) -> np.ndarray:
    """Turn (c, c) counts of true class by given class into a noise matrix, in place. An empty class counts as clean."""
    empty = np.flatnonzero(counts.sum(1) == 0)
    counts[empty, empty] = 1
    counts /= counts.sum(1, keepdims=True)
    return counts


def implied_noise_matrix(given: np.ndarray, suggested: np.ndarray, scores: np.ndarray, n_classes: int) -> np.ndarray:
    """Return the noise matrix if each ``given`` label is of its ``suggested`` class as often as its score says."""
    counts = np.zeros((n_classes, n_classes))
    np.add.at(counts, (given, given), 1 - scores)
    np.add.at(counts, (suggested, given), scores)
    return row_shares(counts)
