"""Sees the training loaders before Lightning starts them, and hands it copies that serve the wrapper."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from torch.utils.data import DataLoader

_MISSING = object()


@contextmanager
def shadowed(owner: Any, name: str, value: Any) -> Iterator[None]:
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


def _holds_a_loader(node: Any) -> bool:
    if isinstance(node, (dict, list, tuple)):
        return any(map(_holds_a_loader, node.values() if isinstance(node, dict) else node))
    return isinstance(node, DataLoader)


def _walk(node: Any, visit: Callable[[Any], Any]) -> Any:
    if type(node).__name__ == "CombinedLoader":
        return _walk(node.iterables, visit)
    if isinstance(node, dict):
        return {name: _walk(part, visit) for name, part in node.items()}
    if isinstance(node, (list, tuple)) and _holds_a_loader(node):
        return type(node)(_walk(part, visit) for part in node)
    return visit(node)


@dataclass(frozen=True)
class Loaders:
    """What ``train_dataloader`` returned: one loader, or lists and dicts of them."""

    nested: Any

    @property
    def flat(self) -> list[Any]:
        """The loaders, in the order in which Lightning goes through them."""
        loaders: list[Any] = []
        _walk(self.nested, loaders.append)
        return loaders

    @property
    def is_single(self) -> bool:
        """Whether a training batch is one loader's batch as it is."""
        return _walk(self.nested, lambda _: None) is None

    def combine(self, batches: list[Any]) -> Any:
        """One batch of each loader, nested as the training step gets them."""
        remaining = iter(batches)
        return _walk(self.nested, lambda _: next(remaining))


def with_dataset(loader: DataLoader[Any], dataset: Any) -> DataLoader[Any]:
    """A copy of ``loader`` over ``dataset``, with the same sampler, workers and all else."""
    twin = copy.copy(loader)
    vars(twin).update(dataset=dataset, _iterator=None)  # A DataLoader refuses to have its dataset set.
    return twin


class Handover:
    """Until it is removed, shows ``adopt`` the training loaders, which answers with the datasets to serve instead.

    Lightning starts a loader's workers before any callback hook can see it, and they prefetch at once. Only its
    request for the loaders shows all of them together, and only ``process_dataloader`` comes after it has rebuilt
    them for several ranks.

    Args:
        adopt: Returns, for the id of each dataset whose loaders must be copied, the dataset of the copies.
    """

    def __init__(self, trainer: Any, adopt: Callable[[Loaders], dict[int, Any]]) -> None:
        self.adopt = adopt
        self.replacements: list[Any] = []
        source = trainer.fit_loop._data_source
        self.request = source.dataloader
        self.process = trainer.strategy.process_dataloader
        self.patches = ExitStack()
        self.patches.enter_context(shadowed(source, "dataloader", self._requested))
        self.patches.enter_context(shadowed(trainer.strategy, "process_dataloader", self._processed))

    def _requested(self) -> Any:
        loaders = Loaders(self.request())
        datasets = self.adopt(loaders)
        usable = [loader for loader in loaders.flat if isinstance(loader, DataLoader)]
        self.replacements = [datasets.get(id(loader.dataset)) for loader in usable]
        return loaders.nested

    def _processed(self, loader: Any) -> Any:
        if isinstance(loader, DataLoader) and self.replacements:
            dataset = self.replacements.pop(0)
            if dataset is not None:
                loader = with_dataset(loader, dataset)
        return self.process(loader)

    def remove(self) -> None:
        """Leave the trainer as it was."""
        self.patches.close()
