"""Both forms of the page import a file as `apply` reads it, and never overwrite a decision in silence."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import toy_labels
from browsing import decisions_in, scan, scan_animals
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.cli import main
from lightning_lvo.review.single_pass import log_one_pass
from toy_data import blobs
from toy_training import DATA


def log_classes():
    ids = [f"r{row}" for row in range(len(DATA.x))]
    log_one_pass(DATA.x, DATA.given, Path("lvo"), {}, None, ["Ant", "Bee", "Çat"], ids=ids)


def log_own_names():
    keys, animals = [f"r{row}" for row in range(len(DATA.x))], np.array(["ant", "bee", "cat"])[DATA.given]
    pd.DataFrame({"Key": keys, "vector": DATA.x.tolist(), "Animal": animals}).to_csv("a.csv", index=False)
    assert main(["scan", "a.csv", "--label", "Animal"]) == 0


def log_tags():
    data = toy_labels.tags()
    log_one_pass(data.x, data.given, Path("lvo"), {"task": "multilabel"}, None, toy_labels.TAGS.tolist())


def log_numbers():
    scan(*toy_labels.numbers()[:2])


def log_tokens():
    data = toy_labels.tokens()
    given = [tags[:4] for tags in data.given]
    log_one_pass(
        [x[:4] for x in data.x], given, Path("lvo"), {"task": "token", "unlabeled": None}, None, toy_labels.BIO
    )


READ = {
    log_own_names: ["key,name,ANIMAL\nr1,Rex,cat\nr2,ant,drop\n", "id,label\nr1,cat\n"],
    log_classes: [
        '\ufeffLabel;Index\r\n"bee";6\r\n;\r\nDROP;27\r\n2.0;8.0\r\n',
        "id,name\nr3, ant\nr4,çat\nr5,1\n",
        "My title\n\nid\tlabel\tname\nr3\t1\tBee\nr4\t-1\t\n",
        "index,given_label,cleaned_label,status\n1,0,0,kept\n2,0,1,kept\n3,1,-1,flagged\n",
    ],
    log_tags: ["index,label\n1,(none)\n2,OWL;cat\n3,\"['dog', 'fox']\"\n4,\"[0,1,1,0]\"\n5,drop\n6,3\n"],
    log_numbers: ["index,label\n1,1.7\n2,-1\n3,1e-7\n4,drop\n5,0\n", "index;label\n1;1,7\n2;'-3\n"],
    log_tokens: ['index,label\n1,_ O b-per I-PER\n2,"[-100, 0, 0, 1]"\n'],
}
REFUSED = {
    log_own_names: ["Key,Animal\nr1,cat\nx2,drop\n", "id,label,split\nr1,cat,test\n"],
    log_classes: [
        "index,label\n6,1\n27,dog\n",
        "index,label\n6,1\n6,2\n",
        "index,label\n151,1\n",
        "id,label\nx1,Ant\nx2,Bee\n",
        "id,label\nx1,drop\n",
        "id,label\nr1,Ant\ngone,drop\n",
        "id,label\nr1,Ant\nx2,Bee\n",
        "index,label,name\n6,1,Ant\n",
        "index,label,check\n6,1,n151x00000000\n",
        "text,score\na,1\n",
    ],
    log_tags: ["index,label\n1,cat;dgo\n", "index,label\n1,\n"],
    log_numbers: ["index,label\n1,abc\n", 'index,label\n1,"1,700"\n', "index,label\n1,1|2\n"],
    log_tokens: ["index,label\n1,_ O O\n", "index,label\n1,O O O O\n"],
}


@pytest.mark.parametrize("make_log", READ)
def test_a_file_is_read_or_refused_just_as_by_apply(open_page, make_log):
    make_log()
    page = open_page().browse()
    for content in READ[make_log]:
        page.import_text(content, "cp1252" if "ç" in content else "utf-8")
        expected = decisions_in("saved.csv")
        assert page.decisions(len(expected)) == expected != {}
        page.click("#undo")
        page.has_decided(0)
    for content in REFUSED[make_log]:
        page.import_text(content)
        assert main(["apply", "lvo", "-o", "fixed.csv", "--corrections", "saved.csv"]) == 1
        expect(page.locator(".notice.error")).to_contain_text("Nothing was imported from saved.csv")
        page.locator(".notice.error button").click()
        page.has_decided(0)


def test_a_conflict_is_shown_and_the_user_picks(open_page):
    scan_animals(DATA)
    page = open_page()
    first, second, same = (page.decide("1") for _ in range(3))
    content = f"id,label\nr{first},bee\nr{second},cat\nr{same},ANT\nr{page.row()},drop\n"
    page.import_text(content)
    expect(page.locator("dialog tbody tr")).to_have_count(2)
    page.answer("Cancel")
    assert set(page.decisions(3).values()) == {"ant"}
    page.import_text(content)
    page.locator("dialog").get_by_label("cat").check()
    page.answer("Use what I picked")
    assert page.decisions(4) == {first: "ant", second: "cat", same: "ant", page.row(): "drop"}


@pytest.mark.parametrize("prefix", ["other", "r"])
def test_the_download_of_another_dataset_is_not_imported_in_silence(open_page, prefix):
    scan_animals(blobs(n=120, seed=3), prefix, name="other.csv", output="other")
    other = open_page("other")
    other.decide("k")
    other.decisions(1)
    scan_animals(DATA)
    page = open_page()
    page.set_input_files("#import", "corrections.csv")
    if prefix == "r":  # Its ids occur here too, so only the user can tell.
        page.answer("Cancel")
    else:
        expect(page.locator(".notice.error")).to_contain_text("Nothing was imported")
    page.has_decided(0)


def test_choices_that_release_0_2_kept_in_the_browser_are_taken_over(open_address):
    data = toy_labels.numbers()
    scan(data.x, data.given)
    log = RunLog(Path("lvo"))
    kept, typed, dropped, accepted = log.record(log.entry()).indices[:4].tolist()
    choices = {kept: int(log.samples.given[kept]), typed: "2.5", dropped: -1, accepted: len(data.x) + 3}
    assert main(["report", "lvo"]) == 0
    page = open_address(Path("report.html").resolve().as_uri())
    store = [f"lightning-lvo:{log.summary['run_id']}", json.dumps(choices)]
    page.evaluate("([key, value]) => localStorage.setItem(key, value)", store)
    page.reload()
    decisions = page.decisions(3)
    assert np.isclose(decisions.pop(kept), data.given[kept]) and decisions == {typed: 2.5, dropped: "drop"}
    assert "1 choice from an older page" in page.inner_text(".notice")  # A suggestion's position means nothing now.
