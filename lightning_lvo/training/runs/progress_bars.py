"""What a pass shows on the console. Its progress follows the trainer's own bar: none, Rich's, or tqdm's."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from tqdm.auto import tqdm

from lightning_lvo.filtering.runtime import progress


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
    """The kind of bar for this trainer and rank."""
    own = trainer.progress_bar_callback
    if own is None or not getattr(own, "is_enabled", True) or not trainer.is_global_zero:
        return partial(progress.plain_bar, hidden=True)
    display = getattr(own, "progress", None)
    return partial(_rich_bar, display) if hasattr(display, "add_task") else progress.plain_bar


def say(line: str) -> None:
    """Print above any bar. A path or a layer's name may hold letters that the console's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding))
