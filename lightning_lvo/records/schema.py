"""What a run log holds. docs/log-format.md describes the files."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lightning_lvo.records.quotas import rank_in_class
from lightning_lvo.tasks import MULTICLASS, Labels, Task
from lightning_lvo.tasks.annotations import Annotations
from lightning_lvo.tasks.entries import EntryScores

FORMAT_VERSION = 4
#: The epoch of the pass before the first step.
BEFORE_TRAINING = -1
SUMMARY, SAMPLES, PREVIEWS = "summary.json", "samples.npz", "previews.json"
#: The nearest rows of every row, which the page draws its map from.
GRAPH = "graph.npz"
#: What the filter knew of every row in the latest pass, from which a review gives new scores.
EVIDENCE = "evidence.npz"
#: The folder, inside a stream's log, that holds a log of one pass for each window.
WINDOWS = "windows"
#: The start of the name of a folder, inside the log of a first fold, that holds the log of all the folds together.
POOLED = "lvo_pooled_"
#: The folder, inside a log, of each split's audit, which is a log of one pass.
AUDITS = {"validation": "audit_validation", "test": "audit_test"}
#: What was done with a flagged label; logs store the position.
ACTIONS = ("flag", "mask", "relabel")
FLAG, MASK, RELABEL = range(3)
#: Neighbors kept for each flagged sample.
N_NEIGHBORS = 3
# Decisions teach about other rows from this many, if at least this share keeps the label. A list of fixes alone was
# chosen by its outcome, and would teach that every label is wrong.
_MIN_DECISIONS, _MIN_KEPT_SHARE = 10, 0.05
# The noise matrix keeps its largest entries only, so that thousands of classes stay cheap.
_MAX_PAIRS = 10_000
_NONE = np.zeros(0, dtype=np.int64)
# The name of each array in a pass's file, and the field of ``PassRecord`` that holds it.
_STORED_ARRAYS = {
    "indices": "indices",
    "suggested": "suggested",
    "confidence": "confidence",
    "actions": "actions",
    "witnesses": "neighbors",
    "scores": "scores",
    "judged": "judged",
    "pairs": "pairs",
    "shares": "shares",
    "also_masked": "also_masked",
    "groups": "groups",
    "outliers": "outliers",
    "outlier_scores": "outlier_scores",
    "leaks": "leaks",
    "priority": "priority",
    "pseudo_labels": "pseudo_labels",
}


def _first_rows(groups: np.ndarray) -> np.ndarray:
    """Return, for each row, the first row with the same id. The user's ids may be of any type."""
    if groups.dtype.kind in "iuU":
        _, first, inverse = np.unique(groups, return_index=True, return_inverse=True)
        return np.asarray(first[inverse], dtype=np.int32)
    firsts: dict[Any, int] = {}
    ids = enumerate(groups.tolist())
    return np.array([row if one is None else firsts.setdefault(one, row) for row, one in ids], dtype=np.int32)


def pass_file(entry: Mapping[str, Any], suffix: str) -> str:
    """Return the name of the file with this ``suffix`` for the pass that has this ``entry`` in the summary."""
    if entry["epoch"] == BEFORE_TRAINING:
        return f"initial.{suffix}"
    step = f"_step_{entry['step']:07d}" if entry.get("by_step") else ""
    return f"epoch_{entry['epoch']:03d}{step}.{suffix}"


