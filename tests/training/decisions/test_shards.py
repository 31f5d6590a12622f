"""After two full passes, the parts of a large set take turns."""

import numpy as np
import pytest

from lightning_lvo import LVOCallback
from lightning_lvo.training.decisions import shards
from toy_data import blobs
from toy_training import fit, loader, passes, tensors

DATA = blobs(n=1200, noise=0.3, pair=True)


@pytest.fixture(autouse=True)
def _small_parts(monkeypatch):
    monkeypatch.setattr(shards, "_MIN_LABELS", 100)
    monkeypatch.setattr(shards, "_MIN_PER_CLASS", 30)


def embedded_rows(data=DATA, epochs=7, **options):
    seen = {}

    def embed(module, batch):
        seen.setdefault(module.current_epoch, []).extend(batch[2].tolist())
        return batch[0]

    callback = LVOCallback(embed=embed, **options)
    fit(loader(tensors(data), batch_size=600), callback, max_epochs=epochs)
    return seen, callback


def test_every_row_has_its_turn_and_every_epoch_a_whole_verdict():
    seen, callback = embedded_rows()
    assert [entry["embedded"] for entry in passes()] == [1200, 1200, 300, 300, 300, 300, 150]
    assert sorted(row for epoch in range(2, 6) for row in seen[epoch]) == list(range(1200))
    assert {(entry["judged"], entry["flagged"]) for entry in passes()} == {(1200, 360)}
    assert set(callback.report.indices) == DATA.wrong
    assert (callback.report.neighbors >= 0).all()


@pytest.mark.parametrize("options", [{"full_passes": True}, {"threshold": 0.6}])
def test_full_passes(options):
    embedded_rows(epochs=3, **options)
    assert [entry["embedded"] for entry in passes()] == [1200] * 3


def test_groups_stay_together_and_a_rare_class_is_always_there():
    data = blobs(n=[600, 580, 20], noise=0)
    seen, callback = embedded_rows(data, 3, groups=np.arange(1200) // 4)
    assert set(np.bincount(np.array(seen[2]) // 4)) == {0, 4}
    assert set(range(1180, 1200)) < set(seen[2]) and len(seen[2]) < 400
    assert callback.report.groups.tolist() == (np.arange(1200) // 4).tolist()
