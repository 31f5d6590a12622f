"""One split of a log as the page sees it: a table of all its rows, and a card for each.

The page holds a label as the text of its cell in a corrections file, never as a position, since the positions of
suggested numbers and tags change from pass to pass.
"""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from lightning_lvo.common.class_names import DROPPED
from lightning_lvo.common.column_roles import folded
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import ACTIONS, Samples
from lightning_lvo.review.learning import Review, learn
from lightning_lvo.review.page.source import Source

Card = dict[str, Any]
#: It takes a row, and returns what its card needs to show its picture or play its sound.
MediaFields = Callable[[int], dict[str, str]]
# A row that is not flagged shows a suggestion only if it is at least this probable.
_LEAST_CONFIDENCE = 0.1
# The list of leaks is for a look, not for decisions.
_MAX_LEAKS = 200


def cells_of(samples: Samples, codes: Iterable[int], blank: Any = None) -> list[Any]:
    """Return each code's label as the text of its cell, with ``blank`` for a negative code."""
    numbers = np.fromiter(codes, dtype=np.int64)
    return [blank if code < 0 else str(cell) for code, cell in zip(numbers, samples.values(numbers), strict=True)]


def as_decisions(split: str, samples: Samples, codes: Mapping[int, int]) -> list[list[Any]]:
    """Return the decided ``codes`` of some rows as the page takes them: the split, the row, and a cell or -1."""
    return [[split, row, cell] for row, cell in zip(codes, cells_of(samples, codes.values(), DROPPED), strict=True)]


def _rounded(values: np.ndarray) -> Any:
    return values.astype(float).round(4).tolist()


