"""The lines that are printed once a log is complete."""

import os
import shlex
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning_lvo.records.remote import is_remote


def quoted(path: Path | str | None) -> str:
    """Return ``path`` quoted as this system's shell needs it."""
    return subprocess.list2cmdline([str(path)]) if os.name == "nt" else shlex.quote(str(path))


def rate_fields(report: Any) -> dict[str, Any]:
    """Return what the entry of a pass in the summary says of the noise rate in a ``LabelReport``."""
    interval = report.noise_rate_interval
    return {
        "noise_rate": report.noise_rate,
        "noise_rate_upper": report.noise_rate_upper,
        "noise_rate_interval": interval and list(interval),
        "informative": report._review is None or bool(report._review["informative"]),
    }


def rate_text(entry: Mapping[str, Any]) -> str:
    """Return the noise rate of an entry in the summary, with how far it can be trusted, such as "4.6% (a guess)"."""
    if interval := entry.get("noise_rate_interval"):
        return f"{entry['noise_rate']:.1%} (95% interval {interval[0]:.1%} to {interval[1]:.1%})"
    return f"{entry['noise_rate']:.1%} (a guess)" if entry.get("informative", True) else "unknown"


def next_step(n_flagged: int, rate: Mapping[str, Any] | float, folder: Path | str | None, noun: str = "labels") -> str:
    """Return a line that says what was found, and which command reviews the log in ``folder``.

    ``rate`` is what :func:`rate_fields` returned, or just a guess at the noise rate. ``noun`` is what is flagged.
    """
    fields = rate if isinstance(rate, Mapping) else {"noise_rate": rate}
    command = "report" if is_remote(folder) else "review"  # The server cannot save decisions to a remote log.
    purpose = "review the flags" if fields.get("noise_rate_interval") else "measure it and review the flags"
    return (
        f"LVO: {n_flagged:,} {noun} are flagged. The share of wrong labels is {rate_text(fields)}. To {purpose}, run: "
        f"lightning-lvo {command} {quoted(folder)}"
    )
