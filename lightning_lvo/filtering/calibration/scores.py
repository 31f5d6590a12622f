"""New scores and suggestions for every label, fitted to the decisions on a few.

Labels and features alone cannot tell a labeler's consistent mistake from an overlap of classes, so the filter's scores
rank well and are too high or too low as a whole. The decisions set their level, their slope, and an offset for each
class and each pair of classes.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from lightning_lvo.filtering.calibration.regression import Odds, fit_probabilities
from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.tasks import EntryTask, Labels
from lightning_lvo.tasks.entries import EntryScores

# The standard deviations of the priors: of the scores' level, of their slope and of each piece of evidence, and of an
# offset. All are in log-odds.
_LEVEL, _SLOPE, _OFFSET = 1.5, 0.5, 0.5
# No score counts as surer than this, or one decision against it would move all the others.
_LEAST_SCORE = 1e-5
# Added to the share of every alternative, so that none is impossible.
_LEAST_SHARE = 0.01
# Where the filter has no opinion at all, the fit starts from this share of wrong labels.
_BLIND_SCORE = 0.1
_IMPOSSIBLE = -50.0


@dataclass(frozen=True)
class Decisions:
    """What the reviewer made of the labels of n rows.

    Attributes:
        before: The labels that the filter judged, with -1 for every row that it did not judge.
        after: (n,) the codes of the labels now, with -1 for a row that was dropped.
        is_decided: (n,) whether somebody has decided on the row's label, and the filter has judged it.
    """

    before: Labels
    after: np.ndarray
    is_decided: np.ndarray

    @property
    def is_changed(self) -> np.ndarray:
        """(n,) whether the reviewer found the row's label wrong. That includes a row that was dropped."""
        return np.asarray(self.is_decided & (self.after != self.before.codes))

    def count_changes(self) -> np.ndarray:
        """Return how many wrong labels the reviewer found in each row. Tokens and objects count one by one."""
        return np.asarray(np.maximum(self.is_changed, self.before.task.count_changes(self.before, self.decided)))

    @property
    def decided(self) -> np.ndarray:
        """(n,) the decided code of each row, or -1 if it was dropped or has no decision."""
        return np.where(self.is_decided, self.after, -1)


def _odds(scores: np.ndarray, shares: np.ndarray, given: np.ndarray, alternatives: np.ndarray) -> Odds:
    """Return the regression's input for m labels with k alternatives each.

    Args:
        scores: (m,) the probability that each label is wrong.
        shares: (m, k) the probability of each alternative if it is, with a negative number where there is none.
        given: (m,) the class of each label.
        alternatives: (m, k) the class of each alternative, with -1 for one that stands for all the other classes.
    """
    scores = (scores if scores.any() else scores + _BLIND_SCORE).astype(np.float64).clip(_LEAST_SCORE, 1 - _LEAST_SCORE)
    log_odds = np.broadcast_to(np.log(scores / (1 - scores))[:, None], shares.shape)
    is_possible = shares >= 0
    floored = np.where(is_possible, shares + _LEAST_SHARE, 0)
    log_shares = np.log(np.where(is_possible, floored / floored.sum(1, keepdims=True).clip(_LEAST_SHARE), 1))
    ranks = np.searchsorted(np.sort(scores), scores)[:, None] / len(scores) - 0.5
    terms = np.broadcast_arrays(_LEVEL, _SLOPE * log_odds, _SLOPE * log_shares, ranks, alternatives < 0)
    pairs = given[:, None].astype(np.int64) * (alternatives.max(initial=0) + 2) + alternatives + 1
    categories = np.broadcast_arrays(pairs, given[:, None], alternatives + 1)
    prior = np.where(is_possible, log_odds + log_shares, _IMPOSSIBLE)
    return Odds(prior, np.stack(terms, 2, dtype=np.float32), np.stack(categories, 2))


