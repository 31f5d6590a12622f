"""State stored in format 2 must open in every release. Never regenerate format_2/."""

import pickle
from pathlib import Path

import torch

from lightning_lvo import LVOCallback
from toy_training import DATA, fit

STORED = Path(__file__).with_name("format_2")


def test_the_state_keeps_its_evidence_and_puts_its_labels_in_force():
    stored = torch.load(STORED / "state.pt", weights_only=True)
    callback = LVOCallback()
    callback.load_state_dict(stored)
    assert torch.equal(callback.state_dict()["trained_views"]["scores"], stored["evidence"]["scores"].float())
    assert fit(callback=callback).wrong(0) == set()
    assert callback.state_dict()["n_views"] > stored["signs"]["passes"]


def test_the_pickled_callback_keeps_its_report_and_can_be_checkpointed():
    callback = pickle.loads((STORED / "callback.pickle").read_bytes())
    assert set(callback.report.indices) == DATA.wrong
    state = callback.state_dict()
    assert set(state["trained_views"]["scores"].topk(15).indices.tolist()) == DATA.wrong
    assert fit(callback=callback).wrong(1) == set()