@dataclass(frozen=True)
class Samples:
    """The n samples of a run, with labels as positions in ``classes`` and -1 for none.

    Attributes:
        classes: The label values. Under a task with entries these are the distinct labels, to which a correction or
            a suggestion adds its own.
        names: Their names, if known.
        given: (n,) the original labels.
        corrected: (n,) the labels after the user's corrections, which are the ones judged.
        settled: (n,) whether the corrections name the sample, also to keep its label.
        paths: Each sample's file, if known.
        origins: (n,) each sample's row in the dataset that was split, if it comes from a ``Subset``.
        root: The dataset's folder, as an absolute path, if it names one.
        working_dir: The folder that relative ``paths`` start from.
        task: The kind of label.
        ids: Each sample's lasting id, a string or an integer, if it has one besides its path and its row.
        table: Where ``scan`` read them: the ``path``, ``part`` and ``encoding``, and the ``label`` and ``id`` columns.
        annotations: Who said what, if ``given`` is the consensus of several answers.
        former: (n,) the labels before any review, if an earlier one has already changed ``given``. It is -1 where the
            label from before a decision is not known.
    """

    classes: list[Any]
    names: list[str] | None
    given: np.ndarray
    corrected: np.ndarray
    settled: np.ndarray
    paths: list[str] | None = None
    origins: np.ndarray | None = None
    root: str | None = None
    working_dir: str | None = None
    task: Task = MULTICLASS
    ids: list[Any] | None = None
    table: dict[str, str | None] | None = None
    annotations: Annotations | None = None
    former: np.ndarray | None = None

    @classmethod
    def of(cls, labels: Labels, names: list[str] | None = None, **known: Any) -> "Samples":
        """Return samples with these ``labels``, on which nothing is decided yet. ``known`` are further fields."""
        codes, nothing = labels.codes, np.zeros(len(labels.codes), dtype=bool)
        return cls(labels.classes.tolist(), names, codes, codes.copy(), nothing, task=labels.task, **known)

    @property
    def original(self) -> np.ndarray:
        """(n,) the labels before any review."""
        return self.given if self.former is None else self.former

    @property
    def teaching(self) -> np.ndarray:
        """(n,) whether the decision on each row teaches about the others. None does if they are few, or all fixes."""
        is_reviewed: np.ndarray = self.settled & (self.original >= 0)
        is_kept = (self.corrected == self.original)[is_reviewed]
        return np.asarray(is_reviewed & (len(is_kept) >= _MIN_DECISIONS and is_kept.mean() >= _MIN_KEPT_SHARE))

    @property
    def to_judge(self) -> np.ndarray:
        """(n,) the labels that the filter judges. A teaching decision is left out, so that it can test the filter."""
        return np.where(self.teaching, self.original, self.corrected)

    def with_decisions(self, decisions: Mapping[int, int]) -> "Samples":
        """Return these samples with further ``decisions``, which map a row to its label's code or to ``DROPPED``."""
        corrected, settled = self.corrected.copy(), self.settled.copy()
        corrected[list(decisions)], settled[list(decisions)] = list(decisions.values()), True
        return replace(self, corrected=corrected, settled=settled)

    @property
    def no_label(self) -> int | str:
        """The cell that stands for no label in a CSV file."""
        return self.task.no_label_cell(self.classes)

    @property
    def has_entries(self) -> bool:
        """Whether a label is made of several tags, outputs or tokens, so that ``classes`` lists the distinct labels."""
        return self.task.vocabulary(self.classes, None)[0] != self.classes

    @property
    def has_names(self) -> bool:
        """Whether :meth:`shown` says more than :meth:`values`."""
        return bool(self.task.vocabulary(self.classes, self.names)[1])

    def row_check(self, count: int | None = None) -> str:
        """Return a checksum that changes if one of the first ``count`` rows moves, but not if rows are appended."""
        count = len(self.given) if count is None else count
        content = ascii(self.values(self.given[:count]))
        if self.origins is not None and (self.origins != np.arange(len(self.origins))).any():
            content += ascii(self.origins[:count].tolist())
        return f"n{count}x{hashlib.sha256(content.encode()).hexdigest()[:8]}"

    def source_columns(self, rows: np.ndarray) -> dict[str, list[Any]]:
        """Return the columns that lead from ``rows`` back to the user's data, as far as they are known."""
        columns: dict[str, list[Any]] = {}
        if self.ids:
            columns["id"] = [self.ids[row] for row in rows.tolist()]
        if self.paths:
            columns["path"] = [self.paths[row] for row in rows.tolist()]
        if self.origins is not None:
            columns["source_index"] = self.origins[rows].tolist()
        return columns

    def lasting_ids(self) -> np.ndarray:
        """Return each sample's id, or else its path, or else its row before any split."""
        if self.ids or self.paths:
            return np.fromiter(self.ids or self.paths or (), dtype=object)
        return np.arange(len(self.given)) if self.origins is None else self.origins

    def labels(self, rows: np.ndarray) -> list[Any]:
        """Return the corrected labels of ``rows``, each of which must have a label."""
        return [self.classes[code] for code in self.corrected[rows].tolist()]

    def values(self, codes: np.ndarray) -> list[Any]:
        """Return the label of each code as a table's cell, with ``no_label`` where there is none."""
        return self.task.cells(codes, self.classes, self.no_label)

    def shown(self, codes: np.ndarray) -> list[str]:
        """Return the name of each code's label, or else its value as text. No label is shown as empty."""
        return self.task.shown(codes, self.classes, self.names)


