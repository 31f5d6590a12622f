"""The ``apply`` command: the fixed dataset, as a new folder of pictures, as the user's table, or as a label file."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.class_names import DROPPED
from lightning_lvo.common.column_roles import PICTURE_ENDINGS
from lightning_lvo.common.files import RecordError
from lightning_lvo.records.corrections.label_studio import is_export
from lightning_lvo.records.paths import Files
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import format_of
from lightning_lvo.review.apply.fixed_table import write_table
from lightning_lvo.review.apply.fixes import Fixes
from lightning_lvo.review.apply.folders import write_folders
from lightning_lvo.review.export import decided_labels, is_open
from lightning_lvo.review.outputs import claim_file, require_no_input, write_sealed


def _with_the_rest_of_the_folder(samples: Samples) -> Samples:
    """Return ``samples`` and the other files of their folder, which a run on a split did not see."""
    if samples.root is None or not samples.names:
        return samples
    known = Files(samples).absolute
    suffixes = {Path(path).suffix.lower() for path in known}
    if suffixes & set(PICTURE_ENDINGS):
        suffixes |= set(PICTURE_ENDINGS)
    seen = set(known)
    added: dict[str, int] = {}
    for code, name in enumerate(samples.names):
        folder = os.path.normpath(os.path.join(samples.root, name))
        for parent, _, names in (
            sorted(os.walk(folder, followlinks=True)) if os.path.dirname(folder) == samples.root else ()
        ):
            paths = (os.path.join(parent, name) for name in sorted(names))
            added |= {path: code for path in paths if path not in seen and Path(path).suffix.lower() in suffixes}
    codes = np.array(list(added.values()), dtype=np.int64)
    return replace(
        samples,
        given=np.concatenate([samples.given, codes]),
        corrected=np.concatenate([samples.corrected, codes]),
        settled=np.concatenate([samples.settled, codes < 0]),
        paths=[*known, *added],
        ids=None,
    )


@dataclass(frozen=True)
class Request:
    """The command's arguments. ``table`` is the user's own, to be written again."""

    output: Path
    corrections: Path | None
    accept_above: float | None
    table: Path | None
    force: bool


def _fixes(log: RunLog, entry: dict[str, Any], request: Request, samples: Samples | None = None) -> Fixes:
    """Return the final labels. A flag that nobody has decided on is left out, unless its suggestion is accepted."""
    samples = samples or log.samples
    found = log.record(entry)
    labels, status = decided_labels(samples, request.corrections, log.split)
    undecided = is_open(status)[found.indices]
    accepted = found.confidence >= (np.inf if request.accept_above is None else request.accept_above)
    rows = found.indices[undecided]
    labels[rows] = np.where(accepted, found.suggested, DROPPED)[undecided]
    status[rows] = np.where(accepted, "accepted", "undecided")[undecided]
    return Fixes(samples, log.split, labels, status)


def _take_over(folder: Fixes, split: Fixes) -> None:
    """Give the files of another ``split`` that lie in the same folder what was decided on them."""
    if not split.samples.paths:
        return
    row_of_file = {path: row for row, path in enumerate(Files(folder.samples).absolute)}
    code_of_class = {value: code for code, value in enumerate(folder.samples.classes)}
    files = Files(split.samples).absolute
    for at in np.flatnonzero(~np.isin(split.status, ["kept", "unlabeled"])):
        row = row_of_file.get(files[at])
        if row is not None and folder.status[row] == "kept":
            label = split.labels[at]
            folder.labels[row] = code_of_class.get(split.samples.classes[label], DROPPED) if label >= 0 else DROPPED
            folder.status[row] = split.status[at]


def _write_label_file(log: RunLog, fixes: Fixes, request: Request) -> None:
    samples = fixes.samples
    claim_file(request.output, log.folder, request.corrections, request.force)
    rows = np.arange(len(fixes.labels))
    columns: dict[str, Sequence[object]] = {"index": rows.tolist(), "label": samples.values(fixes.labels)}
    if samples.has_names:
        columns["name"] = samples.shown(fixes.labels)
    columns |= {"given_label": samples.values(samples.given), "status": fixes.status.tolist()}
    write_sealed(request.output, columns | samples.source_columns(rows), samples.row_check())


def _table_to_write(samples: Samples, request: Request) -> Path | None:
    """Return the user's table, if the output is to be that table again."""
    source = samples.table or {}
    if request.table or not source.get("path"):
        return request.table
    path = Path(str(source["path"]))
    if is_export(path):
        return path if request.output.suffix.lower() == ".json" else None
    return None if "annotator" in source else path  # A table of answers has no cell for a sample's label.


def _write_folders(training: Fixes, others: list[Fixes], request: Request) -> list[Fixes]:
    """Write one folder of classes, or one for each split if ``scan`` read a folder of splits."""
    if not (training.samples.table or {}).get("folder"):
        for split in others:
            _take_over(training, split)
        write_folders({request.output: training}, request.output, request.force)
        return [training]
    folders = {request.output / Path(str(fixes.samples.root)).name: fixes for fixes in (training, *others)}
    write_folders(folders, request.output, request.force)
    return [training, *others]


def _write(log: RunLog, entry: dict[str, Any], request: Request) -> list[Fixes]:
    table = _table_to_write(log.samples, request)
    is_folder = table is None and bool(log.samples.paths) and format_of(request.output) is None
    training = _fixes(log, entry, request, _with_the_rest_of_the_folder(log.samples) if is_folder else None)
    if table is None and not is_folder:
        _write_label_file(log, training, request)
        return [training]
    others = [_fixes(audit, audit.entry(), request) for audit in log.audits().values()]
    require_no_input(request.output, log.folder, request.corrections)
    if table is None:
        return _write_folders(training, others, request)
    return [fixes for fixes, _ in write_table(table, [training, *others], request.output, request.force)]


def apply_fixes(log: RunLog, entry: dict[str, Any], request: Request) -> str:
    """Write the fixed dataset for the pass ``entry`` of ``log``, and return what became of the samples, in words."""
    if request.accept_above is not None and not 0 <= request.accept_above <= 1:
        raise RecordError(f"--accept-above must be a probability from 0 to 1, but got {request.accept_above}.")
    counts = Counter(status for fixes in _write(log, entry, request) for status in fixes.status.tolist())
    words = ", ".join(f"{count:,} {name}" for name, count in counts.most_common())
    if counts["undecided"]:
        words += ". The undecided flags are left out: decide on them in the report, or pass --accept-above"
    return words
