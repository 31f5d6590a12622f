"""Follows one run of the user's step, to see which linear maps lead to a loss, and with what targets."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from lightning_lvo.training.embedding.hooks import FeatureHook, FunctionHook, LayerHook, tensors_in

LINEAR_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
# With weights for one operand, these compare features with each class: as a product, an angle or a distance.
_MAPS = {"linear", "conv1d", "conv2d", "conv3d", "matmul", "mm", "addmm", "einsum", "mul"}
_MAPS |= {"cosine_similarity", "cdist", "sub"}
# A custom loss uses these to pick out the label's entry.
_WEIGHINGS = {"getitem", "mul", "where"}
_PICKS = {"gather", "take_along_dim", "sub", *_WEIGHINGS}
# With two of the network's outputs as operands, these compare samples with each other.
_DISTANCES = {"cosine_similarity", "pairwise_distance", "cosine_embedding_loss", "margin_ranking_loss"}
_DISTANCES |= {"triplet_margin_loss", "triplet_margin_with_distance_loss"}
# These do so too, but only if both operands come from the same layer. Otherwise they are a gate or a correction.
_DIFFERENCES = {"sub", "mul", "mse_loss"}
# The second tensor of these lends its type or shape alone.
_CASTS = {"to", "type_as", "view_as", "expand_as"}


def _is_loss(name: str) -> bool:
    return "cross_entropy" in name or name.endswith("_loss") or name == "kl_div"


@dataclass(frozen=True)
class Map:
    """One call of a linear map, such as a ``Linear`` layer or a product with a weight matrix.

    Attributes:
        hook: Finds the same call in a later run of the step.
        input_width: The number of features that go in.
        output_widths: The sizes of which one is the number of outputs.
        depth: The length of the longest chain of maps that ends in this one.
        n_rows: The length of the input's first axis.
    """

    hook: FeatureHook
    input_width: int
    output_widths: tuple[int, ...]
    depth: int
    n_rows: int


@dataclass(frozen=True)
class LossCall:
    """A call in which the output of ``maps``, ``width`` wide, meets a ``target`` that comes from no map.

    With ``is_paired``, that output is a comparison of two samples, such as their distance.
    """

    maps: frozenset[Map]
    width: int
    target: Tensor
    name: str
    ignore_index: int | None = None
    is_paired: bool = False

    @property
    def is_loss(self) -> bool:
        """Whether the call is one of torch's losses, and not an operation inside a custom one."""
        return _is_loss(self.name)

    def classifier(self) -> Map | None:
        """Return the map with one output for each class. Of several that add up, the one with the widest input wins."""
        fitting = [one for one in self.maps if self.width in one.output_widths]
        return max(fitting, key=lambda one: (one.input_width, one.depth, one.hook.name, one.hook.turn), default=None)


