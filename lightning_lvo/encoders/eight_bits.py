"""Runs a model's linear layers in eight-bit integers on a CPU, through ONNX Runtime's matrix product.

The rest of the model stays in torch, so nothing is exported and any architecture works. torch's own
``quantize_dynamic`` is deprecated, and its successor torchao was 20 times slower than float32 on a CPU with AVX2.
"""

import os
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# A narrower layer gains nothing.
_MIN_WIDTH = 128
# Weights stay within seven bits, because AVX2 adds two products in a 16-bit integer that would overflow with eight.
_WEIGHT_PEAK = 63
# The vectors may move by this share of their distance from each other's mean.
_MAX_ERROR = 1 / 3
# Each row of x gets its own scale, so that a vector does not depend on the other samples in its batch.
_PRODUCT = """
<ir_version: 8, opset_import: ["" : 17, "com.microsoft" : 1]>
product (float[rows, inputs] x, int8[inputs, outputs] weight, float[outputs] scale, float[outputs] bias)
    => (float[rows, outputs] y)
<float tiny = {1e-30}, float step = {0.007874016}, uint8 zero = {128}>
{
    magnitude = Abs(x)
    largest = ReduceMax<axes = [1]>(magnitude)
    peak = Add(largest, tiny)
    unit = Div(x, peak)
    codes = QuantizeLinear(unit, step, zero)
    unit_product = com.microsoft.MatMulIntegerToFloat(codes, weight, step, scale, zero)
    product = Mul(unit_product, peak)
    y = Add(product, bias)
}
"""


def is_available() -> bool:
    """Return whether the libraries for eight-bit layers are installed."""
    return all(map(find_spec, ("onnx", "onnxruntime")))


@cache
def _session() -> Any:
    """Return the one session that all layers share. Several threads may call it at once."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # Its wheels report their use to Microsoft by default.
    import onnx.parser
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = (
        1  # Its threads would compete with torch's, so whole batches run in parallel instead.
    )
    graph = onnx.parser.parse_model(_PRODUCT).SerializeToString()
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


def _eight_bit_forward(layer: nn.Linear) -> Callable[[Tensor], Tensor]:
    weight = layer.weight.detach()
    scale = weight.abs().amax(1).clamp(min=1e-30) / _WEIGHT_PEAK
    constants = {
        "weight": (weight / scale[:, None]).round().to(torch.int8).T.contiguous().numpy(),
        "scale": scale.numpy(),
        "bias": (torch.zeros_like(scale) if layer.bias is None else layer.bias.detach()).numpy(),
    }
    session = _session()

    def forward(x: Tensor) -> Tensor:
        (y,) = session.run(None, {"x": x.reshape(-1, x.shape[-1]).contiguous().numpy(), **constants})
        return torch.from_numpy(y).view(*x.shape[:-1], -1)

    return forward


def use_eight_bits(model: nn.Module, probe: Callable[[], np.ndarray]) -> bool:
    """Switch the model's wide linear layers to eight bits, unless its vectors suffer. Return whether it was done.

    Args:
        model: A float32 model on the CPU, which is changed in place.
        probe: Returns the model's vectors for a few different samples.
    """
    layers = [one for one in model.modules() if type(one) is nn.Linear and min(one.weight.shape) >= _MIN_WIDTH]
    if not layers:
        return False
    exact = probe()
    for layer in layers:
        vars(layer)["forward"] = _eight_bit_forward(layer)  # The weights stay, since some models read them directly.
    if np.linalg.norm(probe() - exact) <= _MAX_ERROR * np.linalg.norm(exact - exact.mean(0)):
        return True
    for layer in layers:
        del vars(layer)["forward"]
    return False
