"""What Lightning iterates over in place of the stream's loader."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

#: A function that takes a loader's batches, each with the loader's state after it, and yields them cleaned.
Clean = Callable[[Iterator[tuple[Any, Any]]], Iterator[tuple[Any, Any]]]


class CleanedStream:
    """Yields the cleaned batches of ``loader``. Reading or writing any other attribute reaches the loader."""

    def __init__(self, loader: Any, clean: Clean) -> None:
        self._loader = loader
        self._clean = clean
        self._served_state: Any = None

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets `worker_init_fn` to seed the workers, and `_iterator` when it has shut them down.
        if name in ("_loader", "_clean", "_served_state"):
            vars(self)[name] = value
        else:
            setattr(self._loader, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self._loader, name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_loader" not in vars(self):
            raise AttributeError(name)
        return getattr(self._loader, name)

    def __len__(self) -> int:
        return len(self._loader)

    def __bool__(self) -> bool:
        return True

    def _state(self) -> Any:
        return None

    def __iter__(self) -> Iterator[Any]:
        batches = iter(self._loader)  # Now, as without the callback: starting a loader draws a random number.
        self._served_state = None
        return self._served((batch, self._state()) for batch in batches)

    def _served(self, batches: Iterator[tuple[Any, Any]]) -> Iterator[Any]:
        for batch, state in self._clean(batches):
            self._served_state = state
            yield batch
        self._served_state = None


class StatefulStream(CleanedStream):
    """A checkpoint gets the loader's state at the batch that was served, and not at the one that was read ahead."""

    def _state(self) -> Any:
        return copy.deepcopy(self._loader.state_dict())

    def state_dict(self) -> Any:
        return self._loader.state_dict() if self._served_state is None else self._served_state

    def load_state_dict(self, state: Any) -> None:
        self._loader.load_state_dict(state)


def cleaned(loader: Any, clean: Clean) -> CleanedStream:
    """Return what stands for ``loader``, and passes its batches through ``clean``."""
    is_stateful = all(callable(getattr(loader, name, None)) for name in ("state_dict", "load_state_dict"))
    return (StatefulStream if is_stateful else CleanedStream)(loader, clean)
