"""Handles a loader that is reloaded with another ``Subset`` of the same data, by moving the run to the whole set."""

from dataclasses import replace
from typing import Any

import numpy as np

from lightning_lvo.tasks import IGNORED
from lightning_lvo.training.data.fetcher import fetcher_of
from lightning_lvo.training.data.samples.catalog import unsplit
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.dataset import LVODataset
from lightning_lvo.training.decisions.rule import Plan
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.settings import Settings


def _whole_wrapper(data: TrainData, settings: Settings) -> LVODataset:
    """Return a wrapper of the set that ``data`` was split from, with the same label and corrections."""
    whole, rows = unsplit(data.fetcher.dataset)
    samples = data.labels.samples
    settled = np.flatnonzero(samples.settled)
    labels = [
        cell if cell != "" else None for cell in samples.task.cells(samples.corrected[settled], samples.classes, "")
    ]
    # A path names its sample in any split, and a row number only in the first.
    corrections = settings.corrections if samples.paths else dict(zip(rows[settled].tolist(), labels, strict=True))
    return LVODataset(
        whole,
        label_key=data.fetcher.label_key,
        unlabeled=IGNORED,
        corrections=corrections,
        id_key=settings.id_key,
        task=samples.task.name,
        annotations=settings.annotations,
        ignore_index=data.fetcher.ignore_index,
    )


def as_part_of_whole(data: TrainData, settings: Settings) -> TrainData:
    """Return ``data`` in the rows of the set that it was split from, if the callback has wrapped a ``Subset``."""
    whole, rows = unsplit(data.fetcher.dataset)
    if data.fetcher.dataset is whole or data.fetcher.dataset is not data.loader.dataset:
        return data
    return replace(data, dataset=_whole_wrapper(data, settings), rows=np.unique(rows[data.rows]))


def is_whole_of(data: TrainData, last: TrainData) -> bool:
    """Return whether ``data`` wraps the set that ``last`` was split from."""
    whole, _ = unsplit(last.fetcher.dataset)
    return data.fetcher.dataset is whole and last.fetcher.dataset is not whole


def wrapper_after_reload(last: TrainData, dataset: Any, settings: Settings) -> LVODataset | None:
    """Return a wrapper that continues ``last`` for the reloaded ``dataset``, or None if that is other data."""
    wrapped = last.fetcher.dataset
    whole, rows = unsplit(dataset)
    last_whole, last_rows = unsplit(wrapped)
    if whole is not last_whole or len(last.dataset) != len(wrapped):
        return None
    if wrapped is not whole and not np.array_equal(rows, last_rows):
        return _whole_wrapper(last, settings)
    wrapper: LVODataset = last.dataset
    if wrapped is not whole:  # The same split, made anew.
        fetcher = fetcher_of(wrapper)
        fetcher.dataset = fetcher.embed_from = dataset
    return wrapper


def moved_to_whole(state: State, last: TrainData, data: TrainData) -> State:
    """Return ``state`` in the rows and classes of ``data``, which ``last`` was split from. It starts a new log."""
    _, rows = unsplit(last.fetcher.dataset)
    codes = data.labels.task.codes_among(last.labels.classes, data.labels.classes)
    if codes is None:
        return State(data.labels.fingerprint())
    fixed, trained = (
        view and view.moved(rows, codes, len(data.labels)) for view in (state.views.fixed, state.views.trained)
    )
    plan = Plan("", "", rows[state.plan.changed], np.append(codes, -1)[state.plan.codes])
    return replace(
        state,
        fingerprint=data.labels.fingerprint(),
        flagged=rows[state.flagged],
        plan=plan,
        views=replace(state.views, fixed=fixed, trained=trained),
        run_id="",
        pseudo_labels=state.pseudo_labels[:0],
    )
