"""What a run log holds. docs/log-format.md describes the files."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lightning_lvo.records.quotas import rank_in_class
from lightning_lvo.tasks import MULTICLASS, EntryTask, Task
from lightning_lvo.tasks.annotations import Annotations
from lightning_lvo.tasks.entries import EntryScores
from lightning_lvo.tasks.entry_task import LabelTable

FORMAT_VERSION = 3
#: The epoch of the pass before the first step.
BEFORE_TRAINING = -1
SUMMARY, SAMPLES, PREVIEWS = "summary.json", "samples.npz", "previews.json"
#: The nearest rows of every row, which the page draws its map from.
GRAPH = "graph.npz"
#: The folder, inside a stream's log, that holds a log of one pass for each window.
WINDOWS = "windows"
#: The folder, inside a log, of each split's audit, which is a log of one pass.
AUDITS = {"validation": "audit_validation", "test": "audit_test"}
#: What was done with a flagged label; logs store the position.
ACTIONS = ("flag", "mask", "relabel")
FLAG, MASK, RELABEL = range(3)
#: Neighbors kept for each flagged sample.
N_NEIGHBORS = 3
# The noise matrix keeps its largest entries only, so that thousands of classes stay cheap.
_MAX_PAIRS = 10_000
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


def _no_rows() -> np.ndarray:
    return np.zeros(0, dtype=np.int64)


def _first_rows(groups: np.ndarray) -> np.ndarray:
    """(n,) the first row with each row's id. The user's ids may be of any kind."""
    if groups.dtype.kind in "iuU":
        _, first, inverse = np.unique(groups, return_index=True, return_inverse=True)
        return np.asarray(first[inverse], dtype=np.int32)
    firsts: dict[Any, int] = {}
    ids = enumerate(groups.tolist())
    return np.array([row if one is None else firsts.setdefault(one, row) for row, one in ids], dtype=np.int32)


def pass_file(entry: Mapping[str, Any], suffix: str) -> str:
    """The name of one of the files of the pass that has this ``entry`` in the summary."""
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

    @property
    def no_label(self) -> int | str:
        """What stands for no label in a CSV file."""
        return "" if isinstance(self.task, EntryTask) or -1 in self.classes or "-1" in self.classes else -1

    @property
    def has_names(self) -> bool:
        """Whether :meth:`shown` says more than :meth:`values`."""
        return bool(self.task.names if isinstance(self.task, EntryTask) else self.names)

    def row_check(self, count: int | None = None) -> str:
        """A word that changes if any of the first ``count`` rows moves. Rows added after them leave it alone."""
        count = len(self.given) if count is None else count
        content = ascii(self.values(self.given[:count]))
        if self.origins is not None and (self.origins != np.arange(len(self.origins))).any():
            content += ascii(self.origins[:count].tolist())
        return f"n{count}x{hashlib.sha256(content.encode()).hexdigest()[:8]}"

    def source_columns(self, rows: np.ndarray) -> dict[str, list[Any]]:
        """The columns that lead from ``rows`` back to the user's data, as far as they are known."""
        columns: dict[str, list[Any]] = {}
        if self.ids:
            columns["id"] = [self.ids[row] for row in rows.tolist()]
        if self.paths:
            columns["path"] = [self.paths[row] for row in rows.tolist()]
        if self.origins is not None:
            columns["source_index"] = self.origins[rows].tolist()
        return columns

    def lasting_ids(self) -> np.ndarray:
        """(n,) the best that is known of each sample: its id, its path, its row before any split, or its row."""
        if self.ids or self.paths:
            return np.array(self.ids or self.paths, dtype=object)
        return np.arange(len(self.given)) if self.origins is None else self.origins

    def labels(self, rows: np.ndarray) -> list[Any]:
        """The corrected labels of ``rows``, which must have one."""
        return [self.classes[code] for code in self.corrected[rows].tolist()]

    def values(self, codes: np.ndarray) -> list[Any]:
        """The label value of each code; -1 for none."""
        return self.task.cells(codes, self.classes, self.no_label)

    def shown(self, codes: np.ndarray) -> list[str]:
        """The name of each code, or else its value as text; empty for none."""
        return self.task.shown(codes, self.classes, self.names)


