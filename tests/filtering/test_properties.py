import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from lightning_lvo import find_noisy_labels, propagate_labels
from toy_data import blobs

pytestmark = pytest.mark.filterwarnings("ignore:The features predict")
OPTIONS = st.fixed_dictionaries(
    {"metric": st.sampled_from(["cosine", "euclidean"])},
    optional={"threshold": st.just(0.7), "n_neighbors": st.integers(1, 20)},
)


@st.composite
def problems(draw):
    seed, n = draw(st.integers(0, 1000)), draw(st.integers(4, 120))
    data = blobs(n, draw(st.integers(2, 4)), draw(st.floats(0, 0.4)), draw(st.floats(0.05, 0.6)), seed=seed)
    data.given[1:][np.random.default_rng(seed).random(n - 1) < draw(st.floats(0, 0.7))] = -1
    return data.x, data.given, np.random.default_rng(seed)


@given(problems(), OPTIONS)
def test_reordering_rows_changes_only_the_order(problem, options):
    x, labels, rng = problem
    order = rng.permutation(len(x))
    before, after = find_noisy_labels(x, labels, **options), find_noisy_labels(x[order], labels[order], **options)
    assert order[after.indices].tolist() == before.indices.tolist()
    assert after.suggested.tolist() == before.suggested.tolist()
    np.testing.assert_allclose(after.scores, before.scores[order], atol=1e-9)


@given(problems(), OPTIONS)
def test_renaming_classes_changes_only_the_names(problem, options):
    x, labels, rng = problem
    names = np.array([*rng.permutation(list("wxyz")), None])
    before, after = find_noisy_labels(x, labels, **options), find_noisy_labels(x, names[labels], **options)
    assert after.indices.tolist() == before.indices.tolist()
    assert after.suggested.tolist() == names[before.suggested].tolist()
    order = np.argsort(names[before.classes])
    np.testing.assert_allclose(after.noise_matrix, before.noise_matrix[np.ix_(order, order)], atol=1e-9)


@given(st.data(), OPTIONS)
def test_any_finite_input_gives_a_valid_report(data, options):
    n = data.draw(st.integers(1, 40))
    x = data.draw(arrays(np.float32, (n, 3), elements=st.floats(allow_nan=False, allow_infinity=False, width=32)))
    labels = data.draw(arrays(np.int64, n, elements=st.integers(-1, 3), fill=st.nothing()))
    labels[0] = 0
    report = find_noisy_labels(x, labels, **options)
    assert ((report.scores >= 0) & (report.scores <= 1)).all() and 0 <= report.noise_rate <= 1
    assert (report.suggested != labels[report.indices]).all()
    np.testing.assert_allclose(report.noise_matrix.sum(1), 1)


@given(problems(), OPTIONS)
def test_unlabeled_and_trusted_rows_are_never_flagged(problem, options):
    x, labels, rng = problem
    trusted = rng.random(len(x)) < 0.4
    report = find_noisy_labels(x, labels, trusted=trusted, **options)
    protected = trusted | (labels < 0)
    assert not protected[report.indices].any() and not report.scores[protected].any()


@given(problems(), OPTIONS, st.sampled_from([np.float32, np.float64]))
def test_inputs_are_never_modified(problem, options, dtype):
    x, labels = problem[0].astype(dtype), problem[1]
    before = x.tobytes(), labels.tobytes()
    find_noisy_labels(x, labels, **options)
    propagate_labels(x, labels, metric=options["metric"])
    assert (x.tobytes(), labels.tobytes()) == before
