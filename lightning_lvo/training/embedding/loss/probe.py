"""Finds out what the user's loss does with each part of an item, by changing that part and running the step again."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.runtime.memory import is_out_of_memory
from lightning_lvo.tasks import IGNORED, MULTICLASS, UNLABELED
from lightning_lvo.tasks.entry_task import like
from lightning_lvo.tasks.values import as_array
from lightning_lvo.training.data.samples.items import Place, leaves, part_at, with_part
from lightning_lvo.training.embedding.loss import analysis
from lightning_lvo.training.embedding.loss.tracing import LossCall, Trace
from lightning_lvo.training.embedding.steps import StepRunner, is_lazy
from lightning_lvo.training.lightning_internals import patched_attribute

# A part counts as unused only if this many different changes to it all leave the loss exactly as it was.
_CHANGES = 3


class Role(Enum):
    """What a step does with a part of an item."""

    #: It goes into the network.
    INPUT = auto()
    #: It changes the loss, but not what the network sees.
    IN_LOSS = auto()
    UNUSED = auto()
    #: The step could not be run, it gave no loss, or the part could not be changed.
    UNKNOWN = auto()


@dataclass(frozen=True)
class _Outcome:
    """The ``trace`` of one run, its ``loss`` if that was seen, and a checksum of each row that entered a linear map."""

    trace: Trace
    loss: float | None
    inputs: list[bytes]


def _has_fractions(part: Any) -> bool:
    if not isinstance(part, (Tensor, np.ndarray, float, np.floating)):
        return False
    values = torch.as_tensor(part)
    return values.is_floating_point() and bool((values.frac().abs() > 0).any())


def _loss_in(results: list[Any]) -> float | None:
    """Return the sum of what a step has returned or passed to ``manual_backward``, or None if that says nothing."""
    losses = [result.get("loss") if isinstance(result, Mapping) else result for result in results]
    total = sum(float(loss.sum()) for loss in losses if isinstance(loss, Tensor) and loss.numel() == 1)
    return total if total and np.isfinite(total) else None


class LossProbe:
    """Runs the training step on a few ``items``, which ``collate`` makes into a batch. No run leaves a trace."""

    def __init__(self, runner: StepRunner, items: list[Any], collate: Callable[[list[Any]], Any]) -> None:
        self.runner = runner
        self.items = items
        self.collate = collate
        self.places = [place for place, _ in leaves(items[0]) if place]

    def _run(self, items: list[Any]) -> _Outcome | None:
        runner = self.runner
        if is_lazy(runner.module):
            return None
        inputs: list[bytes] = []
        results: list[Any] = []

        def watch(values: Tensor) -> None:
            with suppress(RuntimeError, IndexError):  # A sparse or nested tensor has no such checksum.
                inputs.append(values.detach().float().abs().sum(-1).cpu().numpy().tobytes())

        trace = Trace(runner.module, watch=watch)
        with runner.sandboxed():
            try:
                batch = self.collate(list(items))
                backward = patched_attribute(runner.module, "manual_backward", lambda loss, **_: results.append(loss))
                with backward, trace.following():
                    results.append(runner.run(runner.training_step(), batch))
            except Exception as error:  # The module may not be ready yet, or may need gradients.
                if is_out_of_memory(error) or not trace.loss_calls:
                    return None
                results.clear()
        return _Outcome(trace, _loss_in(results), inputs)

    @cached_property
    def _usual(self) -> _Outcome | None:
        return self._run(self.items)

    @property
    def trace(self) -> Trace | None:
        """The trace of the step on the items as they are, or None if it cannot be run."""
        return None if self._usual is None else self._usual.trace

    def classes_at(self, place: Place) -> list[Any] | None:
        """Return each item's part at ``place`` as one class, or None if the parts are anything else."""
        with suppress(LookupError, AttributeError):
            classes = [MULTICLASS.as_label(part_at(item, place)) for item in self.items]
            return None if None in classes else classes
        return None

    def calls_for(self, place: Place) -> list[LossCall]:
        """Return the loss calls that have the items' parts at ``place`` as their target, torch's own losses first."""
        classes, numbers = self.classes_at(place), analysis.numbers_at(self.items, place)

        def has_it(call: LossCall) -> bool:
            if classes and analysis.fit_of(call, classes) >= analysis.DERIVED:
                return True
            return numbers is not None and analysis.is_target(call, numbers)

        calls = self.trace.loss_calls if self.trace else []
        return sorted(filter(has_it, calls), key=lambda call: not call.is_loss)

    def is_continuous(self, place: Place) -> bool:
        """Return whether the items hold fractional numbers at ``place``."""
        with suppress(LookupError, AttributeError, TypeError, RuntimeError):
            return any(_has_fractions(part_at(item, place)) for item in self.items)
        return False

    def _changed(self, place: Place, step: int) -> list[Any] | None:
        """Return the items with other values at ``place``, or None if there are no others to give them.

        Rows without a label stay so, since a step may keep those from its network.
        """
        parts = [part_at(item, place) for item in self.items]
        if self.is_continuous(place):  # Values between 0 and 1 stay there.
            new = [None if part is None else (part + 0.1 * step) / (1 + 0.2 * step) for part in parts]
        elif len(parts) == 1 and getattr(parts[0], "ndim", 0) >= 2:  # A lone mask has no other to trade with.
            new = [like(parts[0], np.roll(as_array(parts[0]), (step, step), (-2, -1)))]
        else:
            classes = self.classes_at(place) or list(range(len(parts)))
            labeled = [at for at, label in enumerate(classes) if label not in (UNLABELED, IGNORED)]
            if len({classes[at] for at in labeled}) < 2:
                return None
            moves = dict(zip(labeled, np.roll(labeled, step).tolist(), strict=True))
            new = [parts[moves.get(at, at)] for at in range(len(parts))]
        return [with_part(item, place, part) for item, part in zip(self.items, new, strict=True)]

    def accepts(self, place: Place, change: Callable[[Any], Any]) -> bool:
        """Return whether the step still gives a finite loss when ``change`` is made to each part at ``place``."""
        outcome = self._run([with_part(item, place, change(part_at(item, place))) for item in self.items])
        return outcome is not None and outcome.loss is not None

    def role(self, place: Place) -> Role:
        """Return what the step does with the items' parts at ``place``."""
        usual = self._usual
        for step in range(1, _CHANGES + 1):
            items = None
            with suppress(LookupError, AttributeError, TypeError):  # Some items may lack the part.
                items = usual and self._changed(place, step)
            changed = self._run(items) if items else None
            if usual is None or changed is None:
                return Role.UNKNOWN
            if changed.inputs != usual.inputs:
                again = self._run(self.items)
                return Role.INPUT if again and again.inputs == usual.inputs else Role.UNKNOWN
            if usual.loss is None:
                return Role.UNKNOWN
            if changed.loss != usual.loss:
                return Role.IN_LOSS
        return Role.UNUSED
