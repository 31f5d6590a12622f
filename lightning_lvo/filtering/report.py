"""What the filter found."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class LabelReport:
    """The verdict on n samples in c classes, f of which are flagged.

    Attributes:
        indices: (f,) flagged rows, worst first; under Algorithm 1, in order of removal.
        suggested: (f,) the proposed label for each of ``indices``, in your own label values.
        scores: (n,) values in [0, 1], higher is more suspect, 0 where unlabeled or trusted. Under the noise
            model, the probability that the label is wrong; under Algorithm 1, the paper's -Q.
        noise_rate: The estimated share of the labels that are wrong.
        noise_matrix: (c, c); entry (i, j) is the share of true class i that is labeled as class j.
        classes: (c,) the label values, sorted, in the order of ``noise_matrix``.
        confidence: (f,) the probability of each suggestion; under Algorithm 1, its share of the votes.
        neighbors: (f, k) the nearest rows to each of ``indices``, nearest first; -1 where there are fewer.
    """

    indices: np.ndarray
    suggested: np.ndarray
    scores: np.ndarray
    noise_rate: float
    noise_matrix: np.ndarray
    classes: np.ndarray
    confidence: np.ndarray
    neighbors: np.ndarray

    def __repr__(self) -> str:
        return (
            f"LabelReport({len(self.indices)} of {len(self.scores)} samples flagged, {len(self.classes)} classes, "
            f"noise_rate={self.noise_rate:.3f})"
        )
