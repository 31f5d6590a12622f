"""What must hold for the loaders to serve the current labels."""

from typing import Any

import numpy as np
from torch.utils.data import Subset

from lightning_lvo.filtering.inputs import Groups, as_groups
from lightning_lvo.training.data.fetcher import fetcher_of
from lightning_lvo.training.data.loaders.loader_patch import Loaders
from lightning_lvo.training.data.samples.catalog import unsplit
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.runs.heads import JointDataset
from lightning_lvo.training.settings import Settings
from lightning_lvo.training.wrapping.discovery import wrappers_in


def share_with_workers(data: TrainData, loaders: Loaders, is_by_step: bool) -> None:
    """Move the labels to shared memory if a loader has workers. A container may have none to spare.

    Without it, workers see new labels only when they start, which is too late if they persist or if the passes go by
    step (``is_by_step``).
    """
    with_workers = [loader for loader in loaders.flat if getattr(loader, "num_workers", 0)]
    try:
        if with_workers:
            data.labels.share()
    except RuntimeError as error:
        if is_by_step or any(loader.persistent_workers for loader in with_workers):
            raise RuntimeError(
                "LVOCallback needs shared memory to reach running workers, and there is none left. Enlarge "
                "/dev/shm, or set `persistent_workers=False` and leave out `every_n_train_steps`."
            ) from error


def datasets_to_serve(heads: list[TrainData], loaders: Loaders, was_shared: bool) -> dict[int, Any]:
    """Return the datasets that must take the place of the loaders' own, by the id of the one that each replaces.

    Args:
        heads: The training data of each callback.
        was_shared: Whether the labels were in shared memory before these loaders were taken up.
    """
    if any(wrapper is heads[0].dataset for wrapper in wrappers_in(heads[0].loader.dataset)):
        # Workers that started before the labels were shared have their own, so a copy of the loader starts others.
        running = [loader for loader in loaders.flat if getattr(loader, "_iterator", None) is not None]
        return {} if was_shared else {id(loader.dataset): loader.dataset for loader in running}
    datasets = {}
    for data in heads:
        split = data.loader.dataset
        wrappers = [one.dataset for one in heads if one.loader.dataset is split]
        if any(fetcher_of(wrapper).dataset is not data.fetcher.dataset for wrapper in wrappers):
            raise ValueError(
                "The LVOCallbacks' states are from different splits of the dataset. Resume them all from one "
                "checkpoint, or load only the weights."
            )
        served = JointDataset(wrappers) if len(wrappers) > 1 else data.dataset
        datasets[id(split)] = served if split is data.fetcher.dataset else Subset(served, unsplit(split)[1].tolist())
    return datasets


def groups_of(data: TrainData, settings: Settings) -> Groups | None:
    """Return the ``groups`` that the dataset or the callback was given, in the dataset's rows."""
    if data.fetcher.groups is None:
        groups = settings.groups
        origins = data.labels.samples.origins
        # After a split, the user may well have one id for each sample of the whole.
        if groups is not None and origins is not None and len(data.labels) != len(groups) > origins.max():
            groups = np.asarray(groups, dtype=object)[origins]
        return as_groups(groups, len(data.labels))
    if settings.groups is not None:
        raise ValueError("Both the LVODataset and LVOCallback have `groups`. Give them to one.")
    settings.options.require_room_for_groups()
    return data.fetcher.groups


def require_servable(data: TrainData, settings: Settings) -> None:
    """Refuse settings that the data's kind of label cannot follow."""
    task = data.labels.task
    if not (data.codes >= 0).any():
        raise ValueError("The rows that training draws have no labels. Check the split or the sampler.")
    if not settings.options.uses_noise_model:
        task.require_one_class("Algorithm 1, which `budget` and `threshold` choose,", "Use `noise_rate` instead.")
    if settings.pseudo_label:
        task.require_one_class("`pseudo_label`", "Leave it out.")
    samples = data.labels.samples
    rows = np.flatnonzero((samples.given >= 0) & (samples.corrected >= 0) & (samples.given != samples.corrected))
    task.require_servable(
        (samples.classes[samples.given[row]], samples.classes[samples.corrected[row]]) for row in rows
    )
