"""Takes the input of the classifier out of a running step."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

HOW_TO_EMBED = "Pass `embed=lambda module, batch: ...`, which returns one vector for each sample."
# Feature maps are pooled to about this many values, a ResNet's width.
_MAP_VALUES = 2048
# A detector's maps are resampled to this many cells on each side.
_DETECTOR_SIDE = 32
#: A function that is called with the classifier's input, and with whether its channels come first.
Listener = Callable[[Tensor, bool], None]


def tensors_in(value: Any) -> list[Tensor]:
    """Return the tensors in nested arguments or results."""
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def first_part(output: Any) -> Any:
    """Return the first value of a layer's ``output`` if that is a dict, tuple or list, or else the output itself."""
    if isinstance(output, Mapping):
        output = list(output.values())
    return output[0] if isinstance(output, (tuple, list)) and output else output


def as_vectors(output: Any, count: int) -> Tensor:
    """Return ``output`` as ``count`` float vectors. A sequence is averaged, and a feature map is pooled."""
    output = first_part(output)
    if not isinstance(output, Tensor) or output.ndim == 0 or len(output) != count:
        got = f"the shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise ValueError(
            f"The embedding of {count} samples must be a tensor with {count} rows, but got {got}. {HOW_TO_EMBED}"
        )
    vectors = output.detach().float()
    if vectors.ndim == 3:
        return vectors.mean(1)
    if vectors.ndim > 3:
        side = max(1, math.isqrt(_MAP_VALUES // vectors.shape[1]))
        vectors = vectors.flatten(2, -2)
        size = (min(side, vectors.shape[2]), min(side, vectors.shape[3]))
        if vectors.device.type == "mps" and (vectors.shape[2] % size[0] or vectors.shape[3] % size[1]):
            vectors = vectors.cpu()  # MPS pools only to sizes that divide.
        vectors = nn.functional.adaptive_avg_pool2d(vectors, size)
    return vectors.reshape(count, -1)


def pooled(values: Tensor, channels_first: bool) -> Tensor:
    """Return one vector for each row of a classifier's input, by averaging over its tokens or pixels."""
    values = values.detach().float()
    if values.ndim <= 2:
        return values.reshape(len(values), -1).clone()  # A later step may work in place.
    return values.flatten(2).mean(2) if channels_first else values.flatten(1, -2).mean(1)


@dataclass(frozen=True)
class LayerHook:
    """Marks one call of a linear or convolutional ``layer`` in a step. ``turn`` counts its calls from 0."""

    name: str
    layer: nn.Module
    turn: int

    @contextmanager
    def listening(self, listener: Listener) -> Iterator[None]:
        """Inside this context, ``listener`` is called when the step makes the marked call."""
        calls = itertools.count()
        is_convolution = not isinstance(self.layer, nn.Linear)

        def hook(_: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
            if next(calls) == self.turn:
                listener(tensors_in((args, kwargs))[0], is_convolution)

        with self.layer.register_forward_hook(hook, with_kwargs=True):
            yield


@dataclass(frozen=True)
class FunctionHook:
    """Marks a classifier that is not a layer, but a call of ``function`` with weights of this ``shape``.

    ``turn`` counts such calls from 0. ``inputs_at`` and ``weights_at`` are positions among the call's tensors.
    """

    name: str
    function: Callable[..., Any]
    inputs_at: int
    weights_at: int
    shape: tuple[int, ...]
    turn: int

    def listening(self, listener: Listener) -> TorchFunctionMode:
        """Return a context in which ``listener`` is called when the step makes the marked call."""
        return _FunctionHookMode(self, listener)


class _FunctionHookMode(TorchFunctionMode):
    def __init__(self, hook: FunctionHook, listener: Listener) -> None:
        super().__init__()
        self.hook = hook
        self.listener = listener
        self.calls = itertools.count()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        hook = self.hook
        if func == hook.function:
            tensors = tensors_in((args, kwargs))
            has_operands = len(tensors) > max(hook.inputs_at, hook.weights_at)
            if has_operands and tensors[hook.weights_at].shape == hook.shape and next(self.calls) == hook.turn:
                self.listener(tensors[hook.inputs_at], func.__name__.startswith("conv"))
        return result


def _own_parts(level: Tensor, images: Any) -> Tensor:
    """Return a level of the backbone without the padding that the detector has added to each picture."""
    padded = images.tensors.shape[-2:]
    parts = []
    for one, size in zip(level, images.image_sizes, strict=True):
        height, width = (
            max(1, round(cells * own / whole)) for cells, own, whole in zip(one.shape[1:], size, padded, strict=True)
        )
        mode = "area" if min(height, width) > _DETECTOR_SIDE else "bilinear"
        parts.append(
            nn.functional.interpolate(
                one[None, :, :height, :width].float(), (_DETECTOR_SIDE, _DETECTOR_SIDE), mode=mode
            )
        )
    return torch.cat(parts)


@dataclass(frozen=True)
class DetectorHook:
    """The backbone of a ``detector``, at its call number ``turn`` in the step. Its levels are joined into one map."""

    name: str
    detector: Any
    turn: int = 0

    @contextmanager
    def listening(self, listener: Listener) -> Iterator[None]:
        """Call ``listener`` with the maps when the step gets there."""
        calls = itertools.count()
        seen: list[Any] = []

        def at_backbone(_: nn.Module, __: Any, output: Any) -> None:
            if next(calls) == self.turn:
                listener(torch.cat([_own_parts(level, seen[-1]) for level in tensors_in(output)], 1), True)

        at_transform = self.detector.transform.register_forward_hook(lambda _, __, output: seen.append(output[0]))
        with at_transform, self.detector.backbone.register_forward_hook(at_backbone):
            yield


def detector_in(module: nn.Module) -> DetectorHook | None:
    """Return the hook of the first of torchvision's detectors in ``module``, or None if it has none."""
    for name, layer in module.named_modules():
        kinds = type(getattr(layer, "transform", None)).__mro__
        if hasattr(layer, "backbone") and any(kind.__name__ == "GeneralizedRCNNTransform" for kind in kinds):
            return DetectorHook(f"{name}.rpn" if hasattr(layer, "rpn") else f"{name}.head", layer)
    return None


FeatureHook = LayerHook | FunctionHook | DetectorHook
