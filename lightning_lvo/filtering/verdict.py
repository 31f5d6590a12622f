"""The filter's full result, of which a LabelReport shows the public part."""

from dataclasses import dataclass, field

import numpy as np

from lightning_lvo.filtering.report import LabelReport


@dataclass
class Verdict:
    """A judgment on every row, with classes as codes.

    Attributes:
        flagged: (f,) rows, worst first.
        scores: (n,) float64.
        suggested: (n,) the strongest class other than the given one; -1 where there is none.
        confidence: (n,) the probability of that class.
        noise_rate: The estimated share of wrong labels.
        noise_matrix: (c, c), true class by given class.
        neighbors: (n, k) rows, -1 where there are fewer.
        informative: Whether the other labels predict a label clearly better than chance.
        strength: How often the noise model expects its leave-one-out prediction to be the true class.
        noise_floor: The share of labels that contradict the surest predictions.
        search: The backend and kind of search, in words.
        seconds: The time of each stage.
    """

    flagged: np.ndarray
    scores: np.ndarray
    suggested: np.ndarray
    confidence: np.ndarray
    noise_rate: float
    noise_matrix: np.ndarray
    neighbors: np.ndarray
    informative: bool = True
    strength: float = 1.0
    noise_floor: float = 0.0
    search: str = "none"
    seconds: dict[str, float] = field(default_factory=dict)

    @classmethod
    def acquittal(cls, n_rows: int, n_classes: int) -> "Verdict":
        """No suspicion on any row."""
        return cls(
            flagged=np.zeros(0, dtype=np.int64),
            scores=np.zeros(n_rows),
            suggested=np.full(n_rows, -1),
            confidence=np.zeros(n_rows),
            noise_rate=0.0,
            noise_matrix=np.eye(n_classes),
            neighbors=np.zeros((n_rows, 0), dtype=np.int32),
        )

    def report(self, classes: np.ndarray) -> LabelReport:
        """The public view, in the user's label values."""
        rows = self.flagged
        return LabelReport(
            indices=rows,
            suggested=classes[self.suggested[rows]],
            scores=self.scores,
            noise_rate=self.noise_rate,
            noise_matrix=self.noise_matrix,
            classes=classes,
            confidence=self.confidence[rows],
            neighbors=self.neighbors[rows].astype(np.int64),
        )


def row_shares(counts: np.ndarray) -> np.ndarray:
    """Counts of true class by given class, turned in place into a noise matrix. An empty class counts as clean."""
    empty = np.flatnonzero(counts.sum(1) == 0)
    counts[empty, empty] = 1
    counts /= counts.sum(1, keepdims=True)
    return counts
