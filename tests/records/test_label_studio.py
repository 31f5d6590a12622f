import json
from pathlib import Path

import pytest

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.corrections.label_studio import as_corrections, is_export, local_name, read_export


def answer(value, kind="choices", **more):
    return {"from_name": "label", "to_name": "text", "type": kind, "value": {kind: value}, **more}


def export(*annotations):
    Path("a.json").write_text(json.dumps([{"id": 7, "annotations": annotations, "data": {}}]))
    return Path("a.json")


def test_only_the_ground_truth_counts():
    others = [{"completed_by": who, "result": [answer(1, "number")]} for who in (1, 2)]
    path = export(*others, {"completed_by": 3, "ground_truth": True, "result": [answer(5, "number")]})
    assert read_export(path).answers == [[(3, 5)]]


def test_ticking_nothing_is_an_answer_only_among_tags():
    path = export({"result": []}, {"result": []}, {"result": None}, {"result": [answer(["cat"])]})
    assert [as_corrections(path, has_tags)[0][1]["name"] for has_tags in (False, True)] == ["cat", "[]"]


def test_a_choice_for_a_region_is_not_the_samples():
    span = answer(["PER"], "labels", id="r1") | {"from_name": "entity"}
    for_the_span = answer(["sure"], id="r1") | {"from_name": "certainty"}
    assert read_export(export({"result": [span, for_the_span, answer(["news"])]})).answers == [[(None, ["news"])]]
    with pytest.raises(RecordError, match="only for regions"):
        read_export(export({"result": [span, for_the_span]}))


@pytest.mark.parametrize(
    ("cell", "name"),
    [
        ("http://localhost:8080/studio/data/local-files/?d=a/b%20c.png", "a/b c.png"),
        ("/studio/data/local-files?d=b.png", "b.png"),
        ("https://labels.example/data/upload/3/1f-b.png", "1f-b.png"),
        ("see /data/upload/3/b.png", "see /data/upload/3/b.png"),
    ],
)
def test_the_servers_address_is_no_part_of_a_files_name(cell, name):
    assert local_name(cell) == name


def test_a_flat_list_is_a_table_and_no_export():
    Path("flat.json").write_text('[{"text": "a", "sentiment": "b", "annotator": 1}]')
    assert is_export(export({"result": []})) and not is_export(Path("flat.json"))
