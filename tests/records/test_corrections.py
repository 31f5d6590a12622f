from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lightning_lvo.records.corrections import read_corrections
from lightning_lvo.records.files import RecordError
from lightning_lvo.records.sheets import write_sheet

NAMES = ["cat", "café, au lait", "=1+1"]
PLAIN = 'index,label\n0,7\n3,"café, au lait"\n4,-1\n'


def read(content, classes=(7, 8, 9), names=NAMES):
    Path("c.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_corrections(Path("c.csv"), 5, classes, names)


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
        ("index,label,label\n0,7,8\n", "line 1: two columns"),
        ("0,7\n", "no header"),
        ("", "no header"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(content, message):
    with pytest.raises(RecordError, match=message):
        read(content)


@given(st.lists(st.text("=+-@' \t\n\",;<a", min_size=1).filter(str.strip), min_size=1, max_size=5, unique=True))
def test_any_class_name_is_written_inert_and_reads_back(names):
    write_sheet(Path("c.csv"), {"index": range(len(names)), "label": names})
    assert read_corrections(Path("c.csv"), 5, names, None) == {row: row for row in range(len(names))}
    assert all(f'\n{row},"{sign}' not in Path("c.csv").read_text() for row in range(5) for sign in "=+-@\t")
