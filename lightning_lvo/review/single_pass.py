"""Runs the filter once for ``find`` and ``scan``, and writes the same log that a training run would."""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.sheets import spelled_out
from lightning_lvo.records.corrections.carried import data_of, decided_beside
from lightning_lvo.records.corrections.decisions import with_carried_decisions, with_decisions
from lightning_lvo.records.previews import MAX_PICTURES, MAX_TEXTS, as_preview, rows_to_preview
from lightning_lvo.records.schema import PassRecord, Samples
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.tasks import MULTICLASS, UNLABELED, Labels
from lightning_lvo.tasks.annotations import Annotations

#: A function from a row to its text, its list of words or its PIL image, or to None if it has nothing to show.
Content = Callable[[int], Any]
#: The name of each class or tag: in a list if they are numbered from 0, or else by the tag.
ClassNames = list[str] | dict[Any, str] | None


def log_one_pass(
    features: Any,
    labels: Any,
    dirpath: Path,
    options: dict[str, Any],
    content: Content | None = None,
    class_names: ClassNames = None,
    audit: Callable[[LogWriter, np.ndarray], None] | None = None,
    **known: Any,
) -> Path:
    """Judge the labels, and return the folder of the new log.

    Args:
        features: The vectors, as ``find_noisy_labels`` takes them.
        labels: The labels, likewise.
        dirpath: The folder for the log. An earlier log in it is left alone.
        options: Further arguments of ``find_noisy_labels``.
        content: Gives what the page shows of a row.
        class_names: The name of each class id or tag id.
        audit: Is given the finished log and the labels' scores, so that it can add the audits of other splits.
        known: Further fields of the log's ``Samples``, such as ``ids`` and ``paths``.
    """
    # These load torch, which most commands do not need.
    from lightning_lvo.filtering.api import judge, read_labels
    from lightning_lvo.filtering.options import Options
    from lightning_lvo.filtering.report import neighbor_graph

    settings = dict(options)
    groups, corrections = settings.pop("groups", None), settings.pop("corrections", None)
    read = read_labels(features, labels, settings.pop("unlabeled", UNLABELED), settings.get("task"))
    samples = _with_decisions(samples_of(read, class_names, **known), corrections)

    started = time.perf_counter()
    filter_options = Options(**{name: value for name, value in settings.items() if name != "task"})
    report = judge(features, samples, filter_options, groups=groups)
    seconds = round(time.perf_counter() - started, 4)
    found = PassRecord.of(report, samples, (samples.corrected >= 0) & ~samples.settled)
    log = LogWriter.start(dirpath, samples, {"action": "flag", **settings})
    log.set_graph(neighbor_graph(report))
    log.add_only_pass(report, found, seconds, previews_of(report, found, samples.corrected, content))
    if audit is not None:
        audit(log, report.scores)
    return log.folder


def samples_of(labels: Labels, class_names: ClassNames, **known: Any) -> Samples:
    """Return the log's samples for ``labels``. The other arguments are those of :func:`log_one_pass`."""
    names = class_names if isinstance(class_names, dict) else dict(enumerate(class_names or ()))
    task = labels.task.with_class_names(labels, names)[0].task
    samples = Samples.of(replace(labels, task=task), **known)
    if names and set(samples.classes) <= set(names):
        return replace(samples, names=[names[value] for value in samples.classes])
    return samples


def _with_decisions(samples: Samples, corrections: Path | None) -> Samples:
    """Return ``samples`` with the decisions that ``apply`` left beside their data, overruled by ``corrections``."""
    carried = with_carried_decisions(samples)
    if n_decided := int(carried.settled.sum()):
        line = f"{n_decided:,} earlier decision(s) are read from {decided_beside(data_of(samples))}"
        print(f"lightning-lvo: {spelled_out(line)}", file=sys.stderr)
    return with_decisions(carried, corrections)


def log_consensus(
    features: Any,
    given: Annotations,
    dirpath: Path,
    noise_rate: float | None,
    content: Content | None,
    corrections: Path | None = None,
    **known: Any,
) -> Path:
    """Judge the majority of several annotators' answers by their consensus, and return the folder of the new log.

    ``noise_rate`` is the share of wrong majorities, if it is known. The other arguments are :func:`log_one_pass`'s.
    """
    from lightning_lvo.filtering.calibration.learning import calibrate
    from lightning_lvo.filtering.consensus.model import fit_consensus
    from lightning_lvo.filtering.consensus.report import annotator_table, as_detection, consensus_report
    from lightning_lvo.filtering.graph.neighbors import run_share
    from lightning_lvo.filtering.inputs import as_features
    from lightning_lvo.filtering.options import Options
    from lightning_lvo.filtering.report import build_report

    started = time.perf_counter()
    consensus = fit_consensus(as_features(features), given, None, Options(), run_share)
    public = consensus_report(consensus, given)
    codes = given.majority()
    samples = _with_decisions(
        Samples.of(Labels(codes, given.classes, MULTICLASS), annotations=given, **known), corrections
    )
    is_trusted = samples.settled & ~samples.teaching
    first = as_detection(consensus, samples.to_judge, is_trusted, noise_rate)
    result = calibrate(first, samples, (samples.to_judge >= 0) & ~is_trusted, noise_rate)
    report = build_report(result, Labels(samples.corrected, given.classes, MULTICLASS), samples.lasting_ids())
    seconds = round(time.perf_counter() - started, 4)
    found = PassRecord.of(report, samples, (samples.corrected >= 0) & ~samples.settled)
    found = replace(found, priority=public.priority.astype(np.float32))
    log = LogWriter.start(dirpath, samples, {"action": "flag", "noise_rate": noise_rate})
    log.set_graph(consensus.neighbors)
    log.add_only_pass(
        report, found, seconds, previews_of(report, found, codes, content), annotators=annotator_table(public, given)
    )
    return log.folder


def previews_of(
    report: Any, found: PassRecord, codes: np.ndarray, content: Content | None
) -> dict[int, dict[str, str]]:
    """Return the stored preview of each row that the page is likely to show."""
    if content is None:
        return {}
    most = MAX_TEXTS if isinstance(content(0), (str, list)) else MAX_PICTURES
    rows = range(len(codes)) if len(codes) <= most else rows_to_preview(found, codes, most, report.to_review)
    contents = ((row, content(row)) for row in rows)
    return {row: as_preview(one) for row, one in contents if one is not None}