@dataclass(frozen=True)
class PassRecord:
    """One pass over n samples, f of them flagged.

    Attributes:
        indices: (f,) worst first.
        suggested: (f,) class codes.
        confidence: (f,)
        actions: (f,) positions in ``ACTIONS``.
        neighbors: (f, N_WITNESSES) near samples with another label, -1 where there are fewer.
        scores: (n,)
        judged: (n,) whether the sample's label was open to doubt in this pass.
        pairs: (p, 2) the true and given class of the largest entries of the noise matrix.
        shares: (p,) those entries.
        also_masked: Rows that are masked though not flagged: their scores are uncertain.
        groups: (n,) the first row of each sample's group. Empty in format 1, as are the next two.
        outliers: The rows that are far from every class, worst first.
        outlier_scores: (n,)
        leaks: In an audit, (m, 2) a sample and a training sample that is a near copy of it.
        priority: (n,) as in the report; empty before format 3.
        entries: The flagged tags, outputs or tokens. ``suggested`` then holds once :meth:`with_suggestions` has set it.
        pseudo_labels: (p, 2) an unlabeled row, and the class that the model's prediction gave it.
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
    also_masked: np.ndarray = field(default_factory=_no_rows)
    groups: np.ndarray = field(default_factory=_no_rows)
    outliers: np.ndarray = field(default_factory=_no_rows)
    outlier_scores: np.ndarray = field(default_factory=_no_rows)
    leaks: np.ndarray = field(default_factory=lambda: _no_rows().reshape(0, 2))
    priority: np.ndarray = field(default_factory=_no_rows)
    entries: EntryScores | None = None
    pseudo_labels: np.ndarray = field(default_factory=lambda: _no_rows().reshape(0, 2))

    @classmethod
    def of(
        cls,
        report: Any,
        samples: Samples,
        judged: np.ndarray,
        changed: np.ndarray,
        codes: np.ndarray,
        entries: EntryScores | None = None,
    ) -> "PassRecord":
        """What the log keeps of a ``LabelReport`` whose classes are those of ``samples``.

        The rows ``changed`` are served with the classes ``codes``, or masked where those are -1. ``entries`` are the
        report's flagged ones.
        """
        actions = np.full(len(judged), FLAG, dtype=np.int8)
        actions[changed] = np.where(codes < 0, MASK, RELABEL)
        suggested = np.searchsorted(report.classes, report.suggested) if entries is None else 0 * report.indices
        near = np.pad(report.neighbors, ((0, 0), (0, N_NEIGHBORS)), constant_values=-1)
        theirs = np.where(near >= 0, samples.corrected[near], -1)
        dissents = (theirs >= 0) & (theirs != samples.corrected[report.indices, None])
        dissents = dissents if entries is None else theirs >= 0
        # Those that carry the suggested label first, each group nearest first.
        is_other = (theirs != suggested[:, None]) & (entries is None)
        order = np.argsort(2 * ~dissents + is_other, axis=1, kind="stable")[:, :N_NEIGHBORS]
        neighbors = np.take_along_axis(np.where(dissents, near, -1), order, 1)
        matrix = report.noise_matrix
        matrix = matrix[:, (1, 0), (0, 1)] if matrix.ndim == 3 else matrix  # How often each tag is missed, and added.
        pairs = np.argwhere(matrix >= 1e-4)
        shares = matrix[tuple(pairs.T)]
        largest = np.argsort(-shares, kind="stable")[:_MAX_PAIRS]
        return cls(
            indices=report.indices,
            suggested=suggested.astype(np.int32),
            confidence=report.confidence.astype(np.float32),
            actions=actions[report.indices],
            neighbors=neighbors,
            scores=report.scores.astype(np.float32),
            judged=judged,
            pairs=pairs[largest].astype(np.int32),
            shares=shares[largest].astype(np.float32),
            also_masked=np.setdiff1d(changed, report.indices),
            groups=_first_rows(report.groups),
            outliers=report.outliers,
            outlier_scores=report.outlier_scores.astype(np.float32),
            priority=report.priority.astype(np.float32),
            entries=entries,
        )

    @classmethod
    def from_stored(cls, arrays: dict[str, np.ndarray]) -> "PassRecord":
        """From the arrays of a pass's file, of any format."""
        entries = {key.removeprefix("entry_"): values for key, values in arrays.items() if key.startswith("entry_")}
        plain: dict[str, Any] = {name: arrays[key] for key, name in _STORED_ARRAYS.items() if key in arrays}
        return cls(**plain, entries=EntryScores(**entries) if entries else None)

    def to_stored(self) -> dict[str, Any]:
        """The arrays of the pass's file."""
        entries = {} if self.entries is None else self.entries.to_stored()
        plain = {key: getattr(self, name) for key, name in _STORED_ARRAYS.items()}
        return plain | {f"entry_{key}": values for key, values in entries.items()}

    def with_suggestions(self, samples: Samples) -> "PassRecord":
        """With the code of each label that the ``entries`` suggest. New labels join ``samples.classes``."""
        if self.entries is None or not isinstance(samples.task, EntryTask):
            return self
        labels = samples.task.suggestions(samples.labels(self.indices), self.indices, self.entries)
        return replace(self, suggested=np.fromiter(map(LabelTable(samples.classes).code, labels), np.int64))

    def changes(self, samples: Samples) -> dict[str, list[str]]:
        """What the ``entries`` of each flag say, by heading."""
        if self.entries is None or not isinstance(samples.task, EntryTask):
            return {}
        return samples.task.changes_of(samples.labels(self.indices), self.indices, self.entries)

    def counts(self, flagged_before: np.ndarray) -> dict[str, int]:
        """The pass's counts, given the rows that the one before it flagged."""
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
        """Up to ``most`` labeled rows that are not flagged, evenly from the classes. The choice is seeded."""
        rows = np.random.default_rng(0).permutation(len(codes))
        rows = rows[(codes[rows] >= 0) & ~np.isin(rows, self.indices)]
        return rows[np.argsort(rank_in_class(rows, codes), kind="stable")[:most]]

    def largest_groups(self, most: int) -> list[np.ndarray]:
        """The rows of the groups that have several, largest first."""
        sizes = np.bincount(self.groups)
        firsts = np.argsort(-sizes, kind="stable")[:most]
        return [np.flatnonzero(self.groups == first) for first in firsts[sizes[firsts] > 1]]

    def group_counts(self) -> dict[str, int]:
        """How many groups have several rows, and how many rows those hold."""
        sizes = np.bincount(self.groups)
        return {"groups": int((sizes > 1).sum()), "rows": int(sizes[sizes > 1].sum())}
