"""Predicts each row's tags from all the other rows. Only a few of the tags that a row lacks are kept."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_lvo.filtering.graph.regressor import Regressor
from lightning_lvo.filtering.runtime.blocks import COLUMNS

# A row is scored on the tags that it has and on this many of the likeliest others. About as many more, drawn at
# random, stand for all the rest in the fit.
_CANDIDATES = 6


@dataclass(frozen=True)
class TagVotes:
    """The votes on e pairs of a row and a tag.

    Attributes:
        rows: (e,) each pair's row.
        tags: (e,) its tag.
        given: (e,) whether the row has the tag.
        votes: (e, 3) the tag's share within one step on the graph and within two, and its linear prediction.
        counts: (e,) how many pairs each stands for. It is 1 unless the pair was drawn at random.
    """

    rows: Tensor
    tags: Tensor
    given: Tensor
    votes: Tensor
    counts: Tensor

    def __getitem__(self, chosen: Tensor) -> "TagVotes":
        return TagVotes(*(values[chosen] for values in vars(self).values()))


def vote_on_tags(regressor: Regressor, rows: Tensor, tags: Tensor, is_labeled: Tensor, n_tags: int) -> TagVotes:
    """Return the votes on the given tags and the likeliest other tags of each row that ``is_labeled``.

    Row ``rows[i]`` is given the tag ``tags[i]``. A few tags are worked on at a time, which bounds the memory.
    """
    device = is_labeled.device
    generator = torch.Generator().manual_seed(0)
    chance = min(1.0, _CANDIDATES / n_tags)
    highest = torch.full((len(is_labeled), _CANDIDATES), -torch.inf, device=device)
    parts = []
    for start in range(0, n_tags, COLUMNS):
        inside = (tags >= start) & (tags < start + COLUMNS)
        is_given = is_labeled.new_zeros(len(is_labeled), min(COLUMNS, n_tags - start))
        is_given[rows[inside], tags[inside] - start] = True
        near, far = regressor.by_graph(is_given.float()).clamp_(0, 1)
        linear = regressor.by_ridge(is_given.float()).clamp_(-0.5, 1.5)
        strength = (far + linear).masked_fill_(is_given, -torch.inf)
        highest = torch.cat([highest, strength], 1).topk(_CANDIDATES).values
        is_drawn = (torch.rand(strength.shape, generator=generator, device="cpu") < chance).to(device)
        at = ((is_given | is_drawn | (strength >= highest[:, -1:])) & is_labeled[:, None]).nonzero(as_tuple=True)
        votes = torch.stack([near[at], far[at], linear[at]], 1)
        parts.append((at[0], at[1] + start, is_given[at], votes, strength[at], is_drawn[at]))
    kept_rows, kept_tags, given, votes, strength, is_drawn = map(torch.cat, zip(*parts, strict=True))
    is_candidate = given | (strength >= highest[kept_rows, -1])
    counts = torch.where(is_candidate, 1, 1 / chance).to(votes)
    return TagVotes(kept_rows, kept_tags, given, votes, counts)[is_candidate | is_drawn]
