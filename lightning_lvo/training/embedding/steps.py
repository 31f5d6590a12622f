"""Runs the user's module on a batch, through one of its own steps or else through ``forward``."""

import inspect
import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout, suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from lightning_lvo.training.data.loaders.loader_patch import Loaders
from lightning_lvo.training.data.samples.items import LabelKey, inputs_of, leaves, with_part
from lightning_lvo.training.data.samples.randomness import NoRandomnessMode
from lightning_lvo.training.embedding.isolation.sandbox import StopStep, sandboxed
from lightning_lvo.training.lightning_internals import before_batch_transfer, patched_attribute

Call = Callable[[Any], object]


@dataclass(frozen=True)
class Step:
    """One way to run a batch.

    Attributes:
        name: The method that runs.
        call: Runs it.
        combined: Whether it gets the other training loaders' batches too.
        no_randomness: Whether its randomness is switched off.
        channels_last: Whether pictures get that layout, in which a CPU convolves up to three times faster.
    """

    name: str
    call: Call
    combined: bool
    no_randomness: bool = False
    channels_last: bool = False


def _is_own(module: Any, name: str) -> bool:
    # Each of the two Lightning packages has a class of this name.
    base = next(kind for kind in reversed(type(module).__mro__) if kind.__name__ == "LightningModule")
    return is_overridden(name, module, base)


def own_step(module: Any, name: str) -> Call | None:
    """Return the module's method ``name`` as a function of the batch alone, or None if it has no such method."""
    if not _is_own(module, name):
        return None
    method = getattr(module, name)
    parameters = list(inspect.signature(method).parameters.values())
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    takes_index = len(positional) > 1 or any(p.kind is p.VAR_POSITIONAL for p in parameters)
    indices = [0] * max(sum(p.default is p.empty for p in positional) - 1, takes_index)
    return lambda batch: method(batch, *indices)