def _alternatives(result: DetectionResult, decisions: Decisions, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the classes that each of ``rows`` may have in place of its own, and the filter's evidence for them.

    They are the filter's best few, and the class that the reviewer most often gave in place of that label.
    """
    classes, evidence = result.alternatives[rows].astype(np.int64), result.evidence[rows].astype(np.float32)
    is_bare = classes[:, 0] != result.suggested[rows]  # Only the suggestion is known, as in an older log.
    classes[is_bare], evidence[is_bare] = -1, 0
    classes[is_bare, 0] = result.suggested[rows][is_bare]
    evidence[is_bare, 0, 0] = (result.confidence / result.scores.clip(1e-30))[rows][is_bare].clip(0, 1)

    is_relabeled = decisions.is_changed & (decisions.after >= 0)
    pairs = np.column_stack([decisions.before.codes, decisions.after])[is_relabeled]
    pairs, counts = np.unique(pairs, axis=0, return_counts=True)
    usual = np.full(len(decisions.before.classes), -1)
    usual[pairs[np.argsort(counts, kind="stable"), 0]] = pairs[np.argsort(counts, kind="stable"), 1]
    added = usual[decisions.before.codes[rows]]
    added[(classes == added[:, None]).any(1)] = -1
    # The added class has no share of its own, and no more votes than the filter's last choice.
    evidence = np.concatenate([evidence, evidence[:, -1:] * np.array([0, 0, 1, 1], dtype=np.float32)], 1)
    return np.column_stack([classes, added]), evidence


def class_scores(result: DetectionResult, decisions: Decisions) -> DetectionResult:
    """Return ``result`` with the scores, suggestions and confidences that the decisions on plain classes lead to."""
    rows = np.flatnonzero(decisions.before.codes >= 0)
    given, after = decisions.before.codes[rows], decisions.after[rows]
    named, evidence = _alternatives(result, decisions, rows)
    has_rest = (named >= 0).sum(1) < len(decisions.before.classes) - 1
    rest = np.where(has_rest, (1 - evidence[..., 0].sum(1)).clip(0), -1)
    shares = np.column_stack([np.where(named >= 0, evidence[..., 0], -1), rest])
    odds = _odds(result.scores[rows], shares, given, np.column_stack([named, np.full(len(rows), -1)]))
    votes = np.concatenate([evidence[..., 1:], evidence[:, -1:, 1:]], 1)
    odds = replace(odds, terms=np.concatenate([odds.terms, _SLOPE * votes], 2))

    reviewed = np.flatnonzero(decisions.is_decided[rows])
    is_named = (named == after[:, None])[reviewed] & (named[reviewed] >= 0)
    targets = np.column_stack([is_named, (after != given)[reviewed] & ~is_named.any(1)]).astype(np.float64)
    is_dropped = after[reviewed] < 0  # The label was wrong, and the filter's guess at the right one is all there is.
    guesses = np.exp(odds.prior[reviewed[is_dropped]])
    targets[is_dropped] = guesses / guesses.sum(1, keepdims=True)
    targets *= shares[reviewed] >= 0
    probabilities = fit_probabilities(odds, reviewed, targets, _OFFSET)

    best = (np.arange(len(rows)), np.where(named >= 0, probabilities[:, :-1], -1).argmax(1))
    new = DetectionResult.empty(len(result.scores), 0, result.informative)
    new.scores[rows] = probabilities.sum(1).clip(0, 1)
    new.suggested[rows] = named[best]
    new.confidence[rows] = probabilities[best] * (named[best] >= 0)
    return replace(result, scores=new.scores, suggested=new.suggested, confidence=new.confidence)


def entry_scores(entries: EntryScores, decisions: Decisions) -> EntryScores:
    """Return the tags, outputs or tokens in ``entries`` with the scores that the decisions on their rows lead to."""
    entries = entries[decisions.before.codes[entries.rows] >= 0]
    reviewed = np.flatnonzero((decisions.is_decided & (decisions.after >= 0))[entries.rows])
    if not len(reviewed):
        return entries
    task = cast(EntryTask, decisions.before.task)
    before, after = task.decided_values(decisions.before, decisions.decided, entries)
    given, suggested = task.entry_classes(entries, before)
    has_rest = bool((entries.shares < 1).any())  # A wrong tag can only be the opposite, but a token has many classes.
    shares = np.column_stack([entries.shares, 1 - entries.shares if has_rest else np.full(len(entries), -1)])
    odds = _odds(entries.scores, shares, given, np.column_stack([suggested, np.full(len(entries), -1)]))

    is_wrong = (after != before)[reviewed]
    is_other = is_wrong & (after != entries.values)[reviewed] & has_rest
    probabilities = fit_probabilities(odds, reviewed, np.column_stack([is_wrong & ~is_other, is_other]), _OFFSET)
    scores = probabilities.sum(1).clip(0, 1)
    new_shares = probabilities[:, 0] / scores.clip(1e-30) if has_rest else entries.shares
    return replace(entries, scores=scores.astype(np.float32), shares=new_shares.astype(np.float32))


def row_scores(scores: np.ndarray, decisions: Decisions) -> np.ndarray:
    """Return the (n,) probability that anything in a row is wrong, fitted from the ``scores`` of its entries.

    A row's mistakes come together, so their probabilities do not simply combine.
    """
    rows = np.flatnonzero(decisions.before.codes >= 0)
    zeros = np.zeros(len(rows), dtype=np.int64)
    odds = _odds(scores[rows], np.ones((len(rows), 1)), zeros, zeros[:, None])
    reviewed = np.flatnonzero(decisions.is_decided[rows])
    fitted = np.zeros(len(scores))
    fitted[rows] = fit_probabilities(odds, reviewed, decisions.is_changed[rows[reviewed], None], 0)[:, 0]
    return fitted
