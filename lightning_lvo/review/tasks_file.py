"""``export --label-studio`` writes the flags, or the samples to review next, as tasks to answer."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import quote

from lightning_lvo.common.files import replacing
from lightning_lvo.exceptions import warn
from lightning_lvo.records.corrections.label_studio import LOCAL_FILES, OUR_KEYS, is_export, read_export, result_of
from lightning_lvo.records.corrections.saved import decisions_of
from lightning_lvo.records.corrections.source_rows import own_cells
from lightning_lvo.records.paths import Files
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.export import top_rows
from lightning_lvo.review.learning import learn


def write_tasks(log: RunLog, entry: dict[str, Any], output: Path, corrections: Path | None, top: int | None) -> None:
    """Write a task for each undecided flag of the pass ``entry``, or for the ``top`` rows to review.

    A flag's suggestion becomes its task's prediction.
    """
    review = learn(log, entry, decisions_of(log, corrections))
    samples, found = review.samples, review.record
    as_result = samples.task.label_studio_writer(samples.names, samples.classes)
    chosen = found.indices if top is None else top_rows(review, top)
    rows = chosen.tolist()
    own_data, source = own_cells(samples, rows), Path((samples.table or {}).get("path") or "")
    control = read_export(source).control if is_export(source) else None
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
