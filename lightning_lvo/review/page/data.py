"""The facts of a log that the page shows, as plain values."""

from typing import Any

import numpy as np

from lightning_lvo.common.sheets import inert
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import ACTIONS, PassRecord, Samples
from lightning_lvo.review.page.layout import layout
from lightning_lvo.review.page.pictures import pictures_of
from lightning_lvo.tasks import EntryTask, Multilabel, Token

# More cards than anyone reviews by hand, and few enough to load at once.
_MAX_CARDS = 30_000
# A larger matrix cannot be read; it then shows the classes with the most noise.
_MAX_MATRIX_CLASSES = 30
_BINS = 40
# The unflagged samples that can be browsed, and the most samples that are laid out on a map.
_MAX_UNFLAGGED, _MAX_MAPPED = 5000, 200_000
# The lists of groups and of leaks are for a look, not for decisions.
_MAX_LISTED, _MAX_IN_GROUP = 200, 12


def _matrix(found: PassRecord, n_classes: int) -> dict[str, Any]:
    shown = list(range(n_classes))
    if n_classes > _MAX_MATRIX_CLASSES:
        confused = found.pairs[found.pairs[:, 0] != found.pairs[:, 1]].ravel().tolist()  # Largest shares first.
        shown = sorted(list(dict.fromkeys(confused + shown))[:_MAX_MATRIX_CLASSES])
    shares = dict(zip(map(tuple, found.pairs.tolist()), found.shares.tolist(), strict=True))
    return {"classes": shown, "shares": [[round(shares.get((true, given), 0), 4) for given in shown] for true in shown]}


def _tag_rates(found: PassRecord) -> list[list[float]]:
    """Each tag, with the shares in which it is missed and added."""
    rates: dict[int, list[float]] = {}
    for (tag, kind), share in zip(found.pairs.tolist(), found.shares.tolist(), strict=True):
        rates.setdefault(tag, [tag, 0, 0])[1 + kind] = round(share, 4)
    return list(rates.values())


def _without_annotators(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key != "annotators"}


def _histogram(found: PassRecord) -> dict[str, Any]:
    flagged = found.scores[found.indices]
    everyone, suspects = (np.histogram(scores, _BINS, (0, 1))[0] for scores in (found.scores[found.judged], flagged))
    cut = float(flagged.min()) if len(flagged) else None
    return {"all": everyone.tolist(), "flagged": suspects.tolist(), "cut": cut}


def _marked_tokens(samples: Samples, found: PassRecord, rows: np.ndarray) -> list[list[list[Any]]] | None:
    """For each of ``rows``, the position, the given tag and the suggested one of its flagged tokens."""
    task, tokens = samples.task, found.entries
    if not isinstance(task, Token) or tokens is None:
        return None
    name_of = task.tag_names

    def marks(row: int, label: tuple[Any, ...]) -> list[list[Any]]:
        own = tokens[tokens.span(row)]
        pairs = zip(own.positions.tolist(), own.values.tolist(), strict=True)
        return [[at, name_of[label[at]], name_of[task.tags[int(code)]]] for at, code in pairs]

    return list(map(marks, rows.tolist(), samples.labels(rows)))


def _answers(samples: Samples, rows: set[int]) -> dict[int, list[list[int]]]:
    """For each of ``rows``, pairs of an annotator and a class."""
    answers: dict[int, list[list[int]]] = {}
    if (given := samples.annotations) is not None:
        for row, *pair in np.column_stack([given.rows, given.annotators, given.codes])[
            np.isin(given.rows, list(rows))
        ].tolist():
            answers.setdefault(row, []).append(pair)
    return answers


def _flags(log: RunLog, found: PassRecord, entry: dict[str, Any], most: int) -> dict[str, Any]:
    rows = found.indices[:most]
    neighbors = found.neighbors[:most]
    return {
        "index": rows.tolist(),
        "given": log.samples.corrected[rows].tolist(),
        "suggested": found.suggested[:most].tolist(),
        "score": found.scores[rows].astype(float).round(4).tolist(),
        "confidence": found.confidence[:most].astype(float).round(4).tolist(),
        "action": [ACTIONS[action] for action in found.actions[:most].tolist()],
        "times": log.times_flagged(entry)[rows].tolist(),
        "neighbors": neighbors.tolist(),
        "neighborLabels": log.samples.corrected[neighbors].tolist(),
        "changes": {heading: cells[:most] for heading, cells in found.changes(log.samples).items()},
        "marks": _marked_tokens(log.samples, found, rows),
    }


def _outliers(samples: Samples, found: PassRecord) -> dict[str, list[Any]]:
    rows = found.outliers[:_MAX_CARDS]
    scores = found.outlier_scores[rows].astype(float).round(4)
    return {"index": rows.tolist(), "given": samples.corrected[rows].tolist(), "score": scores.tolist()}


def _groups(samples: Samples, found: PassRecord) -> dict[str, Any]:
    largest = [
        {
            "size": len(rows),
            "index": rows[:_MAX_IN_GROUP].tolist(),
            "given": samples.corrected[rows[:_MAX_IN_GROUP]].tolist(),
        }
        for rows in found.largest_groups(_MAX_LISTED)
    ]
    return {**found.group_counts(), "largest": largest}


