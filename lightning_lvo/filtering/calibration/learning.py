"""From the filter's result and a reviewer's decisions to a new result, and to a count of what is left."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from lightning_lvo.filtering.calibration.count import NEXT_ROWS, Check, Count
from lightning_lvo.filtering.calibration.draw import Draw
from lightning_lvo.filtering.calibration.scores import Decisions, class_scores, entry_scores, row_scores
from lightning_lvo.filtering.classes.cuts import best_cut, flagged_rows
from lightning_lvo.filtering.entries.report import with_entry_scores
from lightning_lvo.filtering.result import DetectionResult, ReviewState, implied_noise_matrix
from lightning_lvo.records.schema import Samples
from lightning_lvo.tasks import EntryTask, Labels
from lightning_lvo.tasks.entries import EntryScores

# No probability counts as higher, so that the logarithm of its complement is finite.
_SURE = 1 - 1e-7


@dataclass(frozen=True)
class _Lesson:
    """Fits new scores to the ``decisions``, and holds them to the random ``check`` if there is one.

    Each method returns the new result, and the number of wrong labels that it expects in each row, decided or not.
    """

    decisions: Decisions
    check: Check | None
    noise_rate: float | None

    @property
    def is_open(self) -> np.ndarray:
        """(n,) whether the row is judged, and nobody has decided on it."""
        return np.asarray((self.decisions.before.codes >= 0) & ~self.decisions.is_decided)

    def _held(self, scores: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        rows = np.arange(len(scores)) if rows is None else rows
        return scores if self.check is None else self.check.held(scores, rows)

    def _with_flags(self, result: DetectionResult, scores: np.ndarray) -> DetectionResult:
        """Return ``result`` with the ``scores`` of the open rows, and with the flags that those call for."""
        rows = np.flatnonzero(self.is_open)
        cut = best_cut(scores[rows], result.informative)
        flagged = rows[flagged_rows(scores[rows], scores[rows] > 0, self.noise_rate, cut)]
        return replace(result, scores=scores * self.is_open, flagged=flagged)

    def of_classes(self, first: DetectionResult) -> tuple[DetectionResult, np.ndarray]:
        """Learn about labels that are one class each."""
        before, after = self.decisions.before, self.decisions.after
        fitted = class_scores(first, self.decisions)
        scores = self._held(fitted.scores)
        result = self._with_flags(fitted, scores)
        suggested = np.where(fitted.suggested >= 0, fitted.suggested, before.codes)
        rows = np.flatnonzero((before.codes >= 0) & (after >= 0))
        matrix = implied_noise_matrix(after[rows], suggested[rows], result.scores[rows], len(before.classes))
        confidence = fitted.confidence * result.scores / fitted.scores.clip(1e-30)
        return replace(result, suggested=suggested, confidence=confidence, noise_matrix=matrix), scores

    def of_entries(self, first: DetectionResult, entries: EntryScores) -> tuple[DetectionResult, np.ndarray]:
        """Learn about tokens, each of which counts as a label of its own."""
        entries = entry_scores(entries, self.decisions)
        entries = replace(entries, scores=self._held(entries.scores, entries.rows).astype(np.float32))
        labels = replace(self.decisions.before, codes=np.where(self.is_open, self.decisions.after, -1))
        still_open = entries[self.is_open[entries.rows]]
        result = with_entry_scores(first, still_open, labels, self.noise_rate, first.informative)
        return result, np.bincount(entries.rows, entries.scores, len(first.scores))

    def of_rows(self, first: DetectionResult, entries: EntryScores) -> tuple[DetectionResult, np.ndarray]:
        """Learn about tags or numbers, where a row is wrong if any of its entries is."""
        task, n_rows = cast(EntryTask, self.decisions.before.task), len(first.scores)
        # An older log holds only the flagged entries, so its rows start from their own scores.
        has_all_entries = np.allclose(task.row_scores(entries, n_rows), first.scores, atol=1e-4)
        entries = entry_scores(entries, self.decisions)
        combined = task.row_scores(entries, n_rows)
        scores = self._held(row_scores(combined if has_all_entries else first.scores, self.decisions))
        # A row's entries are scaled alike, until together they give the row's score.
        powers = np.log1p(-scores.clip(0, _SURE)) / np.log1p(-combined.clip(1e-30, _SURE))
        scaled = -np.expm1(np.log1p(-entries.scores.astype(np.float64).clip(0, _SURE)) * powers[entries.rows])
        entries = replace(entries, scores=scaled.astype(np.float32))[self.is_open[entries.rows]]
        return self._with_flags(replace(first, entries=entries), scores), scores

    def apply(self, first: DetectionResult) -> tuple[DetectionResult, np.ndarray]:
        """Learn in the way that suits the labels of the filter's result ``first``."""
        if first.entries is None:
            return self.of_classes(first)
        task = cast(EntryTask, self.decisions.before.task)
        return (self.of_entries if task.masks_entries else self.of_rows)(first, first.entries)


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
    draw = Draw.of(first.scores, samples.lasting_ids(), is_judged, is_decided)

    def n_labels_in(rows: np.ndarray) -> int:
        return task.n_labels(Labels(samples.corrected[rows & (samples.corrected >= 0)], classes, task))

    n_labels = n_labels_in(is_judged | samples.settled)
    row_numbers = np.arange(len(is_judged)) if samples.origins is None else samples.origins
    check = None
    if is_decided.any():
        check = Check.among(draw, (samples.lasting_ids(), row_numbers), decisions.count_changes())
    if learns := may_learn and bool((samples.teaching & is_judged).any()):
        result, expected = _Lesson(decisions, check, noise_rate).apply(first)
        wrong = float(expected[is_open].sum())
    else:
        result = replace(first, scores=first.scores * is_open, flagged=first.flagged[is_open[first.flagged]])
        expected = first.scores
        wrong = first.noise_rate * n_labels * float(result.scores.sum() / max(first.scores.sum(), 1e-30))
    interval = None if check is None else check.interval(expected, n_labels_in(is_open))
    wrong = wrong if interval is None else float(np.clip(wrong, *interval))
    result = replace(result, noise_rate=wrong / max(1, n_labels))
    count = Count(
        n_labels=n_labels,
        n_decided=int(samples.settled.sum()),
        n_checked=draw.check_size - len(draw.left_to_check),
        check_size=draw.check_size,
        wrong=wrong if first.informative or interval else None,
        interval=interval,
        in_next_50=float(expected[draw.next_rows(result.scores, NEXT_ROWS)].sum()),
    )
    return replace(result, review=ReviewState(first, is_judged, is_decided, count, learns))