class Trace(TorchFunctionMode):
    """Collects what a step does while it runs inside :meth:`following`.

    Args:
        notice: Is called with each loss call as it occurs.
        watch: Is called with the input of each map.

    Attributes:
        maps: The calls of linear maps.
        loss_calls: The calls in which an output meets a target.
        lookups: The ids of each embedding lookup, with the size of its table. That is 0 for a one-hot encoding.
        comparisons: The names of the calls that compared two outputs with each other.
        factors: The tensors that a loss was multiplied by, such as the samples' weights.
    """

    def __init__(
        self, module: nn.Module, notice: Callable[[LossCall], object] = id, watch: Callable[[Tensor], object] = id
    ) -> None:
        super().__init__()
        self.module = module
        self.notice = notice
        self.watch = watch
        self.maps: list[Map] = []
        self.loss_calls: list[LossCall] = []
        self.lookups: list[tuple[Tensor, int]] = []
        self.comparisons: set[str] = set()
        self.factors: list[Tensor] = []
        self._weights = WeakIdKeyDictionary()
        for weight in (*module.parameters(), *module.buffers()):
            self._weights[weight] = True
        self._latest_maps = WeakIdKeyDictionary()
        # The outputs that compare two samples, and those that have met a target and so are a loss already.
        self._paired, self._losses = WeakIdKeyDictionary(), WeakIdKeyDictionary()
        self._running: list[tuple[str, nn.Module]] = []
        self._turns: Counter[Any] = Counter()

    @contextmanager
    def following(self) -> Iterator[None]:
        """Trace whatever runs inside this context."""
        with ExitStack() as stack:
            for name, layer in self.module.named_modules():
                if not type(layer).__module__.startswith("torch.jit."):  # A scripted layer takes no hooks.
                    stack.enter_context(layer.register_forward_pre_hook(self._entering(name)))
                    stack.enter_context(layer.register_forward_hook(self._leave, with_kwargs=True))
            with self:
                yield

    def _entering(self, name: str) -> Callable[[nn.Module, Any], None]:
        return lambda layer, _: self._running.append((name, layer))

    def _behind(self, tensors: list[Tensor]) -> frozenset[Map]:
        return frozenset().union(*(self._latest_maps.get(tensor, ()) for tensor in tensors))

    def _add(self, hook: FeatureHook, inputs: Tensor, axis: int, output_widths: tuple[int, ...]) -> frozenset[Map]:
        depth = 1 + max((one.depth for one in self._behind([inputs])), default=0)
        self.maps.append(Map(hook, inputs.shape[axis], output_widths, depth, len(inputs)))
        self.watch(inputs)
        return frozenset(self.maps[-1:])

    def _next_turn(self, kind: Any) -> int:
        self._turns[kind] += 1
        return self._turns[kind] - 1

    def _leave(self, layer: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        name, _ = self._running.pop()
        if isinstance(layer, LINEAR_LAYERS) and tensors_in(output):
            result = tensors_in(output)[0]
            self._paired.pop(result, None)
            self._losses.pop(result, None)
            axis = -1 if isinstance(layer, nn.Linear) else 1
            hook = LayerHook(name, layer, self._next_turn(layer))
            self._latest_maps[result] = self._add(hook, tensors_in((args, kwargs))[0], axis, (result.shape[axis],))

    def _as_map(self, func: Any, name: str, tensors: list[Tensor]) -> frozenset[Map] | None:
        """Return the map that this call is, if it has a matrix of weights and is not part of a linear layer."""
        is_weight = [tensor in self._weights for tensor in tensors]
        if name not in _MAPS or all(is_weight):
            return None
        least_sides = 2 if name in ("mul", "sub") else 1
        matrices = [
            at
            for at, tensor in enumerate(tensors)
            if is_weight[at] and tensor.ndim >= 2 and sum(size > 1 for size in tensor.shape) >= least_sides
        ]
        inputs_at = is_weight.index(False)
        if not matrices or tensors[inputs_at].ndim < 2:
            return None
        shape = tuple(tensors[matrices[0]].shape)
        owner, layer = self._running[-1] if self._running else ("", None)
        turn = self._next_turn((func, shape))
        if isinstance(layer, LINEAR_LAYERS):
            return None
        hook = FunctionHook(f"{owner}.{name}()".lstrip("."), func, inputs_at, matrices[0], shape, turn)
        return self._add(hook, tensors[inputs_at], 1 if "conv" in name else -1, shape)

    def _compares_samples(self, name: str, outputs: list[Tensor]) -> bool:
        """Return whether this call compares two of the network's ``outputs`` that belong to different samples."""
        if name not in _DISTANCES | _DIFFERENCES or len(outputs) < 2 or outputs[0].shape != outputs[1].shape:
            return False
        first, second = (self._behind([output]) for output in outputs[:2])
        if first == second:  # Both may be parts of one batch that holds all the samples.
            return outputs[0] is not outputs[1] and all(one.n_rows >= 2 * len(outputs[0]) for one in first)
        have_same_layers = {one.hook.name for one in first} == {one.hook.name for one in second}
        return name in _DISTANCES or (have_same_layers and first.isdisjoint(second))

    def _record_loss_calls(
        self, name: str, tensors: list[Tensor], output: Tensor, ignore_index: int | None, is_paired: bool
    ) -> bool:
        """Record a loss call for each of ``tensors`` that could be the target of ``output``. Return whether any is."""
        count, n_before = len(output), len(self.loss_calls)
        width = output.shape[1] if output.ndim > 1 else 1
        for target in tensors:
            is_target = target.ndim > 0 and target not in self._weights and target not in self._latest_maps
            sizes = (count, count * width, *([output.numel() // max(width, 1)] * (ignore_index is not None)))
            if is_target and len(target) == count and target.numel() in sizes:
                call = LossCall(self._behind([output]), width, target.detach().cpu(), name, ignore_index, is_paired)
                self.loss_calls.append(call)
                self.notice(call)
        return len(self.loss_calls) > n_before

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        tensors = tensors_in((args, kwargs))
        outputs = [one for one in tensors if one in self._latest_maps and one.is_floating_point() and one.ndim]
        is_paired, is_loss = (any(one in marked for one in outputs) for marked in (self._paired, self._losses))
        if self._compares_samples(name, outputs):
            self.comparisons.add(name)
            is_paired = True
        # What a loss is multiplied by is a weight or a mask, and not its target.
        if outputs and (_is_loss(name) or (name in _PICKS and not (is_loss and name in _WEIGHINGS))):
            has_target = self._record_loss_calls(
                name, tensors, outputs[0], (kwargs or {}).get("ignore_index"), is_paired
            )
            is_loss |= has_target and name not in _WEIGHINGS
        elif is_loss and name == "mul":
            self.factors += [one.detach().cpu() for one in tensors if one not in self._latest_maps]
        if name in ("embedding", "one_hot") and tensors:
            self.lookups.append((tensors[0].cpu(), len(tensors[1]) if len(tensors) > 1 else 0))
        result = func(*args, **(kwargs or {}))
        results = tensors[:1] if name == "setitem" else tensors_in(result)
        if not results or not tensors or name.endswith("_like") or name.startswith("new_"):
            return result
        if name in _CASTS:
            tensors = tensors[:1]
        new_map = self._as_map(func, name, tensors)
        maps = new_map or self._behind(tensors)
        for tensor in results:
            if maps:
                self._latest_maps[tensor] = maps
            elif all(operand in self._weights for operand in tensors):
                self._weights[tensor] = True
            for marked, is_marked in ((self._paired, is_paired), (self._losses, is_loss)):
                if is_marked and not new_map:
                    marked[tensor] = True
        return result
