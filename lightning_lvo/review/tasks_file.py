"""``export --label-studio`` writes the flags, or the samples of highest priority, as tasks to answer."""

import json
import math
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from lightning_lvo.common.files import replacing
from lightning_lvo.common.joining import require_all_found, rows_with_ids
from lightning_lvo.exceptions import warn
from lightning_lvo.records.corrections.label_studio import LOCAL_FILES, OUR_KEYS, is_export, read_export, result_of
from lightning_lvo.records.paths import Files
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import open_source
from lightning_lvo.review.apply.fixed_table import table_rows
from lightning_lvo.review.export import by_priority, decided_labels, is_open


def _own_data(samples: Samples, rows: list[int]) -> tuple[list[dict[str, Any]], tuple[str, str] | None]:
    """Return what the scanned file holds of each of ``rows``, and the control's names if Label Studio wrote it."""
    source = samples.table or {}
    if not source.get("path"):
        return [{} for _ in rows], None
    path = Path(str(source["path"]))
    wanted = samples.lasting_ids()[rows].tolist() if samples.ids else rows
    if is_export(path):
        export = read_export(path)
        found = rows_with_ids(wanted, export.ids)
        require_all_found(found, wanted, str(path))
        return [export.data[row] for row in found], export.control
    table = open_source(source)
    if "annotator" in source:  # A sample has a line for each answer, and any of them will do.
        found = rows_with_ids(wanted, table.column(str(source["id"])))
        require_all_found(found, wanted, str(path))
    else:
        found = table_rows(table, samples)[rows]
    labels = [source.get("annotator"), *np.atleast_1d(source["label"]).tolist()]
    plain = [name for name in table.names if isinstance(table.column(name, 1)[0], (str, int, float))]
    columns = {name: table.column(name) for name in plain if name not in labels}
    return [{name: cells[row] for name, cells in columns.items() if _fits_json(cells[row])} for row in found], None


def _fits_json(cell: Any) -> bool:
    return math.isfinite(cell) if isinstance(cell, float) else True


def write_tasks(log: RunLog, entry: dict[str, Any], output: Path, corrections: Path | None, top: int | None) -> None:
    """Write a task for each undecided flag of the pass ``entry``, or for the ``top`` rows by priority.

    A flag's suggestion becomes its task's prediction.
    """
    samples = log.samples
    as_result = samples.task.label_studio_writer(samples.names, samples.classes)
    found = log.record(entry)
    _, status = decided_labels(samples, corrections, log.split)
    chosen = found.indices[is_open(status)[found.indices]] if top is None else by_priority(log, found, top, status)
    rows = chosen.tolist()
    own_data, control = _own_data(samples, rows)
    previews, files = log.previews(), Files(samples) if samples.paths else None
    flag_of_row = {row: at for at, row in enumerate(found.indices.tolist())}
    check = samples.row_check()

    tasks: list[dict[str, Any]] = []
    for row, own, given in zip(rows, own_data, samples.shown(samples.corrected[chosen]), strict=True):
        content = {{"picture": "image"}.get(kind, kind): value for kind, value in previews.get(row, {}).items()}
        content |= {"image": LOCAL_FILES + quote(files.portable(row))} if files else {}
        keys = {"index": row, "check": check} | ({"id": samples.ids[row]} if samples.ids else {})
        keys |= {"path": files.portable(row)} if files else {}
        data = own if control else content | own | ({"image": content["image"]} if files else {})
        tasks.append({"data": data | {"given_label": given} | {OUR_KEYS + key: value for key, value in keys.items()}})
        if (flag := flag_of_row.get(row)) is not None:
            names = control or ("label", "image" if "image" in content else "text")
            result = result_of(names, *as_result(int(found.suggested[flag])))
            score = float(found.confidence[flag])
            tasks[-1]["predictions"] = [{"model_version": "lightning-lvo", "score": score, "result": result}]
    if n_blank := sum(not (own or files or row in previews) for row, own in zip(rows, own_data, strict=True)):
        warn(f"The log holds no text or picture of {n_blank:,} of these samples. Join their data by index or id.")
    with replacing(output) as file:
        file.write(json.dumps(tasks, indent=1).encode())
