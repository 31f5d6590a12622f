"""Pools the logs of several runs into one ordinary log that has every sample once."""

import hashlib
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.records.corrections.saved import decisions_of
from lightning_lvo.records.paths import Files
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import POOLED, PassRecord, Samples
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.review.folds.matching import Fold, count_rows, in_common_rows
from lightning_lvo.tasks.entries import EntryScores


def _pooled_samples(folds: list[Fold]) -> Samples:
    """Return every sample once, with the decisions that any run was given or that were saved in its log."""
    parts = [fold.log.samples.with_decisions(decisions_of(fold.log)) for fold in folds]
    first, n_rows = parts[0], count_rows(folds)
    classes = list(dict.fromkeys(value for part in parts for value in part.classes))
    classes = classes if first.has_entries else sorted(classes)
    name_of = {value: name for part in parts for value, name in zip(part.classes, part.names or (), strict=False)}
    code_of = {value: code for code, value in enumerate(classes)}
    given, corrected, former = np.full((3, n_rows), -1)
    settled = np.zeros(n_rows, dtype=bool)
    for fold, part in zip(folds, parts, strict=True):
        codes = np.array([*map(code_of.__getitem__, part.classes), -1])
        is_news = part.settled | ~settled[fold.rows]
        given[fold.rows] = codes[part.given]
        corrected[fold.rows[is_news]], former[fold.rows[is_news]] = codes[[part.corrected, part.original]][:, is_news]
        settled[fold.rows] |= part.settled

    def joined(columns: list[Any]) -> Any:
        if any(column is None for column in columns):
            return None
        values = np.empty(n_rows, dtype=object)
        for fold, column in zip(folds, columns, strict=True):
            values[fold.rows] = column
        return values.tolist()

    is_split = any(part.origins is not None for part in parts)
    origins = joined([np.arange(len(part.given)) if part.origins is None else part.origins for part in parts])
    has_one_base = len({part.working_dir for part in parts}) == 1
    return replace(
        first,
        classes=classes,
        names=[name_of.get(value, str(value)) for value in classes] if name_of else None,
        given=given,
        corrected=corrected,
        settled=settled,
        former=former if (former != given).any() else None,
        paths=joined([part.paths if has_one_base else part.paths and Files(part).absolute for part in parts]),
        ids=joined([part.ids for part in parts]),
        origins=np.array(origins, dtype=np.int64) if is_split else None,
        annotations=None,
    )


def _mean(folds: list[Fold], values_of: Callable[[PassRecord], np.ndarray], is_judged_only: bool = True) -> np.ndarray:
    """Return each row's mean value over the folds that judged it, or else that hold it. Without any it is 0."""
    sums, counts = np.zeros((2, count_rows(folds)))
    for fold in folds:
        if len(values := values_of(fold.found)):
            counted = fold.found.judged | (not is_judged_only)
            np.add.at(sums, fold.rows[counted], values[counted])
            np.add.at(counts, fold.rows[counted], 1)
    return np.asarray(sums / counts.clip(1), dtype=np.float32)


def _among(rows: np.ndarray, found: PassRecord) -> np.ndarray:
    return np.isin(np.arange(len(found.scores)), rows)


