"""The ``apply`` command: the fixed dataset, as a new folder of pictures or as a label file."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_lvo.records.class_names import DROPPED
from lightning_lvo.records.files import RecordError
from lightning_lvo.records.paths import Files
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import PassRecord, Samples
from lightning_lvo.review.export import decided_labels, is_open
from lightning_lvo.review.folders import write_folder
from lightning_lvo.review.outputs import claim_file, write_sealed


def _with_the_rest_of_the_folder(samples: Samples) -> Samples:
    """A run on a split saw only some of its folder's files. The others are added with their folder's label."""
    if samples.root is None or not samples.names:
        return samples
    known = Files(samples).absolute
    suffixes = {Path(path).suffix.lower() for path in known}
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
    )


def _final_labels(
    samples: Samples, found: PassRecord, corrections: Path | None, accept_above: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """(n,) each label, -1 for none, and why. A flag that nobody has decided on is not trusted either way."""
    labels, status = decided_labels(samples, corrections)
    undecided = is_open(status)[found.indices]
    accepted = np.zeros_like(undecided) if accept_above is None else found.confidence >= accept_above
    rows = found.indices[undecided]
    labels[rows] = np.where(accepted, found.suggested, DROPPED)[undecided]
    status[rows] = np.where(accepted, "accepted", "undecided")[undecided]
    return labels, status


def apply_fixes(
    log: RunLog, epoch: int | None, output: Path, corrections: Path | None, accept_above: float | None, force: bool
) -> str:
    """Write the fixed dataset, and return what became of the samples, in words."""
    if accept_above is not None and not 0 <= accept_above <= 1:
        raise RecordError(f"--accept-above must be a probability from 0 to 1, but got {accept_above}.")
    found = log.record(log.entry(epoch)["epoch"])
    is_folder = bool(log.samples.paths) and output.suffix.lower() != ".csv"
    samples = _with_the_rest_of_the_folder(log.samples) if is_folder else log.samples
    labels, status = _final_labels(samples, found, corrections, accept_above)
    if is_folder:
        write_folder(samples, labels, status, output, force)
    else:
        claim_file(output, log.folder, corrections, force)
        rows = np.arange(len(labels))
        columns: dict[str, Sequence[object]] = {"index": rows.tolist(), "label": samples.values(labels)}
        if samples.names:
            columns["name"] = samples.shown(labels)
        columns |= {"given_label": samples.values(samples.given), "status": status.tolist()}
        write_sealed(output, columns | samples.source_columns(rows), samples.row_check())
    return ", ".join(f"{count:,} {name}" for name, count in Counter(status.tolist()).most_common())
