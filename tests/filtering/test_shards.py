"""Sets that are judged shard by shard."""

import numpy as np
import pandas as pd
import pytest

import toy_labels
from lightning_lvo import find_consensus, find_noisy_labels
from lightning_lvo.filtering import detection
from lightning_lvo.filtering.runtime import memory, shards
from lightning_lvo.records import spill
from lightning_lvo.records.tables import arrow
from lightning_lvo.review.cli import main
from lightning_lvo.tasks import MULTICLASS
from toy_data import blobs

DATA = blobs(1200)


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr(shards, "SHARD_SIZE", 300)
    monkeypatch.setattr(spill, "MAX_BYTES_IN_MEMORY", 5000)
    monkeypatch.setattr(arrow, "_ROWS_AT_ONCE", 250)


def test_a_mapped_array_that_would_not_fit_on_one_graph(monkeypatch):
    np.save("x.npy", DATA.x)
    monkeypatch.setattr(memory, "available_bytes", lambda: 600_000)
    with pytest.raises(MemoryError):
        find_noisy_labels(DATA.x, DATA.given, budget=10)
    for features in (np.load("x.npy", mmap_mode="r"), "x.npy"):
        report = find_noisy_labels(features, DATA.given)
        assert set(report.indices) == DATA.wrong and (report.suggested == DATA.truth[report.indices]).all()
    assert (np.diff(report.scores[report.indices]) <= 0).all() and report.noise_rate == pytest.approx(0.1, abs=0.01)
    assert (DATA.truth[report.neighbors] == DATA.truth[report.indices, None]).all()
    np.testing.assert_allclose(report.noise_matrix.diagonal(), 0.9, atol=0.03)


def test_groups_stay_together(monkeypatch):
    dealt = []
    monkeypatch.setattr(detection, "deal", lambda *arguments: dealt.extend(shards.deal(*arguments)) or dealt)
    groups = np.random.default_rng(0).integers(200, size=1200)
    assert DATA.f1(find_noisy_labels(DATA.x, DATA.given, groups=groups).indices) == 1
    assert len(dealt) == 4 and sum(len(set(groups[rows])) for rows in dealt) == len(set(groups))


def test_a_rare_class_is_not_divided():
    data = blobs([1000, 1000, 8], noise=0)
    given = np.where(np.arange(2008) % 10 == 9, 1 - data.truth, data.truth)
    assert sum(rows[-1] >= 2000 for rows in shards.deal(MULTICLASS.read(given), 6, None)) == 1
    assert find_noisy_labels(data.x, given).indices.max() < 2000


def test_a_broken_row_is_named_by_its_place_in_the_whole():
    x = DATA.x.copy()
    x[1111, 2] = np.nan
    with pytest.raises(ValueError, match="row 1111"):
        find_noisy_labels(x, DATA.given)


@pytest.mark.parametrize("data", [toy_labels.tags(900), toy_labels.numbers(900), toy_labels.tokens()])
def test_other_kinds_of_label(data):
    assert data.f1(find_noisy_labels(data.x, data.given).indices) > 0.95


def test_a_consensus():
    assert (find_consensus(DATA.x, DATA.given).labels == DATA.truth).mean() > 0.99


def test_a_folder_of_parquet_files(tmp_path):
    frame = pd.DataFrame(
        {"id": range(5000, 6200), "vector": list(DATA.x), "label": pd.Categorical.from_codes(DATA.given, list("abc"))}
    )
    (tmp_path / "parts").mkdir()
    frame[:700].to_parquet("parts/0.parquet", index=False)
    frame[700:].to_parquet("parts/1.parquet", index=False)
    assert set(find_noisy_labels("parts", DATA.given).indices) == DATA.wrong
    assert main(["scan", "parts"]) == main(["apply", "lvo", "-o", "fixed.parquet", "--accept-above", "0"]) == 0
    fixed = pd.read_parquet("fixed.parquet")
    assert fixed.label.cat.codes.tolist() == DATA.truth.tolist() and fixed.id.equals(frame.id)
