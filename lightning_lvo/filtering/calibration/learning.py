"""From the filter's result and a reviewer's decisions to a new result, and to a count of what is left."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from lightning_lvo.filtering.calibration.count import NEXT_ROWS, Count, interval_of
from lightning_lvo.filtering.calibration.draw import Draw
from lightning_lvo.filtering.calibration.scores import Decisions, class_scores, entry_scores, row_scores
from lightning_lvo.filtering.classes.cuts import best_cut, flagged_rows
from lightning_lvo.filtering.entries.report import with_entry_scores
from lightning_lvo.filtering.result import DetectionResult, ReviewState, implied_noise_matrix
from lightning_lvo.records.schema import Samples
from lightning_lvo.tasks import EntryTask, Labels
from lightning_lvo.tasks.entries import EntryScores


@dataclass(frozen=True)
class _Tally:
    """For each row, the number of wrong labels that the scores expect, and the number that the reviewer found."""

    expected: np.ndarray
    found: np.ndarray


def _with_flags(result: DetectionResult, is_open: np.ndarray, noise_rate: float | None) -> DetectionResult:
    """Return ``result`` with no score on a decided row, and with the flags that its scores call for."""
    scores = result.scores * is_open
    rows = np.flatnonzero(is_open)
    cut = best_cut(scores[rows], result.informative)
    return replace(result, scores=scores, flagged=rows[flagged_rows(scores[rows], scores[rows] > 0, noise_rate, cut)])


def _of_classes(
    first: DetectionResult, decisions: Decisions, is_open: np.ndarray, noise_rate: float | None
) -> tuple[DetectionResult, _Tally]:
    fitted = class_scores(first, decisions)
    result = _with_flags(fitted, is_open, noise_rate)
    suggested = np.where(result.suggested >= 0, result.suggested, decisions.before.codes)
    rows = np.flatnonzero((decisions.before.codes >= 0) & (decisions.after >= 0))
    n_classes = len(decisions.before.classes)
    matrix = implied_noise_matrix(decisions.after[rows], suggested[rows], result.scores[rows], n_classes)
    return replace(result, suggested=suggested, noise_matrix=matrix), _Tally(fitted.scores, decisions.is_changed * 1.0)


def _of_entries(
    first: DetectionResult, decisions: Decisions, is_open: np.ndarray, noise_rate: float | None
) -> tuple[DetectionResult, _Tally]:
    task, n_rows = cast(EntryTask, decisions.before.task), len(is_open)
    entries = entry_scores(cast(EntryScores, first.entries), decisions)
    if task.masks_entries:  # Each entry is a label of its own.
        given = task.entries(
            replace(decisions.before, codes=np.where(decisions.is_changed, decisions.before.codes, -1))
        )
        is_wrong = (decisions.values_after(given) != given.values) & (decisions.after >= 0)[given.rows]
        found = np.maximum(np.bincount(given.rows, is_wrong, n_rows), decisions.is_changed)
        labels = replace(decisions.before, codes=np.where(is_open, decisions.after, -1))
        result = with_entry_scores(first, entries[is_open[entries.rows]], labels, noise_rate, first.informative)
        return result, _Tally(np.bincount(entries.rows, entries.scores, n_rows), found)

    # An older log holds only the flagged entries, so the other rows start from their own scores.
    is_complete = np.allclose(task.row_scores(cast(EntryScores, first.entries), n_rows), first.scores, atol=1e-4)
    combined = task.row_scores(entries, n_rows)
    scores = row_scores(combined if is_complete else first.scores, decisions)
    powers = np.log1p(-scores.clip(0, 1 - 1e-7)) / np.log1p(-combined.clip(1e-30, 1 - 1e-7))
    scaled = -np.expm1(np.log1p(-entries.scores.astype(np.float64).clip(0, 1 - 1e-7)) * powers[entries.rows])
    entries = replace(entries, scores=scaled.astype(np.float32))[is_open[entries.rows]]
    result = _with_flags(replace(first, scores=scores, entries=entries), is_open, noise_rate)
    return result, _Tally(scores, decisions.is_changed * 1.0)


def _unlearned(first: DetectionResult, decisions: Decisions, is_open: np.ndarray) -> tuple[DetectionResult, _Tally]:
    """Return the filter's own result, in which only the decided rows are cleared."""
    result = replace(first, scores=first.scores * is_open, flagged=first.flagged[is_open[first.flagged]])
    return result, _Tally(first.scores, decisions.is_changed * 1.0)


def calibrate(
    first: DetectionResult,
    samples: Samples,
    is_judged: np.ndarray,
    noise_rate: float | None = None,
    may_learn: bool = True,
) -> DetectionResult:
    """Return the result that the decisions in ``samples`` lead to, with its ``review`` filled in.

    No decided row is flagged. If the decisions teach nothing (see ``Samples.teaching``), no other row changes.

    Args:
        first: The filter's result on the n labels from before the review.
        samples: The samples, with the decisions in ``corrected`` and ``settled``.
        is_judged: (n,) whether the filter judged the row's label. A trusted or unlabeled row is not judged.
        noise_rate: The share to flag, if the user has given it.
        may_learn: False keeps the flags in any case, as those of Algorithm 1 must be.
    """
    task, classes = samples.task, samples.task.class_array(samples.classes)
    is_judged = is_judged & (samples.original >= 0)
    is_open, is_decided = is_judged & ~samples.settled, is_judged & samples.settled
    before = Labels(np.where(is_judged, samples.original, -1), classes, task)
    decisions = Decisions(before, samples.corrected, is_decided)
    learns = may_learn and bool((samples.teaching & is_judged).any())
    if learns:
        fit = _of_classes if first.entries is None else _of_entries
        result, tally = fit(first, decisions, is_open, noise_rate)
    else:
        result, tally = _unlearned(first, decisions, is_open)

    def n_labels_in(rows: np.ndarray) -> int:
        return task.n_vectors(Labels(samples.corrected[rows & (samples.corrected >= 0)], classes, task))

    draw = Draw.of(first.scores, samples.lasting_ids(), is_judged, is_decided)
    n_labels = n_labels_in(is_judged | samples.settled)
    interval = interval_of(draw, tally.expected, tally.found, n_labels_in(is_open)) if learns else None
    if learns:
        wrong = float(np.clip(tally.expected[is_open].sum(), *(interval or (0, np.inf))))
        result = replace(result, noise_rate=wrong / max(1, n_labels))
    else:
        wrong = first.noise_rate * n_labels * float(result.scores.sum() / max(first.scores.sum(), 1e-30))
    count = Count(
        n_labels=n_labels,
        n_decided=int(samples.settled.sum()),
        n_checked=draw.check_size - len(draw.left_to_check),
        check_size=draw.check_size,
        wrong=wrong if first.informative or interval else None,
        interval=interval,
        in_next_50=float(tally.expected[draw.next_rows(result.scores, NEXT_ROWS)].sum()),
    )
    return replace(result, review=ReviewState(first, is_judged, is_decided, count, learns))
