"""The decisions that ``lightning-lvo review`` has saved in a log's folder. They are an ordinary corrections file."""

from pathlib import Path

from lightning_lvo.records.corrections.decisions import Corrections, read_corrections
from lightning_lvo.records.reader import RunLog

DECISIONS = "decisions.csv"


def decisions_file(log: RunLog) -> Path:
    """Return where the decisions on ``log`` are saved. An audit shares the file of the run that it belongs to."""
    folder = log.folder if log.split == "train" else log.folder.resolve().parent
    return folder / DECISIONS


def decisions_of(log: RunLog, corrections: Corrections | None = None) -> dict[int, int]:
    """Return the decided label of each row, as a position in ``log.samples.classes`` or as ``DROPPED``.

    These are the saved decisions, overruled by ``corrections``. Those that the run itself used are in its samples.
    """
    saved = decisions_file(log)
    decisions = read_corrections(saved, log.samples, log.split) if saved.exists() else {}
    return decisions if corrections is None else decisions | read_corrections(corrections, log.samples, log.split)
