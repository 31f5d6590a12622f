"""The lines that are printed once a log is complete."""

import os
import shlex
import subprocess
from pathlib import Path


def quoted(path: Path | str | None) -> str:
    """Return ``path`` quoted as this system's shell needs it."""
    return subprocess.list2cmdline([str(path)]) if os.name == "nt" else shlex.quote(str(path))


def next_step(n_flagged: int, noise_rate: float, folder: Path | str | None) -> str:
    """Return a line that says what was found, and which command shows the log in ``folder``."""
    return (
        f"LVO: {n_flagged:,} labels are flagged, and about {noise_rate:.1%} look wrong. To review them, run: "
        f"lightning-lvo report {quoted(folder)}"
    )