class Split:
    """The training set or an audited split, at one pass.

    Args:
        log: The split's log.
        entry: The summary's entry for the pass.
        table: The table that the samples came from, if it is not the one that the log names.

    Attributes:
        review: The scores and the order that follow from the latest decisions that :meth:`learn_from` was given.
        first: The same before any of them. A decided row keeps showing its score and suggestion from here.
    """

    def __init__(self, log: RunLog, entry: dict[str, Any], table: Path | None = None) -> None:
        self.log, self.entry, self.samples = log, entry, log.samples
        self.source = Source(log, table)
        self.check = log.samples.row_check()
        self.first = self.review = self._learned({})
        self._times = log.times_flagged(entry)
        self._lock = Lock()

    def _learned(self, decisions: Mapping[int, int]) -> Review:
        # Suggestions add labels to the list of classes. Each review gets its own, since another thread may build it.
        log = copy(self.log)
        log.samples = replace(self.samples, classes=list(self.samples.classes))
        review = learn(log, self.entry, dict(decisions))
        _ = review.record  # It is built now, before any request can ask for it.
        return review

    def learn_from(self, decisions: Mapping[int, int]) -> None:
        """Score the rows again, given the decided code of some. Cards can be read meanwhile."""
        self.review = self._learned(decisions) if decisions else self.first

    def earlier_decisions(self) -> dict[int, int]:
        """Return the decided code of each row that the run's own corrections name."""
        rows = np.flatnonzero(self.samples.settled)
        return dict(zip(rows.tolist(), self.samples.corrected[rows].tolist(), strict=True))

    def path(self, row: int) -> str:
        """Return the sample's path, from the dataset's root if it has one. It is empty if the sample has no file."""
        files = self.source.files
        return "" if files is None else files.portable(row) if self.samples.root else files.paths[row]

    def leaks(self) -> list[list[int]]:
        """Return the first pairs of a row of this audit and a training row that is a near copy of it."""
        return list(self.first.record.leaks[:_MAX_LEAKS].tolist())

    def facts(self) -> dict[str, Any]:
        """Return what the page needs to know of the split as a whole."""
        samples, source = self.samples, self.samples.table or {}
        values, names = samples.task.vocabulary(samples.classes, samples.names)
        return {
            "samples": len(samples.given),
            "flagged": self.entry["flagged"],
            "judged": self.entry["judged"],
            "check": self.check,
            "task": samples.task.to_stored(),
            "classes": list(map(str, values)),  # As text, since JavaScript would round a large id.
            "areNumbers": not any(isinstance(value, str) for value in values),
            "names": names,
            "dropCell": str(samples.no_label or "drop"),
            "ownColumns": {key: folded(name) for key in ("id", "label") if isinstance(name := source.get(key), str)},
            "hasLabelFiles": "format" in source,
            "isSubset": samples.origins is not None,
            "leaks": self.leaks(),
            "nLeaks": len(self.first.record.leaks),
        }

    def table(self, rows: np.ndarray | None = None) -> dict[str, Any]:
        """Return the columns by which the page filters and sorts ``rows``, or by default all rows."""
        review, count = self.review, len(self.samples.given)
        rows = np.arange(count) if rows is None else rows
        is_decided = review.samples.settled
        labels = list(self.samples.classes)
        position_of = {label: position for position, label in enumerate(dict.fromkeys(labels))}
        suggested, confidence = np.full(count, -1), np.zeros(count)
        for one, holds in ((self.first, is_decided), (review, ~is_decided)):
            found = one.record
            own = holds[found.indices]
            suggestions = (one.samples.classes[code] for code in found.suggested[own].tolist())
            suggested[found.indices[own]] = [position_of.setdefault(label, len(position_of)) for label in suggestions]
            confidence[found.indices[own]] = found.confidence[own]
        spelling = replace(self.samples, classes=list(position_of))
        given = np.array([*(position_of[label] for label in labels), -1])[self.samples.given[rows]]
        used = np.setdiff1d(np.concatenate([given, suggested[rows]]), [-1]).tolist()
        outliers = self.first.record.outliers
        return {
            "index": rows.tolist(),
            "labels": dict(zip(used, cells_of(spelling, used), strict=True)),
            "given": given.tolist(),
            "suggested": suggested[rows].tolist(),
            "flagged": (suggested[rows] >= 0).astype(int).tolist(),
            "score": _rounded(np.where(is_decided, self.first.record.scores, review.record.scores)[rows]),
            "confidence": _rounded(confidence[rows]),
            "outliers": dict(zip(outliers.tolist(), _rounded(self.first.record.outlier_scores[outliers]), strict=True)),
            "answered": self._rows_by_annotator(),
        }

    def _rows_by_annotator(self) -> dict[str, list[int]]:
        rows: dict[str, list[int]] = {}
        for row, answers in self._answers.items():
            for annotator, _ in answers:
                rows.setdefault(annotator, []).append(row)
        return rows

    @cached_property
    def _answers(self) -> dict[int, list[tuple[str, str]]]:
        """The answers that each row got, as pairs of an annotator and a label."""
        answers: dict[int, list[tuple[str, str]]] = {}
        if (given := self.samples.annotations) is not None:
            people = map(str, given.annotator_ids[given.annotators].tolist())
            for row, person, cell in zip(given.rows.tolist(), people, cells_of(self.samples, given.codes), strict=True):
                answers.setdefault(row, []).append((person, cell))
        return answers

    def _judgments(self, review: Review, rows: np.ndarray) -> dict[int, Card]:
        """Return what ``review`` says of each of ``rows``: its score, any suggestion, and the evidence."""
        if not len(rows):
            return {}
        with self._lock:
            found = review.record_of(rows)
        is_flagged = np.isin(rows, review.record.indices)
        is_other = found.suggested != review.samples.corrected[rows]
        has_suggestion = is_flagged | (is_other & (found.confidence >= _LEAST_CONFIDENCE))
        changes = found.changes(review.samples)
        samples, entries = review.samples, review.result.entries or found.entries

        def details(row: int) -> list[dict[str, Any]]:
            return samples.task.card_details(samples.classes[samples.corrected[row]], entries[entries.span(row)])

        columns = {
            "flagged": is_flagged.tolist(),
            "score": _rounded(found.scores[rows]),
            "suggested": cells_of(review.samples, np.where(has_suggestion, found.suggested, -1)),
            "confidence": _rounded(found.confidence),
            "neighbors": [[other for other in near if other >= 0] for near in found.neighbors.tolist()],
            "details": [details(row) for row in rows.tolist()],
            "changes": [{name: cells[at] for name, cells in changes.items() if cells[at]} for at in range(len(rows))],
        }
        return {row: {name: cells[at] for name, cells in columns.items()} for at, row in enumerate(rows.tolist())}

    @cached_property
    def _actions(self) -> dict[int, str]:
        found = self.first.record
        return dict(zip(found.indices.tolist(), (ACTIONS[action] for action in found.actions.tolist()), strict=True))

    def _content(self, row: int, media: MediaFields, most_characters: int) -> Card:
        text, stored = self.source.text(row) or "", self.source.previews.get(row, {}).get("picture", "")
        return {
            "id": str(self.samples.ids[row]) if self.samples.ids else None,
            "path": self.path(row),
            "text": text if len(text) <= most_characters else text[:most_characters] + "…",
            "preview": stored if stored.startswith("data:image/") else None,
            "answers": self._answers.get(row),
            "times": int(self._times[row]),
            "action": self._actions.get(row),
            **media(row),
        }

    def cards(self, rows: Iterable[int], media: MediaFields, most_characters: int) -> dict[int, Card]:
        """Return the card of each of ``rows`` and of their neighbors. static/samples.js lists a card's fields.

        Args:
            rows: The rows.
            media: A function that gives the addresses of a row's picture or sound.
            most_characters: The length at which a text is cut.
        """
        review, asked = self.review, np.fromiter(dict.fromkeys(rows), dtype=np.int64)
        labeled = asked[self.samples.corrected[asked] >= 0]
        is_decided = review.samples.settled[labeled]
        judgments = self._judgments(self.first, labeled[is_decided]) | self._judgments(review, labeled[~is_decided])
        similar = (row for one in judgments.values() for part in one["details"] for row, _ in part["similar"])
        shown = list({*asked.tolist(), *similar, *(other for one in judgments.values() for other in one["neighbors"])})
        cards = {}
        given, former = (cells_of(self.samples, codes[shown]) for codes in (self.samples.given, self.samples.original))
        for row, label, before in zip(shown, given, former, strict=True):
            fields = self._content(row, media, most_characters) | judgments.get(row, {})
            cards[row] = {name: value for name, value in fields.items() if value or name in ("score", "confidence")}
            cards[row] |= {"given": label} if before == label else {"given": label, "former": before or ""}
        return cards

    @cached_property
    def searched_texts(self) -> list[str]:
        """For each row, all that a search looks through, in lower case."""
        ids, labels = self.samples.ids, self.samples.shown(self.samples.given)
        return [
            f"{self.source.text(row) or ''}\n{ids[row] if ids else ''}\n{self.path(row)}\n{label}".lower()
            for row, label in enumerate(labels)
        ]

    def search(self, words: list[str]) -> list[int]:
        """Return the rows that hold all the ``words``, which are in lower case. A row's own number counts as held."""
        texts = self.searched_texts
        rows: Iterable[int] = range(len(texts))
        for word in words:
            digits = word.removeprefix("#")
            number = int(digits) if digits.isdecimal() and len(digits) < 20 else -1
            rows = [row for row in rows if word in texts[row] or row == number]
        return list(rows)
