import pickle

import numpy as np
import pytest
from torch.utils.data import Subset

from lightning_lvo import LVOCallback, LVODataset
from lightning_lvo.records.reader import RunLog
from lightning_lvo.review.learning import learn
from toy_data import blobs
from toy_review import biased, reviewed
from toy_training import fit, passes, tensors

DATA = biased(n=900)


@pytest.fixture(scope="module")
def decisions():
    return reviewed(DATA)[0]


def served_wrong(model, epoch):
    return {row for row, label in model.seen[epoch] if label != DATA.truth[row]}


@pytest.mark.parametrize("features", [None, DATA.x], ids=["own", "given"])
def test_training_masks_by_what_the_review_taught(decisions, features, capsys):
    callback = LVOCallback(corrections=decisions, features=features)
    model = fit(tensors(DATA), callback)
    assert len(served_wrong(model, 1)) < 0.25 * len(DATA.wrong - set(decisions))
    assert set(decisions) <= model.rows(1)
    assert not set(decisions) & (served_wrong(model, 0) | set(callback.report.indices))
    assert not set(decisions) & set(callback.report.to_review(900))
    assert passes()[-1]["noise_rate_interval"] == list(callback.report.noise_rate_interval)
    assert "95% interval" in capsys.readouterr().out

    log = RunLog(callback.log_dir)
    np.testing.assert_allclose(learn(log, log.entry(), {}).record.scores, callback.report.scores, atol=1e-4)


def test_a_review_that_finds_nothing_stops_the_masking():
    data = blobs(n=900, noise=0, spread=0.6)
    fit(tensors(data), LVOCallback(corrections=reviewed(data)[0], features=data.x))
    assert max(entry["masked"] for entry in passes()) <= 3


def test_dropped_rows_teach_and_are_never_served(decisions):
    dropped = set(decisions) & DATA.wrong
    dataset = LVODataset(tensors(DATA), corrections=decisions | dict.fromkeys(dropped))
    model = fit(pickle.loads(pickle.dumps(dataset)), LVOCallback(features=DATA.x))
    assert not dropped & (model.rows(0) | model.rows(1))
    assert len(served_wrong(model, 1)) < 0.25 * len(DATA.wrong - dropped)


def test_without_a_review_the_printed_rate_is_a_guess(capsys):
    fit()
    printed = capsys.readouterr().out
    assert "(a guess)" in printed
    assert "To measure it" in printed


def test_neither_a_corrected_row_nor_one_outside_training_is_offered():
    callback = LVOCallback()
    fit(Subset(LVODataset(tensors(), corrections={3: 0, 4: 1}), range(120)), callback)
    assert sorted(callback.report.to_review(200)) == [0, 1, 2, *range(5, 120)]
