"""The callback's arguments, checked."""

import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from types import NoneType
from typing import Any

import torch

from lightning_lvo.filtering.options import Options, is_count, require
from lightning_lvo.tasks import require_task
from lightning_lvo.training.data.samples.items import LabelKey
from lightning_lvo.training.data.samples.sample_ids import IdKey
from lightning_lvo.training.decisions.rule import Policy

_POLICY = ("action", "start_epoch", "every_n_epochs", "min_confidence")
_OPTIONS = ("budget", "threshold", "n_neighbors", "alpha", "metric", "sigma", "backend", "search", "noise_rate")
_LOGGED = ("full_passes", "pseudo_label", "every_n_train_steps")
_FOR_THE_WRAPPER = ("label_key", "corrections", "id_key", "annotations")
# The types that an argument may have, and the same in words.
_KINDS: dict[str, tuple[Any, str]] = {
    "embed": ((NoneType, str, Callable), "a layer's name or a function (module, batch) -> tensor"),
    "dirpath": ((NoneType, str, os.PathLike), "a path"),
    "label_key": ((NoneType, int, str, tuple), "a position, a key, or a tuple of them"),
    "id_key": ((NoneType, int, str, tuple, Callable), "a position, a key, a column or a function of an item"),
    "encoder": ((NoneType, str, os.PathLike, Callable), "a model's name, a folder, or a function of a list of samples"),
    **dict.fromkeys(("preview", "collate_fn"), ((NoneType, Callable), "a callable or None")),
    **dict.fromkeys(("full_passes", "audit", "initial_pass", "pseudo_label"), (bool, "True or False")),
}


@dataclass(frozen=True)
class Settings:
    """The arguments of :class:`lightning_lvo.LVOCallback`, which explains each."""

    options: Options
    policy: Policy
    embed: str | Callable[..., torch.Tensor] | None
    dirpath: str | Path | None
    preview: Callable[[int], Any] | None
    max_previews: int | None
    batch_size: int | None
    collate_fn: Callable[..., Any] | None
    verbose: bool
    label_key: LabelKey = None
    corrections: Any = None
    groups: Any = None
    full_passes: bool = False
    audit: bool = True
    features: Any = None
    encoder: Any = None
    initial_pass: bool = True
    id_key: IdKey = None
    task: str | None = None
    annotations: Any = None
    pseudo_label: bool = False
    every_n_train_steps: int | None = None

    def __post_init__(self) -> None:
        for name, (kinds, wanted) in _KINDS.items():
            value = getattr(self, name)
            require(isinstance(value, kinds), name, wanted, value)
        require(not isinstance(self.embed, torch.nn.Module), "embed", _KINDS["embed"][1], self.embed)
        for name, least in (("max_previews", 0), ("batch_size", 1), ("every_n_train_steps", 1)):
            value = getattr(self, name)
            require(value is None or is_count(value, least), name, f"an integer of at least {least}", value)
        if self.features is not None and self.encoder is not None:
            raise ValueError("`features` and `encoder` both give the vectors to score the labels in. Pass one.")
        if self.has_features and not self.options.uses_noise_model:
            raise ValueError(
                "`features` and `encoder` cannot go with `budget` or `threshold`: Algorithm 1 has no probabilities to "
                "pool with the model's. To set the number of flags, use `noise_rate`."
            )
        require_task(self.task)
        if (steps := self.every_n_train_steps) is not None:
            require(self.policy.every_n_epochs == 1, "every_n_train_steps", "None beside `every_n_epochs`", steps)
            object.__setattr__(self, "every_n_train_steps", int(steps))
        if self.pseudo_label and self.policy.action == "flag":
            raise ValueError("`pseudo_label` changes what is trained on, and `action='flag'` must not. Choose one.")
        if self.annotations is not None:
            self.options.require_noise_model("`annotations`")
        if self.groups is not None:
            self.options.require_room_for_groups()

    @property
    def has_features(self) -> bool:
        """Whether the user supplies features that never saw the labels."""
        return self.features is not None or self.encoder is not None

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> "Settings":
        """Build the settings from the callback's arguments, by their public names. Other names are left out."""
        options = Options(**{name: arguments[name] for name in _OPTIONS if name in arguments})
        policy = Policy(**{name: arguments[name] for name in _POLICY})
        return cls(
            options, policy, **{one.name: arguments[one.name] for one in fields(cls)[2:] if one.name in arguments}
        )

    def to_arguments(self) -> dict[str, Any]:
        """Return the callback's arguments, by their public names."""
        return {**self._plain_arguments(), **{field.name: getattr(self, field.name) for field in fields(self)[2:]}}

    def _plain_arguments(self) -> dict[str, Any]:
        policy = {name: getattr(self.policy, name) for name in _POLICY}
        return policy | {name: getattr(self.options, name) for name in _OPTIONS}

    def for_log(self) -> dict[str, Any]:
        """Return the settings that the log's summary keeps."""
        embed = getattr(self.embed, "__name__", "callable") if callable(self.embed) else self.embed
        return {**self._plain_arguments(), "embed": embed, **{name: getattr(self, name) for name in _LOGGED}}

    def dirpath_for(self, trainer: Any, head: str) -> str:
        """Return where the log goes. Every rank must ask, since the trainer's ``log_dir`` broadcasts."""
        folders = ["lvo", head] if head else ["lvo"]
        return os.fspath(self.dirpath or os.path.join(trainer.log_dir or trainer.default_root_dir, *folders))

    def require_nothing_for_the_wrapper(self) -> None:
        """Refuse arguments that would have no effect, since the user has wrapped the data."""
        for name in _FOR_THE_WRAPPER:
            if getattr(self, name) is not None:
                raise ValueError(
                    f"The training data is in an LVODataset already. Give `{name}` to that, not to LVOCallback."
                )
