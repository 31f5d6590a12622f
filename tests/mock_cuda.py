"""A mock CUDA device: CPU tensors that say they are on it. It refuses mixed devices, and can run out of memory."""

from contextlib import ExitStack, nullcontext
from types import SimpleNamespace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda", 0)
aten = torch.ops.aten
# These take indices or values from the CPU on a real device too.
TAKE_CPU = (aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


def on_gpu(value):
    return isinstance(value, torch.Tensor) and getattr(value.untyped_storage(), "on_gpu", False)


class Kernels(TorchDispatchMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [value for value in tree_leaves((args, kwargs)) if isinstance(value, torch.Tensor)]
        used = any(map(on_gpu, tensors))
        takes_cpu = func.overloadpacket == aten.copy_ or (func.overloadpacket in TAKE_CPU and on_gpu(args[0]))
        if used and not takes_cpu and any(tensor.ndim and not on_gpu(tensor) for tensor in tensors):
            raise RuntimeError(f"Expected all tensors to be on the same device in {func}")
        used |= self.gpu.is_inside and not tensors  # A composite function makes its temporaries beside its input.
        result = func(*args, **(kwargs or {}))
        known = {tensor.untyped_storage()._cdata for tensor in tensors}
        for tensor in tree_leaves(result) if used and not self.gpu.is_moving else ():
            if isinstance(tensor, torch.Tensor) and tensor.untyped_storage()._cdata not in known:
                self.gpu.allocate(tensor)
        return result


class MockCuda(TorchFunctionMode):
    """From allocation number `full_at` on, every one fails."""

    def __init__(self, full_at=None):
        super().__init__()
        self.is_inside = False
        self.full_at, self.allocations, self.is_moving, self.stack = full_at, 0, False, ExitStack()

    def allocate(self, tensor):
        self.allocations += 1
        if self.full_at is not None and self.allocations > self.full_at:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        tensor.untyped_storage().on_gpu = True
        return tensor

    def moved(self, tensor, device):
        if on_gpu(tensor) == (torch.device(device).type == "cuda"):
            return tensor
        if on_gpu(tensor) and not tensor.is_contiguous():
            tensor = tensor.contiguous()
        with mock.patch.object(self, "is_moving", True):
            copy = tensor.clone()
        return copy if on_gpu(tensor) else self.allocate(copy)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(getattr(func, "__self__", None), "__name__", "") if func.__name__ == "__get__" else func.__name__
        if args and on_gpu(args[0]) and name in ("device", "is_cuda", "numpy", "__array__"):
            if name in ("numpy", "__array__"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy")
            return CUDA if name == "device" else True
        if name in ("cpu", "cuda"):
            return self.moved(args[0], name)
        if name == "to":
            other = args[1] if len(args) > 1 and isinstance(args[1], torch.Tensor) else None
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **kwargs)
            device = device if other is None else "cuda" if on_gpu(other) else "cpu"
            return (args[0] if device is None else self.moved(args[0], device)).to(dtype or args[0].dtype)
        if name == "new_tensor" and on_gpu(args[0]):
            return self.moved(torch.tensor(args[1], dtype=args[0].dtype), CUDA)
        if name == "tolist":
            return self.moved(args[0], "cpu").detach().numpy().tolist()
        device = kwargs.get("device")
        self.is_inside = device is None and any(map(on_gpu, tree_leaves(args)))
        try:
            result = func(*args, **(kwargs if device is None else {**kwargs, "device": "cpu"}))
        finally:
            self.is_inside = False
        return result if device is None or not isinstance(result, torch.Tensor) else self.moved(result, device)

    def __enter__(self):
        answers = {"is_available": True, "current_device": 0, "empty_cache": None, "get_device_name": "Mock"}
        answers |= {"get_rng_state": torch.zeros(1), "set_rng_state": None, "device": nullcontext()}
        answers |= {"current_stream": SimpleNamespace(cuda_stream=0), "_lazy_init": None}
        for name, answer in answers.items():
            self.stack.enter_context(mock.patch.object(torch.cuda, name, return_value=answer))
        self.stack.enter_context(Kernels(self))
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self.stack.close()
