"""``scan`` on several annotators' answers, and the way to Label Studio and back."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lightning_lvo.review.cli import main
from toy_data import blobs
from toy_labels import answers

DATA = blobs(200, noise=0)
NAMES = np.array(["ant", "bee", "cat"])
ANSWERS = answers(DATA.truth, np.array([0.9, 0.7, 0.34]), share=0.9)


def annotation(who, name, **more):
    result = {"from_name": "kind", "to_name": "body", "type": "choices", "value": {"choices": [name]}}
    return {"completed_by": who, "result": [result], "was_cancelled": False, **more}


def write_long_table():
    rows, workers = np.nonzero(ANSWERS >= 0)
    columns = {
        "task": [f"t{row}" for row in rows],
        "worker": np.array(list("xyz"))[workers],
        "label": NAMES[ANSWERS[rows, workers]],
    }
    pd.DataFrame(columns | {"vector": DATA.x[rows].tolist(), "seconds": range(len(rows))}).to_csv("a.csv", index=False)
    return "a.csv"


def write_export():
    tasks = [
        {
            "id": 100 + row,
            "data": {"body": f"sample number {row}", "vector": DATA.x[row].tolist()},
            "annotations": [
                annotation({"id": 1, "email": "xyz"[who]}, NAMES[code]) for who, code in enumerate(given) if code >= 0
            ]
            + [annotation(9, "emu", was_cancelled=True)],
        }
        for row, given in enumerate(ANSWERS)
    ]
    Path("a.json").write_text(json.dumps(tasks))
    return "a.json"


@pytest.mark.parametrize("write", [write_long_table, write_export])
def test_scan_finds_the_consensus_and_the_annotator_who_guesses(write, capsys):
    assert main(["scan", write()]) == main(["apply", "lvo", "-o", "fixed.csv", "--accept-above", "0"]) == 0
    fixed = pd.read_csv("fixed.csv").query("status != 'unlabeled'")
    rows = fixed.id.astype(str).str.lstrip("t").astype(int) - 100 * (write is write_export)
    assert (fixed.label == NAMES[DATA.truth[rows]]).mean() > 0.98
    capsys.readouterr()
    assert main(["show", "lvo", "--json"]) == 0
    problems = {one["id"]: one["problem"] for one in json.loads(capsys.readouterr().out)["annotators"]}
    assert problems == {"x": "", "y": "", "z": "answers at random"}


def test_tasks_go_to_label_studio_and_its_answers_come_back():
    assert main(["scan", write_export()]) == main(["export", "lvo", "--label-studio"]) == 0
    tasks = json.loads(Path("tasks.json").read_text())
    row = tasks[0]["data"]["lvo_index"]
    assert tasks[0]["data"]["body"] == f"sample number {row}"
    assert tasks[0]["predictions"][0]["result"] == annotation(1, NAMES[DATA.truth[row]])["result"]

    given = [["bee", "bee", "cat"], ["ant", "cat"], []]
    answered = [
        {"id": at, "data": task["data"], "annotations": list(map(annotation, range(3), names))}
        for at, (task, names) in enumerate(zip(tasks, given, strict=False))
    ]
    Path("answers.json").write_text(json.dumps(answered))
    assert main(["export", "lvo", "--corrections", "answers.json"]) == 0
    corrected = pd.read_csv("labels.csv").query("status == 'corrected'")
    assert corrected.cleaned_label.to_dict() == {row: "bee"}


def test_the_top_of_the_priorities():
    assert main(["scan", write_long_table()]) == main(["export", "lvo"]) == 0
    assert (
        main(["export", "lvo", "--top", "7", "-o", "top.csv"])
        == main(["export", "lvo", "--top", "7", "--label-studio"])
        == 0
    )
    top = pd.read_csv("top.csv")
    assert top.priority.tolist() == pd.read_csv("labels.csv").priority.nlargest(7).tolist()
    assert [task["data"]["task"] for task in json.loads(Path("tasks.json").read_text())] == top.id.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[{"data": {}}]', "not a whole export"),
        ('[{"data": {}, "annotations": []}]', "one Choices"),
        ("[{", "not a whole"),
    ],
)
def test_other_json_is_refused(content, message, capsys):
    Path("a.json").write_text(content)
    assert main(["scan", "a.json"]) == 1 and message in capsys.readouterr().err
