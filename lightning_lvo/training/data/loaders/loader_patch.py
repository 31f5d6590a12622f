"""Sees the training loaders before Lightning starts them, and hands it copies that serve the wrapper."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader

from lightning_lvo.training.lightning_internals import patched_attribute, train_data_source


class Loaders:
    """What ``train_dataloader`` returned: one loader, or lists and dicts of them.

    Attributes:
        flat: The loaders, in the order in which Lightning goes through them.
    """

    def __init__(self, nested: Any) -> None:
        # Each of the two Lightning packages has a class of this name.
        self._iterables = nested.iterables if type(nested).__name__ == "CombinedLoader" else nested
        self.flat: list[Any] = CombinedLoader(self._iterables).flattened

    @property
    def is_single(self) -> bool:
        """Whether a training batch is one loader's batch as it is."""
        return len(self.flat) == 1 and self.flat[0] is self._iterables

    def combine(self, batches: list[Any]) -> Any:
        """One batch of each loader, nested as the training step gets them."""
        combined = CombinedLoader(self._iterables)
        combined.flattened = batches
        return combined.iterables


def _copy(loader: Any, kind: type[Any], **changes: Any) -> Any:
    twin = object.__new__(kind)
    vars(twin).update(vars(loader), **changes)  # A DataLoader refuses to have its dataset set.
    return twin


def with_dataset(loader: DataLoader[Any], dataset: Any) -> DataLoader[Any]:
    """A copy of ``loader`` that iterates over ``dataset``. To the user's hooks, its ``dataset`` is still their own."""
    kind = type(loader)

    def iterate(self: Any) -> Any:
        serving = _copy(self, kind, dataset=dataset)
        batches = iter(serving)
        vars(self).update(vars(serving), dataset=self.dataset)  # Persistent workers are kept on the loader.
        return batches

    def reduce(self: Any, protocol: int) -> Any:
        return object.__new__, (kind,), {**vars(self), "_iterator": None}

    twin: DataLoader[Any] = _copy(
        loader, type(kind.__name__, (kind,), {"__iter__": iterate, "__reduce_ex__": reduce}), _iterator=None
    )
    return twin


class DataLoaderPatch:
    """Until it is removed, shows ``wrap`` the training loaders, which answers with the datasets to serve.

    Lightning starts a loader's workers before any callback hook can see it, and they prefetch at once. Only its
    request for the loaders shows all of them together, and only ``process_dataloader`` comes after it has rebuilt
    them for several ranks. A strategy may make the request too, merely to look, so nothing happens until a loader is
    processed for training.

    Args:
        wrap: Returns, for the id of each dataset whose loaders must be copied, the dataset of the copies.
        wrap_stream: Is asked first. For a stream, it returns what to put around the loader.
    """

    def __init__(
        self, trainer: Any, wrap: Callable[[Loaders], dict[int, Any]], wrap_stream: Callable[[Loaders], Any]
    ) -> None:
        self.trainer = trainer
        self.wrap_stream = wrap_stream
        self.wrap = wrap
        self.requested: Loaders | None = None
        self.replacements: list[Any] = []
        source = train_data_source(trainer)
        self.request = source.dataloader
        self.process = trainer.strategy.process_dataloader
        self.patches = ExitStack()
        self.patches.enter_context(patched_attribute(source, "dataloader", self._requested))
        self.patches.enter_context(patched_attribute(trainer.strategy, "process_dataloader", self._processed))

    def _requested(self) -> Any:
        nested = self.request()
        self.requested = Loaders(nested)
        return nested

    def _processed(self, loader: Any) -> Any:
        if not self.trainer.training:
            return self.process(loader)
        if self.requested is not None:
            loaders, self.requested = self.requested, None
            if (around := self.wrap_stream(loaders)) is not None:
                return around(self.process(loader))
            datasets = self.wrap(loaders)
            self.replacements = [datasets.get(id(one.dataset)) for one in loaders.flat if isinstance(one, DataLoader)]
        if isinstance(loader, DataLoader) and self.replacements:
            dataset = self.replacements.pop(0)
            if dataset is not None:
                loader = with_dataset(loader, dataset)
        return self.process(loader)

    def remove(self) -> None:
        """Leave the trainer as it was."""
        self.patches.close()
