from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lightning_lvo.common.files import RecordError
from lightning_lvo.common.sheets import write_sheet
from lightning_lvo.records.corrections.decisions import read_corrections
from lightning_lvo.records.schema import Samples

NAMES = ["cat", "café, au lait", "=1+1"]
PLAIN = 'index,label\n0,7\n3,"café, au lait"\n4,-1\n'


def samples(classes=(7, 8, 9), names=NAMES, given=(0, 0, 0, 0, 0), **more):
    return Samples(list(classes), names, np.array(given), np.array(given), np.zeros(len(given), bool), **more)


def read(content, classes=(7, 8, 9), names=NAMES, **more):
    Path("c.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_corrections("c.csv", samples(classes, names, **more))


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN + "0,cat\n",
        PLAIN + PLAIN,
        "sep=;\nindex;label\n0;7,0\n3;café, au lait\n4;-1\n",
        "index\tlabel\n0.0\t7.0\n3\t8\n4\tDrop\n",
        ' INDEX , Label \n 0 , CAT \n3, "Cafe\u0301, au  Lait"\n4,-1.0\n',
        "My fixes, May\n\nnote,label,index,\nsure,cat,0,\n,,,\n,8,3\nblurry,-1,4,\n\n",
    ],
)
def test_a_spreadsheet_changes_nothing(content):
    assert read(content) == {0: 0, 3: 1, 4: -1}


def test_the_code_page_that_spells_the_class_names_is_used():
    assert read("index,label\n1,кот\n".encode("cp1251"), (0, 1), ["пёс", "кот"]) == {1: 1}


def test_an_id_wins_over_a_name_and_exact_case_over_loose():
    assert read("index,label\n0,1\n", (0, 1), ["1", "2"]) == {0: 1}
    assert read("index,label\n0,a\n1,A\n2,7\n", ("007", "A", "a"), None) == {0: 2, 1: 1, 2: 0}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "1,dog\n", "line 5: unknown label 'dog'"),
        (PLAIN + "1,c\0at\n", "line 5"),
        (PLAIN + "1,\n", "line 5: unknown label ''"),
        (PLAIN + "1,7.5\n", "line 5: unknown label"),
        (PLAIN + "\n5,7\n", "line 6: the index '5'.* 0 to 4"),
        (PLAIN + "-1,7\n", "line 5: the index"),
        (PLAIN + "0,8\n", "line 5: index 0 has another label on line 2"),
        (PLAIN + "1,café, au lait\n", "line 5: more cells"),
        ("index,label,label\n0,7,8\n", "two columns"),
        ("0,7\n", "no header"),
        ("", "no header"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(content, message):
    with pytest.raises(RecordError, match=message):
        read(content)


@given(st.lists(st.text("=+-@' \t\n\",;<a\x1b", min_size=1).filter(str.strip), min_size=1, max_size=5, unique=True))
def test_any_class_name_is_written_inert_and_reads_back(names):
    write_sheet(Path("c.csv"), {"index": range(len(names)), "label": names})
    assert read_corrections("c.csv", samples(names, None)) == {row: row for row in range(len(names))}
    assert "\x1b" not in Path("c.csv").read_text()
    assert all(f'\n{row},"{sign}' not in Path("c.csv").read_text() for row in range(5) for sign in "=+-@\t")


FILES = {"paths": [f"data/cat/{name}.png" for name in "abcde"], "root": "/home/data", "working_dir": "/home"}


@pytest.mark.parametrize(
    "path", ["cat/d.png", "data/cat/d.png", "/home/data/cat/d.png", "./cat//d.png", "cat\\d.png", "D:\\old\\cat\\d.png"]
)
def test_a_correction_follows_its_path_and_not_its_index(path):
    assert read(f"index,label,path\n0,8,{path}\n", **FILES) == read(f"path,label\n{path},8\n", **FILES) == {3: 1}


def test_a_path_that_the_dataset_lacks():
    with pytest.raises(RecordError, match=r"line 3: the dataset has no file 'cat/z\.png'"):
        read("path,label\ncat/a.png,8\ncat/z.png,8\n", **FILES)
    with pytest.raises(RecordError, match="lists no file paths"):
        read("path,label\ncat/a.png,8\n")
    assert read("path,label\ncat/a.png,8\ncat/deleted.png,drop\n", **FILES) == {0: 1}


def test_without_paths_rows_that_have_moved_are_noticed():
    content = f"index,label,check\n1,9,{samples(given=(0, 1, 2, 0, 1)).row_check()}\n"
    assert read(content, given=(0, 1, 2, 0, 1)) == read(content, given=(0, 1, 2, 0, 1, 2)) == {1: 2}
    for moved in ({"given": (2, 0, 1, 2, 0, 1)}, {"given": (0, 1, 2, 0, 1), "origins": np.array([3, 1, 2, 0, 4])}):
        with pytest.raises(RecordError, match="rows have moved"):
            read(content, **moved)


def test_a_dict_and_a_parquet_file():
    assert read_corrections({0: 8, np.int64(1): "cat", 2: None, Path("cat/e.png"): -1}, samples(**FILES)) == {
        0: 1,
        1: 0,
        2: -1,
        4: -1,
    }
    pd.DataFrame({"index": [3], "label": [9]}).to_parquet("c.parquet")
    assert read_corrections("c.parquet", samples()) == {3: 2}
    with pytest.raises(RecordError, match="entry 1: unknown label 'dog'"):
        read_corrections({0: "dog"}, samples())


def test_where_minus_one_is_a_class_only_the_word_drops():
    assert read("index,label\n0,-1\n1,drop\n", (-1, 1), None) == {0: 0, 1: -1}


def test_a_huge_file_is_refused_by_its_size():
    with Path("huge.csv").open("wb") as file:
        file.truncate(200 * 2**20)
    with pytest.raises(RecordError, match=r"huge\.csv is larger than the limit of 128 MB"):
        read_corrections("huge.csv", samples())
