import numpy as np
import pandas as pd
import pytest
import torch

from lightning_lvo import find_noisy_labels
from lightning_lvo.filtering.runtime import memory
from toy_data import blobs

DATA = blobs()
X, Y = DATA.x, DATA.given
both_filters = pytest.mark.parametrize("options", [{}, {"threshold": 0.7}], ids=["noise model", "algorithm 1"])


def flagged(x, y, **options):
    return set(find_noisy_labels(x, y, **options).indices.tolist())


@pytest.mark.parametrize("values", [["cat", "dog", "ant"], [1, 7, 2_000_000_011], [-5, 2**60 + 1, 2**60]])
@pytest.mark.parametrize("container", [np.array, list, pd.Series, lambda y: pd.Series(y, dtype="category")])
def test_suggestions_come_in_the_users_own_values(values, container):
    report = find_noisy_labels(X, container([values[label] for label in Y]))
    assert set(report.indices) == DATA.wrong
    assert report.suggested.tolist() == [values[label] for label in DATA.truth[report.indices]]
    assert report.classes.tolist() == sorted(values)


HIDDEN = np.arange(300) % 7 == 0


@pytest.mark.parametrize(
    "labels",
    [
        np.where(HIDDEN, np.nan, Y),
        np.where(HIDDEN, None, Y),
        [float("nan") if hidden else "abc"[y] for hidden, y in zip(HIDDEN, Y, strict=True)],
        np.where(HIDDEN, -1, np.array(list("abc"), dtype=object)[Y]).astype(str),
        pd.Series(Y, dtype="Int64").mask(HIDDEN),
        pd.Series(np.array(list("abc"))[Y], index=range(300, 0, -1)).mask(HIDDEN),
        pd.DataFrame({"y": np.where(HIDDEN, -1, Y)}),
        np.eye(3)[Y] * ~HIDDEN[:, None],
        torch.tensor(np.where(HIDDEN, -1, Y))[:, None],
        list(torch.tensor(np.where(HIDDEN, -1, Y))),
    ],
)
def test_every_spelling_of_unlabeled_gives_the_same_answer(labels):
    expected = find_noisy_labels(X, np.where(HIDDEN, -1, Y))
    report = find_noisy_labels(X, labels)
    np.testing.assert_array_equal(report.scores, expected.scores)
    assert set(report.indices) == DATA.wrong - set(np.flatnonzero(HIDDEN))


@pytest.mark.parametrize(
    "features",
    [
        torch.tensor(X, dtype=torch.bfloat16, requires_grad=True),
        X.astype(np.float16),
        X.astype(np.float64) * 1e200,
        X * 1e-30,
        X.astype(">f4"),
        np.asfortranarray(X),
        X[:, ::-1],
        (X * 100).astype(int),
        X.tolist(),
        pd.DataFrame(X),
    ],
)
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_features_of_any_type_and_scale(features, metric):
    assert flagged(features, Y, metric=metric) == DATA.wrong


@pytest.mark.parametrize("search", ["exact", "ivf"])
@pytest.mark.parametrize("context", [lambda: torch.autocast("cpu"), torch.inference_mode])
def test_inside_a_validation_step(context, search):
    with context():
        assert flagged(torch.tensor(X), Y, search=search) == DATA.wrong


@both_filters
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_default_dtype_makes_no_difference(dtype, options):
    expected = find_noisy_labels(X, Y, **options).scores
    torch.set_default_dtype(dtype)
    try:
        np.testing.assert_allclose(find_noisy_labels(X, Y, **options).scores, expected, atol=1e-6)
    finally:
        torch.set_default_dtype(torch.float32)


@both_filters
def test_euclidean_features_far_from_the_origin(options):
    assert flagged(X + 10_000, Y, metric="euclidean", **options) == flagged(X, Y, metric="euclidean", **options)


@pytest.mark.parametrize("width", [8, 100])
def test_one_wild_outlier_does_not_hide_the_rest(width):
    data = blobs(width=width, spread=0.05)
    assert (
        flagged(np.vstack([data.x, np.full(width, 1e20)]), [*data.given, 0], metric="euclidean") - {300} == data.wrong
    )


