"""The callback's arguments, checked."""

import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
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


@dataclass(frozen=True)
class Settings:
    """See :class:`lightning_lvo.LVOCallback` for the meaning of each."""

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
        embed = self.embed
        is_function = callable(embed) and not isinstance(embed, torch.nn.Module)
        is_embed = embed is None or isinstance(embed, str) or is_function
        require(is_embed, "embed", "a layer's name or a function (module, batch) -> tensor", embed)
        is_path = self.dirpath is None or isinstance(self.dirpath, (str, os.PathLike))
        require(is_path, "dirpath", "a path", self.dirpath)
        is_limit = self.max_previews is None or is_count(self.max_previews, 0)
        require(is_limit, "max_previews", "an integer of at least 0", self.max_previews)
        is_size = self.batch_size is None or is_count(self.batch_size, 1)
        require(is_size, "batch_size", "an integer of at least 1", self.batch_size)
        is_key = self.label_key is None or isinstance(self.label_key, (int, str, tuple))
        require(is_key, "label_key", "a position, a key, or a tuple of them", self.label_key)
        is_id_key = self.id_key is None or callable(self.id_key) or isinstance(self.id_key, (int, str, tuple))
        require(is_id_key, "id_key", "a position, a key, a column or a function of an item", self.id_key)
        for name, switch in (
            ("full_passes", self.full_passes),
            ("audit", self.audit),
            ("initial_pass", self.initial_pass),
            ("pseudo_label", self.pseudo_label),
        ):
            require(isinstance(switch, bool), name, "True or False", switch)
        is_encoder = self.encoder is None or callable(self.encoder) or isinstance(self.encoder, (str, os.PathLike))
        require(is_encoder, "encoder", "a model's name, a folder, or a function of a list of samples", self.encoder)
        if self.features is not None and self.encoder is not None:
            raise ValueError("`features` and `encoder` both give the vectors to score the labels in. Pass one.")
        if self.has_features and not self.options.uses_noise_model:
            raise ValueError(
                "`features` and `encoder` cannot go with `budget` or `threshold`: Algorithm 1 has no probabilities to "
                "pool with the model's. To set the number of flags, use `noise_rate`."
            )
        require_task(self.task)
        if (steps := self.every_n_train_steps) is not None:
            require(is_count(steps, 1), "every_n_train_steps", "an integer of at least 1", steps)
            require(self.policy.every_n_epochs == 1, "every_n_train_steps", "None beside `every_n_epochs`", steps)
            object.__setattr__(self, "every_n_train_steps", int(steps))
        if self.pseudo_label and self.policy.action == "flag":
            raise ValueError("`pseudo_label` changes what is trained on, and `action='flag'` must not. Choose one.")
        if self.annotations is not None:
            self.options.require_noise_model("`annotations`")
        if self.groups is not None:
            self.options.require_room_for_groups()
        for name, value in (("preview", self.preview), ("collate_fn", self.collate_fn)):
            require(value is None or callable(value), name, "a callable or None", value)

    @property
    def has_features(self) -> bool:
        """Whether the user supplies features that never saw the labels."""
        return self.features is not None or self.encoder is not None

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> "Settings":
        """From the callback's arguments, by their public names."""
        rest = dict(arguments)
        options = Options(**{name: rest.pop(name) for name in _OPTIONS if name in rest})
        policy = Policy(**{name: rest.pop(name) for name in _POLICY})
        return cls(options, policy, **rest)

    def to_arguments(self) -> dict[str, Any]:
        """The inverse of :meth:`from_arguments`."""
        return {**self._plain_arguments(), **{field.name: getattr(self, field.name) for field in fields(self)[2:]}}

    def _plain_arguments(self) -> dict[str, Any]:
        policy = {name: getattr(self.policy, name) for name in _POLICY}
        return policy | {name: getattr(self.options, name) for name in _OPTIONS}

    def for_log(self) -> dict[str, Any]:
        """What the log's summary keeps of them."""
        embed = getattr(self.embed, "__name__", "callable") if callable(self.embed) else self.embed
        return {**self._plain_arguments(), "embed": embed, **{name: getattr(self, name) for name in _LOGGED}}

    def dirpath_for(self, trainer: Any) -> str:
        """Where the log goes. Every rank must ask, since the trainer's ``log_dir`` broadcasts."""
        return os.fspath(self.dirpath or os.path.join(trainer.log_dir or trainer.default_root_dir, "lvo"))

    def require_nothing_for_the_wrapper(self) -> None:
        """Refuse arguments that would have no effect, since the user has wrapped the data."""
        for name in _FOR_THE_WRAPPER:
            if getattr(self, name) is not None:
                raise ValueError(
                    f"The training data is in an LVODataset already. Give `{name}` to that, not to LVOCallback."
                )
