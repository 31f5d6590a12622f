"""Setting up a run: check the data and the module, put the labels in force, and open the log."""

import os
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from lightning_lvo.filtering.memory import require_memory
from lightning_lvo.filtering.options import Options, is_count, require
from lightning_lvo.filtering.search.backends import choose_backend
from lightning_lvo.records.writer import LogWriter
from lightning_lvo.training.data.loaders import Feed
from lightning_lvo.training.data.previews import Previews
from lightning_lvo.training.decisions.passes import Judge
from lightning_lvo.training.decisions.policy import Policy
from lightning_lvo.training.decisions.state import State
from lightning_lvo.training.embedding.embedding import Embedder


@dataclass(frozen=True)
class Settings:
    """The callback's arguments, checked. See :class:`lightning_lvo.LVOCallback` for the meaning of each."""

    options: Options
    policy: Policy
    embed: str | Callable[..., torch.Tensor] | None
    dirpath: str | Path | None
    preview: Callable[[int], Any] | None
    max_previews: int
    batch_size: int | None
    collate_fn: Callable[..., Any] | None
    verbose: bool

    def __post_init__(self) -> None:
        embed = self.embed
        is_function = callable(embed) and not isinstance(embed, torch.nn.Module)
        is_embed = embed is None or isinstance(embed, str) or is_function
        require(is_embed, "embed", "a layer's name or a function (module, batch) -> tensor", embed)
        is_path = self.dirpath is None or isinstance(self.dirpath, (str, os.PathLike))
        require(is_path, "dirpath", "a path", self.dirpath)
        require(is_count(self.max_previews, 0), "max_previews", "an integer of at least 0", self.max_previews)
        is_size = self.batch_size is None or is_count(self.batch_size, 1)
        require(is_size, "batch_size", "an integer of at least 1", self.batch_size)
        for name, value in (("preview", self.preview), ("collate_fn", self.collate_fn)):
            require(value is None or callable(value), name, "a callable or None", value)

    def for_log(self) -> dict[str, Any]:
        """What the log's summary keeps of them."""
        embed = getattr(self.embed, "__name__", "callable") if callable(self.embed) else self.embed
        return {**asdict(self.policy), **asdict(self.options), "embed": embed}


def state_for(feed: Feed, state: State, from_checkpoint: bool) -> State:
    """``state`` if it belongs to the feed's data, else a new one."""
    fingerprint = feed.labels.fingerprint()
    if fingerprint == state.fingerprint:
        return state
    if from_checkpoint:
        raise ValueError(
            "The checkpoint's LVOCallback state is from another dataset: the number of samples or their "
            "labels differ. Resume with the same data, or load only the weights with `load_from_checkpoint`."
        )
    if state.last_pass:
        warnings.warn("The training data has changed, so LVOCallback starts over, with a new log.", stacklevel=2)
    return State(fingerprint)


def enforce(feed: Feed, state: State, settings: Settings) -> None:
    """Put the state's labels in force, unless the callback only flags."""
    acting = State() if settings.policy.action == "flag" else state
    feed.labels.enforce(feed.rows, acting.changed, acting.codes, acting.seed)


def rehearsed_embedder(trainer: Any, feed: Feed, settings: Settings) -> Embedder:
    """An embedder that has shown that this rank's data and module can be served."""
    choose_backend(settings.options.backend, trainer.strategy.root_device, settings.options.n_neighbors)
    embedder = Embedder(trainer, feed, settings.embed, settings.batch_size, settings.collate_fn)
    # A rehearsal would initialize lazy layers ahead of the user's first batch, with other random numbers.
    if any(map(torch.nn.parameter.is_lazy, trainer.lightning_module.parameters())):
        return embedder
    width = embedder.rehearse()
    if trainer.is_global_zero:
        rows = len(feed.rows)
        require_memory(rows, width, len(feed.labels.classes), settings.options, extra_bytes=4 * rows * width)
    return embedder


def log_folder(trainer: Any, settings: Settings) -> str:
    """Where the log should go. ``trainer.log_dir`` broadcasts, so every rank must call this."""
    return os.fspath(settings.dirpath or os.path.join(trainer.log_dir or trainer.default_root_dir, "lvo"))


def open_judge(feed: Feed, state: State, settings: Settings, dirpath: str) -> Judge:
    """Rank 0's judge, with a new log or the one that ``state`` goes on from."""
    if "://" in dirpath:
        raise ValueError(f"LVOCallback writes its log to a local folder, not to {dirpath}. Pass a local `dirpath`.")
    previews = Previews(feed.source, settings.preview, settings.max_previews)
    previews.rehearse(int(feed.rows[0]))
    folder = Path(dirpath).expanduser().absolute()
    samples = feed.labels.samples
    if state.run_id:
        log = LogWriter.resume(
            folder, samples, settings.for_log(), Path(state.log_folder), state.run_id, state.last_pass
        )
    else:
        log = LogWriter.start(folder, samples, settings.for_log())
    return Judge(settings.options, settings.policy, log, previews)