@both_filters
def test_rows_of_zeros_are_never_flagged(options):
    assert flagged(np.vstack([X, np.zeros((20, 8))]), [*Y, *Y[:20]], **options) == flagged(X, Y, **options)


@both_filters
def test_thousands_of_copies_of_one_row(options):
    rows = [*range(300), *[min(set(range(300)) - DATA.wrong)] * 3000]
    assert flagged(X[rows], Y[rows], **options) == flagged(X, Y, **options)


@both_filters
def test_a_cluster_with_no_labels(options):
    assert flagged(np.vstack([X, -X[::3]]), [*Y, *[-1] * 100], **options) == flagged(X, Y, **options)


@both_filters
def test_a_clean_separate_class_of_four_is_kept(options):
    assert not flagged(np.vstack([X, -X[:12:3]]), [*Y, 3, 3, 3, 3], **options) & {300, 301, 302, 303}


@both_filters
@pytest.mark.filterwarnings("ignore:The features predict")
@pytest.mark.parametrize("n", [1, 6, 9, 12])
def test_fewer_rows_than_neighbors(n, options):
    assert flagged(X[:n], DATA.truth[:n], **options) == set()


def test_one_wrong_label_among_twelve():
    data = blobs(n=12, classes=2, noise=1 / 12, spread=0.05)
    assert flagged(data.x, data.given) == data.wrong


@both_filters
def test_a_single_class(options):
    report = find_noisy_labels(X, ["only"] * 300, **options)
    assert (len(report.indices), report.noise_rate, report.noise_matrix.tolist()) == (0, 0, [[1]])


@both_filters
@pytest.mark.parametrize("place", [np.full(8, -1.0), X[0]], ids=["apart", "inside the majority's class"])
def test_the_minority_among_identical_rows_is_flagged(place, options):
    report = find_noisy_labels(np.vstack([X, *[place + 0.01] * 9]), [*DATA.truth, *[0] * 8, 1], **options)
    assert report.indices.tolist() == [308] and report.suggested.tolist() == [0]
    assert report.neighbors[0, 0] == 300


@pytest.mark.filterwarnings("ignore:The features predict")
def test_the_minority_is_flagged_when_all_rows_are_identical():
    assert flagged(np.ones((10, 4)), [0] * 7 + [1] * 3) == {7, 8, 9}


@pytest.mark.parametrize(
    ("features", "labels", "message"),
    [
        (np.where(np.arange(300)[:, None] == 17, np.nan, X), Y, "NaN.*row 17"),
        (np.where(np.arange(300)[:, None] == 5, -np.inf, X), Y, "infinite.*row 5"),
        (X, Y[:-1], "300 rows but `labels` has 299"),
        (X, [-1] * 300, "no labels"),
        (X, [None] * 300, "no labels"),
        (X[:, 0], Y, "shape"),
        (X.astype(str), Y, "real numbers"),
        (X, [*Y[:-1], "cat"], "all integers or all strings"),
    ],
)
def test_bad_input_names_its_cause(features, labels, message):
    with pytest.raises(ValueError, match=message):
        find_noisy_labels(features, labels)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("budget", value) for value in (-1, 1.0, 2.5, True, "3")],
        *[("threshold", value) for value in (0, 1.1, float("nan"))],
        *[("alpha", value) for value in (0, 1)],
        *[("n_neighbors", value) for value in (0, 2.5)],
        *[("trusted", value) for value in ([300], [-1], [True], [0.5])],
        ("sigma", 0),
        ("metric", "l1"),
        ("backend", "annoy"),
        ("search", "hnsw"),
    ],
)
def test_an_option_out_of_range_is_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        find_noisy_labels(X, Y, **{name: value})


def test_a_graph_with_too_many_edges_is_refused():
    with pytest.raises(MemoryError, match="more edges"):
        find_noisy_labels(torch.zeros(1, 2).expand(100_000, -1), np.arange(100_000) % 10, n_neighbors=20_000)


def test_a_job_too_large_for_memory_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**30)
    features = torch.zeros(1, 2048).expand(2_000_000, -1)
    with pytest.raises(MemoryError, match=r"needs about \d+\.\d GB, but 1.0 GB.*n_neighbors"):
        find_noisy_labels(features, np.arange(2_000_000) % 20_000)  # Too many classes for shards.