def _unflagged(samples: Samples, found: PassRecord, with_preview: set[int]) -> dict[str, list[Any]]:
    """Those that have something to show come first."""
    rows = found.unflagged_examples(np.where(found.judged | samples.settled, samples.corrected, -1), _MAX_UNFLAGGED)
    rows = rows[np.argsort([row not in with_preview for row in rows.tolist()], kind="stable")]
    scores = found.scores[rows].astype(float).round(4)
    return {"index": rows.tolist(), "given": samples.corrected[rows].tolist(), "score": scores.tolist()}


def _map(log: RunLog, rows: list[int]) -> dict[str, list[int]] | None:
    """Places from 0 to 1,000 for those of ``rows`` that have one."""
    graph = log.graph() if len(log.samples.given) <= _MAX_MAPPED else None
    if graph is None:
        return None
    places = layout(graph)[rows]
    is_placed = np.isfinite(places[:, 0])
    placed = np.array(rows, dtype=np.int64)[is_placed]
    x, y = (1000 * places[is_placed]).round().astype(int).T.tolist()
    return {"index": placed.tolist(), "given": log.samples.corrected[placed].tolist(), "x": x, "y": y} if x else None


def _split(log: RunLog, found: PassRecord, lists: list[list[int]]) -> dict[str, Any]:
    """What the cards and the corrections need of a split, for the rows in ``lists``."""
    samples = log.samples
    rows = {row for rows in lists for row in rows if row >= 0}
    codes = np.arange(len(samples.classes))
    if isinstance(samples.task, EntryTask):  # Nearly every sample has a label of its own.
        codes = np.where(np.isin(codes, [*samples.corrected[list(rows)], *found.suggested]), codes, -1)
    return {
        "answers": _answers(samples, rows),
        "annotatorIds": []
        if samples.annotations is None
        else list(map(str, samples.annotations.annotator_ids.tolist())),
        "samples": len(samples.given),
        "check": samples.row_check(),
        "names": samples.shown(codes),
        "hasNames": bool(samples.names),
        # As text, since JavaScript would round a large id.
        "values": [str(inert(value)) for value in samples.values(codes)],
        "ids": {row: str(samples.ids[row]) for row in rows} if samples.ids else {},
        "hasIds": bool(samples.ids),
        "hasPaths": bool(samples.paths),
        **pictures_of(log, rows),
    }


def _audit(split: str, audit: RunLog, training: Samples) -> dict[str, Any]:
    entry = audit.entry()
    found = audit.record(entry)
    flags = _flags(audit, found, entry, _MAX_CARDS)
    rows, twins = found.leaks[:_MAX_LISTED].T
    leaks = {"index": rows.tolist(), "given": audit.samples.corrected[rows].tolist()}
    leaks |= {"twin": twins.tolist(), "twinGiven": training.corrected[twins].tolist()}
    return {
        "split": split,
        "pass": entry,
        "flags": flags,
        "leaks": leaks,
        "nLeaks": len(found.leaks),
        **_split(audit, found, [flags["index"], *flags["neighbors"], leaks["index"]]),
    }


def page_data(log: RunLog, entry: dict[str, Any]) -> dict[str, Any]:
    """For the pass with this ``entry``."""
    samples = log.samples
    found = log.record(entry)
    tag_names = list(samples.task.tag_names.values()) if isinstance(samples.task, EntryTask) else None
    flags = _flags(log, found, entry, _MAX_CARDS)
    outliers = _outliers(samples, found)
    groups = _groups(samples, found)
    unflagged = _unflagged(samples, found, set(log.previews()))
    audits = [_audit(split, audit, samples) for split, audit in log.audits().items()]
    earlier = np.flatnonzero(samples.settled)
    lists = [flags["index"], *flags["neighbors"], outliers["index"], unflagged["index"], earlier.tolist()]
    lists += [group["index"] for group in groups["largest"]] + [audit["leaks"]["twin"] for audit in audits]
    return {
        "runId": log.summary["run_id"],
        "title": "/".join(log.folder.resolve().parts[-2:]),
        "action": log.summary["settings"]["action"],
        "sizes": np.bincount(samples.corrected[found.judged], minlength=len(samples.classes)).tolist(),
        "task": samples.task.name,
        "tagNames": tag_names,
        "annotators": log.annotators(entry),
        "passes": [_without_annotators(one) for one in log.passes],
        "pass": _without_annotators(entry),
        "matrix": _tag_rates(found)
        if isinstance(samples.task, Multilabel)
        else _matrix(found, len(log.summary["classes"])),
        "histogram": _histogram(found),
        "flags": flags,
        "outliers": outliers,
        "unflagged": unflagged,
        "map": _map(log, unflagged["index"] + flags["index"]),
        "groups": groups,
        "audits": audits,
        "earlier": dict(zip(earlier.tolist(), samples.corrected[earlier].tolist(), strict=True)),
        **_split(log, found, lists),
    }
