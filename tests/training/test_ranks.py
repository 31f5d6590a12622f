"""Two CPU ranks on the loopback address."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import one_line_script
import ranks_script
import shards_script
import toy_training
from lightning_lvo import find_noisy_labels
from lightning_lvo.records.stream_log import open_log
from ranks_script import DATA
from toy_training import passes


def launch(strategy, nodes, fault="none", script=ranks_script):
    """Each node's exit status and error output."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    loopback = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
    command = [sys.executable, script.__file__, strategy, str(nodes), fault]
    processes = []
    try:
        for node in range(nodes):
            with open(f"node_{node}.log", "w") as log:
                env = {**os.environ, **loopback, "NODE_RANK": str(node)}
                processes.append(subprocess.Popen(command, env=env, stderr=log, start_new_session=True))
        return [(process.wait(180), Path(f"node_{node}.log").read_text()) for node, process in enumerate(processes)]
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize(("strategy", "nodes"), [("ddp", 1), ("ddp_spawn", 1), ("ddp", 2)])
def test_ranks_share_the_work_and_reach_a_single_processs_verdict(strategy, nodes):
    for status, errors in launch(strategy, nodes):
        assert status == 0, errors
    first, second = (json.loads(Path(f"rank_{rank}.json").read_text()) for rank in range(2))
    alone = find_noisy_labels(DATA.x, DATA.given)
    assert (len(first["embedded"]), len(second["embedded"])) == (1051, 1050)
    assert sorted(first["embedded"] + second["embedded"]) == list(range(2101))
    assert first["searched"][0] + second["searched"][0] == 2101 and second["searched"][0] > 1000
    for rank in (first, second):
        assert sorted(rank["flagged"]) == sorted(alone.indices)  # Averaging over passes may reorder ties.
        np.testing.assert_allclose(rank["scores"], alone.scores, atol=1e-6)
        served = [{row for row, _ in rank["seen"][epoch]} for epoch in "01"]
        assert served[0] & set(alone.indices) and not served[1] & set(alone.indices)
    assert len(passes()) == 2 and len(list(Path().rglob("summary.json"))) == 1
    if strategy == "ddp_spawn":
        parent = json.loads(Path("parent.json").read_text())
        assert parent == {"flagged": first["flagged"], "log_dir": str(Path("lvo").absolute())}


def test_one_line_on_two_ranks_resumes_bit_for_bit_and_serves_sharded_models():
    ((status, errors),) = launch("ddp", 1, script=one_line_script)
    assert status == 0, errors
    for rank in range(2):
        facts = json.loads(Path(f"rank_{rank}.json").read_text())
        assert facts["resumed"]["same"] and facts["resumed"]["masked"]
        assert "does not support tensor parallelism" in facts["tensor parallel"]
        for kind in ("fsdp", "fsdp2"):
            assert facts[kind]["flagged"] == sorted(row for row in toy_training.DATA.wrong if row < 129)
            assert facts[kind]["wrong"] == [0, 0, 0]


@pytest.mark.parametrize("fault", ["embed", "search", "judge"])
def test_an_error_on_one_rank_costs_both_a_pass_and_a_warning(fault):
    for status, errors in launch("ddp", 2, fault):
        assert status == 0 and "OverflowError: made to fail" in errors
    assert passes()[-1]["mode"] == "skipped"


def test_every_rank_judges_its_own_shard_or_window():
    ((status, errors),) = launch("ddp", 1, script=shards_script)
    assert status == 0, errors
    data = shards_script.DATA
    facts = [json.loads(Path(f"rank_{rank}.json").read_text()) for rank in range(3)]
    for name, sizes in (("two", [480, 480]), ("three", [320, 320, 320])):
        shards = [rows for rank in facts for rows in rank[name]["judged"]]
        assert list(map(len, shards)) == sizes and len(set().union(*shards)) == 960
        assert all(len(set(shards_script.GROUPS[rows])) == len(rows) / 4 for rows in shards)
        assert all(set(rank[name]["flagged"]) == data.wrong and not rank[name]["wrong"] for rank in facts)
    assert "failed on rank 1: OverflowError" in errors and all(rank["failed"]["flagged"] is None for rank in facts)

    for rank in facts:
        assert rank["messages"] == {"is_whole": True, "largest": 2**12}
        assert rank["stream"]["sizes"] == [320] * 4 and rank["stream"]["wrong"][1:] == [0, 0, 0]
    log = open_log(Path("stream"))
    assert {log.samples.ids[row] for row in log.record(log.entry()).indices} == data.wrong

    alone = toy_training.Model()
    dataset = toy_training.loader(toy_training.tensors(data))
    toy_training.trainer(toy_training.late(), max_epochs=3).fit(alone, dataset, ckpt_path="sharded.ckpt")
    assert not alone.rows(2) & data.wrong
