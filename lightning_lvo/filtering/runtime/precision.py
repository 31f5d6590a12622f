"""Shields the filter's arithmetic from the caller's torch settings."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def _full_precision() -> Iterator[None]:
    """Turn off TF32, which Lightning advises. It leaves matrix products three digits, too few to rank distances."""
    with ExitStack() as restore:
        try:
            before = torch.get_float32_matmul_precision()
        except RuntimeError:  # The user has set it for each backend, and torch refuses a mix of the two ways.
            backends: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
            for matmul in (backend.matmul for backend in backends):
                restore.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
                matmul.fp32_precision = "ieee"
        else:
            if before != "highest":
                restore.callback(torch.set_float32_matmul_precision, before)
                torch.set_float32_matmul_precision("highest")
        yield


@contextmanager
def plain_arithmetic(device: torch.device) -> Iterator[None]:
    """Turn off gradients, mixed precision and TF32 on ``device`` inside the ``with`` block."""
    # The search's threads do not inherit inference mode, and could not write to tensors made under it.
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False), _full_precision():
        yield
