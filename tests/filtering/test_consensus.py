"""``find_consensus`` and ``priority``."""

import pickle

import numpy as np
import pandas as pd
import pytest

from lightning_lvo import LVOWarning, find_consensus, find_noisy_labels
from lightning_lvo.filtering.priority import spread_out
from toy_data import blobs
from toy_labels import answers

DATA = blobs(600, spread=0.4, noise=0)
SKILLS = np.array([0.95, 0.8, 0.7, 0.6, 0.55])
ANSWERS = answers(DATA.truth, SKILLS, share=0.5)


def as_long(wide):
    rows, workers = np.nonzero(wide >= 0)
    return pd.DataFrame({"task": rows, "worker": workers, "label": wide[rows, workers]}).sample(frac=1, random_state=0)


def test_it_beats_the_majority_and_measures_each_annotator():
    report = pickle.loads(pickle.dumps(find_consensus(DATA.x, ANSWERS)))
    majority = np.eye(4)[ANSWERS].sum(1)[:, :3].argmax(1)
    assert (report.labels == DATA.truth).mean() > max(0.95, (majority == DATA.truth).mean() + 0.1)
    assert (np.abs(report.accuracy - SKILLS) < 3 * report.accuracy_error + 0.02).all()
    np.testing.assert_allclose(report.confusion.sum(2), 1, atol=1e-5)
    assert report.confidence.mean() == pytest.approx((report.labels == DATA.truth).mean(), abs=0.03)
    assert (report.labels == DATA.truth)[report.n_answers == 0].mean() > 0.8 and not report.problems


def test_every_form_gives_the_same_consensus():
    expected = find_consensus(DATA.x, ANSWERS).confidence
    named = as_long(ANSWERS).assign(
        task=lambda frame: frame.task.map("s{}".format), label=lambda frame: frame.label.map("c{}".format)
    )
    features = pd.DataFrame(DATA.x, [f"s{row}" for row in range(600)])
    forms = [
        (DATA.x, as_long(ANSWERS)),
        (features, named),
        (DATA.x, np.where(ANSWERS < 0, np.nan, ANSWERS)),
        (DATA.x, pd.DataFrame(np.array(["a", "b", "c", None])[ANSWERS], columns=list("vwxyz"))),
    ]
    for x, given in forms:
        report = find_consensus(x, given)
        np.testing.assert_allclose(report.confidence, expected, atol=1e-4)
    assert report.annotators.tolist() == list("vwxyz") and set(report.labels) == set("abc")


def test_one_answer_for_each_row():
    data = blobs(600, noise=0.25)
    report = find_consensus(data.x, data.given)
    assert (report.labels == data.truth).mean() > 0.98 and report.accuracy[0] == pytest.approx(0.75, abs=0.03)


def test_bad_annotators_are_named():
    rng = np.random.default_rng(0)
    bad = np.column_stack([rng.integers(3, size=600), np.full(600, 2), np.array([1, 0, 2])[DATA.truth]])
    with pytest.warns(LVOWarning, match="3 annotator"):
        report = find_consensus(DATA.x, np.hstack([ANSWERS, bad]))
    assert report.problems == {5: "answers at random", 6: "always answers 2", 7: "swaps 0 and 1"}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (ANSWERS[:10], "600 samples"),
        (np.full((600, 2), -1), "no labels"),
        (as_long(ANSWERS).assign(task=lambda frame: frame.task + 1), "names the sample 600"),
        (ANSWERS + 0.5, "not a class"),
        (pd.DataFrame(ANSWERS).reset_index(names="id"), "'id' of `annotations` would be read as an annotator"),
        ([row[row >= 0].tolist() for row in ANSWERS], "one place for each annotator"),
        (as_long(ANSWERS).replace({"worker": {3: None}}), "An answer has no 'worker'"),
    ],
)
def test_answers_that_cannot_be_read(given, message):
    with pytest.raises(ValueError, match=message):
        find_consensus(DATA.x, given)


def test_masked_answers_are_gaps():
    masked = np.ma.array(ANSWERS.clip(0), mask=ANSWERS < 0)
    np.testing.assert_array_equal(find_consensus(DATA.x, masked).accuracy, find_consensus(DATA.x, ANSWERS).accuracy)