def _flag_sources(folds: list[Fold], flagged: np.ndarray) -> list[tuple[Fold, int]]:
    """Return the fold whose flag stands for each ``flagged`` row, and its position among that fold's flags.

    Of the folds that make the most frequent suggestion, it is the one with the median confidence.
    """
    flags_of: dict[int, list[tuple[float, Any, Fold, int]]] = defaultdict(list)
    for fold in folds:
        found, classes = fold.found, fold.log.samples.classes
        for at, row in enumerate(fold.rows[found.indices].tolist()):
            flags_of[row].append((found.confidence[at], classes[found.suggested[at]], fold, at))
    sources = []
    for flags in map(flags_of.__getitem__, flagged.tolist()):
        votes = Counter(flag[1] for flag in flags)
        agreeing = sorted((flag for flag in flags if votes[flag[1]] == max(votes.values())), key=lambda flag: flag[0])
        sources.append(agreeing[(len(agreeing) - 1) // 2][2:])
    return sources


def _groups(folds: list[Fold]) -> np.ndarray:
    """Return the first row of each row's group. Rows are in one group if some fold says so."""
    groups, before = np.arange(count_rows(folds)), np.arange(0)
    while not np.array_equal(groups, before):
        before = groups.copy()
        for fold in (fold for fold in folds if len(fold.found.groups)):
            firsts = fold.rows[fold.found.groups]
            np.minimum.at(groups, firsts, groups[fold.rows])
            np.minimum.at(groups, fold.rows, groups[firsts])
    return groups


def _pooled_record(folds: list[Fold], samples: Samples) -> PassRecord:
    """Return the mean scores, with as many flags as the folds have on average. Those go to the highest scores."""
    scores = _mean(folds, lambda found: found.scores)
    flagged_share = _mean(folds, lambda found: _among(found.indices, found))
    candidates = np.flatnonzero(flagged_share)
    flagged = candidates[np.argsort(-scores[candidates], kind="stable")][: round(float(flagged_share.sum()))]
    sources = _flag_sources(folds, flagged)
    code_of = {value: code for code, value in enumerate(samples.classes)}

    def codes(fold: Fold, own: np.ndarray) -> np.ndarray:
        """Renumber a fold's classes. With tags, numbers or tokens the log stores entries, which all number alike."""
        return own if samples.has_entries else np.array([code_of[value] for value in fold.log.samples.classes])[own]

    last = folds[-1]
    suggested, confidence, actions = np.zeros(len(flagged), np.int32), scores[flagged], np.zeros(len(flagged), np.int8)
    neighbors = np.full((len(flagged), last.found.neighbors.shape[1]), -1)
    entries = []
    for fold in folds:
        found = fold.found
        places, own = (
            np.array([(place, at) for place, (one, at) in enumerate(sources) if one is fold], int).reshape(-1, 2).T
        )
        confidence[places], actions[places] = found.confidence[own], found.actions[own]
        neighbors[places] = fold.moved(found.neighbors[own])
        if not samples.has_entries:
            suggested[places] = codes(fold, found.suggested[own])
        elif len(found.entries):
            entries.append(found.entries[np.isin(found.entries.rows, found.indices[own])].moved(fold.rows))

    outlier_scores = _mean(folds, lambda found: found.outlier_scores)
    outliers = np.flatnonzero(_mean(folds, lambda found: _among(found.outliers, found)) > 0.5)
    return PassRecord(
        indices=flagged,
        suggested=suggested,
        confidence=confidence,
        actions=actions,
        neighbors=neighbors,
        scores=scores,
        judged=_mean(folds, lambda found: found.judged) > 0,
        pairs=codes(last, last.found.pairs),
        shares=last.found.shares,
        groups=_groups(folds),
        outliers=outliers[np.argsort(-outlier_scores[outliers], kind="stable")],
        outlier_scores=outlier_scores,
        priority=_mean(folds, lambda found: found.priority, is_judged_only=False),
        entries=EntryScores.joined(entries) if entries else last.found.entries,
    )


def _pooled_graph(folds: list[Fold]) -> np.ndarray | None:
    """Return each row's neighbors in the last fold that judged it, or None if some log has no graph."""
    graphs = [graph for fold in folds if (graph := fold.log.graph()) is not None]
    if len(graphs) < len(folds):
        return None
    pooled = np.full((count_rows(folds), min(graph.shape[1] for graph in graphs)), -1)
    for fold, graph in zip(folds, graphs, strict=True):
        pooled[fold.rows[fold.found.judged]] = fold.moved(graph[fold.found.judged, : pooled.shape[1]])
    return pooled


def _write(folder: Path, run_id: str, folds: list[Fold]) -> None:
    samples = _pooled_samples(folds)
    found = _pooled_record(folds, samples)
    entries = [fold.entry for fold in folds]
    entry = {"epoch": max(one["epoch"] for one in entries), "step": max(one["step"] for one in entries)}
    entry |= {"mode": "active", "reason": f"the mean of {len(folds)} runs", **found.counts(found.indices[:0])}
    for name in ("noise_rate", "noise_rate_upper", "seconds"):
        entry[name] = float(np.mean([one.get(name, one["noise_rate"]) for one in entries]))
    entry["informative"] = any(one.get("informative", True) for one in entries)
    settings = folds[-1].log.summary["settings"] | {"stream": False, "folds": len(folds)}
    folder.mkdir(exist_ok=True)
    writer = LogWriter(folder, run_id, [], samples, settings)
    if (graph := _pooled_graph(folds)) is not None:
        writer.set_graph(graph)
    previews = {int(fold.rows[row]): one for fold in folds for row, one in fold.log.previews().items()}
    writer.add_pass(entry, found, previews)


def pool_logs(logs: list[RunLog], epoch: int | None, step: int | None) -> RunLog:
    """Write one log of every sample of ``logs``, from their passes at ``epoch`` and ``step``, and return it.

    It goes into the first log's folder, under a name that the same runs always get, so that the decisions which a
    review saves there are found again.
    """
    logs = sorted(logs, key=lambda log: log.folder.resolve())
    folds = in_common_rows(logs, epoch, step)
    run_id = hashlib.sha256(" ".join(sorted(log.summary["run_id"] for log in logs)).encode()).hexdigest()[:32]
    folder = logs[0].folder / f"{POOLED}{run_id[:8]}"
    try:
        _write(folder, run_id, folds)
    except OSError as error:
        folder = Path(tempfile.mkdtemp(prefix="lightning-lvo-"))
        warn(f"Cannot write beside the logs ({error.strerror}), so the pooled log and its decisions go to {folder}.")
        _write(folder, run_id, folds)
    return RunLog(folder)
