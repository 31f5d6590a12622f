"""``find_noisy_labels`` on tags, numbers, soft labels and tokens."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.sparse import csr_matrix

import toy_labels
from lightning_lvo import LVOWarning, find_noisy_labels
from toy_data import blobs
from toy_labels import BIO, TAGS

TAGGED, NUMBERS, TOKENS = toy_labels.tags(), toy_labels.numbers(), toy_labels.tokens()
LISTS = [TAGS[row > 0].tolist() for row in TAGGED.given]


def test_missing_and_extra_tags_are_told_apart():
    report = find_noisy_labels(TAGGED.x, TAGGED.given)
    assert report.task == "multilabel" and TAGGED.f1(report.indices) > 0.95
    assert (report.suggested == TAGGED.truth[report.indices]).all(1).mean() > 0.9
    assert report.label_scores.shape == (400, 4)
    assert ((report.label_scores > 0.5) == (TAGGED.given != TAGGED.truth)).mean() > 0.995
    frame = report.to_frame()
    row = next(row for row in report.indices if TAGGED.given[row].sum() < TAGGED.truth[row].sum())
    assert (frame.missing_tags[row], frame.extra_tags[row]) == (str((TAGGED.truth - TAGGED.given)[row].argmax()), "")


def test_each_tag_has_its_own_rates():
    data = toy_labels.tags(2000, 0)
    given = data.truth.copy()
    given[::4, 0] = 0
    given[::5, 1] = 1
    matrices = find_noisy_labels(data.x, given).noise_matrix
    np.testing.assert_allclose(matrices[:, 1, 0], [0.25, 0, 0, 0], atol=0.08)
    np.testing.assert_allclose(matrices[:, 0, 1], [0, 0.2, 0, 0], atol=0.08)


@pytest.mark.parametrize(
    ("labels", "task"),
    [
        (LISTS, None),
        (list(map(set, LISTS)), None),
        ([np.flatnonzero(row).tolist() for row in TAGGED.given], None),
        (pd.Series(map(";".join, LISTS)), "multilabel"),
        (torch.tensor(TAGGED.given).float(), None),
        (csr_matrix(TAGGED.given), None),
        (pd.DataFrame(TAGGED.given > 0, columns=TAGS), None),
        (0.05 + 0.9 * TAGGED.given, "multilabel"),
    ],
)
def test_every_form_of_tags_gives_the_same_scores(labels, task):
    expected = find_noisy_labels(TAGGED.x, TAGGED.given, metric="cosine").scores
    np.testing.assert_allclose(find_noisy_labels(TAGGED.x, labels, task=task, metric="cosine").scores, expected)


def test_a_tag_in_place_of_another():
    data = blobs(600, 4)
    report = find_noisy_labels(data.x, [[tag] for tag in TAGS[data.given]], task="multilabel")
    assert data.f1(report.indices) > 0.95
    assert (
        np.mean([tags == [TAGS[data.truth[row]]] for row, tags in zip(report.indices, report.suggested, strict=True)])
        > 0.9
    )


def test_more_tags_than_are_predicted_at_once():
    data = blobs(3000, 100, noise=0, width=32, spread=0.03)
    given = np.eye(100, dtype=np.int8)[data.truth]
    given[np.arange(150), (data.truth[:150] + 7 * np.arange(150) % 99 + 1) % 100] = 1
    assert set(find_noisy_labels(data.x, given).indices) == set(range(150))


def test_numbers_get_a_suggestion_and_an_interval():
    report = find_noisy_labels(NUMBERS.x, NUMBERS.given)
    assert report.task == "regression" and set(report.indices) == NUMBERS.wrong
    truth = NUMBERS.truth[report.indices]
    assert np.abs(report.suggested - truth).max() < 0.5
    low, high = report.intervals.T
    assert ((low < truth) & (truth < high)).mean() >= 0.75 and (high - low).max() < 1


def test_several_outputs_and_missing_ones():
    given = np.column_stack([NUMBERS.x[:, 4] + 0.1 * NUMBERS.x[::-1, 0], NUMBERS.given])
    given[:40, 0] = np.nan
    report = find_noisy_labels(NUMBERS.x, given)
    assert set(report.indices) == NUMBERS.wrong and report.label_scores[:, 0].max() < 0.5
    np.testing.assert_array_equal(report.suggested[:, 0], given[report.indices, 0])
    assert report.intervals.shape == (20, 2, 2)


def prices(noise, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (2000, 4))
    return x, noise(x, 50 + 20 * x[:, 0] + 10 * np.sin(3 * x[:, 1]), rng)


RIGHT = {
    "spread that varies": lambda x, y, rng: y + np.exp(1.5 * x[:, 2] + 0.5) * rng.normal(size=len(y)),
    "heavy tails": lambda x, y, rng: y + 2 * rng.standard_t(2.5, len(y)),
    "skew": lambda x, y, rng: np.exp(y / 15 + 0.3 * rng.normal(size=len(y))),
    "counts": lambda x, y, rng: rng.poisson(np.exp(y / 20 - 2)).astype(float),
    "many zeros": lambda x, y, rng: np.maximum(0, y - 55 + 3 * rng.normal(size=len(y))),
}


@pytest.mark.parametrize("kind", RIGHT)
def test_right_numbers_are_not_flagged(kind):
    assert len(find_noisy_labels(*prices(RIGHT[kind]), task="regression").indices) <= 10


SHAPES = {
    "half zeros": lambda z: np.maximum(z, 0),
    "mostly zeros": lambda z: np.maximum(z - 0.8, 0),
    "log-normal": lambda z: np.exp(2 * z),
    "mirrored": lambda z: -np.exp(2 * z),
    "shares": lambda z: 1 / (1 + np.exp(-3 * z)),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("signal", [0.5, 2])
def test_right_numbers_that_the_features_predict_in_part_are_rarely_flagged(shape, signal):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1200, 8))
    z = signal * x[:, 0] + rng.normal(size=1200)
    assert len(find_noisy_labels(x, SHAPES[shape](z / z.std())).indices) <= 0.03 * len(x)


def test_exchanged_values_among_many_zeros_are_still_found():
    x, truth = prices(RIGHT["many zeros"])
    given = np.concatenate([np.roll(truth[:400], 1), truth[400:]])
    flagged = find_noisy_labels(x, given).indices
    assert (abs(given - truth)[flagged] > 5).sum() > 80 and (flagged < 400).mean() > 0.7


def test_right_tags_under_weak_features_are_rarely_flagged():
    rng = np.random.default_rng(0)
    given = (rng.random((1500, 5)) < [0.4, 0.3, 0.2, 0.1, 0.05]).astype(int)
    x = rng.normal(size=(1500, 12)) + 0.5 * np.pad(given, ((0, 0), (0, 7)))
    assert len(find_noisy_labels(x, given).indices) <= 0.1 * len(x)


@pytest.mark.parametrize("kind", ["spread that varies", "heavy tails"])
@pytest.mark.parametrize(
    ("slip", "count"),
    [
        (lambda y: 10 * y, 20),
        (lambda y: y / 1000, 20),
        (lambda y: 2.54 * y, 100),
        (lambda y: -999, 1),
        (lambda y: -999, 300),
    ],
)
def test_slips_and_placeholders_are_flagged(kind, slip, count):
    x, y = prices(RIGHT[kind])
    y[:count] = slip(y[:count])
    flagged = find_noisy_labels(x, y).indices
    assert (flagged < count).sum() >= 0.85 * count and (flagged >= count).sum() <= 10 + 0.1 * count


def test_minus_one_is_a_number_and_a_named_placeholder_is_no_label():
    given = NUMBERS.truth.copy()
    far = int(given.argmax())
    given[far], given[0] = -1, -999
    assert find_noisy_labels(NUMBERS.x, given, unlabeled=-999).indices.tolist() == [far]


def test_whole_amounts_stay_classes_with_a_warning():
    with pytest.warns(LVOWarning) as caught:
        assert find_noisy_labels(NUMBERS.x, (1000 * NUMBERS.given).round()).task == "multiclass"
    assert "task='regression'" in str(caught[0].message)


def test_soft_labels_are_judged_as_classes():
    data = blobs()
    soft = 0.1 + 0.7 * np.eye(3)[data.given]
    report = find_noisy_labels(data.x, soft)
    assert report.task == "multiclass" and set(report.indices) == data.wrong


@pytest.mark.parametrize("toy", [TAGGED, NUMBERS, blobs(400)], ids=["tags", "numbers", "classes"])
def test_masked_labels_are_missing(toy):
    given = np.ma.array(np.concatenate([toy.given[::-1][:100], toy.given[100:]]))
    given[:100] = np.ma.masked
    report = find_noisy_labels(toy.x, given)
    assert not report.scores[:100].any()
    assert set(report.indices) >= {row for row in toy.wrong if row >= 100}


def test_tokens():
    report = find_noisy_labels(TOKENS.x, TOKENS.given)
    assert report.task == "token" and set(report.indices) == TOKENS.wrong
    for row, suggested in zip(report.indices, report.suggested, strict=True):
        np.testing.assert_array_equal(suggested, TOKENS.truth[row])
    for scores, given, truth in zip(report.label_scores, TOKENS.given, TOKENS.truth, strict=True):
        np.testing.assert_array_equal(scores > 0.5, given != truth)


def test_tokens_as_words_and_as_padded_arrays():
    words = [[BIO[tag] if tag >= 0 else None for tag in row] for row in TOKENS.given]
    report = find_noisy_labels(TOKENS.x, words)
    assert set(report.indices) == TOKENS.wrong
    starts = [
        tags[at]
        for row, tags in zip(report.indices, report.suggested, strict=True)
        for at in np.flatnonzero((TOKENS.given[row] == 0) & (TOKENS.truth[row] == 2))
        if tags[at - 1] in ("O", None)
    ]
    assert set(starts) == {"B-PER"}  # No suggestion starts a span with I-PER.
    pad = torch.nn.utils.rnn.pad_sequence
    x, given = pad(list(map(torch.tensor, TOKENS.x)), True), pad(list(map(torch.tensor, TOKENS.given)), True, -100)
    assert set(find_noisy_labels(x, given).indices) == TOKENS.wrong


def test_the_rarer_use_of_a_word_keeps_its_vote():
    """The last of four uses has tag 1, and lies close to the more frequent use with tag 2. All tags are right."""
    rng = np.random.default_rng(2)
    uses = rng.choice(4, (400, 5), p=[0.4, 0.3, 0.22, 0.08])
    centers = np.eye(8)[[0, 1, 2, 2]]
    centers[3, 3] = 0.15
    x = (centers[uses] + rng.normal(0, 0.1, (400, 5, 8))).astype(np.float32)
    report = find_noisy_labels(list(x), list(np.array([0, 1, 2, 1])[uses]))
    assert (np.array(report.label_scores)[uses == 3] > 0.5).mean() < 1 / 8


def test_a_sequence_does_not_vote_on_itself():
    """Its 30 tokens are each other's nearest neighbors, and all have the same wrong tag."""
    x = np.eye(3, 8)[1] + 0.3 * np.eye(8)[7] + np.random.default_rng(0).normal(0, 0.03, (30, 8))
    report = find_noisy_labels([*TOKENS.x, x.astype(np.float32)], [*TOKENS.given, np.zeros(30, int)])
    assert (report.label_scores[-1] > 0.5).all()


