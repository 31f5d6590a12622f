"""Which rows and entries are flagged, and the report on them."""

from dataclasses import replace
from typing import cast

import numpy as np

from lightning_lvo.filtering.classes.cuts import best_cut, flagged_rows
from lightning_lvo.filtering.report import LabelReport
from lightning_lvo.tasks import EntryTask, Labels, Regression, Token
from lightning_lvo.tasks.entries import EntryScores
from lightning_lvo.tasks.entry_task import as_objects


def highest_in_row(entries: EntryScores, n_rows: int) -> np.ndarray:
    """(n,) each row's highest score."""
    highest = np.zeros(n_rows)
    np.maximum.at(highest, entries.rows, entries.scores)
    return highest


def any_in_row(entries: EntryScores, n_rows: int) -> np.ndarray:
    """(n,) the probability that any of a row's entries is wrong."""
    logs = np.log1p(-entries.scores.astype(np.float64).clip(0, 1 - 1e-7))
    return np.abs(np.expm1(np.bincount(entries.rows, logs, n_rows)))


def flagged_of(scores: np.ndarray, noise_rate: float | None, is_proven: bool) -> np.ndarray:
    """The positions to flag among the ``scores`` of all labeled rows, or of all tokens; worst first."""
    return flagged_rows(scores, scores > 0, noise_rate, best_cut(scores, is_proven))


def sequences_of(tokens: EntryScores) -> np.ndarray:
    """The rows of ``tokens``, each once, in their order."""
    rows: np.ndarray = tokens.rows[np.sort(np.unique(tokens.rows, return_index=True)[1])]
    return rows


def _tag_matrices(entries: EntryScores, labels: Labels, task: EntryTask) -> np.ndarray:
    """(c, 2, 2) if each tag is wrong with the probability of its score."""
    n_tags = len(task.tags)
    n_given = np.bincount(task.entries(labels).positions, minlength=n_tags)
    missed = np.bincount(entries.positions, entries.scores * entries.values, n_tags)
    added = np.bincount(entries.positions, entries.scores * (1 - entries.values), n_tags)
    n_absent = (labels.codes >= 0).sum() - n_given
    counts = np.stack([n_absent - missed, added, missed, n_given - added], 1).reshape(n_tags, 2, 2) + 1e-9 * np.eye(2)
    shares: np.ndarray = counts / counts.sum(2, keepdims=True)
    return shares


def _token_matrix(entries: EntryScores, labels: Labels, task: EntryTask) -> np.ndarray:
    """(c, c) if each token is of its suggested tag with the probability of its score."""
    tokens = task.entries(labels)
    given = tokens.values.astype(np.int64)
    scored = given[np.searchsorted(tokens.keys, entries.keys)]
    counts = np.diag(np.bincount(given, minlength=len(task.tags)) + 1e-9)
    np.add.at(counts, (scored, scored), -entries.scores)
    np.add.at(counts, (entries.values.astype(np.int64), scored), entries.scores)
    shares: np.ndarray = counts / counts.sum(1, keepdims=True)
    return shares


def _with_valid_spans(entries: EntryScores, is_changed: np.ndarray, labels: Labels, task: Token) -> EntryScores:
    changed = entries[is_changed]
    for row in np.unique(changed.rows).tolist():
        own = changed[changed.span(row)]
        own.values[:] = task.as_valid_spans(
            labels.classes[labels.codes[row]], own.positions.tolist(), own.values.tolist()
        )
    values = entries.values.copy()
    values[is_changed] = changed.values
    return replace(entries, values=values)


def with_entries(report: LabelReport, entries: EntryScores, labels: Labels) -> LabelReport:
    """``report`` with the suggestions that ``entries`` make for its flagged rows."""
    task = cast(EntryTask, labels.task)
    rows = report.indices
    n_rows = len(labels.codes)
    # A flagged row changes its worst entry, and every other that would have had a row flagged by itself.
    highest = highest_in_row(entries, n_rows)
    least = highest[rows].min(initial=1) if task.masks_entries else 0.5
    is_changed = np.isin(entries.rows, rows) & (entries.scores >= np.minimum(highest, least)[entries.rows])
    if isinstance(task, Token):
        entries = _with_valid_spans(entries, is_changed, labels, task)
    changed = entries[is_changed]

    confidence = np.ones(n_rows)
    np.multiply.at(confidence, changed.rows, changed.scores * changed.shares)
    suggestions = as_objects(task.suggestions(labels.classes[labels.codes[rows]], rows, changed))
    intervals = None
    if isinstance(task, Regression):
        intervals = task.intervals(entries[np.isin(entries.rows, rows)], rows)
        noise_matrix = np.zeros((0, 0))
    else:
        noise_matrix = (_token_matrix if task.masks_entries else _tag_matrices)(entries, labels, task)
    stored = {"task": task.to_stored(), "labels": labels.classes, "scores": entries.to_stored(), "flagged": is_changed}
    return replace(
        report,
        suggested=task.decode(np.arange(len(rows)), suggestions),
        confidence=confidence[rows],
        classes=np.array(task.tags),
        noise_matrix=noise_matrix,
        task=task.name,
        intervals=intervals,
        _entries=stored,
    )
