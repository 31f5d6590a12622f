"""Every use of Lightning's private names. tests/training/test_lightning_internals.py checks each against Lightning."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from lightning.pytorch.loggers.logger import DummyLogger

_MISSING = object()


@contextmanager
def patched_attribute(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Give one object another ``name`` for a while, without touching its class."""
    before = vars(owner).get(name, _MISSING)
    vars(owner)[name] = value
    try:
        yield
    finally:
        if before is _MISSING:
            vars(owner).pop(name, None)
        else:
            vars(owner)[name] = before


def train_data_source(trainer: Any) -> Any:
    """Return the object whose ``dataloader()`` gives the training loaders. No hook sees those before they start."""
    return trainer.fit_loop._data_source


def ends_after_tuning(trainer: Any) -> bool:
    """Return whether a ``Tuner`` made this call of ``fit``, which then ends before it trains."""
    return any(getattr(callback, "_early_exit", False) for callback in trainer.callbacks)


def before_batch_transfer(module: Any, batch: Any) -> Any:
    """Apply ``on_before_batch_transfer`` of the data module or of ``module``, whichever Lightning would choose."""
    return module._on_before_batch_transfer(batch, dataloader_idx=0)


def silenced_loggers(trainer: Any) -> AbstractContextManager[None]:
    """Return a context in which the trainer's loggers write nothing."""
    return patched_attribute(trainer, "_loggers", [DummyLogger() for _ in trainer.loggers])
