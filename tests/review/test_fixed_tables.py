"""``apply`` changes exactly the decided cells and rows of a table, whatever its format and its columns."""

import datetime
import decimal
import gzip
import json
from dataclasses import replace
from pathlib import Path

import datasets
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lightning_lvo import LVOWarning
from lightning_lvo.common.files import RecordError
from lightning_lvo.records.corrections.decisions import with_decisions
from lightning_lvo.records.schema import Samples
from lightning_lvo.review.apply.fixed_table import write_table
from lightning_lvo.review.apply.fixes import Fixes
from lightning_lvo.review.export import decided_status
from lightning_lvo.tasks import TASKS

N = 24
ENDINGS = [".csv", ".csv.gz", ".tsv", ".jsonl", ".json", ".parquet", ".xlsx", ""]
TEXTS = ["plain", 'a "b", c', '"open', "two\nlines", "tab\there", "=1+1", "-5", "007", "é猫", " padded ", "a;b|c", "NA"]
# Each makes one cell from a random generator. The last four need a format with types.
COLUMNS = {
    "text": lambda rng: TEXTS[rng.integers(len(TEXTS))],
    "count": lambda rng: int(rng.integers(-5, 5)) if rng.random() < 0.8 else None,
    "amount": lambda rng: round(float(rng.normal()), 6) * 10.0 ** int(rng.integers(-3, 3)),
    "long": lambda rng: 2**62 + int(rng.integers(1000)),
    "flag": lambda rng: bool(rng.integers(2)),
    "vector": lambda rng: rng.normal(size=2).tolist(),
    "record": lambda rng: {"a": int(rng.integers(9)), "b": ["x"]},
    "day": lambda rng: datetime.date(2020, 1, int(rng.integers(1, 29))),
    "moment": lambda rng: datetime.datetime(2020, 1, 1, 0, 0, 1, int(rng.integers(999)), datetime.timezone.utc),
    "price": lambda rng: decimal.Decimal(int(rng.integers(10**9))) / 100,
}
# For each kind of label: its task, a random label, and that label as a cell.
KINDS = {
    "name": ("multiclass", lambda rng: ["cat", "a, b", "é"][rng.integers(3)], lambda label: label),
    "id": ("multiclass", lambda rng: int(rng.integers(3)), lambda label: label),
    "tags": ("multilabel", lambda rng: [tag for tag in "xyz" if rng.random() < 0.6] or ["x"], ";".join),
    "number": ("regression", lambda rng: round(float(rng.normal()), 3), lambda label: label),
    "tokens": ("token", lambda rng: [["O", "B-X"][at] for at in rng.integers(2, size=3)], " ".join),
}


def flat(cell):
    return json.dumps(cell) if isinstance(cell, (list, dict)) else cell


def save(rows, path):
    """Write a table with the format's own usual library."""
    if path.endswith((".csv", ".gz", ".tsv")):
        pd.DataFrame(rows, dtype=object).to_csv(path, index=False, sep="\t" if path.endswith(".tsv") else ",")
    elif path.endswith(".jsonl"):
        Path(path).write_text("".join(json.dumps(row, default=str) + "\n" for row in rows))
    elif path.endswith(".json"):
        Path(path).write_text(json.dumps(rows, default=str, indent=1))
    elif path.endswith(".parquet"):
        pq.write_table(pa.Table.from_pylist(rows), path, row_group_size=7)
    elif path.endswith(".xlsx"):
        book = openpyxl.Workbook()
        for cells in [rows[0], *(row.values() for row in rows)]:
            book.active.append([str(cell) if getattr(cell, "tzinfo", 0) else flat(cell) for cell in cells])
            for cell in book.active[book.active.max_row]:
                cell.data_type = "s" if cell.data_type == "f" else cell.data_type
        book.save(path)
    else:
        datasets.Dataset.from_list(rows).save_to_disk(path)