def forward_calls(module: Any, key: LabelKey) -> Iterator[Call]:
    """Yield the common ways to hand a batch with its label at ``key`` to ``forward``, the likeliest first."""
    if not _is_own(module, "forward"):
        return
    parameters = inspect.signature(module.forward).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    positional = [p for p in parameters.values() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    required = max(1, sum(p.default is p.empty for p in positional))

    def by_name(batch: Any) -> object:
        return module(**{name: part for name, part in inputs_of(batch, key).items() if takes_any or name in parameters})

    def by_position(batch: Any) -> object:
        inputs = list(inputs_of(batch, key).values())
        tensors = [part for part in inputs if isinstance(part, Tensor)]
        return module(*(tensors if tensors and isinstance(batch, Mapping) else inputs)[:required])

    yield from (by_name, by_position, module)


def _is_sharded(trainer: Any) -> bool:
    """Return whether the weights are spread over the ranks, so that every forward pass is a collective."""
    kinds = [type(trainer.strategy), *map(type, trainer.strategy.model.modules())]
    return any(mark in kind.__name__ for kind in kinds for mark in ("FSDP", "FullySharded", "DeepSpeed"))


def is_lazy(module: torch.nn.Module) -> bool:
    """Return whether running the module would initialize layers before the first batch, with other random numbers."""
    return any(map(torch.nn.parameter.is_lazy, module.parameters()))


def require_no_tensor_parallelism(trainer: Any) -> None:
    """Refuse tensor parallelism. Its ranks must see the same batch, and the embedding pass gives each its own."""
    for weight in trainer.lightning_module.parameters():
        mesh = getattr(weight, "device_mesh", None)
        names = getattr(mesh, "mesh_dim_names", None) or ()
        if any(name in ("tensor_parallel", "tp") and mesh and mesh.size(at) > 1 for at, name in enumerate(names)):
            raise ValueError(
                "LVOCallback does not support tensor parallelism. Use DDP or FSDP; or run `find_noisy_labels` on "
                "saved embeddings, and train on an LVODataset with its `corrections`."
            )


def _channels_last(batch: Any) -> Any:
    for place, part in list(leaves(batch)):
        if place and isinstance(part, Tensor) and part.ndim == 4 and part.is_floating_point():
            batch = with_part(batch, place, torch.empty_like(part, memory_format=torch.channels_last).copy_(part))
    return batch


def _first_batch(loader: Any) -> Callable[[], Any]:
    """Return a function that makes a batch like the loader's first, without starting its workers."""
    if not isinstance(loader, DataLoader):
        return lambda: None if isinstance(loader, Iterator) else next(iter(loader))
    dataset: Any = loader.dataset
    size = loader.batch_size or getattr(loader.batch_sampler, "batch_size", 1)
    if isinstance(dataset, IterableDataset):
        items = list(islice(dataset, size))
    else:
        items = [dataset[row] for row in range(min(size, len(dataset)))]
    return lambda: loader.collate_fn(items[0] if loader.batch_sampler is None else list(items))


class StepRunner:
    """Takes one loader's batches through the trainer's own preparations, and then through a step."""

    def __init__(self, trainer: Any, loaders: Loaders, position: int) -> None:
        self.trainer = trainer
        self.module = trainer.lightning_module
        self.loaders = loaders
        self.position = position
        self.is_sharded = _is_sharded(trainer)
        self._others: dict[int, Callable[[], Any]] = {}
        self._undone: Callable[[], AbstractContextManager[None]] = nullcontext

    @contextmanager
    def sandboxed(self) -> Iterator[None]:
        """Inside this context, whatever a run of a step changes is undone right after that run."""
        with sandboxed(self.trainer, self.is_sharded) as self._undone:
            try:
                yield
            finally:
                self._undone = nullcontext

    def shard_checksums(self) -> list[float]:
        """Return the sum of each of this rank's sharded weights. A write to those cannot be undone, only noticed."""
        weights = self.module.parameters() if self.is_sharded else ()
        return [float(getattr(weight, "to_local", weight.detach)().detach().float().sum()) for weight in weights]

    def training_step(self) -> Step:
        """Return the step whose loss defines the label, with MixUp switched off."""
        call = own_step(self.module, "training_step")
        assert call is not None  # Lightning does not train without one.
        return Step("training_step", call, not self.loaders.is_single, no_randomness=True)

    def _combined(self, batch: Any) -> Any:
        batches = []
        for position, loader in enumerate(self.loaders.flat):
            if position != self.position and position not in self._others:
                self._others[position] = _first_batch(loader)
            batches.append(batch if position == self.position else self._others[position]())
        return self.loaders.combine(batches)

    def _prepared(self, batch: Any) -> Any:
        batch = self.trainer.precision_plugin.convert_input(batch)
        batch = before_batch_transfer(self.module, batch)
        return self.trainer.strategy.batch_to_device(batch, dataloader_idx=0)

    def stop(self) -> None:
        """Leave the running step. Sharded layers must finish what they have begun, so their step runs on."""
        if not self.is_sharded:
            raise StopStep

    def run(self, step: Step, batch: Any) -> Any:
        """Run a collated batch, and return the step's result unless it was stopped."""
        with self._undone(), NoRandomnessMode() if step.no_randomness else nullcontext(), suppress(StopStep):
            batch = self._prepared(self._combined(batch) if step.combined else batch)
            if step.channels_last:
                batch = _channels_last(batch)
            silence = nullcontext() if step.name == "embed" else redirect_stdout(io.StringIO())
            with self.trainer.precision_plugin.forward_context(), silence:
                return self._through_root(step.call, batch) if self.is_sharded else step.call(batch)
        return None

    def _through_root(self, call: Call, batch: Any) -> Any:
        """Run ``call`` in place of the root's ``forward``, because FSDP gathers the weights only around that."""
        root = self.trainer.strategy.model
        if root is self.module and "FSDP" not in type(root).__name__:
            return call(batch)
        forward = self.module.forward
        results = []

        def in_place_of_forward(*_: Any) -> None:
            with patched_attribute(self.module, "forward", forward):
                results.append(call(batch))

        with patched_attribute(self.module, "forward", in_place_of_forward):
            root(torch.zeros(0, device=self.module.device))
        return results[0]
