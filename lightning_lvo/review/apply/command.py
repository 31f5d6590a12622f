"""The ``apply`` command: the fixed dataset, as a new folder of pictures, as the user's table, or as a label file."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lightning_lvo.common.class_names import DROPPED
from lightning_lvo.common.column_roles import PICTURE_ENDINGS
from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import as_integer, spelled_out
from lightning_lvo.records.corrections.carried import carried_columns, carried_file
from lightning_lvo.records.corrections.decisions import require_all_used, with_carried_decisions, with_decisions
from lightning_lvo.records.corrections.label_studio import is_export
from lightning_lvo.records.corrections.saved import decisions_file
from lightning_lvo.records.corrections.source_rows import table_rows
from lightning_lvo.records.paths import Files
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import format_of, is_parquet_folder, open_source
from lightning_lvo.review.apply.fixed_table import write_table
from lightning_lvo.review.apply.fixes import Fixes, Written
from lightning_lvo.review.apply.folders import write_folders
from lightning_lvo.review.apply.label_columns import class_columns
from lightning_lvo.review.apply.objects import write_objects
from lightning_lvo.review.export import decided_status
from lightning_lvo.review.learning import learn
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
            paths = (os.path.join(parent, name) for name in sorted(names) if not name.startswith("."))
            added |= {path: code for path in paths if path not in seen and Path(path).suffix.lower() in suffixes}
    codes = np.array(list(added.values()), dtype=np.int64)
    return replace(
        samples,
        given=np.concatenate([samples.given, codes]),
        corrected=np.concatenate([samples.corrected, codes]),
        settled=np.concatenate([samples.settled, codes < 0]),
        paths=[*known, *added],
        former=None if samples.former is None else np.concatenate([samples.former, codes]),
        ids=None,
    )


@dataclass(frozen=True)
class Request:
    """The command's arguments.

    Attributes:
        output: The new folder or file.
        corrections: A file of decisions, which overrule those that are saved in the log.
        accept_above: An undecided suggestion is accepted if it is at least this probable.
        table: The user's table, to be written again. By default it is the one that was scanned.
        force: Whether a file that ``apply`` did not write may be replaced.
        undecided: Whether to ``"drop"`` or to ``"keep"`` the flagged samples that nobody has decided on.
    """

    output: Path
    corrections: Path | None = None
    accept_above: float | None = None
    table: Path | None = None
    force: bool = False
    undecided: str = "drop"


def _fixes(log: RunLog, entry: dict[str, Any], request: Request, samples: Samples) -> Fixes:
    """Return the final labels of ``samples``, which are the log's and may be followed by others of their folder."""
    n_logged = len(log.samples.given)
    saved = decisions_file(log)
    # A run on fixed data need not have been given the decisions that made it. Its own come later, so they win.
    own = {row: int(samples.corrected[row]) for row in np.flatnonzero(samples.settled).tolist()}
    samples = with_carried_decisions(samples, request.table, log.split).with_decisions(own)
    samples = with_decisions(samples, saved if saved.exists() else None, log.split)
    samples = with_decisions(samples, request.corrections, log.split)
    decisions = {row: int(samples.corrected[row]) for row in np.flatnonzero(samples.settled[:n_logged]).tolist()}
    found = learn(log, entry, decisions).record
    labels, status = samples.corrected.copy(), decided_status(samples)
    least_confidence = np.inf if request.accept_above is None else request.accept_above
    is_accepted = found.confidence >= least_confidence
    accepted, undecided = found.indices[is_accepted], found.indices[~is_accepted]
    labels[accepted], status[accepted] = found.suggested[is_accepted], "accepted"
    sure = found.entries[found.entries.scores * found.entries.shares >= least_confidence]
    given = labels[undecided]
    labels[undecided] = samples.task.undecided_codes(
        given, samples.classes, undecided, sure, request.undecided == "drop"
    )
    status[undecided] = np.select(
        [labels[undecided] < 0, labels[undecided] == given], ["undecided", "flagged"], "accepted"
    )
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
            folder.samples.settled[row] = split.samples.settled[at]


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


def _write_folders(training: Fixes, others: list[Fixes], request: Request) -> list[Written]:
    """Write one folder of classes, or one for each split if ``scan`` read a folder of splits."""
    if (training.samples.table or {}).get("folder"):
        folders = {request.output / Path(str(fixes.samples.root)).name: fixes for fixes in (training, *others)}
    else:
        folders = {request.output: training}
        for split in others:
            _take_over(training, split)
    paths = write_folders(folders, request.output, request.force)
    return [
        Written(fixes, np.where(fixes.labels >= 0, np.argsort(np.argsort(names)), -1), names)
        for fixes, names in zip(folders.values(), paths, strict=True)
    ]


def _with_names_from(table: Path, samples: Samples) -> Samples:
    """Return the samples of a run on class ids with the names that its ``table`` has for them, if it has any."""
    if samples.has_names or samples.table or not all(isinstance(value, int) for value in samples.classes):
        return samples
    opened = open_source({}, table)
    with suppress(RecordError):
        for name, cells in class_columns(opened, samples, table_rows(opened, samples))[0].items():
            texts = [str(cells.get(code, value)) for code, value in enumerate(samples.classes)]
            stored = {str(value): one for value, one in enumerate(opened.class_names(name) or ())}
            if stored or any(as_integer(text) is None for text in texts):
                return replace(samples, names=[stored.get(text, text) for text in texts])
    return samples