@dataclass(frozen=True)
class PassRecord:
    """What the log keeps of one pass over n samples, f of which are flagged.

    Attributes:
        indices: (f,) the flagged rows, worst first.
        suggested: (f,) the code of the label that is suggested for each.
        confidence: (f,) the probability of that suggestion.
        actions: (f,) what training did with each, as a position in ``ACTIONS``.
        neighbors: (f, N_NEIGHBORS) the near samples that explain each flag, with -1 where there are fewer.
        scores: (n,) how suspect each label is.
        judged: (n,) whether the sample's label was open to doubt in this pass.
        pairs: (p, 2) the true and the given class of the largest entries of the noise matrix.
        shares: (p,) the values of those entries.
        also_masked: The rows that are masked although they are not flagged, because their scores are uncertain.
        groups: (n,) the first row of each sample's group. It is empty in format 1, as are the next two.
        outliers: The rows that are far from every class, worst first.
        outlier_scores: (n,) how far each row is from every class.
        leaks: In an audit, (m, 2) pairs of a sample and a training sample that is a near copy of it.
        priority: (n,) the report's ``priority``. It is empty before format 3.
        entries: The flagged tags, outputs or tokens, from which :meth:`with_suggestions` fills in ``suggested``.
        pseudo_labels: (p, 2) pairs of an unlabeled row and the class that the model's prediction gave it.
        evidence: The filter's result before any review. It is only written; ``RunLog.evidence`` reads it.
    """

    indices: np.ndarray
    suggested: np.ndarray
    confidence: np.ndarray
    actions: np.ndarray
    neighbors: np.ndarray
    scores: np.ndarray
    judged: np.ndarray
    pairs: np.ndarray
    shares: np.ndarray
    also_masked: np.ndarray = field(default_factory=_NONE.copy)
    groups: np.ndarray = field(default_factory=_NONE.copy)
    outliers: np.ndarray = field(default_factory=_NONE.copy)
    outlier_scores: np.ndarray = field(default_factory=_NONE.copy)
    leaks: np.ndarray = field(default_factory=lambda: _NONE.reshape(0, 2))
    priority: np.ndarray = field(default_factory=_NONE.copy)
    entries: EntryScores = field(default_factory=lambda: EntryScores.empty(0))
    pseudo_labels: np.ndarray = field(default_factory=lambda: _NONE.reshape(0, 2))
    evidence: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        report: Any,
        samples: Samples,
        judged: np.ndarray,
        changed: np.ndarray = _NONE,
        codes: np.ndarray = _NONE,
    ) -> "PassRecord":
        """Return what the log keeps of a pass.

        Args:
            report: The pass's ``LabelReport``, whose classes are those of ``samples``.
            samples: The samples of the run.
            judged: Whether each sample's label was open to doubt.
            changed: The rows that training does not serve with their own label.
            codes: The class that each of those is served with, or -1 if it is masked.
        """
        actions = np.full(len(judged), FLAG, dtype=np.int8)
        actions[changed] = np.where(codes < 0, MASK, RELABEL)
        return cls(
            **cls.flag_fields(report, samples),
            actions=actions[report.indices],
            judged=judged,
            also_masked=np.setdiff1d(changed, report.indices),
            groups=_first_rows(report.groups),
            outliers=report.outliers,
            outlier_scores=report.outlier_scores.astype(np.float32),
            priority=report.priority.astype(np.float32),
            evidence=report._first_pass | {"judged": report._first_pass["judged"] & (judged | samples.teaching)},
        )

    @staticmethod
    def flag_fields(report: Any, samples: Samples) -> dict[str, Any]:
        """Return the fields that follow from the scores and the flags of a ``LabelReport`` on ``samples``."""
        suggested = samples.task.suggested_codes(report.suggested, report.classes)
        near = np.pad(report.neighbors, ((0, 0), (0, N_NEIGHBORS)), constant_values=-1)
        theirs = np.where(near >= 0, samples.corrected[near], -1)
        ranks = samples.task.neighbor_ranks(theirs, samples.corrected[report.indices, None], suggested[:, None])
        order = np.argsort(ranks, axis=1, kind="stable")[:, :N_NEIGHBORS]
        matrix = report.noise_matrix
        matrix = matrix[:, (1, 0), (0, 1)] if matrix.ndim == 3 else matrix  # How often each tag is missed, and added.
        pairs = np.argwhere(matrix >= 1e-4)
        shares = matrix[tuple(pairs.T)]
        largest = np.argsort(-shares, kind="stable")[:_MAX_PAIRS]
        return {
            "indices": report.indices,
            "suggested": suggested.astype(np.int32),
            "confidence": report.confidence.astype(np.float32),
            "neighbors": np.take_along_axis(np.where(ranks < 2, near, -1), order, 1),
            "scores": report.scores.astype(np.float32),
            "pairs": pairs[largest].astype(np.int32),
            "shares": shares[largest].astype(np.float32),
            "entries": report._flagged_entries,
        }

    @classmethod
    def from_stored(cls, arrays: dict[str, np.ndarray]) -> "PassRecord":
        """Return the record that the ``arrays`` of a pass's file hold, in any format."""
        entries = {key.removeprefix("entry_"): values for key, values in arrays.items() if key.startswith("entry_")}
        plain: dict[str, Any] = {name: arrays[key] for key, name in _STORED_ARRAYS.items() if key in arrays}
        return cls(**plain, entries=EntryScores(**entries) if entries else EntryScores.empty(0))

    def to_stored(self) -> dict[str, Any]:
        """Return the arrays of the pass's file, by name."""
        entries = self.entries.to_stored() if len(self.entries) else {}
        plain = {key: getattr(self, name) for key, name in _STORED_ARRAYS.items()}
        return plain | {f"entry_{key}": values for key, values in entries.items()}

    def without(self, is_decided: np.ndarray) -> "PassRecord":
        """Return the record without the flags on the rows for which the (n,) mask ``is_decided`` holds."""
        is_kept = ~is_decided[self.indices]
        per_flag = ("indices", "suggested", "confidence", "actions", "neighbors")
        return replace(self, **{name: getattr(self, name)[is_kept] for name in per_flag})

    def with_suggestions(self, samples: Samples) -> "PassRecord":
        """Return the record with the labels that its ``entries`` suggest. New labels join ``samples.classes``."""
        given = samples.corrected[self.indices]
        codes = samples.task.logged_suggestions(self.suggested, given, samples.classes, self.indices, self.entries)
        return replace(self, suggested=codes)

    def changes(self, samples: Samples) -> dict[str, list[str]]:
        """Return columns that say in words what the ``entries`` of each flag change."""
        return samples.task.changes_of(samples.labels(self.indices), self.indices, self.entries)

    def counts(self, flagged_before: np.ndarray) -> dict[str, int]:
        """Return the counts for the pass's entry in the summary, given the rows that the pass before it flagged."""
        new = int((~np.isin(self.indices, flagged_before)).sum())
        return {
            "judged": int(self.judged.sum()),
            "flagged": len(self.indices),
            "new": new,
            "restored": len(flagged_before) - (len(self.indices) - new),
            "masked": int((self.actions == MASK).sum()) + len(self.also_masked),
            "relabeled": int((self.actions == RELABEL).sum()),
            "outliers": len(self.outliers),
        }

    def unflagged_examples(self, codes: np.ndarray, most: int) -> np.ndarray:
        """Return a seeded choice of up to ``most`` unflagged rows, evenly from the classes of the labels ``codes``."""
        rows = np.random.default_rng(0).permutation(len(codes))
        rows = rows[(codes[rows] >= 0) & ~np.isin(rows, self.indices)]
        return rows[np.argsort(rank_in_class(rows, codes), kind="stable")[:most]]

    def largest_groups(self, most: int) -> list[np.ndarray]:
        """Return the rows of up to ``most`` groups that have several rows, the largest group first."""
        sizes = np.bincount(self.groups)
        firsts = np.argsort(-sizes, kind="stable")[:most]
        return [np.flatnonzero(self.groups == first) for first in firsts[sizes[firsts] > 1]]

    def group_counts(self) -> dict[str, int]:
        """Return how many groups have several rows, and how many rows those hold."""
        sizes = np.bincount(self.groups)
        return {"groups": int((sizes > 1).sum()), "rows": int(sizes[sizes > 1].sum())}
