"""Keeps the callback's work out of the user's random streams."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def preserved_randomness(device: torch.device | None = None) -> Iterator[None]:
    """Put back the global generators of Python, NumPy and torch, on the CPU and on ``device``."""
    accelerator = torch.get_device_module(device) if device is not None and device.type in ("cuda", "mps") else None
    python, numpy, cpu = random.getstate(), np.random.get_state(), torch.get_rng_state()
    on_device = accelerator.get_rng_state(device) if accelerator else None
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_rng_state(cpu)
        if accelerator:
            accelerator.set_rng_state(on_device, device)
