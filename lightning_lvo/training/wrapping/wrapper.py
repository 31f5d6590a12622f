"""Wraps the user's training data if need be, for the label and the task that the loss uses."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.tasks import IGNORED, MULTICLASS
from lightning_lvo.training.data.fetcher import load
from lightning_lvo.training.data.loaders.loader_patch import Loaders
from lightning_lvo.training.data.samples.catalog import unsplit
from lightning_lvo.training.data.samples.label_places import as_key, present, sample_rows
from lightning_lvo.training.data.samples.randomness import seeded_randomness
from lightning_lvo.training.data.samples.sample_ids import has_lost_its_rows
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.dataset import LVODataset
from lightning_lvo.training.embedding.batching import Batcher
from lightning_lvo.training.embedding.loss.probe import LossProbe
from lightning_lvo.training.embedding.loss.refusals import require_supported_loss
from lightning_lvo.training.embedding.reading import collate_of, fixed_batch_size
from lightning_lvo.training.embedding.steps import StepRunner
from lightning_lvo.training.settings import Settings
from lightning_lvo.training.wrapping.discovery import find_train_data
from lightning_lvo.training.wrapping.label_search import ITEMS_IN_A_LOOK, correct_guess, find_label
from lightning_lvo.training.wrapping.reloading import wrapper_after_reload
from lightning_lvo.training.wrapping.target import find_object_target, find_target


def _probe(runner: StepRunner, dataset: Any, rows: np.ndarray, settings: Settings) -> LossProbe:
    """Return a probe of the loss on some of ``rows``, as many as the module surely takes."""
    loader = runner.loaders.flat[runner.position]
    size = fixed_batch_size(loader)
    batcher = Batcher(settings.collate_fn or collate_of(loader), size, settings.label_key)
    with seeded_randomness(0):
        items = present(load(dataset, sample_rows(rows, size or ITEMS_IN_A_LOOK)))
        with suppress(Exception):  # So many items may not fit in one batch.
            items = [items[position] for position in batcher(items).kept] or items
    return LossProbe(runner, batcher.filled(items), batcher.collate)


def _correct_task(runner: StepRunner, data: TrainData, settings: Settings) -> None:
    """Give the user's wrapper the task that the callback names, or that the loss has."""
    fetcher, task = data.fetcher, settings.task
    arguments = fetcher.arguments
    if arguments is not None and arguments.task is None and len(data.rows):
        probe = _probe(runner, fetcher.dataset, data.rows, settings)
        target = find_object_target(probe, None, task) or find_target(probe, None, task)
        if target is not None:
            ignore_index = target.ignore_index if arguments.ignore_index is None else arguments.ignore_index
            arguments = replace(arguments, task=target.task, ignore_index=ignore_index)
            data.dataset._lvo = arguments.fetcher(as_key(target.place))
    if task not in (None, data.labels.task.name):
        raise ValueError(f"The LVODataset reads its labels as {data.labels.task.name}. Give `task={task!r}` to that.")


def _leaves_label_open(settings: Settings) -> bool:
    return settings.label_key is None and settings.annotations is None


def _new_wrapper(
    trainer: Any, loaders: Loaders, indices: dict[int, np.ndarray], settings: Settings
) -> tuple[int, LVODataset]:
    """Return the position of the labeled loader, and its dataset in a new wrapper."""
    key, task, ignore_index = settings.label_key, settings.task, None
    target, is_found = None, _leaves_label_open(settings)
    for position in indices if len(indices) == 1 or task not in (None, MULTICLASS.name) else ():
        runner = StepRunner(trainer, loaders, position)
        probe = _probe(runner, loaders.flat[position].dataset, indices[position], settings)
        target = find_object_target(probe, key, task)
        if target is None and is_found and len(indices) == 1 and not (runner.is_sharded and callable(settings.embed)):
            require_supported_loss(probe, may_be_words=task is None)
        target = target or find_target(probe, key, task)
        if target is not None:
            key, task, ignore_index = as_key(target.place), target.task, target.ignore_index
            break
    if target is None:
        position, key = find_label(trainer, loaders, indices, key)
    wrapper = LVODataset(
        loaders.flat[position].dataset,
        label_key=key,
        unlabeled=IGNORED,
        corrections=settings.corrections,
        id_key=settings.id_key,
        task=task,
        annotations=settings.annotations,
        ignore_index=ignore_index,
    )
    return position, wrapper


def wrap_train_data(
    trainer: Any, loaders: Loaders, indices: dict[int, np.ndarray], settings: Settings, last: TrainData | None
) -> TrainData:
    """Return the training data, in the user's ``LVODataset`` or in one that is made here.

    ``indices`` holds what each loader can draw. ``last`` is the result before the loaders were reloaded, if they were.
    """
    if not indices:
        raise ValueError(
            "LVOCallback needs a DataLoader that asks a dataset for indices, or one stream alone. Join several streams "
            "into one."
        )
    data = _found_or_wrapped(trainer, loaders, indices, settings, last)
    samples = data.labels.samples
    if (
        last is None
        and trainer.is_global_zero
        and not (samples.ids or samples.paths)
        and has_lost_its_rows(data.fetcher.dataset)
    ):
        warn(
            "The training set has no id column, and `map` has rewritten it. If it was split or shuffled before that, "
            "`lightning-lvo apply` cannot find its rows in your table. Keep an id column out of `remove_columns`, or "
            "name one with `id_key`."
        )
    return data


def _found_or_wrapped(
    trainer: Any, loaders: Loaders, indices: dict[int, np.ndarray], settings: Settings, last: TrainData | None
) -> TrainData:
    data = find_train_data(loaders.flat, indices)
    if data is not None:
        settings.require_nothing_for_the_wrapper()
        if last is None or last.dataset is not data.dataset:
            runner = StepRunner(trainer, loaders, data.position)
            _correct_task(runner, data, settings)
            correct_guess(runner, data)
        return data

    wrapper = None
    if last is not None:
        for position in indices:
            wrapper = wrapper_after_reload(last, loaders.flat[position].dataset, settings)
            if wrapper is not None:
                break
    is_found = wrapper is None and _leaves_label_open(settings)
    if wrapper is None:
        position, wrapper = _new_wrapper(trainer, loaders, indices, settings)
    if loaders.flat[position].dataset is not wrapper.dataset:
        _, rows = unsplit(loaders.flat[position].dataset)
        return TrainData(loaders.flat[position], wrapper, np.unique(rows[indices[position]]), position)
    drawn = [indices[at] for at in indices if loaders.flat[at].dataset is wrapper.dataset]
    return TrainData(
        loaders.flat[position], wrapper, np.unique(np.concatenate(drawn)), position, is_label_found=is_found
    )
