"""Reads Label Studio's JSON export, as annotators' answers or as corrections."""

import json
import re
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
# A result with one of these in its value is about a box, a span or another region.
_PLACE_KEYS = {"x", "start", "points", "rle", "ranges", "sequence"}
# The server puts its own address, with any path, before the name of a file that it serves.
_SERVED_FILE = re.compile(
    r"(?:https?://\S*?|/\S*?)?/data/(?:local-files/?\?d=(?P<local>.+)|upload/(?P<upload>[^?]+)(?:\?.*)?)"
)
# An export is told from another JSON list by this many bytes.
_START = 2**20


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
    """Return whether the file is Label Studio's full export: a JSON list whose first object has its ``data`` apart."""
    if path.suffix.lower() != ".json" or not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(_START).translate(None, b"\0\xef\xbb\xbf\xff\xfe \t\r\n")
    return start.startswith(b"[") and bool(re.search(rb'"data":\{|"(annotations|completions)":\[\{.*?"result":', start))


def _annotator(completed_by: Any) -> Any:
    return completed_by.get("email") or completed_by.get("id") if isinstance(completed_by, dict) else completed_by


def _whole_sample_results(results: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the choices and numbers that are about the whole sample. One for a region repeats that region's place."""
    regions = {one.get("id") for one in results if one["type"] not in _KINDS} - {None}
    answers = (one for one in results if one["type"] in _KINDS and one.get("id") not in regions)
    return [one for one in answers if "item_index" not in one and not _PLACE_KEYS & set(one["value"])]


def _parsed(path: Path, tasks: list[Any]) -> Export:
    controls: set[tuple[str, str, str]] = set()
    answers: list[list[tuple[Any, Any]]] = []
    has_regions = False
    for task in tasks:
        given = []
        for annotation in task["annotations"] if "annotations" in task else task["completions"]:
            if not annotation.get("was_cancelled") and annotation["result"] is not None:
                results = _whole_sample_results(annotation["result"])
                has_regions |= len(results) < sum(one["type"] in _KINDS for one in annotation["result"])
                controls |= {(one["from_name"], one["to_name"], one["type"]) for one in results}
                answer = results[0]["value"][results[0]["type"]] if results else []
                given.append((annotation.get("ground_truth"), _annotator(annotation.get("completed_by")), answer))
        has_truth = any(is_truth for is_truth, _, _ in given)
        answers.append([(who, answer) for is_truth, who, answer in given if is_truth or not has_truth])
    if len(controls) != 1:
        found = sorted(name for name, _, _ in controls) or ("choices only for regions" if has_regions else "none")
        raise RecordError(
            f"{path} must hold the answers to one Choices or Number control for the whole sample, but has {found}. "
            "Export a project that has one, as JSON."
        )
    from_name, to_name, kind = controls.pop()
    if kind == "number":  # Ticking nothing is an answer, but typing no number is none.
        answers = [[(who, answer) for who, answer in given if answer not in ([], None)] for given in answers]
    ids = [task.get("id", number) for number, task in enumerate(tasks, 1)]
    return Export(ids, [dict(task["data"]) for task in tasks], answers, (from_name, to_name))


def read_export(path: Path) -> Export:
    """Return the tasks in an export.

    Skipped annotations, drafts and predictions do not count as answers. Where an annotation is marked as the ground
    truth, only that one counts. An annotator who ticked nothing has the answer ``[]``.
    """
    try:
        return _parsed(path, json.loads(read_text(path)[0].removeprefix("\ufeff")))
    except RecordError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise RecordError(
            f"{path} is not a whole export of Label Studio ({error!r:.80}). Export it again as JSON."
        ) from None


def local_name(cell: Any) -> Any:
    """Return a picture's path from the folder that Label Studio serves it from. Any other cell is returned as it is."""
    found = _SERVED_FILE.fullmatch(cell) if isinstance(cell, str) else None
    if found is None:
        return cell
    return unquote(found["upload"].rpartition("/")[2]) if found["upload"] else unquote(found["local"])


def result_of(control: tuple[str, str], kind: str, value: Any) -> list[dict[str, Any]]:
    """Return the ``result`` of an annotation or a prediction that gives the ``control`` this ``value``."""
    return [{"from_name": control[0], "to_name": control[1], "type": kind, "value": {kind: value}}]


def as_corrections(path: Path, has_tags: bool = False) -> list[Row]:
    """Return each answered task's most frequent answer as a row of a corrections file. A tie decides nothing.

    Ticking nothing counts as an answer if the labels are tags: if ``has_tags`` says so, or anyone ticked several.
    """
    export = read_export(path)
    has_tags |= any(isinstance(one, list) and len(one) > 1 for answers in export.answers for _, one in answers)
    rows, n_ties = [], 0
    for number, (task_id, data, answers) in enumerate(zip(export.ids, export.data, export.answers, strict=True), 1):
        given = [one for _, one in answers if has_tags or one != []]
        cells = (one[0] if isinstance(one, list) and len(one) == 1 and not has_tags else one for one in given)
        ranked = Counter(
            json.dumps(sorted(cell, key=str)) if isinstance(cell, list) else str(cell) for cell in cells
        ).most_common(2)
        if len(ranked) == 2 and ranked[0][1] == ranked[1][1]:
            n_ties += 1
        elif ranked:
            ours = {key.removeprefix(OUR_KEYS): str(value) for key, value in data.items() if key.startswith(OUR_KEYS)}
            rows.append((number, {**(ours or {"id": str(task_id)}), "name": ranked[0][0]}))
    if n_ties:
        warn(f"{path}: the annotators are tied on {n_ties:,} task(s), which stay undecided.")
    return rows
