"""Every format is read as it is meant, or refused in one line, and written again with nothing else changed."""

import datetime
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.chart import BarChart, Reference
from openpyxl.comments import Comment
from openpyxl.worksheet.datavalidation import DataValidation
from openpyxl.worksheet.table import Table as SheetTable

from lightning_lvo import LVOWarning
from lightning_lvo.common.files import RecordError
from lightning_lvo.records.tables import base, open_table, text_files
from lightning_lvo.records.tables.feature_tables import features_of, open_features
from lightning_lvo.records.tables.label_cells import CellWriter, read_lists, separator_of
from lightning_lvo.records.tables.label_files import class_labels, label_column
from lightning_lvo.records.tables.saving import save_checked
from lightning_lvo.records.tables.views import by_sentence
from lightning_lvo.tasks import TASKS

TAGS, NUMBERS, TOKENS = TASKS["multilabel"], TASKS["regression"], TASKS["token"]


def opened(name, content, **options):
    Path(name).write_bytes(content.encode())
    return open_table(Path(name), **options)


def saved(table, output, edits=None, without=()):
    save_checked([table.change(edits or {}, ~np.isin(np.arange(table.n_rows), without))], Path(output))
    return Path(output)


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("a.csv", '"t","label"\r\n"a ""b""","x"\r\n"c",y\r\n', '"t","label"\r\n"a ""b""","z;1"\r\n"c",y\r\n'),
        ("a.csv", 't;label;n\n "a"; "x"; 007\nb;y;1', 't;label;n\n "a"; "z;1"; 007\nb;y;1'),
        ("a.csv", "t,label\n5'' disk\nb,y\nc,y\n", "t,label\n5'' disk,z;1\nb,y\nc,y\n"),
        ("a.tsv", 't\tlabel\n"quoted"\tx\nb\ty\n', 't\tlabel\n"quoted"\tz;1\nb\ty\n'),
        (
            "a.jsonl",
            '{"n":1e2, "label" : "x","id":1.10}\n{"label":"y"}',
            '{"n":1e2, "label" : "z;1","id":1.10}\n{"label":"y"}',
        ),
        ("a.jsonl", '{"a":{"label":1}}\n{"label":"y"}\n', '{"a":{"label":1},"label":"z;1"}\n{"label":"y"}\n'),
        ("a.json", '[\n {"label": "x"},\n {"label": "y"}\n]', '[\n {"label": "z;1"},\n {"label": "y"}\n]'),
    ],
)
def test_only_the_edited_cell_of_a_text_file_changes(name, before, after):
    assert saved(opened(name, before), f"new_{name}", {"label": {0: "z;1"}}).read_bytes() == after.encode()


@pytest.mark.parametrize("row", [0, 1, 2])
def test_a_json_list_stays_valid_without_any_of_its_rows(row):
    table = opened("a.json", json.dumps([{"label": at} for at in range(3)], indent=2))
    assert json.loads(saved(table, "b.json", without=[row]).read_text()) == [
        {"label": at} for at in range(3) if at != row
    ]


@pytest.mark.parametrize(
    ("content", "first_column"),
    [
        ('t\tlabel\n"It starts\ta\nbetween\tb\nand ends"\tc\n', ['"It starts', "between", 'and ends"']),
        ('one\ttwo\tlabel\n"No\tyes"\ta\nx\ty\tb\n', ['"No', "x"]),
        ('t\tlabel\n"two\nlines"\ta\n"say ""hi"""\tb\n', ["two\nlines", 'say "hi"']),
    ],
)
def test_a_quote_in_a_tsv_file_swallows_no_cell(content, first_column):
    table = opened("a.tsv", content)
    assert table.column(table.names[0]) == first_column


@pytest.mark.parametrize(
    "content", ["5.1,3.5,setosa\n4.9,3.0,iris\n4.7,3.2,iris\n", "ham\tHi there\nspam\tWin\nham\tOk\n"]
)
def test_a_missing_header_is_asked_about(content):
    with pytest.raises(RecordError, match="--no-header"):
        opened("a.txt", content)
    assert opened("a.txt", content, header=True).n_rows == 2
    table = opened("a.txt", content, header=False)
    assert table.n_rows == 3 and table.names[0] == "column 1"
    assert saved(table, "b.csv" if "," in content else "b.txt", without=[1]).read_text().count("\n") == 2


