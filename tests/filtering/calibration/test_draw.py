import numpy as np
import pytest

from lightning_lvo.filtering.calibration.count import Check
from lightning_lvo.filtering.calibration.draw import CHECK_SIZE, Draw

N = 3000
SCORES = np.random.default_rng(0).beta(0.3, 1.5, N)
EVERY = np.ones(N, dtype=bool)


def draw_after(rows, ids=None, scores=SCORES):
    return Draw.of(scores, np.arange(N) if ids is None else ids, EVERY, np.isin(np.arange(N), rows))


FIRST = draw_after([]).order


def test_high_scores_are_drawn_more_often_and_low_ones_too():
    checked = SCORES[FIRST[:CHECK_SIZE]]
    assert checked.mean() > 1.3 * SCORES.mean()
    assert (checked < np.median(SCORES)).sum() > 15


def test_after_the_check_come_the_worst_with_every_fifth_drawn():
    rows = draw_after(FIRST[:CHECK_SIZE]).next_rows(SCORES, 50)
    worst = [row for row in np.argsort(-SCORES) if row not in FIRST[: CHECK_SIZE + 10]][:40]
    assert set(rows) == {*worst, *FIRST[CHECK_SIZE : CHECK_SIZE + 10]}


def test_one_row_at_a_time_gives_the_same_order():
    rows = list(FIRST[:95])
    while len(rows) < 130:
        rows += draw_after(rows).next_rows(SCORES, 1).tolist()
    assert rows == draw_after([]).next_rows(SCORES, 130).tolist()


def test_every_row_is_offered_once():
    assert sorted(draw_after([5]).next_rows(SCORES, 2 * N)) == [row for row in range(N) if row != 5]


def test_a_skipped_row_does_not_end_the_sample():
    draw = draw_after(np.delete(FIRST[:CHECK_SIZE], [3, 40]))
    assert (len(draw.sample), len(draw.left_to_check)) == (98, 0)


def test_a_review_of_the_worst_alone_is_no_random_sample():
    draw = draw_after(np.flatnonzero(SCORES > 0.1))
    assert Check.among(draw, [np.arange(N)], np.zeros(N)) is None


@pytest.mark.parametrize("spell", [str, int])
def test_the_order_follows_the_ids_however_they_are_written(spell):
    moved = np.random.default_rng(1).permutation(N)
    ids = np.array([spell(row) for row in moved], dtype=object)
    assert moved[draw_after([], ids, SCORES[moved]).order].tolist() == FIRST.tolist()


def test_a_file_keeps_its_place_when_its_folder_moves():
    here, there = (np.array([f"{root}/cat/{row}.png" for row in range(N)], dtype=object) for root in ("a", "/b/c"))
    assert draw_after([], here).order.tolist() == draw_after([], there).order.tolist()


def test_rows_that_share_an_id_are_still_drawn_one_by_one():
    assert draw_after([], np.arange(N) // 100).order.tolist() == FIRST.tolist()


def test_rows_drawn_by_other_scores_still_hold_a_plain_sample():
    draw = draw_after(FIRST[:CHECK_SIZE], scores=SCORES[::-1])
    check = Check.among(draw, [np.arange(N)], np.zeros(N))
    assert check.is_plain
    assert len(check.draw.sample) >= 30


@pytest.mark.parametrize("expected", [SCORES, SCORES / 4, np.full(N, 0.5)], ids=["right", "too low", "useless"])
def test_the_interval_covers_the_truth_however_wrong_the_scores_are(expected):
    wrong = np.random.default_rng(2).random(N) < SCORES
    covered = []
    for seed in range(200):
        ids = seed * N + np.arange(N)
        draw = draw_after(draw_after([], ids).order[:CHECK_SIZE], ids)
        low, high = Check(draw, 1.0 * (wrong & draw.is_decided), is_plain=False).interval(expected, N)
        covered.append(low <= (wrong & ~draw.is_decided).sum() <= high)
    assert np.mean(covered) >= 0.88
