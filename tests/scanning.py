"""Runs ``scan`` and ``apply`` as a user would, and reads what they leave."""

from pathlib import Path

import numpy as np
import pandas as pd

from lightning_lvo.records.reader import RunLog, find_log
from lightning_lvo.review.cli import main


def plain(x):
    """Return features as columns of numbers."""
    return pd.DataFrame(np.asarray(x, dtype=float).round(3)).add_prefix("x")


def latest_log():
    return RunLog(find_log(Path("lvo")))


def flags_of(log):
    return log.record(log.entry()).indices


def scan(capsys, *arguments):
    """Return the flagged rows and all that was printed."""
    status = main(["scan", *map(str, arguments)])
    told = "".join(capsys.readouterr())
    assert status == 0, told
    return flags_of(latest_log()), told


def refusal(capsys, *arguments):
    """Return the error of a scan that must fail, and leave no log."""
    had_log = Path("lvo").exists()
    assert main(["scan", *map(str, arguments)]) == 1 and Path("lvo").exists() == had_log
    return capsys.readouterr().err.partition("error: ")[2]


def accept_all(output):
    assert main(["apply", "lvo", "-o", output, "--accept-above", "0"]) == 0