@pytest.mark.parametrize("header", ["2019,size,kind", "0,1,2", "1,2,label"])
def test_a_header_of_numbers_is_a_header(header):
    assert opened("a.csv", f"{header}\n1,2,a\n3,4,b\n").n_rows == 2


@pytest.mark.parametrize("cells", [["1.234", "2,5"], ["1,234", "5,678"], ["1,234.5", "2"]])
def test_a_number_that_can_be_read_in_two_ways_is_refused(cells):
    table = opened("a.csv", "x;label\n" + "".join(f"1;{cell}\n" for cell in cells))
    with pytest.raises(RecordError, match="not a plain number"):
        read_lists(table, "label", NUMBERS)


@pytest.mark.parametrize("footer", ["Total,6,", "SUM,6,1", "```"])
def test_a_footer_is_no_sample_and_stays(footer):
    table = opened("a.csv", f"id,x,label\na,1,0\nb,2,1\nc,3,0\n{footer}\n")
    assert saved(table, "b.csv", without=[2]).read_text() == f"id,x,label\na,1,0\nb,2,1\n{footer}\n"
    assert opened("c.csv", "word,label\ncat,0\nmean,1\ntotal,1\n").n_rows == 3


def test_columns_and_codes_that_look_alike_are_not_merged_in_silence():
    table = opened("a.csv", "Sentiment,sentiment\n01,a\n001,b\n2,a\n")
    assert label_column(table, "Sentiment") == "Sentiment"
    with pytest.raises(RecordError, match="exact spelling"):
        label_column(table)
    with pytest.warns(LVOWarning, match="one class"):
        class_labels(table, "Sentiment", None)


@pytest.mark.parametrize(("name", "line"), [("a.csv", "a,1\n"), ("a.jsonl", '{"a": 1}\n'), ("a.conll", "a O\n")])
def test_the_row_limit_holds_before_a_row_is_parsed(name, line, monkeypatch):
    monkeypatch.setattr(base, "MAX_ROWS", 10)
    with pytest.raises(RecordError, match="limit of 10"):
        opened(name, line * 20 + '"{ broken')


@pytest.mark.parametrize("ending", [".csv", ".csv.gz", ".jsonl", ".json", ".parquet", ".xlsx"])
def test_a_damaged_file_is_read_or_refused_in_one_line(ending):
    whole = saved(opened("a.csv", "text,label\n" + "some words,a\nmore,b\n" * 10), f"whole{ending}").read_bytes()
    rng = np.random.default_rng(0)
    for _ in range(40):
        damaged = bytearray(whole[: rng.integers(len(whole))] if rng.random() < 0.3 else whole)
        for at in rng.integers(len(damaged) or 1, size=3 * bool(damaged)):
            damaged[at] = rng.integers(256)
        Path(f"b{ending}").write_bytes(damaged)
        try:
            table = open_table(Path(f"b{ending}"))
            assert all(len(table.column(name)) == table.n_rows for name in table.names)
        except RecordError as error:
            assert f"b{ending}" in str(error) and "\n" not in str(error)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "a|b|label\n1|2|x\n3|4|y\n"),
        ("a.tsv", 'id\tv\n"k\t[1.0, 2.0]\nl\t[3.0, 4.0]\n'),
        ("a.csv", "1;2,0\n3;4,0\n"),
    ],
)
def test_find_reads_features_in_every_dialect(name, content):
    Path(name).write_text(content)
    assert features_of(open_features(Path(name))).tolist() == [[1, 2], [3, 4]]


SETS = [["a", "b"], ["c"], ["b", "c"], ["a"], ["a", "c"], ["b"]]


