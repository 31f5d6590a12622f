"""What a pass shows on the console. Its progress follows the trainer's own bar: none, Rich's, or tqdm's."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from tqdm.auto import tqdm

from lightning_lvo.filtering.runtime import progress
from lightning_lvo.records.advice import rate_text
from lightning_lvo.records.schema import BEFORE_TRAINING


@contextmanager
def _rich_bar(display: Any, title: str, total: int) -> Iterator[Callable[[int], object]]:
    task = display.add_task(f"LVO {title}", total=total, visible=False)
    due = time.perf_counter() + progress.DELAY_SECONDS

    def advance(count: int) -> None:
        is_due = time.perf_counter() >= due
        display.update(task, advance=count, visible=is_due, refresh=is_due)

    try:
        yield advance
    finally:
        display.remove_task(task)


def bar_of(trainer: Any) -> progress.Bar:
    """Return the kind of progress bar that suits this trainer and rank."""
    own = trainer.progress_bar_callback
    if own is None or not getattr(own, "is_enabled", True) or not trainer.is_global_zero:
        return partial(progress.plain_bar, hidden=True)
    display = getattr(own, "progress", None)
    return partial(_rich_bar, display) if hasattr(display, "add_task") else progress.plain_bar


def say(line: str, head: str = "") -> None:
    """Print a ``line`` above any bar, with the name of the ``head`` after its "LVO" if there is one.

    A path or a layer's name may hold letters that the console's encoding lacks.
    """
    line = line.replace("LVO", f"LVO {head}", 1) if head else line
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding))


def pass_line(entry: dict[str, Any]) -> str:
    """Return the line that sums up the pass with this ``entry`` in the log."""
    when = "before training" if entry["epoch"] == BEFORE_TRAINING else f"epoch {entry['epoch']}"
    when += f", step {entry['step']:,}" if entry.get("by_step") else ""
    if entry["mode"] == "skipped":
        return f"LVO {when}: skipped"
    done = "".join(f", {entry[name]:,} {name}" for name in ("masked", "relabeled") if entry[name])
    done += f", {entry['pseudo_labeled']:,} model-labelled" if entry.get("pseudo_labeled") else ""
    reason = entry["reason"] if entry["embedded"] else "the scores of the last pass are used again"
    return (
        f"LVO {when}: {entry['flagged']:,} of {entry['judged']:,} flagged ({entry['new']:,} new, "
        f"{entry['restored']:,} no longer){done}; noise rate {rate_text(entry)}; "
        f"{entry['seconds']:.1f} s; {reason}"
    )
