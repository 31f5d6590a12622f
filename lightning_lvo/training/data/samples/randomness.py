"""Keeps the callback's work out of the user's random streams, and randomness out of the callback's work."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lightning_lvo.training.data.samples.generators import preserved_generators


def _accelerator(device: torch.device | None) -> Any:
    return torch.get_device_module(device) if device is not None and device.type in ("cuda", "mps") else None


@contextmanager
def preserved_randomness(device: torch.device | None = None) -> Iterator[None]:
    """On exit, restore the global generators of Python, NumPy and torch, on the CPU and on ``device``."""
    accelerator = _accelerator(device)
    # With CUDA, `isolate_rng` would start every GPU. It restores only if nothing is raised, so a callback closes it.
    isolation = isolate_rng(include_cuda=False)
    with ExitStack() as restore:
        isolation.__enter__()
        restore.callback(isolation.__exit__, None, None, None)
        if accelerator:
            restore.callback(accelerator.set_rng_state, accelerator.get_rng_state(device), device)
        yield


@contextmanager
def seeded_randomness(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Start the CPU's global generators from ``seed``, and on exit restore them and that of ``device``."""
    with preserved_randomness(device):
        random.seed(seed)
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def isolated_randomness(trainer: Any, loaders: list[Any]) -> Iterator[None]:
    """On exit, restore the global generators and those that the ``loaders``' datasets and collate functions own."""
    owners = [getattr(loader, name, None) for loader in loaders for name in ("dataset", "collate_fn")]
    with preserved_randomness(trainer.lightning_module.device), preserved_generators(owners):
        yield


def random_state(device: torch.device | None = None) -> tuple[Any, ...]:
    """Return a value that changes whenever one of the global generators is drawn from."""
    accelerator = _accelerator(device)
    states = [torch.get_rng_state(), *([accelerator.get_rng_state(device)] if accelerator else [])]
    numpy_state: Any = np.random.get_state()
    return random.getstate(), numpy_state[1].tobytes(), numpy_state[2:], [state.numpy().tobytes() for state in states]


def _moves_rows(name: str, args: Any, kwargs: dict[str, Any]) -> bool:
    """Return whether a call rolls or flips a batch along its samples, which is how MixUp pairs them."""
    if name not in ("roll", "flip"):
        return False
    return kwargs.get("dims", args[-1] if len(args) > (2 if name == "roll" else 1) else None) in (0, (0,), [0])


class NoRandomnessMode(TorchFunctionMode):
    """Makes torch's noise zero, makes dropout keep everything, and makes MixUp pair each sample with itself."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if ("dropout" in name and args and isinstance(args[0], Tensor)) or _moves_rows(name, args, kwargs):
            return args[0].clone()
        result = func(*args, **kwargs)
        if name == "randperm":
            return result.sort().values
        if name in ("randn", "randn_like"):
            return result.zero_()
        if name == "normal":
            return result.zero_() + kwargs.get("mean", args[0] if args else 0)
        if name in ("rand", "rand_like"):  # At 0.5, a jitter is zero and a test such as `rand() < 0.5` fails.
            return result.fill_(0.5)
        return result