@pytest.mark.parametrize(
    "style",
    [
        *(mark.join for mark in ["#", " ", " / ", "||", "+", ", ", "::", " - ", "\n"]),
        str,
        json.dumps,
        lambda tags: json.dumps(tags, separators=(",", ":")),
        lambda tags: str(np.array(tags)),
        lambda tags: str(tuple(tags)),
        lambda tags: f"[{', '.join(tags)}]",
        lambda tags: tags[0] if len(tags) == 1 else json.dumps({"choices": tags}),
    ],
)
def test_tags_are_read_and_written_in_any_style(style):
    cells = list(map(style, SETS))
    assert read_lists(base.ListTable(Path(), {"tags": cells}), "tags", TAGS) == SETS
    assert [CellWriter(cells, TAGS)(tags) for tags in (["c", "a", "b"], ["b"])] == [
        style(["c", "a", "b"]),
        style(["b"]),
    ]


def test_a_mark_inside_a_name_joins_nothing():
    assert separator_of(["sci-fi", "film noir", "AC/DC"]) is None
    assert separator_of(["hate speech#spam", "spam", "hate speech", "spam#off topic", "off topic"]) == "#"
    cells = ["DT NN , VB", "NN VB ;", "DT NN", "VB , DT ;", "NN", "VB NN"]
    assert read_lists(base.ListTable(Path(), {"tags": cells}), "tags", TOKENS)[0] == ["DT", "NN", ",", "VB"]


def test_the_numbers_that_stay_in_a_cell_keep_their_digits():
    assert CellWriter(["1,50;2,00", "3,10;4,25"], NUMBERS)([1.5, 7.25], "1,50;2,00", [1.5, 2.0]) == "1,50;7,25"


CONLL = "-DOCSTART- -X- O\n\nEU  NNP B-ORG\n# SYM O\n\n# sent_id = 2\nPeter NNP B-PER\nran VB O\n\n\nOslo NNP B-LOC\n"


@pytest.mark.parametrize("name", ["a.conll", "train.txt", "eng.train"])
def test_a_conll_file_has_a_row_for_each_sentence(name):
    table = opened(name, CONLL)
    assert table.column("tokens") == [["EU", "#"], ["Peter", "ran"], ["Oslo"]]
    written = saved(table, f"new_{name}", {"ner_tags": {0: ["B-LOC", "O"]}}, without=[1]).read_text()
    assert written == "-DOCSTART- -X- O\n\nEU  NNP B-LOC\n# SYM O\n\nOslo NNP B-LOC\n"


def test_conll_u_keeps_its_contractions_and_a_short_line_is_named():
    lines = ["# text = du vin", "1-2\tdu" + "\t_" * 8, "1\tde\t_\tADP" + "\t_" * 6, "2\tle vin\t_\tDET" + "\t_" * 6, ""]
    table = opened("a.conllu", "\n".join(lines))
    assert table.column("tokens") == [["de", "le vin"]]
    assert saved(table, "b.conllu", {"upos": {0: ["ADP", "X"]}}).read_text() == "\n".join(lines).replace("DET", "X")
    with pytest.raises(RecordError, match="line 2: 1 field"):
        opened("b.conll", "a O\nb\nc O\n")


def test_a_table_of_words_is_changed_by_whole_sentences():
    table = by_sentence(opened("a.csv", "s,word,label\n1,a,O\n,b,X\n2,c,O\n3,d,X\n3,e,O\n"), "s")
    assert table.column("word") == [["a", "b"], ["c"], ["d", "e"]]
    assert saved(table, "b.csv", {"label": {2: ["X", "X"]}}, [0]).read_text() == "s,word,label\n2,c,O\n3,d,X\n3,e,X\n"


