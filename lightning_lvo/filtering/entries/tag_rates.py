"""Estimates how often each tag is missed and added, from the rows where its prediction is surest.

The likelihood fit cannot find a high rate by itself, since its votes come from the same noisy tags. But wrong tags are
as frequent among the surest predictions as among the next surest, while the mistakes of weak features become more
frequent as the predictions get less sure.
"""

import torch
from torch import Tensor

from lightning_lvo.filtering.classes.view_stats import STANDARD_ERRORS
from lightning_lvo.filtering.entries.tag_votes import TagVotes
from lightning_lvo.filtering.runtime.blocks import sums_by

# The surest part, of the rows that should have a tag or of those that should not.
_SUREST = 1 / 3


class _Ranking:
    """Sorts each tag's rows so that those surest to have it (or, if ``expected`` is False, to lack it) come first.

    Attributes:
        disagrees: Whether each pair's given value differs from ``expected``.
        n_expected: (n_tags,) how many rows are given the expected value.
        places: Each pair's position in its tag's order, divided by ``n_expected``.
    """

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
        """Return for each tag the share of the pairs ``among`` for which ``counted`` holds."""
        weights = self.pairs.counts * among
        return sums_by(self.pairs.tags, weights * counted, self.n_tags) / sums_by(self.pairs.tags, weights, self.n_tags)

    def noise(self, next_part: float, max_overlap: Tensor | float) -> Tensor:
        """Return a lower bound on each tag's error rate, or 0 where it is within two standard errors of 0.

        The bound is the disagreement in the surest part, less what weak features explain. That is three times the rise
        in disagreement from there to the place ``next_part``, and at most ``max_overlap``.
        """
        surest = self.share(self.disagrees, self.places < _SUREST)
        following = self.share(self.disagrees, (self.places >= _SUREST) & (self.places < next_part))
        error = (following.clamp(0.1, 0.5) / (_SUREST * self.n_expected)).sqrt()
        shown = surest - (3 * (following - surest + error)).clamp(min=0).clamp(max=max_overlap)
        return torch.where((shown > STANDARD_ERRORS * error) & (surest < 0.5), shown, 0)


def missed_shares(pairs: TagVotes, n_tags: int) -> Tensor:
    """Return a lower bound on the share of each tag's true uses that were left out, shape (n_tags,).

    It is 0 for a tag whose surest predictions show no more disagreement than weak features would cause.
    """
    ranking = _Ranking(pairs, n_tags, True)
    surest = ranking.share(ranking.disagrees, ranking.places < _SUREST)
    # Weak features leave as many given tags among the poor predictions as they leave absent among the best.
    left_over = ranking.share(ranking.places * (1 - surest[ranking.pairs.tags]) > 1, ranking.pairs.given)
    return ranking.noise(1, left_over)


def added_shares(pairs: TagVotes, n_tags: int) -> Tensor:
    """Return a lower bound on how often each tag is given to a row that should lack it, shape (n_tags,).

    It is 0 for a tag whose surest predictions show no more disagreement than weak features would cause.
    """
    return _Ranking(pairs, n_tags, False).noise(2 * _SUREST, 1.0)
