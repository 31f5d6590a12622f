"""How often each tag is missed and added, counted where its prediction is surest.

A fit cannot find a high rate by itself, since the votes come from the same noisy tags. But wrong tags are as frequent
among the surest predictions as among the next, and the mistakes of weak features are not.
"""

import torch
from torch import Tensor

from lightning_lvo.filtering.classes.view_stats import STANDARD_ERRORS
from lightning_lvo.filtering.entries.tag_votes import TagVotes
from lightning_lvo.filtering.runtime.blocks import sums_by

# The surest part, of the rows that should have a tag or of those that should not.
_SUREST = 1 / 3


class _Ranking:
    """Each tag's rows, from those that are surest to have the value ``expected``."""

    def __init__(self, pairs: TagVotes, n_tags: int, expected: bool) -> None:
        order = (pairs.votes[:, 1:].sum(1) * (-1 if expected else 1)).argsort(stable=True)
        self.pairs = pairs = pairs[order[pairs.tags[order].argsort(stable=True)]]
        self.n_tags = n_tags
        self.disagrees = pairs.given != expected
        self.n_expected = sums_by(pairs.tags, pairs.counts * ~self.disagrees, n_tags).clamp(min=1)
        # On the CPU, since CUDA refuses to add up floats under `deterministic=True`.
        before = pairs.counts.double().cpu().cumsum(0).to(pairs.counts.device) - pairs.counts
        self.places = (before - before[torch.searchsorted(pairs.tags, pairs.tags)]) / self.n_expected[pairs.tags]

    def share(self, counted: Tensor, among: Tensor) -> Tensor:
        weights = self.pairs.counts * among
        return sums_by(self.pairs.tags, weights * counted, self.n_tags) / sums_by(self.pairs.tags, weights, self.n_tags)

    def noise(self, next_part: float, max_overlap: Tensor | float) -> Tensor:
        """(c,) the disagreement in the surest part, less three times its rise from there to ``next_part``."""
        surest = self.share(self.disagrees, self.places < _SUREST)
        following = self.share(self.disagrees, (self.places >= _SUREST) & (self.places < next_part))
        error = (following.clamp(0.1, 0.5) / (_SUREST * self.n_expected)).sqrt()
        shown = surest - (3 * (following - surest + error)).clamp(min=0).clamp(max=max_overlap)
        return torch.where((shown > STANDARD_ERRORS * error) & (surest < 0.5), shown, 0)


def missed_shares(pairs: TagVotes, n_tags: int) -> Tensor:
    """(c,) at the least; 0 where none is shown."""
    ranking = _Ranking(pairs, n_tags, True)
    surest = ranking.share(ranking.disagrees, ranking.places < _SUREST)
    # Weak features leave as many given tags among the poor predictions as they leave absent among the best.
    left_over = ranking.share(ranking.places * (1 - surest[ranking.pairs.tags]) > 1, ranking.pairs.given)
    return ranking.noise(1, left_over)


def added_shares(pairs: TagVotes, n_tags: int) -> Tensor:
    """(c,) at the least; 0 where none is shown."""
    return _Ranking(pairs, n_tags, False).noise(2 * _SUREST, 1.0)