@pytest.mark.parametrize(
    ("name", "span"),
    [
        ("label", lambda *span: list(span)),
        ("entities", lambda *span: dict(zip(["start_offset", "end_offset", "label"], span, strict=True))),
    ],
)
def test_doccanos_spans_are_tags(name, span):
    line = {"text": "Ann Lee, of Oslo.", name: [span(0, 8, "PER"), span(12, 16, "PER")], "Comments": []}
    table = opened("a.jsonl", json.dumps(line))
    assert table.column(name) == [["B-PER", "I-PER", "I-PER", "O", "B-PER", "O"]]
    written = saved(table, "b.jsonl", {name: {0: ["B-PER", "I-PER", "O", "O", "B-LOC", "O"]}})
    assert json.loads(written.read_text()) == line | {name: [span(0, 7, "PER"), span(12, 16, "LOC")]}
    with pytest.raises(RecordError, match="overlaps"):
        opened("c.jsonl", json.dumps(line | {name: [span(0, 8, "PER"), span(4, 7, "PER")]}))


@pytest.mark.parametrize("index", [pd.RangeIndex(10, 0, -2), pd.RangeIndex(5, name="id")])
def test_a_range_index_survives(index):
    frame = pd.DataFrame({"label": list("ababa")}, index=index)
    frame.to_parquet("a.parquet", compression="zstd")
    table = open_table(Path("a.parquet"))
    pd.testing.assert_frame_equal(pd.read_parquet(saved(table, "b.parquet", without=[1])), frame.drop(index[1]))
    assert pq.read_schema(saved(table, "c.parquet")).equals(pq.read_schema("a.parquet"), check_metadata=True)
    assert pq.read_metadata("c.parquet").row_group(0).column(0).compression == "ZSTD"
    assert pd.read_csv(saved(table, "d.csv")).iloc[:, 1].tolist() == list(index)


@pytest.mark.parametrize("pattern", ["data/{}-0000{}-of-00002.parquet", "{}/000{}.parquet"])
def test_the_splits_of_a_parquet_folder_stay_apart(pattern):
    for split in ("train", "test"):
        for shard in range(2):
            Path("set", pattern.format(split, shard)).parent.mkdir(parents=True, exist_ok=True)
            pq.write_table(pa.table({"label": [f"{split}{shard}"] * 2}), Path("set", pattern.format(split, shard)))
    Path("set/README.md").write_text("card")
    train, test = (open_table(Path("set"), part=part) for part in (None, "test"))
    changes = [train.change({"label": {3: "new"}}, np.arange(4) != 0), test.change({}, np.arange(4) != 3)]
    save_checked(changes, Path("fixed"))
    assert open_table(Path("fixed")).column("label") == ["train0", "train1", "new"]
    assert open_table(Path("fixed"), part="test").n_rows == 3 and Path("fixed/README.md").exists()
    with pytest.warns(LVOWarning, match="holds only 'train'"):
        saved(train, "one.parquet")


@pytest.mark.parametrize("ending", [".csv", ".tsv"])
def test_text_never_becomes_a_formula(ending):
    table = opened("a.jsonl", "".join(json.dumps({"=t": text}) + "\n" for text in ["=1+1", "-1.5", " @x", "a\nb"]))
    with pytest.warns(LVOWarning, match="apostrophe"):
        written = pd.read_csv(saved(table, f"b{ending}"), sep="\t" if ending == ".tsv" else ",")
    assert written.to_dict("list") == {"'=t": ["'=1+1", "-1.5", "' @x", "a\nb"]}


def test_a_new_workbook_rounds_no_long_id_and_names_what_it_cannot_hold():
    moment = datetime.datetime(2020, 1, 1, tzinfo=datetime.timezone.utc)
    pq.write_table(pa.table({"id": [2**60 + 1], "seen": [moment]}), "a.parquet")
    sheet = openpyxl.load_workbook(saved(open_table(Path("a.parquet")), "b.xlsx")).active
    assert [cell.value for cell in sheet[2]] == [str(2**60 + 1), str(moment)]
    with pytest.raises(RecordError, match=r"line 1, column 'text'.*Nothing was written"):
        saved(opened("c.jsonl", json.dumps({"text": "x" * 40_000})), "c.xlsx")
    assert sorted(path.name for path in Path().iterdir()) == ["a.parquet", "b.xlsx", "c.jsonl"]


