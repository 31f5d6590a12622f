from pathlib import Path

import pytest

from lightning_lvo.common.files import RecordError
from lightning_lvo.records.tables.label_files import labels_of, open_labels


def read_labels(path, n_samples, encoding=None, unlabeled=None):
    return labels_of(open_labels(path, n_samples, encoding), n_samples, unlabeled)


def read(text, encoding="utf-8"):
    Path("labels.csv").write_bytes(text.encode(encoding))
    return read_labels(Path("labels.csv"), 4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "7\n2\n-1\n7\n",
        "7.000000e+00\n2.0\nnan\n7\n\n",
        "Labels of May\n\n Label \n7\n2\n\n-1\n7\n",
        "file;label\na;7,0\nb;2\nc;\n;\nd;7\n",
        ",label\n3,7\n1,2\n0,7\n2,NA\n",
        "label,\n7,3\n2,1\n7,0\nNA,2\n",
        "Unnamed: 0,label\n0,7\n1,2\n2,?\n3,7\n",
        '"","label"\n"1",7\n"2",2\n"3",NULL\n"4",7\n',
        "label\tindex\n7\t3\n2\t1\n7\t0\n",
    ],
)
def test_integer_labels(text, encoding):
    assert read(text, encoding) == [7, 2, None, 7]


def test_words_that_differ_in_case_are_one_class_but_letters_are_not():
    with pytest.warns(UserWarning, match="not UTF-8"), pytest.warns(UserWarning, match="'CAFÉ' is read as 'café'"):
        assert read("label\ncafé\n CAFÉ\ncafé \n'=1+1\n", "cp1252") == ["café"] * 3 + ["=1+1"]
    assert read("label\na\nA\nb\na\n") == ["a", "A", "b", "a"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("label\n1\n2\n", "2 labels but the features have 4 rows"),
        ("label\n1\n2\nI\n1\n", "line 4: unknown label 'I'"),
        ("label\n1\n2.5\n0.5\n1\n", "line 3: .*2.5"),
        ("index,label\n0,1\n4,1\n", "line 3: the index '4'"),
        ("index,label\n0,1\n0,2\n", "line 3: index 0 has another label on line 2"),
        (",label\n3,1\nx,2\n0,1\n1,1\n", "index column.*not a whole number"),
        ("a,1\nb,2\nc,1\nd,2\n", "several columns"),
    ],
)
def test_a_bad_file_is_refused(text, message):
    with pytest.raises(RecordError, match=message):
        read(text)


@pytest.mark.parametrize("word", ["NA", "N/A", "?", "None", "null"])
def test_the_usual_words_for_no_label(word):
    assert read(f"label\ncat\ndog\n{word}\ncat\n") == ["cat", "dog", None, "cat"]


def test_such_a_word_can_be_a_class():
    with pytest.warns(UserWarning, match="'None', in 2 rows, is read as no label"):
        read("label\nNone\nmild\nNone\nsevere\n")
    assert read_labels(Path("labels.csv"), 4, unlabeled="") == ["None", "mild", "None", "severe"]


@pytest.mark.parametrize(
    ("word", "page"),
    [
        ("kočka", "cp1250"),
        ("łoś", "cp1250"),
        ("kůň", "cp1250"),
        ("кот", "cp1251"),
        ("猫", "cp932"),
        ("小狗", "cp936"),
        ("개", "cp949"),
    ],
)
def test_a_code_page_that_is_guessed_is_warned_about(word, page):
    with pytest.warns(UserWarning, match="--encoding"):
        read(f"label\n{word}\ndog\ndog\n{word}\n", page)
    assert read_labels(Path("labels.csv"), 4, page) == [word, "dog", "dog", word]
