"""Keeps validation and test splits apart from the training split, judges their labels, and finds what leaks."""

import hashlib
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.corrections.carried import data_of
from lightning_lvo.records.corrections.decisions import with_carried_decisions
from lightning_lvo.records.schema import PassRecord
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.review.scan.data import Request, ScanData, Split
from lightning_lvo.review.single_pass import previews_of, samples_of
from lightning_lvo.tasks import TASKS

_SPLIT_WORDS = {
    "train": ("train", "training"),
    "validation": ("val", "valid", "validation", "dev", "eval"),
    "test": ("test", "testing"),
}
# Of a larger training split, this many random rows are the evidence for another split's labels.
_MAX_EVIDENCE = 100_000


def split_of(name: str) -> str | None:
    """Return the split that a name such as ``Training``, ``val2017`` or ``seg_test`` stands for."""
    words = set(re.findall("[a-z]+", name.casefold()))
    return next((split for split, usual in _SPLIT_WORDS.items() if words & set(usual)), None)


def choose_splits(request: Request, names: Iterable[str]) -> dict[str, str]:
    """Return the one of ``names`` that holds each split, with the training split first, and say which are left out."""
    names = list(names)
    chosen = {}
    for split in _SPLIT_WORDS:
        if fitting := [name for name in names if split_of(name) == split]:
            chosen[split] = min(fitting, key=len)
    if "train" not in chosen:
        raise RecordError(f"{request.path} has the splits {names}, and none is for training. Choose one with --part.")
    if others := [name for name in names if name not in chosen.values()]:
        request.tell(f"left out: {others} (scan each of them with --part)")
    return chosen


def _digests(data: ScanData, split: Split) -> list[bytes]:
    """Return a hash of each of the split's samples, which is equal for exact copies."""
    rows = zip(*(vectors[split.rows] for vectors in data.fingerprints or [data.features]), strict=True)
    return [hashlib.blake2b(b"".join(vector.tobytes() for vector in row), digest_size=16).digest() for row in rows]


def _exact_copies(digests: list[bytes], others: list[bytes]) -> dict[int, int]:
    """Map the position of each of ``digests`` that is among the ``others`` to its first position there."""
    first_rows = {digest: row for row, digest in reversed(list(enumerate(others)))}
    return {row: first_rows[digest] for row, digest in enumerate(digests) if digest in first_rows}


def _audit(
    data: ScanData, split: Split, log: LogWriter, scores: np.ndarray, copies: dict[int, int] | None
) -> PassRecord:
    """Judge one split with the training rows as evidence, and log it inside ``log``.

    ``copies`` maps the split's exact copies to their training rows. With None, no leaks are logged.
    """
    from lightning_lvo.filtering.audit import judge_split
    from lightning_lvo.filtering.detection import read_features
    from lightning_lvo.filtering.options import Options
    from lightning_lvo.filtering.report import build_report

    started = time.perf_counter()
    own = np.arange(split.rows.start, split.rows.stop)
    evidence = np.sort(np.random.default_rng(0).permutation(len(scores))[:_MAX_EVIDENCE])
    rows = np.concatenate([own, evidence])
    vectors = data.features[rows] if isinstance(data.features, np.ndarray) else [data.features[row] for row in rows]
    labels = TASKS[data.task].read([data.labels[row] for row in rows], ())
    result, twins = judge_split(read_features(vectors, labels), labels, scores[evidence], Options())
    # Rows that are near in the features are near copies only if the features hold all that tells rows apart.
    if copies is not None and all(vectors is data.features for vectors in data.fingerprints or ()):
        copies = {row: int(evidence[twin]) for row, twin in enumerate(twins.tolist()) if twin >= 0} | copies

    labels = labels.at(np.arange(len(own)))
    samples = samples_of(labels, data.class_names, **split.known)
    samples = with_carried_decisions(samples, data_of(log.samples), split.name)
    report = build_report(result, labels, samples.lasting_ids())
    leaks = np.array(sorted((copies or {}).items()), dtype=np.int64).reshape(-1, 2)
    found = replace(PassRecord.of(report, samples, labels.codes >= 0), leaks=leaks)
    found, content = found.without(samples.settled), data.content
    previews = previews_of(report, found, labels.codes, content and (lambda row: content(split.rows.start + row)))
    log.for_audit(split.name, samples).add_only_pass(report, found, round(time.perf_counter() - started, 4), previews)
    return found


def audit_splits(data: ScanData, tell: Callable[[str], None], log: LogWriter, scores: np.ndarray) -> None:
    """Judge the validation and test splits, and print what each shares with the splits before it.

    ``log`` is the training split's, and ``scores`` are those of its labels, which count the less for them.
    """
    if len(data.splits) == 1:
        return
    training, *others = (_digests(data, split) for split in data.splits)
    can_tell = 2 * len(set(training)) > len(training)
    if not can_tell:
        tell("leaks between the splits are not looked for, since most training rows have the same values as others")
    for split, digests in zip(data.splits[1:], others, strict=True):
        leaks = _exact_copies(digests, training) if can_tell else None
        finding = "it has no labels to judge"
        if any(label is not None for label in data.labels[split.rows]):
            found = _audit(data, split, log, scores, leaks)
            finding, leaks = f"{len(found.indices):,} labels are flagged", dict(found.leaks.tolist())
        leaking = f"; {len(leaks or ()):,} samples leak from the training split, as copies or near copies" * can_tell
        tell(f"the {split.name} split, {len(digests):,} samples: {finding}{leaking}")
    if can_tell and len(others) == 2 and (n_shared := len(_exact_copies(others[1], others[0]))):
        tell(f"{n_shared:,} test samples leak from the validation split, as copies")