def test_a_writer_that_goes_wrong_replaces_nothing(monkeypatch):
    Path("b.csv").write_text("earlier")
    monkeypatch.setattr(text_files.DelimitedTable, "_rewritten", lambda self, record, name, value: record)
    with pytest.raises(RecordError, match="line 2, column 'label': 'z' would come out as 'x'"):
        saved(opened("a.csv", "t,label\na,x\nb,y\n"), "b.csv", {"label": {0: "z"}})
    assert Path("b.csv").read_text() == "earlier"


def book_with(change):
    book = openpyxl.Workbook()
    book.active.append(["id", "text", "label"])
    for row in range(5):
        book.active.append([row, f"text {row}", "ab"[row % 2]])
    change(book.active)
    book.save("a.xlsx")
    return open_table(Path("a.xlsx"))


def patch_sheet(old, new):
    with zipfile.ZipFile("a.xlsx") as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        for name, xml in members.items():
            archive.writestr(name, re.sub(old, new, xml) if "worksheets/" in name else xml)
    return open_table(Path("a.xlsx"))


def test_all_that_belongs_to_a_sheets_row_moves_with_it():
    def decorate(sheet):
        sheet["B2"].hyperlink, sheet["B5"].hyperlink = "gone.png", "stays.png"
        sheet["C5"].number_format, sheet.row_dimensions[5].height = "@", 40
        sheet.add_data_validation(DataValidation("list", '"a,b"', sqref="C2:C6"))
        sheet.add_table(SheetTable(displayName="rows", ref="A1:C6"))

    sheet = openpyxl.load_workbook(saved(book_with(decorate), "b.xlsx", {"label": {3: "=a"}}, [0, 2])).active
    assert list(sheet.values)[1:] == [(1, "text 1", "b"), (3, "text 3", "=a"), (4, "text 4", "a")]
    assert [cell.hyperlink and cell.hyperlink.target for cell in sheet["B"]] == [None, None, "stays.png", None]
    assert (sheet["C3"].data_type, sheet["C3"].number_format, sheet.row_dimensions[3].height) == ("s", "@", 40)
    assert (str(sheet.data_validations.dataValidation[0].sqref), sheet.tables["rows"].ref) == ("C2:C4", "A1:C4")


def test_formulas_keep_their_saved_values_and_long_numbers_their_digits():
    def add_formulas(sheet):
        sheet["D1"], sheet["A3"] = "double", 777
        for line in range(2, 7):
            sheet[f"D{line}"] = f"=A{line}*2"

    book_with(add_formulas)
    patch_sheet(r"<f>A2\*2</f><v ?/?>(</v>)?", '<f t="shared" ref="D2:D6" si="0">A2*2</f><v>0</v>')
    patch_sheet(r"<f>A(\d)\*2</f><v ?/?>(</v>)?", r'<f t="shared" si="0"/><v>\1</v>')
    with pytest.warns(LVOWarning, match="emptied"):
        saved(patch_sheet("<v>777</v>", f"<v>{2**60 + 1}</v>"), "b.xlsx", {"label": {1: "a"}}, [0])
    assert open_table(Path("b.xlsx")).column("double") == [3, 4, 5, 6]
    assert [cell.value for cell in openpyxl.load_workbook("b.xlsx").active[3]] == [2**60 + 1, "text 1", "a", "=A3*2"]


def test_charts_and_notes_stay_where_they_are():
    def decorate(sheet):
        sheet["B4"].comment = Comment("unsure", "")
        sheet.add_chart(chart := BarChart(), "F1")
        chart.add_data(Reference(sheet, 1, 2, 1, 6))

    with pytest.warns(LVOWarning, match="emptied"):
        sheet = openpyxl.load_workbook(saved(book_with(decorate), "b.xlsx", without=[0])).active
    assert (sheet["B4"].value, sheet["B4"].comment.text) == ("text 2", "unsure")
    assert zipfile.ZipFile("b.xlsx").namelist() == zipfile.ZipFile("a.xlsx").namelist()


def test_a_merged_cell_that_other_rows_share_is_refused_by_name():
    with pytest.raises(RecordError, match="merged cells B3:B4"):
        saved(book_with(lambda sheet: sheet.merge_cells("B3:B4")), "b.xlsx", without=[1])