def test_pandas_nullable_array_is_no_masked_array():
    given = pd.array([None, *DATA.truth[1:]], dtype="Int64")
    np.testing.assert_array_equal(
        find_noisy_labels(DATA.x, given).scores, find_noisy_labels(DATA.x, given.tolist()).scores
    )


def test_a_long_frame_need_not_be_of_pandas():
    class Frame(dict):
        columns = ("task", "worker", "label")

    frame = Frame({name: column.to_numpy() for name, column in as_long(ANSWERS).items()})
    np.testing.assert_array_equal(find_consensus(DATA.x, frame).labels, find_consensus(DATA.x, ANSWERS).labels)


def test_useless_features_overrule_no_lone_answer():
    x = np.random.default_rng(0).normal(size=DATA.x.shape)
    with pytest.warns(LVOWarning, match="no better than chance"):
        np.testing.assert_array_equal(find_consensus(x, DATA.truth).labels, DATA.truth)


def test_weak_features_do_not_pass_for_a_bad_annotator():
    truth = np.arange(1500) % 5
    x = np.random.default_rng(0).normal(size=(1500, 8)) + 0.5 * np.eye(8)[truth]
    assert (find_consensus(x, truth).labels == truth).mean() > 0.99


def test_later_rounds_do_not_drift_toward_weak_features():
    truth = np.arange(1000) % 50
    x = np.random.default_rng(0).normal(size=(1000, 50)) + 2 * np.eye(50)[truth]
    assert (find_consensus(x, truth).labels == truth).mean() > 0.95


def test_a_few_rows_keep_their_unanimous_answers():
    assert find_consensus(DATA.x[:3], [[0, 1], [1, 1], [0, 0]]).labels[1:].tolist() == [1, 0]


def test_priority_leads_to_wrong_and_to_unsure_unlabeled_rows():
    report = find_consensus(DATA.x, ANSWERS)
    is_wrong = report.labels != DATA.truth
    assert is_wrong[np.argsort(-report.priority)[:90]].sum() > 0.6 * is_wrong.sum()

    data = blobs()
    x = np.vstack([data.x, np.eye(8)[0], [1, 1, 1, 0, 0, 0, 0, 0]])
    priority = find_noisy_labels(x, [*data.given, -1, -1]).priority
    assert set(np.argsort(-priority)[:31]) == data.wrong | {301} and priority[300] < 0.2


def test_the_top_of_the_list_is_not_one_cluster():
    """Rows 0 to 39 are each other's neighbors, and a little more doubtful than the next ten."""
    doubts = np.concatenate([np.full(40, 0.6), np.full(10, 0.5), np.zeros(950)])
    neighbors = np.where(np.arange(1000) < 40, (np.arange(1000) + 1) % 40, 999)[:, None]
    assert (np.argsort(-spread_out(doubts, neighbors))[:14] >= 40).sum() == 10


@pytest.mark.parametrize(("n_lazy", "usual", "share"), [(1, 0, 1.0), (2, 2, 1.0), (3, 1, 0.9), (3, 0, 0.0)])
def test_annotators_who_ignore_the_samples_do_not_outvote_one_who_looks(n_lazy, usual, share):
    data = blobs(n=600, classes=3, noise=0.1)
    rng = np.random.default_rng(0)
    lazy = np.where(rng.random((600, n_lazy)) < share, usual, rng.integers(3, size=(600, n_lazy)))
    with pytest.warns(LVOWarning, match="have a problem"):
        report = find_consensus(data.x, np.column_stack([data.given, lazy]))
    assert (report.labels == data.truth).mean() > 0.95
    assert set(report.problems) == set(range(1, n_lazy + 1))


def test_the_confusion_matrices_are_built_only_when_read_and_are_pickled_whole():
    data = blobs(n=300, classes=3, noise=0.1)
    report = find_consensus(data.x, np.column_stack([data.given, data.truth]))
    assert not isinstance(vars(report)["confusion"], np.ndarray)
    stored = pickle.dumps(report)
    assert b"Tally" not in stored
    np.testing.assert_allclose(pickle.loads(stored).confusion[1], np.eye(3), atol=0.02)
