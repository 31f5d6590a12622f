"""Shows that long work is under way. The callback puts the trainer's own kind of bar in place of the default."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from tqdm.auto import tqdm

#: Takes a title and a total, and yields a function that adds to the count.
Bar = Callable[[str, int], AbstractContextManager[Callable[[int], object]]]
#: Work that is done sooner shows nothing.
DELAY_SECONDS = 3.0


@contextmanager
def plain_bar(title: str, total: int, hidden: bool = False) -> Iterator[Callable[[int], object]]:
    """Show a tqdm bar that leaves no line behind, and yield the function that advances it."""
    with tqdm(desc=f"LVO {title}", total=total, leave=False, delay=DELAY_SECONDS, disable=hidden) as bar:
        yield bar.update


_BAR: ContextVar[Bar] = ContextVar("bar", default=plain_bar)


def progress(title: str, total: int) -> AbstractContextManager[Callable[[int], object]]:
    """Return the current kind of progress bar, as a context manager that yields the function that advances it."""
    return _BAR.get()(title, total)


@contextmanager
def shown_by(bar: Bar) -> Iterator[None]:
    """Make ``progress`` use ``bar`` inside the ``with`` block."""
    token = _BAR.set(bar)
    try:
        yield
    finally:
        _BAR.reset(token)
