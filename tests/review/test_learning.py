import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import toy_labels
from lightning_lvo import find_noisy_labels
from lightning_lvo.common.files import RecordError
from lightning_lvo.records.corrections.decisions import read_corrections
from lightning_lvo.records.reader import RunLog, find_log
from lightning_lvo.records.stream_log import open_log
from lightning_lvo.review.cli import main
from lightning_lvo.review.learning import learn
from lightning_lvo.review.single_pass import log_one_pass
from toy_review import biased, decide

STORED = Path(__file__).parents[1] / "compatibility"


def logged(data, **options):
    return RunLog(log_one_pass(data.x, data.given, Path("lvo"), options))


def after(log, decisions):
    return learn(log, log.entry(), read_corrections(decisions, log.samples))


@pytest.mark.parametrize("make", [biased, toy_labels.tags, toy_labels.numbers, toy_labels.tokens])
def test_the_log_alone_gives_what_the_function_gives(make):
    data = make(n=500)
    log = logged(data)
    decisions = decide(after(log, {}).to_review(120), data)
    review, report = after(log, decisions), find_noisy_labels(data.x, data.given, corrections=decisions)
    np.testing.assert_allclose(review.record.scores, report.scores, atol=1e-4)
    assert set(review.record.indices) == set(report.indices)
    assert review.count.rate_interval == pytest.approx(report.noise_rate_interval, abs=1e-4)
    assert (review.count.n_checked, review.count.n_decided) == (100, 120)
    rows = review.to_review(400)[::-40]
    assert review.record_of(rows).indices.tolist() == rows.tolist()
    assert len(review.record_of(rows[:0]).indices) == 0


def test_a_run_that_was_given_the_decisions_counts_the_same():
    data = biased(n=600)
    log = logged(data)
    decisions = decide(after(log, {}).to_review(120), data)
    assert str(after(logged(data, corrections=decisions), {}).count) == str(after(log, decisions).count)


def test_the_count_says_what_it_is():
    data = biased(n=600)
    log = logged(data)
    rows = after(log, {}).to_review(100)
    assert "guess" in str(after(log, {}).count)
    assert "95 random rows" in str(after(log, decide(rows[:5], data)).count)
    review = after(log, decide(rows, data))
    assert "95% interval" in str(review.count)
    assert review.count.in_next_50 == pytest.approx(len(data.wrong & set(review.to_review(50))), abs=8)


@pytest.mark.parametrize("kind", ["classes", "tags", "numbers", "tokens", "annotators", "stream", "scan"])
def test_a_log_of_an_earlier_release_learns_from_its_scores(kind):
    log = open_log(STORED / "format_4" / kind / "log")
    before = learn(log, log.entry(), {})
    rows = before.to_review(60)
    review = learn(log, log.entry(), dict(zip(rows.tolist(), log.samples.corrected[rows].tolist(), strict=True)))
    assert review.count.wrong < before.count.wrong / 2
    assert review.count.interval is not None


def test_the_check_measures_the_rate_under_algorithm_1_and_leaves_its_flags():
    data = biased(n=600)
    log = logged(data, budget=40)
    decisions = decide(after(log, {}).to_review(100), data)
    review = after(log, decisions)
    assert set(review.record.indices) == set(log.record(log.entry()).indices) - set(decisions)
    assert review.count.interval[0] <= len(data.wrong - set(decisions)) <= review.count.interval[1]


def test_damaged_evidence_is_refused_in_words():
    log = logged(biased(n=300))
    Path("lvo/evidence.npz").write_bytes(b"nothing")
    with pytest.raises(RecordError, match=r"evidence\.npz is damaged"):
        after(log, {})


def test_the_latest_complete_run_is_the_one_that_is_read():
    data = biased(n=150)
    second = [logged(data) for _ in range(2)][1]
    Path("lvo/run_3").mkdir()
    Path("lvo/run_3/samples.npz").touch()
    assert find_log(Path("lvo")) == second.folder == Path("lvo/run_2")


def test_the_path_of_its_summary_names_the_first_run(capsys):
    logged(biased(n=150)), logged(biased(n=180))
    assert main(["show", "lvo"]) == 0
    assert "give lvo/summary.json" in capsys.readouterr().err
    assert main(["show", "lvo/summary.json"]) == 0
    assert "150 samples" in capsys.readouterr().out


@pytest.mark.parametrize("command", ["show lvo", "apply lvo -o out.csv", "scan data.csv"])
def test_a_second_file_of_corrections_is_refused_and_not_preferred(command, capsys):
    with pytest.raises(SystemExit):
        main(f"{command} --corrections a.csv --corrections b.csv".split())
    assert "Paste the rows" in capsys.readouterr().err


def test_batches_that_are_pasted_together_all_count(capsys):
    data = biased(n=300)
    logged(data)
    batches = []
    for count, option in ((100, ""), (50, "--corrections all.csv")):
        assert main(f"export lvo --top {count} -o top{count}.csv {option}".split()) == 0
        batch = pd.read_csv(f"top{count}.csv")
        batches.append(batch.assign(label=data.truth[batch["index"]]))
        pd.concat(batches).to_csv("all.csv", index=False)
    assert main(["show", "lvo", "--corrections", "all.csv"]) == 0
    assert "After 150 decisions" in capsys.readouterr().out


def test_learning_needs_no_torch():
    code = "import sys, lightning_lvo.review.learning; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
