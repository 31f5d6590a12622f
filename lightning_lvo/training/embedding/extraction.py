"""From a module and a batch to one vector for each sample."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn

from lightning_lvo.training.data.items import LabelKey, inputs_of

Embed = Callable[[Any, Any], Tensor]
_Call = Callable[[nn.Module, Any], object]
# Feature maps are pooled to about this many values, a ResNet's width.
_MAP_VALUES = 2048
_HOW_TO_EMBED = "Pass `embed=lambda module, batch: ...`, which returns one vector for each sample."


def as_vectors(output: Any, count: int) -> Tensor:
    """(count, d) float vectors: a sequence is averaged over its steps, and a feature map is pooled."""
    if isinstance(output, Mapping):
        output = list(output.values())
    if isinstance(output, (tuple, list)) and output:
        output = output[0]
    if not isinstance(output, Tensor) or output.ndim == 0 or len(output) != count:
        got = f"the shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise ValueError(
            f"The embedding of {count} samples must be a tensor with {count} rows, but got {got}. {_HOW_TO_EMBED}"
        )
    vectors = output.detach().float()
    if vectors.ndim == 3:
        return vectors.mean(1)
    if vectors.ndim > 3:
        side = max(1, math.isqrt(_MAP_VALUES // vectors.shape[1]))
        vectors = vectors.flatten(2, -2)
        vectors = nn.functional.adaptive_avg_pool2d(vectors, (min(side, vectors.shape[2]), min(side, vectors.shape[3])))
    return vectors.reshape(count, -1)


def _calls(module: nn.Module, batch: Any, key: LabelKey) -> Iterator[_Call]:
    """The ways in which a training step commonly hands a batch to ``forward``, the likeliest first."""
    parameters = inspect.signature(module.forward).parameters.values()
    inputs = inputs_of(batch, key)
    if isinstance(batch, Mapping):
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
        names = [name for name in inputs if takes_any or name in [parameter.name for parameter in parameters]]
        if names:
            yield lambda m, b: m(**{name: b[name] for name in names})
    tensors = [name for name, part in inputs.items() if isinstance(part, Tensor)] or list(inputs)
    required = sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)
    chosen = (list(inputs) if not isinstance(batch, Mapping) else tensors)[: max(1, required)]

    def positional(module: nn.Module, batch: Any) -> list[Any]:
        return [inputs_of(batch, key)[name] for name in chosen]

    if chosen and isinstance(first := inputs[chosen[0]], Tensor) and first.ndim == 4 and first.device.type == "cpu":
        # Convolutions on a CPU run up to three times faster on this layout. A module that calls `view` refuses it.
        yield lambda m, b: m(_channels_last(positional(m, b)[0]), *positional(m, b)[1:])
    yield lambda m, b: m(*positional(m, b))
    yield lambda m, b: m(b)


def _channels_last(images: Tensor) -> Tensor:
    return torch.empty_like(images, memory_format=torch.channels_last).copy_(images)


def _observe(module: nn.Module, batch: Any, call: _Call, layers: list[nn.Module], use_input: bool) -> Any:
    """Run the module, and return the input or output of whichever of ``layers`` ran last; None if none did."""
    seen: list[Any] = [None, None]

    def remember(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> None:
        seen[1] = output if use_input else None
        value = (*args, *kwargs.values())[0] if use_input else output
        seen[0] = (
            value.clone() if isinstance(value, Tensor) and not use_input else value
        )  # A later ReLU may be in place.

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(remember, with_kwargs=True))
        call(module, batch)
    return seen


def _layers(module: nn.Module, name: str | None) -> list[nn.Module]:
    if name is None:
        return [
            layer
            for layer in module.modules()
            if isinstance(layer, nn.Linear) and not isinstance(layer, torch.jit.ScriptModule)
        ]
    with suppress(AttributeError):
        return [module.get_submodule(name)]
    names = [known for known, _ in module.named_modules() if known]
    raise ValueError(f"embed={name!r} is not a layer of the module. Its last layers are {names[-12:]}.")


def find_embed(module: nn.Module, batch: Any, name: str | None, key: LabelKey) -> Embed:
    """Work out, on one batch, how to get the last Linear layer's input, or the output of the layer ``name``."""
    layers, errors = _layers(module, name), []
    if getattr(module.forward, "__qualname__", "") == "LightningModule.forward":
        raise ValueError(f"The module has no `forward`, so LVOCallback has no layer to embed from. {_HOW_TO_EMBED}")
    for call in _calls(module, batch, key):
        try:
            observed = _observe(module, batch, call, layers, name is None)
        except Exception as error:  # The user's forward may raise anything at input that it does not expect.
            errors.append(error)
            continue
        if observed[0] is None:
            missing = "no Linear layer" if name is None else f"no layer {name!r}"
            raise ValueError(
                f"The module's forward pass runs {missing} to embed from. Name a layer that it runs, with "
                f"`embed='...'`. Or: {_HOW_TO_EMBED}"
            )
        return lambda m, b: _observe(m, b, call, layers, name is None)
    raise ValueError(
        f"LVOCallback could not call the module's forward on a batch ({errors[-2]!r}). {_HOW_TO_EMBED}"
    ) from errors[-2]
