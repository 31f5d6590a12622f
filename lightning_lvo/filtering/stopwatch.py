"""Times the stages of a run, and shields them from the caller's torch settings."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch


class Stopwatch:
    """Keeps the ``seconds`` of each stage that ran on ``device``."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Run a stage without gradients or mixed precision, and add its time to ``name``."""
        start = time.perf_counter()
        # The search's threads do not inherit inference mode, and could not write to tensors made under it.
        with torch.inference_mode(False), torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start
