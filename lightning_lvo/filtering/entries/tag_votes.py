"""Predicts each row's tags from all the other rows. Only a few of the tags that a row lacks are kept."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_lvo.filtering.graph.regressor import Regressor
from lightning_lvo.filtering.runtime.blocks import COLUMNS
from lightning_lvo.tasks.entries import Entries

# A row is scored on the tags that it has and on this many of the likeliest others. About as many more, drawn at
# random, stand for all the rest in the fit.
_CANDIDATES = 6
# Where a tag is known for less than this share of the rows that vote, their votes are not scaled up any further.
_MIN_KNOWN = 0.2


@dataclass(frozen=True)
class TagVotes:
    """The votes on e pairs of a row and a tag.

    Attributes:
        rows: (e,) each pair's row.
        tags: (e,) its tag.
        given: (e,) whether the row has the tag.
        votes: (e, 3) the tag's share within one step on the graph and within two, and its linear prediction.
        counts: (e,) how many pairs each stands for. It is 1 unless the pair was drawn at random.
        unknown: (e, 2) the sum and the highest of the support for the unknown tags of the pair's row.
    """

    rows: Tensor
    tags: Tensor
    given: Tensor
    votes: Tensor
    counts: Tensor
    unknown: Tensor

    def __getitem__(self, chosen: Tensor) -> "TagVotes":
        return TagVotes(*(values[chosen] for values in vars(self).values()))


def support_of(far: Tensor, linear: Tensor) -> Tensor:
    """Return how likely a tag is, by the mean of its vote within two steps and its linear prediction."""
    return ((far + linear) / 2).clamp(0, 1)


def _columns(entries: Entries, start: int, shape: tuple[int, int], device: torch.device) -> Tensor:
    """Return a mask of this ``shape`` that marks the ``entries`` of the tags from ``start`` on."""
    inside = (entries.positions >= start) & (entries.positions < start + shape[1])
    mask = torch.zeros(shape, dtype=torch.bool, device=device)
    mask[torch.from_numpy(entries.rows[inside]), torch.from_numpy(entries.positions[inside] - start)] = True
    return mask


def _among_known(predict: Callable[[Tensor], Tensor], is_given: Tensor, is_known: Tensor | None) -> Tensor:
    """Return what ``predict`` makes of the given tags, where only the rows that know a tag vote on it."""
    if is_known is None:
        return predict(is_given.float())
    known = is_known.float()
    mean = is_given.sum(0) / known.sum(0).clamp(min=1)
    return mean + predict((is_given.float() - mean) * known) / predict(known).maximum(_MIN_KNOWN * known.mean(0) + 1e-6)


def vote_on_tags(regressor: Regressor, given: Entries, unknown: Entries, is_labeled: Tensor, n_tags: int) -> TagVotes:
    """Return the votes on the given tags and the likeliest other tags of each row that ``is_labeled``.

    No pair is made for an ``unknown`` tag. A few tags are worked on at a time, which bounds the memory.
    """
    device = is_labeled.device
    generator = torch.Generator().manual_seed(0)
    chance = min(1.0, _CANDIDATES / n_tags)
    highest = torch.full((len(is_labeled), _CANDIDATES), -torch.inf, device=device)
    of_unknown = torch.zeros(len(is_labeled), 2, device=device)
    parts = []
    for start in range(0, n_tags, COLUMNS):
        shape = len(is_labeled), min(COLUMNS, n_tags - start)
        is_given, is_unknown = (_columns(entries, start, shape, device) for entries in (given, unknown))
        is_known = is_labeled[:, None] & ~is_unknown
        voters = is_known if len(unknown) else None
        near, far = _among_known(regressor.by_graph, is_given, voters).clamp_(0, 1)
        linear = _among_known(regressor.by_ridge, is_given, voters).clamp_(-0.5, 1.5)
        support = support_of(far, linear) * is_unknown
        of_unknown = torch.stack([of_unknown[:, 0] + support.sum(1), of_unknown[:, 1].maximum(support.amax(1))], 1)
        strength = (far + linear).masked_fill_(is_given | is_unknown, -torch.inf)
        highest = torch.cat([highest, strength], 1).topk(_CANDIDATES).values
        is_drawn = (torch.rand(strength.shape, generator=generator, device="cpu") < chance).to(device)
        at = ((is_given | is_drawn | (strength >= highest[:, -1:])) & is_known).nonzero(as_tuple=True)
        votes = torch.stack([near[at], far[at], linear[at]], 1)
        parts.append((at[0], at[1] + start, is_given[at], votes, strength[at], is_drawn[at]))
    kept_rows, kept_tags, is_given, votes, strength, is_drawn = map(torch.cat, zip(*parts, strict=True))
    is_candidate = is_given | (strength >= highest[kept_rows, -1])
    counts = torch.where(is_candidate, 1, 1 / chance).to(votes)
    return TagVotes(kept_rows, kept_tags, is_given, votes, counts, of_unknown[kept_rows])[is_candidate | is_drawn]
