"""The public report, and the one function that builds it from the filter's result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from lightning_lvo.filtering.calibration.draw import Draw
from lightning_lvo.filtering.options import is_count, require
from lightning_lvo.filtering.priority import spread_out
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.tasks import MULTICLASS, EntryTask, Labels, stored_task
from lightning_lvo.tasks.entries import EntryScores

_UNSET: Any = None
#: The neighbors that a report keeps of every row, for the page's map.
GRAPH_NEIGHBORS = 5
# A row with at least this outlier score is an outlier.
_OUTLIER_CUT = 0.5
_PICKLED = (
    *("indices", "suggested", "scores", "noise_rate", "noise_matrix", "classes", "confidence", "neighbors"),
    *("groups", "outliers", "outlier_scores", "noise_rate_upper", "_given", "ids", "_graph", "_index"),
    *("task", "intervals", "_entries", "_unlabeled_doubts", "noise_rate_interval", "_review"),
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
        noise_rate: The estimated share of the labels that are wrong; with corrections, of those that still are. It
            is a guess until ``noise_rate_interval`` is known.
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
        task: ``"multiclass"``, ``"multilabel"``, ``"regression"``, ``"token"``, ``"detection"`` or
            ``"segmentation"``.
        intervals: Under regression, (f, 2) the range that holds 90% of right values; (f, k, 2) with k outputs.
        noise_rate_interval: A 95% interval, ``(low, high)``, for the share that is still wrong. It is None until the
            corrections cover the first rows of :meth:`to_review`, which are drawn at random.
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
    noise_rate_interval: tuple[float, float] | None = None
    _review: dict[str, Any] | None = None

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
        labels, entries = entries_of(self)
        return labels.task.label_scores(entries, labels)

    @cached_property
    def priority(self) -> np.ndarray:
        """What one more label is expected to gain in each row, also in one that has none. Ask for the highest first."""
        doubts = self.scores.copy()
        if self._unlabeled_doubts is not None:
            doubts[self._given < 0] = self._unlabeled_doubts
        return spread_out(doubts, self._graph)

    def to_review(self, n: int) -> np.ndarray:
        """Return the numbers of the next ``n`` rows to check, or of as many as are left. None is reviewed yet.

        The first 100 rows are a random check, drawn more often where the score is high. After those come the worst,
        with every fifth still drawn. Pass what you decide on each as ``corrections=``, also where you keep the label.
        The next report then has better scores, and a ``noise_rate_interval``.
        """
        require(is_count(n, 0), "n", "an integer of at least 0", n)
        first = self._first_pass
        is_decided = self._review["decided"] if self._review else np.zeros_like(first["judged"])
        return Draw.of(first["scores"], self.ids, first["judged"], is_decided).next_rows(self.scores, int(n))

    @property
    def _first_pass(self) -> dict[str, np.ndarray]:
        """The filter's evidence from before any review, which a log keeps. An older report has only its scores."""
        is_judged = (self._given >= 0) | (self._given < 0).all()
        return self._review["evidence"] if self._review else {"scores": self.scores, "judged": is_judged}

    @property
    def _is_rate_known(self) -> bool:
        """Whether ``noise_rate`` says anything: the features predict the labels, or a review has measured it."""
        return self._review is None or self._review["informative"] or self.noise_rate_interval is not None

    @property
    def _flagged_entries(self) -> EntryScores:
        """The entries that the suggestions change. A log keeps these."""
        return entries_of(self)[1][(self._entries or {}).get("flagged", slice(0))]

    def _label_columns(self) -> dict[str, tuple[Any, np.ndarray]]:
        """Return the values of each column that shows labels, and the rows that have those values."""
        labels, rows = entries_of(self)[0], self.indices
        labeled = np.flatnonzero(labels.codes >= 0)
        given = labels.task.as_input(labels.codes[labeled], labels.classes.tolist(), None)
        suggested = self.suggested if self.suggested.ndim == 1 else list(self.suggested)
        columns = {"given_label": (given, labeled), "suggested_label": (suggested, rows)}
        changes = labels.task.changes_of(labels.classes[labels.codes[rows]], rows, self._flagged_entries)
        return columns | {name: (cells, rows) for name, cells in changes.items()}

    def to_frame(self) -> Any:
        """Return a pandas frame with one row for each sample. A value that a row lacks is missing.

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
        kind = {MULTICLASS.name: f"{len(self.classes)} classes"}.get(self.task, self.task)
        if self.noise_rate_interval is not None:
            rate = "{:.3f} (95% interval {:.3f} to {:.3f})".format(self.noise_rate, *self.noise_rate_interval)
        else:
            rate = f"{self.noise_rate:.3f} (a guess; " if self._is_rate_known else "unknown ("
            rate += "check the rows of to_review(100) to measure it)"
        return (
            f"LabelReport({len(self.indices)} of {len(self.scores)} samples flagged, {kind}, noise_rate={rate}, "
            f"{len(self.outliers)} outliers)"
        )


def build_report(
    result: DetectionResult,
    labels: Labels,
    ids: np.ndarray = _UNSET,
    doubts: np.ndarray | None = None,
    is_judged: np.ndarray | None = None,
) -> LabelReport:
    """Return the public view of ``result``, in the user's own label values.

    Args:
        result: The scores of n rows.
        labels: The n labels that were judged.
        ids: Each row's lasting id. By default it is the row's number.
        doubts: For each unlabeled row, the probability that its prediction is wrong.
        is_judged: Whether each row's label was open to doubt. By default every label was. A result that has been
            through ``calibrate`` knows this itself.
    """
    rows = result.flagged
    review = result.review
    if review or is_judged is None:
        is_judged = review.is_judged if review else labels.codes >= 0
    evidence = (review.first if review else result).to_evidence() | {"judged": is_judged}
    is_decided = review.is_decided if review else np.zeros_like(is_judged)
    outliers = np.flatnonzero(result.outlier_scores >= _OUTLIER_CUT)
    report = LabelReport(
        indices=rows,
        suggested=labels.classes[result.suggested[rows]],
        scores=result.scores,
        noise_rate=result.noise_rate,
        noise_matrix=result.noise_matrix,
        classes=labels.classes,
        confidence=result.confidence[rows],
        neighbors=result.neighbors[rows].astype(np.int64),
        groups=result.groups,
        outliers=outliers[np.argsort(-result.outlier_scores[outliers], kind="stable")],
        outlier_scores=result.outlier_scores,
        noise_rate_upper=max(result.noise_rate, result.noise_rate_upper),
        ids=ids,
        task=labels.task.name,
        _given=labels.codes,
        _graph=result.neighbors[:, :GRAPH_NEIGHBORS].copy(),
        _unlabeled_doubts=doubts,
        noise_rate_interval=review.count.rate_interval if review else None,
        _review={"evidence": evidence, "decided": is_decided, "informative": result.informative},
    )
    return report if result.entries is None else _with_entries(report, result.entries, labels)


def _with_entries(report: LabelReport, entries: EntryScores, labels: Labels) -> LabelReport:
    """Return ``report`` with the suggestions that ``entries`` make for its flagged rows."""
    task, rows = cast(EntryTask, labels.task), report.indices
    entries, is_changed = task.entries_to_change(entries, rows, labels)
    changed = entries[is_changed]
    confidence = np.zeros(len(labels.codes))
    confidence[changed.rows] = 1
    np.multiply.at(confidence, changed.rows, changed.scores * changed.shares)
    suggestions = task.suggestions(labels.classes[labels.codes[rows]], rows, changed)
    stored = {"task": task.to_stored(), "labels": labels.classes, "scores": entries.to_stored(), "flagged": is_changed}
    return replace(
        report,
        suggested=task.decode(np.arange(len(rows)), task.class_array(suggestions)),
        confidence=confidence[rows],
        classes=np.array(task.tags),
        noise_matrix=task.noise_matrix(entries, labels),
        intervals=task.intervals(entries, rows),
        _entries=stored,
    )


def neighbor_graph(report: LabelReport) -> np.ndarray:
    """Return the nearest few rows of every row, shape (n, k), with -1 where there are fewer."""
    return report._graph


def entries_of(report: LabelReport) -> tuple[Labels, EntryScores]:
    """Return the labels that ``report`` judges, and the scores of their entries. A plain class is one entry."""
    if stored := report._entries:
        return Labels(report._given, stored["labels"], stored_task(stored["task"])), EntryScores(**stored["scores"])
    rows, zeros = np.arange(len(report.scores)), np.zeros(len(report.scores))
    entries = EntryScores(rows, 0 * rows, zeros, report.scores, zeros, np.zeros((len(rows), 0)))
    return Labels(report._given, report.classes, MULTICLASS), entries


def flagged_entries(report: LabelReport) -> EntryScores:
    """Return the tags, outputs or tokens that the suggestions of ``report`` change. Plain classes have none."""
    return report._flagged_entries
