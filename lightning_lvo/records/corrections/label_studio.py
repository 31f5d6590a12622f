"""Reads Label Studio's JSON export, as annotators' answers or as corrections."""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import Row
from lightning_lvo.common.text import read_text
from lightning_lvo.exceptions import warn

#: Label Studio puts this before the path of a file under its document root.
LOCAL_FILES = "/data/local-files/?d="
#: In a task's data, these start the keys that lead back to the sample.
OUR_KEYS = "lvo_"
_KINDS = ("choices", "number")


@dataclass(frozen=True)
class Export:
    """The tasks of an export.

    Attributes:
        ids: Each task's id.
        data: What each task shows, by key.
        answers: For each task, pairs of an annotator and their list of choices, or their number.
        control: The ``from_name`` and the ``to_name`` of those answers.
    """

    ids: list[Any]
    data: list[dict[str, Any]]
    answers: list[list[tuple[Any, Any]]]
    control: tuple[str, str]


def is_export(path: Path) -> bool:
    """Return whether the file is a JSON list, and not JSON Lines."""
    if path.suffix.lower() != ".json" or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(1024).translate(None, b"\0\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"[")


def _annotator(completed_by: Any) -> Any:
    return completed_by.get("email") or completed_by.get("id") if isinstance(completed_by, dict) else completed_by


def _parsed(path: Path, tasks: list[Any]) -> Export:
    controls: set[tuple[str, str]] = set()
    answers: list[list[tuple[Any, Any]]] = []
    for task in tasks:
        answers.append([])
        for annotation in (one for one in task["annotations"] if not one.get("was_cancelled")):
            for result in (one for one in annotation["result"] if one["type"] in _KINDS):
                controls.add((result["from_name"], result["to_name"]))
                answers[-1].append((_annotator(annotation.get("completed_by")), result["value"][result["type"]]))
    if len(controls) != 1:
        raise RecordError(
            f"{path} must hold the answers to one Choices or Number control, but has "
            f"{sorted(name for name, _ in controls) or 'none'}. Export a project that has one, as JSON."
        )
    ids = [task.get("id", number) for number, task in enumerate(tasks, 1)]
    return Export(ids, [dict(task["data"]) for task in tasks], answers, controls.pop())


def read_export(path: Path) -> Export:
    """Return the tasks in an export. Skipped annotations, drafts and predictions do not count as answers."""
    try:
        return _parsed(path, json.loads(read_text(path)[0].removeprefix("\ufeff")))
    except RecordError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise RecordError(
            f"{path} is not a whole export of Label Studio ({error!r:.80}). Export it as JSON, not JSON-MIN. Save any "
            "other table as JSON Lines."
        ) from None


def local_name(cell: Any) -> Any:
    """Return a picture's path from the folder that Label Studio serves it from. Any other cell is returned as it is."""
    if isinstance(cell, str) and cell.startswith((LOCAL_FILES, "/data/upload/")):
        return unquote(cell.removeprefix(LOCAL_FILES) if cell.startswith(LOCAL_FILES) else cell.rpartition("/")[2])
    return cell


def as_corrections(path: Path) -> list[Row]:
    """Return each answered task's most frequent answer as a row of a corrections file. A tie decides nothing."""
    export = read_export(path)
    rows, n_ties = [], 0
    for number, (task_id, data, answers) in enumerate(zip(export.ids, export.data, export.answers, strict=True), 1):
        cells = (one[0] if isinstance(one, list) and len(one) == 1 else one for _, one in answers)
        ranked = Counter(
            json.dumps(sorted(cell)) if isinstance(cell, list) else str(cell) for cell in cells
        ).most_common(2)
        if len(ranked) == 2 and ranked[0][1] == ranked[1][1]:
            n_ties += 1
        elif ranked:
            ours = {key.removeprefix(OUR_KEYS): str(value) for key, value in data.items() if key.startswith(OUR_KEYS)}
            rows.append((number, {**(ours or {"id": str(task_id)}), "name": ranked[0][0]}))
    if n_ties:
        warn(f"{path}: the annotators are tied on {n_ties:,} task(s), which stay undecided.")
    return rows