def load(path):
    """Return all that a table holds. For a text file that is its bytes."""
    if path.endswith(".parquet"):
        return pq.read_table(path).to_pylist(), pq.read_schema(path).types
    if path.endswith(".xlsx"):
        return list(openpyxl.load_workbook(path).active.values)
    if not Path(path).suffix:
        return datasets.load_from_disk(path).to_list()
    return (gzip.decompress if path.endswith(".gz") else bytes)(Path(path).read_bytes())


def fix(path, output, labels, decisions, task="multiclass", accepted=(), **source):
    samples = Samples.of(TASKS[task].read(labels), table={"path": path, **source} if source else None)
    samples = with_decisions(samples, decisions)
    status = decided_status(samples)
    status[list(accepted)] = "accepted"
    fixes = Fixes(samples, "train", samples.corrected.copy(), status)
    write_table(Path(path), [fixes], Path(output), force=True)
    return fixes


def random_case(seed, kind):
    """Return a table's rows, its labels, some decisions, and the rows that those should give."""
    rng = np.random.default_rng(seed)
    _, random_label, as_cell = KINDS[kind]
    names = rng.permutation([*rng.choice(list(COLUMNS), 5, replace=False), "label"]).tolist()
    labels = [random_label(rng) for _ in range(N)]
    rows = [{name: as_cell(label) if name == "label" else COLUMNS[name](rng) for name in names} for label in labels]
    decisions = {int(row): labels[rng.integers(N)] if rng.random() < 0.6 else None for row in rng.choice(N, 8, False)}
    if kind == "tags":  # The tags that stay come first.
        decisions = {row: new and sorted(new, key=[*labels[row], *"xyz"].index) for row, new in decisions.items()}
    expected = [
        cells | {"label": as_cell(decisions.get(row, labels[row]))}
        for row, cells in enumerate(rows)
        if decisions.get(row, "") is not None
    ]
    return rows, labels, decisions, expected


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ending", ENDINGS)
def test_exactly_the_decided_cells_and_rows_change(ending, kind):
    for number in range(3):
        rows, labels, decisions, expected = random_case([number, ENDINGS.index(ending), len(kind)], kind)
        before, after, wanted = (f"{name}{number}{ending}" for name in ("before", "after", "wanted"))
        save(rows, before)
        save(expected, wanted)
        fix(before, after, labels, decisions, KINDS[kind][0], label="label")
        assert load(after) == load(wanted)


@pytest.mark.filterwarnings("ignore:Some texts")
@pytest.mark.parametrize("target", [".csv", ".tsv", ".jsonl", ".parquet", ".xlsx", ""])
@pytest.mark.parametrize("ending", [".csv", ".jsonl", ".parquet", ".xlsx", ""])
def test_every_format_converts_to_every_other(ending, target):
    from lightning_lvo.records.tables import open_table

    rows, labels, decisions, expected = random_case([ENDINGS.index(ending), ENDINGS.index(target)], "name")
    save(rows, f"before{ending}")
    fix(f"before{ending}", f"after{target}", labels, decisions, label="label")
    table = open_table(Path(f"after{target}"))
    assert (table.names, table.column("label")) == (list(rows[0]), [row["label"] for row in expected])


