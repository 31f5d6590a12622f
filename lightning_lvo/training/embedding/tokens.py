"""From a batch's states to one vector for each token that has a tag."""

from typing import Any

import torch
from torch import Tensor

from lightning_lvo.training.data.samples.items import LabelKey, locate, part_at
from lightning_lvo.training.embedding.hooks import first_part

_CURE = "Pass `embed=lambda module, batch: ...`, which returns (batch, tokens, width)."


def _start(label: tuple[Any, ...], positions: list[int], padded: list[int]) -> int:
    """Where a sequence begins in its ``padded`` row of tags."""
    for start in (0, len(padded) - len(label)) if len(padded) >= len(label) else ():
        if all(padded[start + position] == label[position] for position in positions):
            return start
    raise ValueError(
        "The batch does not hold a sequence's tags as the dataset gives them, padded at one end. Cut, align and "
        "number the tags in the dataset, and not in `collate_fn`."
    )


def tagged_tokens(output: Any, batch: Any, key: LabelKey, labels: list[tuple[Any, ...]], count: int) -> Tensor:
    """(t, d) for the ``labels`` of the first rows of a collated ``batch`` of ``count`` sequences."""
    place = locate(batch, key) or locate(batch, None)
    tags = None if place is None else part_at(batch, place)
    if not isinstance(tags, Tensor) or tags.ndim != 2 or len(tags) != count:
        raise ValueError("For tokens, a batch must hold its tags as one tensor of (batch, tokens). Pad them with -100.")
    states = first_part(output)
    if not isinstance(states, Tensor) or states.shape[:-1] not in (tags.shape, (tags.numel(),)):
        raise ValueError(
            f"The embedding does not have a vector for each of the batch's {tuple(tags.shape)} tags. {_CURE}"
        )
    chosen = []
    for row, (label, padded) in enumerate(zip(labels, tags.tolist(), strict=False)):
        positions = [position for position, tag in enumerate(label) if tag is not None]
        start = row * len(padded) + _start(label, positions, padded)
        chosen += [start + position for position in positions]
    return states.detach().flatten(0, -2)[torch.tensor(chosen, dtype=torch.int64, device=states.device)].float()
