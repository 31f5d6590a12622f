"""Sees the training loaders before Lightning starts them, and hands it copies that serve the wrapper."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader

from lightning_lvo.training.lightning_internals import patched_attribute, train_data_source

#: A function that takes a training loader and the strategy's ``process_dataloader``, and returns what to train on.
LoaderWrapper = Callable[[Any, Callable[[Any], Any]], Any]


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
        """Return one batch of each loader, nested as the training step gets them."""
        combined = CombinedLoader(self._iterables)
        combined.flattened = batches
        return combined.iterables


def with_dataset(loader: DataLoader[Any], dataset: Any) -> DataLoader[Any]:
    """Return a twin of ``loader`` that iterates over ``dataset``. To the user's hooks, its ``dataset`` is their own.

    The two share their attributes, so that a hook which sets ``collate_fn`` on either reaches training. Only the
    twin's persistent workers are its own, since they hold the other dataset.
    """
    kind = type(loader)

    def iterate(self: Any) -> Any:
        serving = object.__new__(kind)
        vars(serving).update(vars(self), dataset=dataset, _iterator=self._iterator)  # Setting `dataset` is refused.
        batches = iter(serving)
        self._iterator = serving._iterator
        vars(self).update(
            {name: value for name, value in vars(serving).items() if name not in ("dataset", "_iterator")}
        )
        return batches

    def reduce(self: Any, protocol: int) -> Any:
        return object.__new__, (kind,), {**vars(self), "_iterator": None}

    members = {"__iter__": iterate, "__reduce_ex__": reduce, "__slots__": ("_iterator",)}
    twin: DataLoader[Any] = object.__new__(type(kind.__name__, (kind,), members))
    twin.__dict__, twin._iterator = vars(loader), None
    return twin


def serving(loaders: Loaders, datasets: dict[int, Any]) -> LoaderWrapper:
    """Return the wrapper that gives each of ``loaders`` in turn the one of ``datasets`` at the id of its own."""
    # Lightning may rebuild a loader for several ranks, so they are told apart by their order.
    replacements = iter([datasets.get(id(one.dataset)) for one in loaders.flat if isinstance(one, DataLoader)])

    def wrap(loader: Any, process: Callable[[Any], Any]) -> Any:
        dataset = next(replacements, None) if isinstance(loader, DataLoader) else None
        return process(loader if dataset is None else with_dataset(loader, dataset))

    return wrap


class DataLoaderPatch:
    """Until it is removed, shows the training loaders to ``serve``, and passes each through the wrapper it returns.

    Lightning starts a loader's workers before any callback hook can see it, and they prefetch at once. Only its
    request for the loaders shows all of them together, and only ``process_dataloader`` comes after it has rebuilt
    them for several ranks. A strategy may make the request too, merely to look, so nothing happens until a loader is
    processed for training.
    """

    def __init__(self, trainer: Any, serve: Callable[[Loaders], LoaderWrapper]) -> None:
        self.trainer = trainer
        self.serve = serve
        self.requested: Loaders | None = None
        self.wrap: LoaderWrapper | None = None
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
        if self.trainer.training and self.requested is not None:
            loaders, self.requested = self.requested, None
            self.wrap = self.serve(loaders)
        return self.wrap(loader, self.process) if self.trainer.training and self.wrap else self.process(loader)

    def remove(self) -> None:
        """Leave the trainer as it was."""
        self.patches.close()