HOT = np.array([[1, 0, 1], [0, 1, 0], [1, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize("source", [{}, {"label": ["a", "b", "c"]}])
@pytest.mark.parametrize(("no", "yes"), [(0, 1), (0.0, 1.0), (False, True), ("no", "yes"), (-1, 1)])
@pytest.mark.parametrize("ending", [".csv", ".parquet"])
def test_a_column_for_each_tag(ending, no, yes, source):
    def rows(hot):
        return [
            {"text": "t", **{name: (no, yes)[one] for name, one in zip("cab", row[[2, 0, 1]], strict=True)}}
            for row in hot
        ]

    save(rows(HOT), f"a{ending}")
    save(rows(np.array([[0, 1, 1], *HOT[1:3]])), f"wanted{ending}")
    fix(f"a{ending}", f"b{ending}", HOT, {0: [1, 2], 3: None}, "multilabel", **source)
    assert load(f"b{ending}") == load(f"wanted{ending}")


@pytest.mark.parametrize("source", [{}, {"label": ["x", "y"]}])
def test_several_outputs(source):
    Path("a.csv").write_text("x,y\n1.50,7\n2.50,\n3.25,9\n")
    labels = np.array([[1.5, 7], [2.5, np.nan], [3.25, 9]])
    fix("a.csv", "b.csv", labels, {0: [1.5, 8.4], 1: [0.1, None], 2: [3.25, 9.5]}, "regression", [0], **source)
    assert Path("b.csv").read_text() == "x,y\n1.50,8\n0.1,\n3.25,9.5\n"


def test_a_suggestion_that_rounds_to_the_given_number_is_not_counted_as_a_fix():
    Path("a.csv").write_text("label\n3\n4\n5\n")
    fixes = fix("a.csv", "b.csv", [3.0, 4.0, 5.0], {0: 3.2, 1: 6.7}, "regression", [0, 1], label="label")
    assert fixes.status.tolist() == ["kept", "accepted", "kept"] and Path("b.csv").read_text() == "label\n3\n7\n5\n"


@pytest.mark.parametrize("source", [{}, {"label": "label"}])
def test_a_backup_stays_and_another_spelling_of_the_label_follows(source):
    header = "label_original,old_label_name,label,label_name,outcome,labels\n"
    Path("a.csv").write_text(header + "0,cat,0,cat,stays,0\n1,dog,1,dog,goes,1\n")
    with pytest.warns(LVOWarning, match="'label_original', 'old_label_name', 'outcome', 'labels'"):
        fix("a.csv", "b.csv", [0, 1], {0: 1}, **source)
    assert Path("b.csv").read_text().splitlines()[1] == "0,cat,1,dog,stays,0"


def test_classes_that_parquet_stores_as_bytes():
    pq.write_table(pa.table({"label": [b"cat", b"dog"]}), "a.parquet")
    fix("a.parquet", "b.parquet", [0, 1], {0: 1}, label="label")
    assert pq.read_table("b.parquet")["label"].to_pylist() == [b"dog", b"dog"]


def test_one_class_in_a_list_stays_in_a_list():
    Path("a.jsonl").write_text('{"label": ["cat"]}\n{"label": ["dog"]}\n{"label": []}\n')
    fix("a.jsonl", "b.jsonl", ["cat", "dog", None], {0: "dog", 2: "cat"}, label="label")
    assert Path("b.jsonl").read_text() == '{"label": ["dog"]}\n{"label": ["dog"]}\n{"label": ["cat"]}\n'


def test_a_class_whose_spelling_no_row_shows_is_refused():
    Path("a.csv").write_text("label\nyes\nno\n")
    samples = replace(Samples.of(TASKS["multiclass"].read([0, 1])), classes=[0, 1, 2])
    fixes = Fixes(samples, "train", np.array([2, 1]), np.array(["corrected", "kept"], dtype=object))
    with pytest.raises(RecordError, match="no row shows how the column 'label' spells the class '2'"):
        write_table(Path("a.csv"), [fixes], Path("b.csv"), force=False)


@pytest.mark.filterwarnings("ignore:A .csv file")
@pytest.mark.parametrize("ending", ["", ".parquet"])
def test_class_names_survive_another_format(ending):
    data = datasets.Dataset.from_dict({"label": ["cat", "dog"]}).class_encode_column("label")
    data.to_parquet("a.parquet") if ending else data.save_to_disk("a")
    other = "b" if ending else "b.parquet"
    for output in (other, "b.csv"):
        fix(f"a{ending}", output, [0, 1], {0: 1}, label="label")
    fixed = datasets.load_from_disk(other) if ending else datasets.Dataset.from_parquet(other, cache_dir="cache")
    assert fixed.features == data.features
    assert pd.read_csv("b.csv").to_dict("list") == {"label": [1, 1], "label_name": ["dog", "dog"]}