@pytest.mark.parametrize("data", [TAGGED, NUMBERS, TOKENS])
def test_options_and_pickles(data):
    spared = min(data.wrong)
    report = pickle.loads(pickle.dumps(find_noisy_labels(data.x, data.given, trusted=[spared])))
    assert spared not in report.indices and data.f1(report.indices) > 0.9
    assert len(report.label_scores) == len(report.priority) == len(report.to_frame()) == len(data.x)
    assert data.f1(find_noisy_labels(data.x, data.given, groups=np.arange(len(data.x)) // 5).indices) > 0.9
    with pytest.raises(ValueError, match="Algorithm 1"):
        find_noisy_labels(data.x, data.given, budget=3)


@pytest.mark.parametrize("data", [TAGGED, NUMBERS])
def test_features_that_say_nothing(data):
    with pytest.warns(LVOWarning, match="chance"):
        assert not len(find_noisy_labels(data.x[::-1], data.given).indices)
    assert len(find_noisy_labels(data.x, data.given, noise_rate=0.02).indices) == 8


@pytest.mark.parametrize(
    ("labels", "task", "message"),
    [
        (np.zeros((400, 5, 5), int), None, "pixel or box"),
        ([np.zeros((row % 3 + 1, 4)) for row in range(400)], None, "pixel or box"),
        (np.zeros((400, 5, 5)), "regression", "pixel or box"),
        (np.arange(1200).reshape(400, 3), None, "Set `task`"),
        (2 * TAGGED.given - 1, "multilabel", "No tag of any sample is 0"),
        (["a"] * 400, "regression", "not a number"),
        (TAGGED.given, "keypoints", "`task` must be"),
        (TAGGED.given, "token", "one vector for each token"),
    ],
)
def test_labels_that_cannot_be_read(labels, task, message):
    with pytest.raises(ValueError, match=message):
        find_noisy_labels(TAGGED.x, labels, task=task)


def test_numbers_that_follow_columns_in_a_small_unit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(800, 8))
    y = x[:, 0] + x[:, 1] + 0.1 * rng.normal(size=800)
    y[:20] += 5
    x[:, :2] /= 1000
    assert set(range(20)) <= set(find_noisy_labels(x, y, task="regression").indices) <= set(range(20))
