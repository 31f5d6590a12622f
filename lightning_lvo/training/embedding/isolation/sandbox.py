"""Runs the user's code as if validating, and leaves no trace of it on the training run."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torchmetrics import Metric

from lightning_lvo.training.data.samples.randomness import seeded_randomness
from lightning_lvo.training.embedding.isolation.snapshot import Snapshot
from lightning_lvo.training.lightning_internals import patched_attribute, silenced_loggers

_SILENCED = ("log", "log_dict", "print", "manual_backward", "clip_gradients", "toggle_optimizer", "untoggle_optimizer")


class StopStep(BaseException):
    """Ends the user's step early. The step's own ``except Exception`` does not catch it."""


def _stop(*_: Any, **__: Any) -> None:
    raise StopStep


def _nothing(*_: Any, **__: Any) -> None:
    return None


def _zero(*_: Any, **__: Any) -> torch.Tensor:
    return torch.zeros(())


class _Idle:
    """An optimizer or a scheduler that can be read but does nothing."""

    zero_grad = staticmethod(_nothing)

    def __init__(self, real: Any) -> None:
        self.real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self.real, name)

    def step(self, closure: Any = None, **_: Any) -> Any:
        return closure() if callable(closure) else None

    def toggle_model(self, *_: Any, **__: Any) -> nullcontext[None]:
        return nullcontext()


def _idling(getter: Any) -> Any:
    def get(*args: Any, **kwargs: Any) -> Any:
        real = getter(*args, **kwargs)
        return [_Idle(one) for one in real] if isinstance(real, list) else real and _Idle(real)

    return get


@contextmanager
def observing(trainer: Any) -> Iterator[None]:
    """Inside this context the trainer is validating, the module is in evaluation mode, and gradients are off.

    All of that, and the global random state, is restored on exit.
    """
    module = trainer.lightning_module
    modes = [(layer, layer.training) for layer in module.modules()]
    stage = trainer.state.stage
    with ExitStack() as stack:
        stack.enter_context(seeded_randomness(trainer.current_epoch, module.device))
        stack.enter_context(torch.no_grad())  # Tensors cached under inference_mode would break the next backward pass.
        if "torch._dynamo" in sys.modules:  # A hook added after torch.compile has traced the module never fires.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        try:
            trainer.validating = True  # Hooks that augment `if self.trainer.training` then stand aside.
            for layer, _ in modes:  # Not eval() and train(), which would unfreeze a frozen BatchNorm.
                layer.training = False
            yield
        finally:
            trainer.state.stage = stage
            for layer, mode in modes:
                layer.training = mode


@contextmanager
def sandboxed(trainer: Any, is_sharded: bool) -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """Like :func:`observing`, but a step also cannot log, update a metric, optimize, or change anything.

    It yields a function that makes a context. Run each step inside one, and its changes are undone when that ends.
    """
    module = trainer.lightning_module
    with ExitStack() as stack:
        stack.enter_context(observing(trainer))
        for name in _SILENCED:
            stack.enter_context(patched_attribute(module, name, _nothing))
        for name in ("optimizers", "lr_schedulers"):
            stack.enter_context(patched_attribute(module, name, _idling(getattr(module, name))))
        for metric in module.modules():
            for name in ("forward", "update", "compute", "reset") if isinstance(metric, Metric) else ():
                stack.enter_context(patched_attribute(metric, name, _zero))
        stack.enter_context(silenced_loggers(trainer))
        stack.enter_context(register_optimizer_step_pre_hook(_stop))  # For a step that goes to the trainer's own.
        stack.callback(setattr, trainer, "should_stop", trainer.should_stop)
        schedulers = [config.scheduler for config in trainer.lr_scheduler_configs]
        roots = [module, trainer.datamodule, *trainer.optimizers, *schedulers, *trainer.callbacks]
        snapshot = Snapshot(roots, is_sharded)
        stack.callback(snapshot.restore)
        yield snapshot.undoing
