"""The filter's full result, of which a LabelReport shows the public part."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.classes.patterns import Pattern
from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.filtering.entries.report import with_entries
from lightning_lvo.filtering.graph.outliers import worst_outliers
from lightning_lvo.filtering.graph.unique_labels import UniqueLabels
from lightning_lvo.filtering.label_scores import LabelScores, LOOPrediction, PairCounts
from lightning_lvo.filtering.report import GRAPH_NEIGHBORS, LabelReport
from lightning_lvo.tasks import Labels
from lightning_lvo.tasks.entries import EntryScores


@dataclass(frozen=True)
class DetectionResult:
    """The scores of every row, with classes as codes.

    Attributes:
        flagged: (f,) rows, worst first.
        scores: (n,) float64.
        suggested: (n,) the strongest class other than the given one; -1 where there is none.
        confidence: (n,) the probability of that class.
        noise_rate: The estimated share of wrong labels.
        noise_matrix: (c, c), true class by given class.
        neighbors: (n, k) rows, -1 where there are fewer.
        predicted: (n,) the class that all the other labels predict; -1 where there is no prediction.
        predicted_probability: (n,) the probability of that class.
        confidence_rank: (n,) the share of the rows with the same prediction which are surer of it.
        groups: (n,) the first row of each row's group.
        outlier_scores: (n,) from 0 to 1.
        noise_rate_upper: The share of wrong labels if every disagreement with the prediction is one.
        informative: Whether the other labels predict a label clearly better than chance.
        strength: How often the noise model expects its leave-one-out prediction to be the true class.
        search: The backend and kind of search, in words.
        seconds: The time of each stage.
        patterns: Errors of a whole batch of data, which the scores do not show.
        entries: The scores of a row's tags, outputs or tokens. Such a row's ``suggested`` is 0.
        stats: Those of a model that does not predict one class for each row.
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
    informative: bool = True
    strength: float = 1.0
    search: str = "none"
    seconds: dict[str, float] = field(default_factory=dict)
    patterns: list[Pattern] = field(default_factory=list)
    entries: EntryScores | None = None
    stats: ViewStats | None = None

    @classmethod
    def empty(cls, n_rows: int, n_classes: int, informative: bool) -> "DetectionResult":
        """No row is flagged."""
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
            informative=informative,
        )

    @classmethod
    def of(cls, scored: LabelScores, labels: UniqueLabels, neighbors: np.ndarray, n_classes: int) -> "DetectionResult":
        """A ruling on the labels' rows, spread over all the rows that ``neighbors`` has."""
        rows = labels.rows.cpu().numpy()

        def on_all_rows(values: Tensor, rest: float) -> np.ndarray:
            spread = np.full(len(neighbors), rest)
            spread[rows] = values.cpu().numpy()
            return spread

        def as_codes(classes: Tensor) -> np.ndarray:
            return on_all_rows(torch.where(classes >= 0, labels.codes[classes], -1), -1)

        blank = torch.zeros_like(scored.suggested)
        loo = scored.loo or LOOPrediction(blank - 1, blank, blank + 1, blank, blank)
        counts = _counts(scored.pair_counts, labels.codes, n_classes)
        noise_rate = max(0.0, 1 - float(np.trace(counts) / counts.sum()))
        disagrees = (loo.classes >= 0) & (loo.classes != labels.given[labels.of_rows])
        return cls(
            flagged=rows[scored.flagged.cpu().numpy()],
            scores=on_all_rows(scored.scores, 0.0),
            suggested=as_codes(scored.suggested),
            confidence=on_all_rows(scored.confidence, 0.0),
            noise_rate=noise_rate,
            noise_matrix=row_shares(counts),
            neighbors=neighbors,
            predicted=as_codes(loo.classes),
            predicted_probability=on_all_rows(loo.probability, 0.0),
            confidence_rank=on_all_rows(loo.confidence_rank, 1.0),
            groups=np.arange(len(neighbors)),
            outlier_scores=np.zeros(len(neighbors)),
            noise_rate_upper=max(noise_rate, float(loo.error_probability.double().maximum(disagrees).mean())),
            informative=scored.informative,
            strength=scored.strength,
        )

    def report(self, labels: Labels) -> LabelReport:
        """The public view, in the user's label values."""
        rows = self.flagged
        classes = labels.classes
        report = LabelReport(
            indices=rows,
            suggested=classes[self.suggested[rows]],
            scores=self.scores,
            noise_rate=self.noise_rate,
            noise_matrix=self.noise_matrix,
            classes=classes,
            confidence=self.confidence[rows],
            neighbors=self.neighbors[rows].astype(np.int64),
            groups=self.groups,
            outliers=worst_outliers(self.outlier_scores),
            outlier_scores=self.outlier_scores,
            noise_rate_upper=self.noise_rate_upper,
            _given=labels.codes,
            _graph=self.neighbors[:, :GRAPH_NEIGHBORS].copy(),
            _unlabeled_doubts=doubts_of_unlabeled(self.predicted_probability, labels.codes),
        )
        return report if self.entries is None else with_entries(report, self.entries, labels)


def doubts_of_unlabeled(probabilities: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each unlabeled row, the probability that its prediction is wrong."""
    doubts: np.ndarray = (1 - probabilities[codes < 0]).astype(np.float32)
    return doubts


def _counts(pair_counts: PairCounts, codes: Tensor, n_classes: int) -> np.ndarray:
    """(c, c) rows by true and given class code."""
    pairs = codes[pair_counts.true] * n_classes + codes[pair_counts.given]
    counts = np.bincount(pairs.flatten().cpu(), pair_counts.amounts.flatten().cpu().double(), n_classes**2)
    return counts.reshape(n_classes, n_classes)


def row_shares(counts: np.ndarray) -> np.ndarray:
    """Counts of true class by given class, turned in place into a noise matrix. An empty class counts as clean."""
    empty = np.flatnonzero(counts.sum(1) == 0)
    counts[empty, empty] = 1
    counts /= counts.sum(1, keepdims=True)
    return counts
