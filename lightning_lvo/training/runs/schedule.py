"""When a pass is due, and whether it has to embed the samples."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.embedding.reading import training_batch_size
from lightning_lvo.training.settings import Settings

# An epoch that draws each row this many times is divided, if it is the run's only one.
_LONG_EPOCH = 2
# A pass embeds its samples if this share of them is due.
_MIN_DUE = 0.2


def steps_between_passes(trainer: Any, data: TrainData, settings: Settings) -> int | None:
    """Return the steps between passes, or None if the passes follow the epochs.

    It is the user's ``every_n_train_steps``, if given. A run whose only epoch goes through the data several times gets
    a pass after each time.
    """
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
    """Return whether a pass is due at ``moment``, an epoch and a global step.

    Args:
        last_pass: The moment of the latest pass. It is empty before the first.
        interval: The steps between passes, or None if they come after ``every_n_epochs``.
        ends_epoch: Whether the epoch's last batch has been trained on.
    """
    if interval is None:
        return ends_epoch and (moment[0] + 1) % every_n_epochs == 0 and moment != last_pass
    return moment[1] // interval > (last_pass[1] if last_pass else 0) // interval


def must_embed(settings: Settings, age: int, due: np.ndarray) -> bool:
    """Return whether a pass embeds the samples anew, or can use the scores that they have.

    Args:
        age: How often training has gone through the data.
        due: The age from which each sample is to be embedded again. A dataset has one for all its rows. It is empty
            if the model has not been embedded yet.
    """
    is_always = settings.full_passes or settings.pseudo_label or not settings.options.uses_noise_model
    return is_always or not len(due) or bool((due <= age).mean() >= _MIN_DUE)
