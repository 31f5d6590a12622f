"""``export --label-studio``: the flags, or the samples of highest priority, as tasks to answer."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from lightning_lvo.common.files import RecordError, replacing
from lightning_lvo.common.joining import require_all_found, rows_with_ids
from lightning_lvo.exceptions import warn
from lightning_lvo.records.corrections.label_studio import LOCAL_FILES, OUR_KEYS, is_export, read_export
from lightning_lvo.records.paths import Files
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.schema import Samples
from lightning_lvo.records.tables import open_table
from lightning_lvo.review.export import by_priority, decided_labels, is_open
from lightning_lvo.tasks import Multilabel, Regression, Token


def _own_data(samples: Samples, rows: list[int]) -> tuple[list[dict[str, Any]], tuple[str, str] | None]:
    """What a scanned file holds of each of ``rows``, and the names of a Label Studio project's control."""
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
    table = open_table(path, source.get("encoding"), source.get("part"))
    found = rows_with_ids(wanted, table.column(str(source["id"])) if source.get("id") else range(table.n_rows))
    require_all_found(found, wanted, str(path))
    plain = [name for name in table.names if isinstance(table.column(name, 1)[0], (str, int, float))]
    columns = {name: table.column(name) for name in plain if name not in (source["label"], source.get("annotator"))}
    return [{name: cells[row] for name, cells in columns.items() if cells[row] == cells[row]} for row in found], None


def _value(samples: Samples, code: int) -> tuple[str, Any]:
    """The type of a result, and its value."""
    task = samples.task
    if isinstance(task, Regression):
        return "number", samples.classes[code][0]
    if isinstance(task, Multilabel):
        return "choices", [task.tag_names[tag] for tag in samples.classes[code]]
    return "choices", samples.shown(np.array([code]))


def write_tasks(log: RunLog, entry: dict[str, Any], output: Path, corrections: Path | None, top: int | None) -> None:
    """A flag's suggestion is its task's prediction."""
    samples = log.samples
    if isinstance(samples.task, Token) or (isinstance(samples.task, Regression) and len(samples.task.tags) > 1):
        raise RecordError("Tasks for Label Studio hold a class, tags or one number. Export these labels as a table.")
    found = log.record(entry)
    _, status = decided_labels(samples, corrections, log.split)
    chosen = found.indices[is_open(status)[found.indices]] if top is None else by_priority(log, found, top, status)
    rows = chosen.tolist()
    own_data, control = _own_data(samples, rows)
    previews, files = log.previews(), Files(samples) if samples.paths else None
    suggestions = dict(
        zip(found.indices.tolist(), zip(found.suggested.tolist(), found.confidence.tolist(), strict=True), strict=True)
    )
    check = samples.row_check()

    tasks: list[dict[str, Any]] = []
    for row, own, given in zip(rows, own_data, samples.shown(samples.corrected[chosen]), strict=True):
        content = {{"picture": "image"}.get(kind, kind): value for kind, value in previews.get(row, {}).items()}
        content |= {"image": LOCAL_FILES + quote(files.portable(row))} if files else {}
        keys = {"index": row, "check": check} | ({"id": samples.ids[row]} if samples.ids else {})
        keys |= {"path": files.portable(row)} if files else {}
        data = (own if control else content | own | ({"image": content["image"]} if files else {})) | {
            "given_label": given
        }
        tasks.append({"data": data | {OUR_KEYS + key: value for key, value in keys.items()}})
        if row in suggestions:
            kind, value = _value(samples, suggestions[row][0])
            from_name, to_name = control or ("label", "image" if "image" in content else "text")
            result = {"from_name": from_name, "to_name": to_name, "type": kind, "value": {kind: value}}
            tasks[-1]["predictions"] = [
                {"model_version": "lightning-lvo", "score": suggestions[row][1], "result": [result]}
            ]
    if n_blank := sum(not (own or files or row in previews) for row, own in zip(rows, own_data, strict=True)):
        warn(f"The log holds no text or picture of {n_blank:,} of these samples. Join their data by index or id.")
    with replacing(output) as file:
        file.write(json.dumps(tasks, indent=1).encode())
