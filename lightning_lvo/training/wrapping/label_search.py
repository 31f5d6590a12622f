"""Finds the part of an item that the loss uses as its class."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import cycle, islice
from typing import Any

import numpy as np

from lightning_lvo.tasks import MULTICLASS
from lightning_lvo.training.data.fetcher import load
from lightning_lvo.training.data.loaders.loader_patch import Loaders
from lightning_lvo.training.data.samples.catalog import is_torchvision
from lightning_lvo.training.data.samples.items import LabelKey, Place, locate, part_at
from lightning_lvo.training.data.samples.label_places import (
    ITEMS_TO_SEE,
    ambiguous,
    as_key,
    label_places,
    present,
    sample_rows,
    usual_place,
)
from lightning_lvo.training.data.samples.randomness import seeded_randomness
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.embedding.batching import Batcher
from lightning_lvo.training.embedding.loss import analysis as loss_analysis
from lightning_lvo.training.embedding.reading import Reader, collate_of, fixed_batch_size, training_batch_size
from lightning_lvo.training.embedding.steps import Step, StepRunner, is_lazy, own_step
from lightning_lvo.training.wrapping.discovery import wrappers_in

# The loss is run on up to _MAX_LOOKS batches, since two columns may differ in only a tenth of the rows.
ITEMS_IN_A_LOOK, _MAX_LOOKS = 32, 6
#: A function that returns the items of some rows, and the same items after the user's own wrappers.
_Load = Callable[[list[int]], tuple[list[Any], list[Any]]]


def _targets_among(runner: StepRunner, items: list[Any], columns: dict[Place, list[Any]]) -> list[Place]:
    collate = collate_of(runner.loaders.flat[runner.position])
    validation = own_step(runner.module, "validation_step")
    for step in (runner.training_step(), *([Step("validation_step", validation, False, True)] if validation else [])):
        with suppress(Exception):  # The module may not be ready to run before training starts.
            trace = loss_analysis.trace_step(runner, step, collate(list(items)), lambda _: False)
            if places := loss_analysis.best_fits(trace, columns):
                return places
    return []


def _used_places(runner: StepRunner, load_rows: _Load, rows: np.ndarray, places: list[Place]) -> list[Place]:
    """Return those of ``places`` that some loss has as its target, or none if the step cannot be run."""
    if is_lazy(runner.module):
        return []
    loader = runner.loaders.flat[runner.position]
    few = min(ITEMS_IN_A_LOOK, max(ITEMS_TO_SEE, loader.batch_size or ITEMS_IN_A_LOOK))
    # The module may take no other size than the loader's.
    sizes = dict.fromkeys([fixed_batch_size(loader) or few, max(ITEMS_TO_SEE, training_batch_size(loader))])
    return next(filter(None, (_used_in_batches(runner, load_rows, rows, places, size) for size in sizes)), [])


def _used_in_batches(
    runner: StepRunner, load_rows: _Load, rows: np.ndarray, places: list[Place], size: int
) -> list[Place]:
    sample = sample_rows(rows, size * _MAX_LOOKS)
    loader = runner.loaders.flat[runner.position]
    is_size_fixed = fixed_batch_size(loader) is not None
    batcher = Batcher(collate_of(loader), None, places[0])
    used: list[Place] = []
    with runner.sandboxed():
        for start in range(0, len(sample), size):
            loaded = [
                pair for pair in zip(*load_rows(sample[start : start + size]), strict=True) if pair[0] is not None
            ]
            with suppress(Exception):  # So many items may not fit in one batch.
                loaded = [loaded[at] for at in batcher([served for _, served in loaded]).kept]
            if not loaded:
                continue
            items, served = zip(*islice(cycle(loaded), size if is_size_fixed else len(loaded)), strict=True)
            columns = {place: [MULTICLASS.as_label(part_at(item, place)) for item in items] for place in used or places}
            used = _targets_among(runner, list(served), columns) or used
            if len(used) <= 1:
                break
    return used


def _label_candidates(runner: StepRunner, data: TrainData) -> tuple[Any, list[Place], list[Place]]:
    """Return an item, the places that could be its label, and those that the loss uses, if it was guessed."""
    fetcher = data.fetcher
    has_classes = data.labels.task.class_targets(data.labels.samples.given[data.rows[:1]], data.labels.classes)
    if fetcher.arguments is None or not has_classes or is_torchvision(fetcher.dataset):
        return None, [], []
    with seeded_randomness(0):
        items = present(fetcher.originals(sample_rows(data.rows, ITEMS_TO_SEE)))
        places = label_places(items)
        if len(places) < 2:
            return None, [], []
        reader = Reader(data, 1, None)
    used = _used_places(runner, lambda rows: (fetcher.originals(rows), reader.items(rows)), data.rows, places)
    return items[0], places, used


def correct_guess(runner: StepRunner, data: TrainData) -> None:
    """Give a wrapper the label that the loss uses, if the step can tell already."""
    item, _, used = _label_candidates(runner, data)
    if locate(item, data.fetcher.label_key) in used:
        data.fetcher.arguments = None
    elif len(used) == 1:
        data.dataset._lvo = data.fetcher.arguments.fetcher(as_key(used[0]))
    elif used:
        raise ambiguous(used)


def require_right_guess(runner: StepRunner, data: TrainData) -> None:
    """Ask again once the module is ready. The loaders have started by then, so a wrong guess can only be refused."""
    item, places, used = _label_candidates(runner, data)
    guess = locate(item, data.fetcher.label_key)
    # Position 1 is what LVODataset promises; the callback has promised nothing.
    is_promised = any(wrappers_in(data.loader.dataset)) or guess == usual_place(item, places)
    if places and guess not in used and (used or not is_promised):
        raise ambiguous(used or places)


def _twice(dataset: Any, rows: list[int]) -> tuple[list[Any], list[Any]]:
    items = load(dataset, rows)
    return items, items


def find_label(trainer: Any, loaders: Loaders, indices: dict[int, np.ndarray], key: LabelKey) -> tuple[int, LabelKey]:
    """Return the position of the labeled loader, and the key of its label or None for the default."""
    first_positions = {id(loaders.flat[at].dataset): at for at in reversed(indices)}
    datasets = {at: loaders.flat[at].dataset for at in sorted(first_positions.values())}
    with seeded_randomness(0):
        items = {at: present(load(dataset, sample_rows(indices[at], ITEMS_TO_SEE))) for at, dataset in datasets.items()}
    if key is None:
        options = {at: places for at in datasets if (places := label_places(items[at]))}
    else:
        options = {at: [place] for at in datasets if (place := locate(items[at][0], key)) is not None}
    if not options:
        return next(iter(datasets)), key  # The wrapper will say what is wrong with the labels.
    if sum(map(len, options.values())) == 1:
        ((at, (place,)),) = options.items()
        has_default = locate(items[at][0], None) is not None  # The wrapper's own guess will then be checked.
        return at, key if key is not None or has_default else as_key(place)

    asked = {
        at: _used_places(StepRunner(trainer, loaders, at), partial(_twice, datasets[at]), indices[at], places)
        for at, places in options.items()
    }
    used = {at: places for at, places in asked.items() if places} or options
    if len(used) > 1:
        raise ValueError(
            "Several training loaders have labels, and LVOCallback judges one. Wrap its dataset in LVODataset, or "
            "name a `label_key` that only its items have."
        )
    ((at, places),) = used.items()
    if not asked[at] and key is None and locate(items[at][0], None) in places:
        return at, None  # A guess, which `require_right_guess` will check.
    chosen = places[0] if len(places) == 1 else usual_place(items[at][0], places)
    if chosen is None:
        raise ambiguous(places)
    return at, as_key(chosen)
