"""What the filter found."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_UNSET: Any = None
#: The neighbors that a report keeps of every row, for the page's map.
GRAPH_NEIGHBORS = 5
_PICKLED = (
    *("indices", "suggested", "scores", "noise_rate", "noise_matrix", "classes", "confidence", "neighbors"),
    *("groups", "outliers", "outlier_scores", "noise_rate_upper", "_given", "ids", "_graph", "_index"),
)


@dataclass(frozen=True, eq=False, repr=False)
class LabelReport:
    """The flags and scores of n samples in c classes, f of which are flagged.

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
        groups: (n,) each row's group: the ``groups`` that you gave, or else the first row among its near copies.
        outliers: The rows that are far from every class, worst first.
        outlier_scores: (n,) values in [0, 1]; from 0.5 up a row is an outlier.
        noise_rate_upper: The share of wrong labels if every disagreement with the other labels is one. It is no
            strict bound: wrong labels that the features agree with are not in it.
        ids: (n,) each sample's lasting id: its id, path or pandas index; else its row before any split.
    """

    indices: np.ndarray
    suggested: np.ndarray
    scores: np.ndarray
    noise_rate: float
    noise_matrix: np.ndarray
    classes: np.ndarray
    confidence: np.ndarray
    neighbors: np.ndarray
    # A report that was built or pickled with the fields above alone gets these filled in.
    groups: np.ndarray = _UNSET
    outliers: np.ndarray = _UNSET
    outlier_scores: np.ndarray = _UNSET
    noise_rate_upper: float = _UNSET
    _given: np.ndarray = _UNSET
    ids: np.ndarray = _UNSET
    _graph: np.ndarray = _UNSET
    _index: Any = None

    def __post_init__(self) -> None:
        count = len(self.scores)
        neutral = {
            "groups": np.arange(count),
            "outliers": np.zeros(0, dtype=np.int64),
            "outlier_scores": np.zeros(count),
            "noise_rate_upper": self.noise_rate,
            "_given": np.full(count, -1),
            "ids": np.arange(count),
            "_graph": np.zeros((count, 0), dtype=np.int32),
        }
        vars(self).update({name: value for name, value in neutral.items() if getattr(self, name) is _UNSET})

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _PICKLED}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        self.__post_init__()

    def to_frame(self) -> Any:
        """A pandas frame with one row for each sample. A value that a row lacks, such as a suggestion, is missing.

        It has the index of the pandas labels or features that were passed, so that it can be joined to them.
        """
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("`to_frame` needs pandas: run `pip install pandas`.") from None
        index = pd.RangeIndex(len(self.scores), name="index")
        labeled = np.flatnonzero(self._given >= 0)
        columns = {
            "given_label": pd.Series(self.classes[self._given[labeled]], labeled).convert_dtypes().reindex(index),
            "flagged": index.isin(self.indices),
            "score": self.scores,
            "suggested_label": pd.Series(self.suggested, self.indices).convert_dtypes().reindex(index),
            "confidence": pd.Series(self.confidence, self.indices).reindex(index),
            "group": self.groups,
            "outlier": index.isin(self.outliers),
            "outlier_score": self.outlier_scores,
        }
        frame = pd.DataFrame(columns, index)
        if self._index is not None:
            return frame.set_axis(self._index)
        return frame if np.array_equal(self.ids, index) else frame.assign(id=self.ids)

    def __repr__(self) -> str:
        return (
            f"LabelReport({len(self.indices)} of {len(self.scores)} samples flagged, {len(self.classes)} classes, "
            f"noise_rate={self.noise_rate:.3f}, noise_rate_upper={self.noise_rate_upper:.3f}, "
            f"{len(self.outliers)} outliers)"
        )


def given_codes(report: LabelReport) -> np.ndarray:
    """(n,) the position in ``classes`` of each label that was judged; -1 for none."""
    return report._given


def neighbor_graph(report: LabelReport) -> np.ndarray:
    """(n, k) the nearest few rows of every row; -1 where there are fewer."""
    return report._graph
