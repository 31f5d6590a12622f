"""What must hold for the loaders to serve the current labels."""

from typing import Any

import numpy as np
from torch.utils.data import Subset

from lightning_lvo.filtering.inputs import Groups, as_groups
from lightning_lvo.training.data.loader_patch import Loaders
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.fit.discovery import wrappers_in
from lightning_lvo.training.fit.reloading import unsplit
from lightning_lvo.training.fit.settings import Settings


def share_with_workers(data: TrainData, loaders: Loaders) -> None:
    """Only workers need shared memory, of which a container may have none to spare."""
    with_workers = [loader for loader in loaders.flat if getattr(loader, "num_workers", 0)]
    try:
        if with_workers:
            data.labels.share()
    except RuntimeError as error:
        if any(loader.persistent_workers for loader in with_workers):
            raise RuntimeError(
                "LVOCallback needs shared memory to reach persistent workers, and there is none left. Enlarge "
                "/dev/shm, or set `persistent_workers=False`."
            ) from error


def datasets_to_serve(data: TrainData, loaders: Loaders) -> dict[int, Any]:
    """What :class:`DataLoaderPatch` asks for."""
    if not any(wrapper is data.dataset for wrapper in wrappers_in(data.loader.dataset)):
        split = data.loader.dataset
        is_part = split is not data.fetcher.dataset
        return {id(split): Subset(data.dataset, unsplit(split)[1].tolist()) if is_part else data.dataset}
    # Workers that started before the labels were shared have a copy of their own, so the loader's copy starts others.
    running = [loader for loader in loaders.flat if getattr(loader, "_iterator", None) is not None]
    return {} if data.labels.table.is_shared() else {id(loader.dataset): loader.dataset for loader in running}


def groups_of(data: TrainData, settings: Settings) -> Groups | None:
    """The `groups` of the dataset or of the callback, in the dataset's rows."""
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