def _carry_over(written: list[Written], applied: list[Path], output: Path) -> Path | None:
    """Write the decisions beside the fixed data, and return that file. Without any, an earlier file is removed."""
    path = carried_file(output)
    if not any(one.fixes.samples.settled.any() for one in written):
        path.unlink(missing_ok=True)
        return None
    parts = [
        carried_columns(one.fixes.samples, one.fixes.split, one.fixes.labels, one.rows, one.paths, applied)
        for one in written
    ]
    columns = {name: [cell for part in parts for cell in part[name]] for name in parts[0]}
    write_sealed(path, columns, columns["check"][0])
    return path


def _write(log: RunLog, entry: dict[str, Any], request: Request) -> tuple[list[Fixes], Path | None]:
    """Write the output. Return the fixes that it holds, and the file that carries their decisions over."""
    table = _table_to_write(log.samples, request)
    has_objects = "format" in (log.samples.table or {})
    is_coco_file = has_objects and request.output.suffix.lower() == ".json"
    is_folder = table is None and bool(log.samples.paths) and (format_of(request.output) is None or is_coco_file)
    audits = log.audits()
    splits = {log.split: _with_the_rest_of_the_folder(log.samples) if is_folder else log.samples}
    splits |= {split: audit.samples for split, audit in audits.items()}
    if table is not None and request.corrections is not None:
        splits = {split: _with_names_from(table, samples) for split, samples in splits.items()}
    training = _fixes(log, entry, request, splits[log.split])
    if request.corrections is not None:
        require_all_used(request.corrections, splits)
    if table is None and not is_folder:
        _write_label_file(log, training, request)
        return [training], None
    others = [_fixes(audit, audit.entry(), request, splits[split]) for split, audit in audits.items()]
    require_no_input(request.output, log.folder, request.corrections)
    if carried_file(request.output).exists():
        claim_file(carried_file(request.output), log.folder, request.corrections, request.force)
    if is_folder and has_objects:
        written = [write_objects(training, request.output, request.force)]
    elif table is None:
        written = _write_folders(training, others, request)
    else:
        written = write_table(table, [training, *others], request.output, request.force)
    applied = [path for path in (request.corrections, decisions_file(log)) if path is not None and path.is_file()]
    return [one.fixes for one in written], _carry_over(written, applied, request.output)


def _in_words(splits: list[Fixes]) -> list[str]:
    """Return the lines that say what became of the samples, and how to keep those that were left out."""
    counts: Counter[str] = Counter()
    for fixes in splits:
        is_confirmed = (fixes.status == "corrected") & (fixes.labels == fixes.samples.given)
        counts.update(np.where(is_confirmed, "confirmed", fixes.status).tolist())
    lines = [", ".join(f"{count:,} {name}" for name, count in counts.most_common()) + "."]
    if counts["undecided"]:
        lines.append(
            f"Left out: {counts['undecided']:,} flagged sample(s) that nobody has decided on. To keep them with their "
            "labels, pass `--undecided keep`. Or review them, or take their suggestions with --accept-above."
        )
    if counts["flagged"]:
        lines.append(f"{counts['flagged']:,} flagged sample(s) that nobody has decided on keep their labels.")
    return lines


def default_output(log: RunLog) -> Path:
    """Return a name for the fixed dataset, in the working folder and in the format of the data that ``log`` is of."""
    source = log.samples.table or {}
    if "format" in source:
        place = Path(str(source["folder"]))
        return Path(
            f"{place.stem}_fixed.json" if place.suffix == ".json" else f"{Path(str(log.samples.root)).name}_fixed"
        )
    if not source.get("path"):
        folder = (source.get("folder") or log.samples.root) if log.samples.names and log.samples.paths else None
        return Path(f"{Path(folder).name}_fixed" if folder else "labels_fixed.csv")
    path = Path(str(source["path"]))
    if "annotator" in source:
        return Path(f"{path.name.partition('.')[0]}_consensus.csv")
    if path.is_dir():
        is_one_table = is_parquet_folder(path) and not source.get("part")
        return Path(f"{path.name}_fixed" + ".parquet" * is_one_table)
    ending = "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :])
    return Path(f"{path.name.removesuffix(ending)}_fixed{ending}")


def apply_fixes(log: RunLog, entry: dict[str, Any], request: Request) -> str:
    """Write the fixed dataset for the pass ``entry`` of ``log``, and return what became of the samples, in words."""
    if request.accept_above is not None and not 0 <= request.accept_above <= 1:
        raise RecordError(f"--accept-above must be a probability from 0 to 1, but got {request.accept_above}.")
    splits, carried = _write(log, entry, request)
    lines = _in_words(splits)
    if carried is not None:
        lines.append(
            f"Your decisions are in {spelled_out(carried.name)} beside it. A scan of the fixed data reads them, "
            "so none is asked again."
        )
    return "\n".join(lines)
