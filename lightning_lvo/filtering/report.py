"""What the filter found."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from lightning_lvo.filtering.priority import spread_out
from lightning_lvo.tasks import EntryTask, Labels, stored_task
from lightning_lvo.tasks.entries import EntryScores

_UNSET: Any = None
#: The neighbors that a report keeps of every row, for the page's map.
GRAPH_NEIGHBORS = 5
_PICKLED = (
    *("indices", "suggested", "scores", "noise_rate", "noise_matrix", "classes", "confidence", "neighbors"),
    *("groups", "outliers", "outlier_scores", "noise_rate_upper", "_given", "ids", "_graph", "_index"),
    *("task", "intervals", "_entries", "_unlabeled_doubts"),
)


@dataclass(frozen=True, eq=False, repr=False)
class LabelReport:
    """The flags and scores of n samples in c classes, f of which are flagged.

    Attributes:
        indices: (f,) flagged rows, worst first; under Algorithm 1, in order of removal.
        suggested: (f,) the proposed label for each of ``indices``, in your own label values: a class, a row of
            tags, a number, or a sequence of tags.
        scores: (n,) values in [0, 1], higher is more suspect, 0 where unlabeled or trusted. Under the noise
            model, the probability that the label is wrong; under Algorithm 1, the paper's -Q.
        noise_rate: The estimated share of the labels that are wrong.
        noise_matrix: (c, c); entry (i, j) is the share of true class i that is labeled as class j. For tags it is
            (c, 2, 2), one matrix of absent and present for each. Under regression it is empty.
        classes: (c,) the label values or the tags, sorted, in the order of ``noise_matrix``.
        confidence: (f,) the probability of each suggestion; under Algorithm 1, its share of the votes.
        neighbors: (f, k) the nearest rows to each of ``indices``, nearest first; -1 where there are fewer.
        groups: (n,) each row's group: the ``groups`` that you gave, or else the first row among its near copies.
        outliers: The rows that are far from every class, worst first.
        outlier_scores: (n,) values in [0, 1]; from 0.5 up a row is an outlier.
        noise_rate_upper: The share of wrong labels if every disagreement with the other labels is one. It is no
            strict bound: wrong labels that the features agree with are not in it.
        ids: (n,) each sample's lasting id: its id, path or pandas index; else its row before any split.
        task: ``"multiclass"``, ``"multilabel"``, ``"regression"`` or ``"token"``.
        intervals: Under regression, (f, 2) the range that holds 90% of right values; (f, k, 2) with k outputs.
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
    task: str = "multiclass"
    intervals: np.ndarray | None = None
    _entries: dict[str, Any] | None = None
    _unlabeled_doubts: np.ndarray | None = None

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

    @cached_property
    def label_scores(self) -> Any:
        """The score of each entry: (n, c) for tags, (n, k) for several outputs, or an array for each sequence.

        With one label for each row it is ``scores``. It is built when first read.
        """
        if self._entries is None:
            return self.scores
        labels, entries = entries_of(self)
        return cast(EntryTask, labels.task).label_scores(entries, labels)

    @cached_property
    def priority(self) -> np.ndarray:
        """(n,) what one more label is expected to gain, also where there is none yet. Ask for the highest first."""
        doubts = self.scores.copy()
        if self._unlabeled_doubts is not None:
            doubts[self._given < 0] = self._unlabeled_doubts
        return spread_out(doubts, self._graph)

    def _label_columns(self) -> dict[str, tuple[Any, np.ndarray]]:
        """Each column's values, and the rows that have them."""
        labeled = np.flatnonzero(self._given >= 0)
        if self._entries is None:
            given = self.classes[self._given[labeled]]
            return {"given_label": (given, labeled), "suggested_label": (self.suggested, self.indices)}
        labels, _ = entries_of(self)
        task = cast(EntryTask, labels.task)
        given = task.decode(labels.codes[labeled], labels.classes)
        columns = {"given_label": (list(given), labeled), "suggested_label": (list(self.suggested), self.indices)}
        changes = task.changes_of(labels.classes[labels.codes[self.indices]], self.indices, flagged_entries(self))
        return columns | {name: (cells, self.indices) for name, cells in changes.items()}

    def to_frame(self) -> Any:
        """A pandas frame with one row for each sample. A value that a row lacks, such as a suggestion, is missing.

        It has the index of the pandas labels or features that were passed, so that it can be joined to them.
        """
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("`to_frame` needs pandas: run `pip install pandas`.") from None
        index = pd.RangeIndex(len(self.scores), name="index")
        cells = {name: pd.Series(*pair).convert_dtypes().reindex(index) for name, pair in self._label_columns().items()}
        columns = {
            "given_label": cells.pop("given_label"),
            "flagged": index.isin(self.indices),
            "score": self.scores,
            **cells,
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
        kind = f"{len(self.classes)} classes" if self._entries is None else self.task
        return (
            f"LabelReport({len(self.indices)} of {len(self.scores)} samples flagged, {kind}, "
            f"noise_rate={self.noise_rate:.3f}, noise_rate_upper={self.noise_rate_upper:.3f}, "
            f"{len(self.outliers)} outliers)"
        )


def given_codes(report: LabelReport) -> np.ndarray:
    """(n,) the position in ``classes`` of each label that was judged; -1 for none."""
    return report._given


def neighbor_graph(report: LabelReport) -> np.ndarray:
    """(n, k) the nearest few rows of every row; -1 where there are fewer."""
    return report._graph


def entries_of(report: LabelReport) -> tuple[Labels, EntryScores]:
    """The labels and their entries' scores, of a report on tags, outputs or tokens."""
    stored = report._entries
    assert stored is not None
    return Labels(report._given, stored["labels"], stored_task(stored["task"])), EntryScores(**stored["scores"])


def flagged_entries(report: LabelReport) -> EntryScores:
    """The entries that the suggestions of such a report change."""
    assert report._entries is not None
    return entries_of(report)[1][report._entries["flagged"]]
