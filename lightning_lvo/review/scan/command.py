"""Carries out the ``scan`` command: one reader turns the input into vectors, and the filter judges the labels."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import write_sheet
from lightning_lvo.review.scan.data import PROBLEMS, Request, ScanData
from lightning_lvo.review.scan.folders import read_class_folders
from lightning_lvo.review.scan.objects import read_objects
from lightning_lvo.review.scan.splits import audit_splits
from lightning_lvo.review.scan.tables import read_label_studio, read_table
from lightning_lvo.review.single_pass import log_consensus, log_one_pass

#: Each reader returns None for an input that is not of its kind. The first that does not is used.
READERS: list[Callable[[Request], ScanData | None]] = [read_objects, read_label_studio, read_table, read_class_folders]


def scan(request: Request) -> Path:
    """Scan the data, and return the folder of the new log."""
    if request.noise_rate is not None and not 0 <= request.noise_rate < 1:
        raise RecordError(f"--noise-rate must be a share from 0 to 1, such as 0.2, but got {request.noise_rate}.")
    data = next(data for read in READERS if (data := read(request)) is not None)
    first = data.splits[0]
    if data.answers is not None:
        arguments = request.output, request.noise_rate, data.content, request.corrections
        return log_consensus(data.features, data.answers, *arguments, **first.known)
    features, labels = data.features[first.rows] if data.splits[1:] else data.features, data.labels[first.rows]
    options = {
        "noise_rate": request.noise_rate,
        "corrections": request.corrections,
        "unlabeled": None,
        "task": data.task,
    }
    audit = partial(audit_splits, data, request.tell)
    folder = log_one_pass(
        features, labels, request.output, options, data.content, data.class_names, audit, **first.known
    )
    if data.problems:
        paths, sentences = zip(*sorted(data.problems), strict=True)
        write_sheet(folder / PROBLEMS, {"file": list(map(str, paths)), "problem": sentences})
    return folder
