"""Applies a reviewer's decisions to a log: new scores, the rows to review next, and the count of what is left."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lightning_lvo.filtering.calibration.count import Count
from lightning_lvo.filtering.calibration.draw import Draw
from lightning_lvo.filtering.calibration.learning import calibrate
from lightning_lvo.filtering.report import build_report
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import FLAG, PassRecord, Samples
from lightning_lvo.tasks import Labels
from lightning_lvo.tasks.entries import EntryScores


def _first_result(log: RunLog, entry: dict[str, Any], found: PassRecord) -> tuple[DetectionResult, np.ndarray]:
    """Return the filter's result before it learned from any decision, and whether it judged each row.

    The log keeps all of that result for its latest pass. Of any other it has the scores and the flags' suggestions.
    """
    n_rows = len(found.scores)
    result = DetectionResult.empty(n_rows, 0, entry.get("informative", bool(found.scores.any())))
    result.scores[:] = found.scores
    result.suggested[found.indices], result.confidence[found.indices] = found.suggested, found.confidence
    graph = log.graph()
    result = replace(
        result,
        flagged=found.indices,
        noise_rate=entry["noise_rate"],
        neighbors=result.neighbors if graph is None else graph,
        entries=found.entries if log.samples.has_entries else None,
    )
    evidence = log.evidence(entry)
    return (result.with_evidence(evidence), evidence["judged"]) if evidence else (result, found.judged)


@dataclass(frozen=True)
class Review:
    """A pass of a log, as it stands after some decisions.

    Attributes:
        samples: The log's samples, with the decisions in ``corrected`` and ``settled``.
        count: How far the random check has come, and how many wrong labels are left.
        result: The new scores of all the rows.
        logged: The pass as the log holds it.
        draw: The random order of the rows.
        has_learned: Whether the decisions have changed the scores of other rows.
    """

    samples: Samples
    count: Count
    result: DetectionResult
    logged: PassRecord
    draw: Draw
    has_learned: bool

    def to_review(self, count: int) -> np.ndarray:
        """Return up to ``count`` rows to review next: the rest of the random check, and then the worst first."""
        return self.draw.next_rows(self.result.scores, count)

    @cached_property
    def record(self) -> PassRecord:
        """The pass with its new scores, flags, suggestions and noise matrix. No decided row is flagged."""
        if self.has_learned:
            return self.record_of(self.result.flagged)
        return self.logged.without(self.samples.settled)

    def _entries(self, rows: np.ndarray) -> EntryScores | None:
        """Return the entries from which ``rows`` get their suggestions: the flagged ones, and each row's worst.

        A report changes every entry that is as bad as its mildest flag, and an unflagged row must not lower that bar.
        """
        entries, flagged = self.result.entries, self.result.flagged
        if not entries or np.array_equal(rows, flagged):
            return entries
        highest = entries.highest(len(self.result.scores))
        return entries[entries.scores >= np.minimum(highest[entries.rows], highest[flagged].min(initial=0.5))]

    def record_of(self, rows: np.ndarray) -> PassRecord:
        """Return the pass as if exactly ``rows`` were flagged, which gives each a suggestion and its neighbors.

        Every one of ``rows`` must have a label. One that has no suggestion gets that label, with a confidence of 0.
        """
        samples, logged, rows = self.samples, self.logged, np.asarray(rows, dtype=np.int64)
        labels = Labels(samples.corrected, samples.task.class_array(samples.classes), samples.task)
        suggested = np.where(self.result.suggested >= 0, self.result.suggested, samples.corrected)
        report = build_report(
            replace(self.result, flagged=rows, suggested=suggested, entries=self._entries(rows)), labels
        )
        new = replace(logged, **PassRecord.flag_fields(report, samples)).with_suggestions(samples)
        # A row that the run flagged too keeps what training did with it, and the neighbors from the run's wider graph.
        places = np.full(len(samples.given), -1)
        places[logged.indices] = np.arange(len(logged.indices))
        was_flagged = places[rows] >= 0
        actions, neighbors = np.full(len(rows), FLAG, dtype=np.int8), new.neighbors.copy()
        actions[was_flagged] = logged.actions[places[rows[was_flagged]]]
        neighbors[was_flagged] = logged.neighbors[places[rows[was_flagged]]]
        new = replace(new, actions=actions, neighbors=neighbors)
        return new if self.has_learned else replace(new, pairs=logged.pairs, shares=logged.shares)


def learn(log: RunLog, entry: dict[str, Any], decisions: Mapping[int, int]) -> Review:
    """Return the pass with this ``entry`` as it stands after ``decisions``, and after those that the run was given.

    ``decisions`` maps a row to the code of its right label, or to ``DROPPED``.
    """
    found = log.record(entry)
    samples = log.samples.with_decisions(decisions)
    first, is_judged = _first_result(log, entry, found)
    settings = log.summary["settings"]
    is_algorithm_1 = settings.get("budget") is not None or settings.get("threshold") is not None
    result = calibrate(first, samples, is_judged, settings.get("noise_rate"), may_learn=not is_algorithm_1)
    state = result.review
    assert state is not None
    draw = Draw.of(first.scores, samples.lasting_ids(), state.is_judged, state.is_decided)
    return Review(samples, state.count, result, found, draw, state.has_learned)
