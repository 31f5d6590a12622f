import pickle

import numpy as np
import pandas as pd
import pytest

import toy_labels
from lightning_lvo import LVOWarning, find_noisy_labels
from toy_data import Blobs, blobs
from toy_review import biased, decide, reviewed

DATA = biased()


@pytest.fixture(scope="module")
def first():
    return find_noisy_labels(DATA.x, DATA.given)


@pytest.fixture(scope="module")
def review():
    return reviewed(DATA)


def test_a_review_finds_the_mistakes_that_looked_like_overlap(first, review):
    decisions, report = review
    left = DATA.wrong - set(decisions)
    found = np.array([*report.indices, *(DATA.wrong & set(decisions))])
    assert DATA.f1(found) > max(0.9, DATA.f1(first.indices) + 0.1)
    assert not set(report.indices) & set(decisions)
    assert (report.suggested == DATA.truth[report.indices]).mean() > 0.9
    assert report.noise_rate == pytest.approx(len(left) / len(DATA.x), abs=0.025)
    low, high = report.noise_rate_interval
    assert low <= len(left) / len(DATA.x) <= high
    assert low <= report.noise_rate <= high
    assert report.noise_matrix[0, 1] == pytest.approx(len(left) / 500, abs=0.08)


def test_the_rate_is_a_guess_until_the_check_is_done(first, review):
    assert first.noise_rate_interval is None
    assert "a guess" in repr(first)
    assert "95% interval" in repr(review[1])


def test_no_decisions_change_nothing(first):
    assert find_noisy_labels(DATA.x, DATA.given, corrections={}).scores.tolist() == first.scores.tolist()


def test_no_decided_row_is_offered_again_even_after_pickling(review):
    decisions, report = review
    rows = report.to_review(5000)
    assert sorted(rows) == sorted(set(range(len(DATA.x))) - set(decisions))
    assert pickle.loads(pickle.dumps(report)).to_review(5000).tolist() == rows.tolist()


@pytest.mark.parametrize("n", [-1, 1.5, None])
def test_to_review_refuses_what_is_no_count(first, n):
    with pytest.raises(ValueError, match="`n` must be"):
        first.to_review(n)


def test_false_flags_on_overlapping_classes_are_cleared():
    data = blobs(n=1200, noise=0, spread=0.6)
    _, report = reviewed(data)
    assert len(report.indices) <= 3
    assert report.noise_rate < 0.01
    assert report.noise_rate_interval[0] == 0 < report.noise_rate_interval[1] < 0.05


def test_a_list_of_fixes_alone_does_not_teach_that_every_label_is_wrong():
    data = blobs(n=600, noise=0.2, spread=0.3)
    report = find_noisy_labels(data.x, data.given, corrections=decide(sorted(data.wrong), data))
    assert len(report.indices) < 20
    assert report.noise_rate_interval is None


def test_fixes_found_by_eye_do_not_inflate_the_count():
    data = blobs(n=2000, noise=0.1, spread=0.8)
    decisions = decide([*find_noisy_labels(data.x, data.given).to_review(100), *sorted(data.wrong)[:180]], data)
    report = find_noisy_labels(data.x, data.given, corrections=decisions)
    assert report.scores.mean() == pytest.approx(report.noise_rate, abs=0.002)
    assert report.noise_rate < 0.1


def test_a_dropped_row_counts_as_a_wrong_label(review):
    decisions = {row: label if label == DATA.given[row] else None for row, label in review[0].items()}
    report = find_noisy_labels(DATA.x, DATA.given, corrections=decisions)
    assert report.scores.sum() == pytest.approx(review[1].scores.sum(), rel=0.1)


def test_suggestions_follow_the_reviewer():
    data = blobs(n=900, noise=0)
    given = np.where((data.truth == 0) & (np.arange(900) > 30), 1, data.truth)  # Nearly a whole class has another name.
    _, report = reviewed(Blobs(data.x, given, data.truth))
    assert (report.suggested[given[report.indices] == 1] == 0).mean() > 0.9
    assert len(report.indices) > 100


def test_trusted_and_unlabeled_rows_are_neither_offered_nor_flagged():
    given = np.where(np.arange(len(DATA.x)) < 100, -1, DATA.given)
    decisions, report = reviewed(Blobs(DATA.x, given, DATA.truth), trusted=range(100, 200))
    assert min(*decisions, *report.indices, *report.to_review(5000)) >= 200
    labeled = find_noisy_labels(DATA.x, given, trusted=range(100, 200), corrections=decisions | {0: 0})
    assert labeled.to_frame().given_label[0] == 0


def test_a_frame_with_named_rows_takes_a_file_of_ids():
    names = np.array(["ant", "bee", "cat"])
    labels = pd.Series(names[DATA.given], [f"row-{row}" for row in range(len(DATA.x))])
    rows = find_noisy_labels(DATA.x, labels).to_review(100)
    pd.DataFrame({"id": labels.index[rows], "label": names[DATA.truth[rows]]}).to_csv("checked.csv", index=False)
    report = find_noisy_labels(DATA.x, labels, corrections="checked.csv")
    assert report.noise_rate_interval is not None
    assert not set(rows) & set(report.to_review(100))


def test_a_set_that_is_reviewed_whole_has_nothing_left():
    data = blobs(n=60)
    decisions, report = reviewed(data, rounds=(100,))
    assert len(decisions) == 60
    assert (report.noise_rate, report.noise_rate_interval) == (0, (0, 0))
    assert len(report.indices) == len(report.to_review(10)) == 0


def test_the_number_of_flags_that_the_user_set_is_kept(review):
    assert len(find_noisy_labels(DATA.x, DATA.given, corrections=review[0], budget=30).indices) == 30
    report = find_noisy_labels(DATA.x, DATA.given, corrections=review[0], noise_rate=0.1)
    assert len(report.indices) == pytest.approx(150, abs=15)
    assert not set(report.indices) & set(review[0])


@pytest.mark.parametrize("task", ["multiclass", "regression"])
def test_features_that_predict_nothing_give_no_rate_until_it_is_measured(task):
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=600)
    data = Blobs(rng.normal(size=(600, 6)), np.where(rng.random(600) < 0.3, (truth + 1) % 3, truth), truth)
    with pytest.warns(LVOWarning, match="chance"):
        assert "noise_rate=unknown" in repr(find_noisy_labels(data.x, data.given, task=task))
    with pytest.warns(LVOWarning, match="chance"):
        decisions, report = reviewed(data, task=task)
    low, high = report.noise_rate_interval
    assert low <= len(data.wrong - set(decisions)) / 600 <= high
    assert len(report.indices) <= 6


@pytest.mark.parametrize("make", [toy_labels.tags, toy_labels.numbers, toy_labels.tokens])
def test_labels_with_entries_learn_too(make):
    data = make(n=600)
    decisions, report = reviewed(data)
    assert data.f1([*report.indices, *(data.wrong & set(decisions))]) > 0.93
    assert report.noise_rate_interval[0] <= report.noise_rate <= report.noise_rate_interval[1]
    assert not set(report.indices) & set(decisions)

    # A reviewer who keeps every label says that the flags are false.
    kept = {row: data.given[row] for row in decisions}
    assert len(find_noisy_labels(data.x, data.given, corrections=kept).indices) <= 3
    dropped = {row: None if row in data.wrong else data.given[row] for row in decisions}
    assert len(find_noisy_labels(data.x, data.given, corrections=dropped).indices) >= 0.8 * len(report.indices)
