"""Near copies, samples of no class, rare and overlapping classes, narrow features, and a class called -1."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_circles, make_classification

from lightning_lvo import LVOCallback, LVODataset, find_noisy_labels, propagate_labels
from lightning_lvo.review.cli import main
from toy_data import Blobs, blobs
from toy_training import fit, tensors

RNG = np.random.default_rng
SOURCES = blobs(n=300, classes=4, noise=0.15, spread=0.2, width=24)


def with_copies(sizes, jitter, data=SOURCES):
    sources = np.repeat(np.arange(len(data.x)), sizes)
    x = data.x[sources] + jitter * RNG(0).normal(size=(len(sources), data.x.shape[1])).astype(np.float32)
    return Blobs(x, data.given[sources], data.truth[sources]), sources


@pytest.mark.parametrize("sizes", [2, 10, 25, RNG(0).integers(1, 31, 300)], ids=["2", "10", "25", "1 to 30"])
def test_near_copies_are_found_and_do_not_vouch_for_each_other(sizes):
    data, sources = with_copies(sizes, 0.03)
    report = find_noisy_labels(data.x, data.given)
    assert data.f1(report.indices) > 0.95
    assert (report.groups == np.searchsorted(sources, sources)).mean() > 0.98


def test_one_large_group_among_single_rows():
    wrong = min(SOURCES.wrong)
    data, sources = with_copies(np.where(np.arange(300) == wrong, 14, 1), 0.02)
    assert set(np.flatnonzero(sources == wrong)) <= set(find_noisy_labels(data.x, data.given).indices)


@pytest.mark.parametrize("classes", [3, 60])
def test_a_tight_class_is_no_group(classes):
    data = blobs(n=1200, classes=classes, spread=0.01, width=16)
    assert find_noisy_labels(data.x, data.given).groups.tolist() == list(range(1200))


@pytest.mark.parametrize("search", ["exact", "ivf"])
def test_known_groups_may_hold_several_classes(search):
    data, sources = with_copies(8, 0.15)
    groups = [f"patient {source // 10}" for source in sources]
    report = find_noisy_labels(data.x, data.given, groups=groups, search=search)
    assert data.f1(report.indices) > 0.92
    assert report.groups.tolist() == groups
    assert not (sources[report.neighbors] // 10 == sources[report.indices, None] // 10).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [1, 2]}, "2 ids"),
        ({"groups": [0] * 300}, "one group"),
        ({"groups": range(300), "budget": 3}, "Algorithm 1"),
    ],
)
def test_bad_groups_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        find_noisy_labels(SOURCES.x, SOURCES.given, **options)


def with_strays():
    """Rows 600 to 639 are a class of their own with random labels, and the last five lie each on its own."""
    data = blobs(n=600, classes=6, noise=0.05, width=16)
    cluster = np.eye(16)[10] + 0.1 * RNG(1).normal(size=(40, 16))
    x = np.concatenate([data.x, cluster, -np.eye(16)[:5]]).astype(np.float32)
    return x, np.concatenate([data.given, np.arange(45) % 6])


def test_samples_of_no_class_are_reported_worst_first():
    report = find_noisy_labels(*with_strays())
    assert set(range(640, 645)) <= set(report.outliers) <= set(range(600, 645))
    assert len(report.outliers) >= 35
    assert (np.diff(report.outlier_scores[report.outliers]) <= 0).all()


@pytest.mark.parametrize("owner", ["dataset", "callback"])
def test_groups_and_outliers_reach_the_log_and_outliers_are_not_acted_on(owner, capsys):
    data, sources = with_copies(4, 0.03, blobs(n=150))
    data.x[:4] = -1 + 0.03 * RNG(0).normal(size=(4, 8))
    groups = {owner: {"groups": sources + 1000}}
    callback = LVOCallback(verbose=False, **groups.get("callback", {}))
    model = fit(LVODataset(tensors(data), trusted=range(4), **groups.get("dataset", {})), callback)
    assert not model.rows(1) & (data.wrong - set(range(4))) and model.rows(1) >= set(range(4))
    assert callback.report.groups.tolist() == (sources + 1000).tolist()
    main(["show", "lvo", "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert (facts["groups"]["groups"], [row["index"] for row in facts["outliers"]][:4]) == (150, [0, 1, 2, 3])
    main(["export", "lvo"])
    table = pd.read_csv(Path("labels.csv"))
    assert table.group.tolist() == (4 * sources).tolist() and table.outlier[:4].all()


@pytest.mark.filterwarnings("ignore:The features predict")
@pytest.mark.parametrize("width", [1, 3, 12])
def test_classes_that_differ_in_size_alone(width):
    truth = np.arange(600) % 3
    x = 50 * (truth[:, None] + 1) + RNG(0).normal(0, 4, (600, width))
    given = np.where(np.arange(600) < 30, (truth + 1) % 3, truth)
    assert set(find_noisy_labels(x, given).indices) == set(range(30))
    assert Blobs(x, given, truth).f1(find_noisy_labels(x, given, metric="cosine").indices) < 0.7


def test_two_labels_spread_around_two_circles():
    x, truth = make_circles(600, noise=0.02, factor=0.5, random_state=0)
    labels = np.where(np.isin(np.arange(600), [truth.argmin(), truth.argmax()]), truth, -1)
    assert propagate_labels(x, labels).tolist() == truth.tolist()


@pytest.mark.filterwarnings("ignore:The features predict")
@pytest.mark.parametrize("seed", range(3))
def test_a_clean_rare_class_that_overlaps_is_not_noise(seed):
    x, y = make_classification(4000, 12, n_informative=6, weights=[0.98], flip_y=0, random_state=seed)
    flagged = find_noisy_labels(x, y).indices
    assert y[flagged].sum() <= 0.1 * y.sum() and len(flagged) < 20


@pytest.mark.filterwarnings("ignore:The features predict")
@pytest.mark.parametrize("inside", [0.3, 0.7])
def test_a_clean_rare_class_among_identical_rows(inside):
    columns = RNG(0).integers(0, 3, (4000, 3))
    y = (RNG(1).random(4000) < np.where((columns == 0).all(1), inside, 0.001)).astype(int)
    flagged = find_noisy_labels(np.eye(3)[columns].reshape(4000, 9), y).indices
    assert len(flagged) <= 0.1 * y.sum()


def test_overlap_is_flagged_sparingly_and_shows_in_the_upper_bound():
    x, y = make_classification(1500, 10, n_informative=6, flip_y=0, random_state=0)
    report = find_noisy_labels(x, y)
    assert len(report.indices) < 0.025 * 1500
    assert report.noise_rate_upper > 2 * report.noise_rate


def test_many_classes_that_few_neighbors_share():
    truth = np.repeat(np.arange(300), 20)
    x = 1.5 * RNG(0).normal(size=(300, 20))[truth] + RNG(1).normal(size=(6000, 20))
    data = Blobs(x, np.where(RNG(2).random(6000) < 0.2, RNG(3).integers(300, size=6000), truth), truth)
    assert data.f1(find_noisy_labels(x, data.given).indices) > 0.95


def test_minus_one_can_be_a_class():
    data = blobs(classes=2)
    signs = 2 * data.given - 1
    with pytest.warns(UserWarning, match=r"-1 means unlabeled.*unlabeled=None"):
        find_noisy_labels(data.x, signs)
    report = find_noisy_labels(data.x, signs, unlabeled=None)
    assert set(report.indices) == data.wrong and report.classes.tolist() == [-1, 1]
    few = np.where(np.arange(300) < 20, 2 * data.truth - 1, 0)
    assert propagate_labels(data.x, few, unlabeled=0).tolist() == (2 * data.truth - 1).tolist()
    assert LVODataset(list(data.x), signs, unlabeled=None).cleaned().targets == signs.tolist()


def test_copies_inside_a_tight_class_are_found():
    data = blobs()
    data.x[3] = data.x[9] + 1e-3
    assert find_noisy_labels(data.x, data.given).groups[[3, 6, 9]].tolist() == [3, 6, 3]


@pytest.mark.parametrize("parts", [8, 30])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_class_of_unrelated_clusters_is_judged_within_each(parts, noise):
    rng = np.random.default_rng(0)
    clusters = np.repeat(np.arange(5 * parts), 20)
    x = rng.normal(size=(5 * parts, 32))[clusters] + 0.2 * rng.normal(size=(len(clusters), 32))
    wrong = rng.random(len(x)) < noise
    given = (clusters + wrong * rng.integers(1, 5, len(x))) % 5
    assert sorted(find_noisy_labels(x, given).indices) == np.flatnonzero(wrong).tolist()


def test_one_of_a_classs_few_clusters_may_lie_among_another_classs():
    rng = np.random.default_rng(0)
    clusters = np.repeat(np.arange(40), 25)
    given = clusters % 5
    centers = 3 * rng.normal(size=(5, 32))[np.arange(40) % 5] + rng.normal(size=(40, 32))
    centers[0] = centers[1] + rng.normal(size=32)
    x = centers[clusters] + 0.2 * rng.normal(size=(len(clusters), 32))
    assert len(find_noisy_labels(x, given).indices) == 0


def test_a_few_labels_in_a_cluster_vouch_for_each_other():
    rng = np.random.default_rng(0)
    clusters = np.repeat(np.arange(100), 30)
    centers = 3 * rng.normal(size=(5, 32))[np.arange(100) % 5] + rng.normal(size=(100, 32))
    centers[0] = centers[1] + rng.normal(size=32)
    x = centers[clusters] + 0.2 * rng.normal(size=(len(clusters), 32))
    given = np.where(np.arange(len(x)) % 5 == 0, clusters % 5, -1)
    report = find_noisy_labels(x, given)
    assert len(np.unique(report.groups)) == 100
    assert len(report.indices) == 0


def speakers(seed):
    """Each class lies along a winding path of 20 sources, with six similar frames each."""
    rng = np.random.default_rng(seed)
    paths = rng.normal(size=(12, 20, 6)).cumsum(1)
    sources = np.repeat(np.arange(240), 6)
    centers = (paths - paths.mean(1, keepdims=True)).reshape(240, 6)
    return centers[sources] + 0.03 * rng.normal(size=(1440, 6)), sources // 20


@pytest.mark.parametrize("seed", range(3))
def test_sources_that_only_their_nearest_predict_are_not_flagged_whole(seed):
    assert len(find_noisy_labels(*speakers(seed)).indices) < 0.02 * 1440


def test_sources_are_judged_whole_when_many_of_them_are_wrong():
    data, _ = with_copies(6, 0.03, blobs(n=400, classes=4, noise=0.4, spread=0.2, width=24))
    assert data.f1(find_noisy_labels(data.x, data.given).indices) > 0.9


@pytest.mark.parametrize("copies", [2, 3, 6])
def test_copies_that_were_labeled_one_by_one_are_evidence_for_each_other(copies):
    data, _ = with_copies(copies, 0.03, blobs(n=300, classes=2, noise=0, spread=0.15, width=24))
    given = np.where(RNG(1).random(len(data.x)) < 0.15, 1 - data.truth, data.truth)
    assert Blobs(data.x, given, data.truth).f1(find_noisy_labels(data.x, given).indices) > 0.97


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shares", [(0.01, 0.2, 0.25, 0.8, 0.99), (0.0, 0.1, 0.3, 0.3, 0.9)])
def test_a_few_kinds_of_row_are_flagged_only_as_far_as_the_cleanest_shows_noise(shares):
    kinds = np.arange(2500) % 5
    truth = (RNG(0).random(2500) < np.array(shares)[kinds]).astype(int)
    assert len(find_noisy_labels(np.eye(5)[kinds], truth).indices) < 0.03 * 2500
    data = Blobs(np.eye(5)[kinds], np.where(RNG(1).random(2500) < 0.15, 1 - truth, truth), truth)
    report = find_noisy_labels(data.x, data.given)
    assert data.f1(report.indices) > 0.5
    assert report.noise_rate == pytest.approx(0.15, abs=0.05)


@pytest.mark.parametrize("rows_of_a_kind", [3, 100])
def test_kinds_of_row_that_say_nothing_of_their_labels_are_called_so(rows_of_a_kind):
    kinds = np.arange(1200) // rows_of_a_kind
    with pytest.warns(UserWarning, match="no better than chance"):
        find_noisy_labels(RNG(0).normal(size=(400, 8))[kinds], RNG(1).integers(3, size=1200))


@pytest.mark.filterwarnings("error")
def test_counts_of_votes_do_not_contradict_the_class_with_the_most_votes():
    rng = RNG(0)
    chances = np.where(np.eye(3), 0.86, 0.07)[rng.choice(3, 700, p=[0.06, 0.77, 0.17])]
    votes = rng.multinomial(rng.choice([3, 4, 6], 700, p=[0.92, 0.02, 0.06]), chances)
    votes = votes[2 * votes.max(1) > votes.sum(1)]
    x = np.column_stack([votes.sum(1), votes])
    assert len(find_noisy_labels((x - x.mean(0)) / x.std(0), votes.argmax(1)).indices) == 0


@pytest.mark.filterwarnings("ignore:Column")
@pytest.mark.parametrize(("unit", "offset"), [(1e-3, 0), (1e-2, 300), (1e-9, 0)])
def test_columns_in_a_small_unit_count_if_the_labels_follow_them(unit, offset):
    data = blobs(n=900, classes=4, noise=0.1, spread=0.2)
    weak = RNG(3).normal(size=(900, 6)) + 0.7 * (data.truth[:, None] >= 2)
    x = np.column_stack([data.x[:, :4].astype(float) * unit + offset, weak])
    assert data.f1(find_noisy_labels(x, data.given).indices) > 0.9
