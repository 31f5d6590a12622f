"""When a pass is due: after an epoch, or after a number of steps."""

import math
from contextlib import suppress
from typing import Any

from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.embedding.reading import training_batch_size
from lightning_lvo.training.settings import Settings

# An epoch that draws each row this many times is divided, if it is the run's only one.
_LONG_EPOCH = 2


def steps_between_passes(trainer: Any, data: TrainData, settings: Settings) -> int | None:
    """The user's choice; else one draw of the data, in a run of one long epoch; else None."""
    if settings.every_n_train_steps is not None or settings.policy.every_n_epochs > 1 or trainer.max_steps <= 0:
        return settings.every_n_train_steps
    n_batches = math.inf
    with suppress(TypeError):  # A sampler may never end.
        n_batches = len(data.loader)
    batches_in_a_draw = math.ceil(len(data.rows) / training_batch_size(data.loader))
    steps = math.ceil(batches_in_a_draw / trainer.world_size / trainer.accumulate_grad_batches)
    is_only_epoch = n_batches / trainer.world_size / trainer.accumulate_grad_batches >= trainer.max_steps
    return steps if is_only_epoch and trainer.max_steps >= _LONG_EPOCH * steps else None


def is_due(
    moment: list[int], last_pass: list[int], interval: int | None, every_n_epochs: int, ends_epoch: bool
) -> bool:
    """At an epoch and a step, given those of the ``last_pass``."""
    if interval is None:
        return ends_epoch and (moment[0] + 1) % every_n_epochs == 0 and moment != last_pass
    return moment[1] // interval > (last_pass[1] if last_pass else 0) // interval
