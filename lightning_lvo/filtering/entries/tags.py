"""The noise model of tags. A logistic model predicts each true tag, which is then missed or added at its own rates."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from lightning_lvo.filtering.entries.fitting import INFORMATIVE_ERRORS, EntryPosterior, minimize
from lightning_lvo.filtering.entries.tag_rates import added_shares, missed_shares
from lightning_lvo.filtering.entries.tag_votes import TagVotes, support_of, vote_on_tags
from lightning_lvo.filtering.graph.regressor import Geometry, Regressor
from lightning_lvo.filtering.runtime.blocks import maxima_by, sums_by
from lightning_lvo.tasks.entries import Entries, EntryScores

# No share of the graph's votes counts as less than this.
_VOTE_FLOOR = 0.01
_MAX_FITTED = 400_000
# How firmly each tag's bias, slope, and two rates are held to those that all tags share.
_PENALTIES = (2.0, 20.0, 10.0, 10.0)
# Weak features look just like missed tags, so the fit pays for that rate, and takes it only where it must.
_MISS_PENALTY = 0.3
# People's mistakes follow the features, which hides them from the fit. So both rates have a floor.
# At least this share of the true tags counts as missed.
_MIN_MISSED = 0.02
# At least this share of a tag's uses, or of an average tag's if that is more, counts as added.
_MIN_ADDED = 0.12
# A fitted rate of this much beyond the floors shows noise. Without that, a head on noisy tags gains a point less.
_PROOF = 0.02
_MIN_SCORE = 1e-4
# Votes that agree less with the tags show no noise: their own mistakes would pass for it.
_MIN_AGREEMENT = 0.35


def _standardized(kinds: list[Tensor]) -> Tensor:
    evidence = torch.stack(kinds, 1)
    return (evidence - evidence.mean(0)) / evidence.std(0).clamp(min=1e-3)


def _highest_of_row(values: Tensor, pairs: TagVotes, n_rows: int) -> Tensor:
    """Return for each pair the highest of ``values`` in its row."""
    return maxima_by(pairs.rows, values, n_rows)[pairs.rows]


def _evidence(pairs: TagVotes, prevalence: Tensor, n_rows: int) -> tuple[Tensor, Tensor]:
    """Return two tables with a line for each pair: what the other rows say of its tag, and what its row's other tags
    say.
    """
    near, far, linear = pairs.votes.T
    base = prevalence[pairs.tags]
    support = support_of(far, linear)
    n_unknown, best_unknown = pairs.unknown.T
    of_other_rows = [
        torch.logit(near * (1 - 2 * _VOTE_FLOOR) + _VOTE_FLOOR),
        torch.logit(far * (1 - 2 * _VOTE_FLOOR) + _VOTE_FLOOR),
        linear,
        torch.log(linear.clamp(min=0) + base),
        torch.logit(base),
        support / _highest_of_row(support, pairs, n_rows).maximum(best_unknown).clamp(min=1e-3),
    ]

    def over_other_tags(values: Tensor) -> Tensor:
        own = values * pairs.given
        return (sums_by(pairs.rows, own, n_rows)[pairs.rows] - own).clamp(min=0)

    n_others = over_other_tags(torch.ones_like(support))
    # An unknown tag counts as present to the degree that the other rows support it.
    of_other_tags = [
        (n_others == 0) * (1 - n_unknown).clamp(min=0),
        (n_others + n_unknown).log1p(),
        (over_other_tags(support) + n_unknown * best_unknown).sqrt(),
    ]
    if n_unknown.any():
        of_other_tags += [(n_others == 0) * (n_unknown == 0).float(), n_unknown.sqrt()]
    return _standardized(of_other_rows), _standardized(of_other_tags)


class _Model:
    """A logistic model of the true tags, with each tag's rates of being missed and added. Creating it fits it.

    Attributes:
        scores: (e,) the probability that each pair's given value is wrong.
        probabilities: (e,) the probability that the row should have the tag, whatever was given.
    """

    def __init__(self, evidence: Tensor, pairs: TagVotes, prevalence: Tensor, min_rates: tuple[Tensor, Tensor]) -> None:
        self.prevalence = prevalence
        self.min_missed, self.min_added = min_rates
        self.weights = prevalence.new_zeros(evidence.shape[1])
        self.weights[:3] = 0.5
        self.shared = prevalence.new_tensor([-2.0, 0.0, -2.5, -2.5])
        self.own = prevalence.new_zeros(len(prevalence), 4)
        is_fitted = pairs.rows % max(1, round(len(evidence) / _MAX_FITTED)) == 0
        self._fit(evidence[is_fitted], pairs[is_fitted])
        right, wrong, logits = self._joint(evidence, pairs)
        self.scores = (wrong - right).sigmoid() * (pairs.counts == 1)
        self.probabilities = logits.sigmoid() * (pairs.counts == 1)

    def _offsets(self) -> Tensor:
        """Return how each tag's bias, slope and two rates differ from the shared ones, shape (n_tags, 4).

        The factor gives these parameters about the same scale for the optimizer as the shared ones.
        """
        return self.own * math.sqrt(len(self.prevalence))

    def rates(self) -> tuple[Tensor, Tensor]:
        """Return for each tag how often it is missed where it belongs, and how often it is added where it does not."""
        _, _, missed, added = (self.shared + self._offsets()).sigmoid().T
        # A long tail of rare tags lowers the average, which must not hide the mistakes in the common ones.
        usual = self.prevalence.maximum(self.prevalence.mean()).clamp(max=1 / 3)
        floor = (_MIN_ADDED * usual).maximum(self.min_added)
        return self.min_missed + missed * (1 - self.min_missed) / 2, floor + added * usual

    @property
    def shows_noise(self) -> bool:
        """Whether the counted or the fitted rates lie clearly above their floors."""
        is_counted = self.min_missed.max() > _MIN_MISSED or self.min_added.any()
        return bool(is_counted or self.shared[2:].sigmoid().max() / 2 > _PROOF)

    def _joint(self, evidence: Tensor, pairs: TagVotes) -> tuple[Tensor, Tensor, Tensor]:
        """Return the log-probabilities that each value is given and right, and given and wrong; and the true tag's
        logit.
        """
        missed, added = self.rates()
        bias, slope, _, _ = (self.shared + self._offsets()).T
        table = torch.stack([bias, slope.exp(), missed.log(), added.log(), (-missed).log1p(), (-added).log1p()], 1)
        bias, slope, log_missed, log_added, log_kept, log_not_added = table.index_select(0, pairs.tags).unbind(1)
        logits = evidence @ self.weights * slope + bias
        agreeing = torch.where(pairs.given, logits, -logits)
        right = logsigmoid(agreeing) + torch.where(pairs.given, log_kept, log_not_added)
        wrong = logsigmoid(-agreeing) + torch.where(pairs.given, log_added, log_missed)
        return right, wrong, logits

    def _fit(self, evidence: Tensor, pairs: TagVotes) -> None:
        n_given = pairs.given.sum().clamp(min=1)
        penalties = self.own.new_tensor(_PENALTIES)

        def loss() -> Tensor:
            likelihood = torch.logaddexp(*self._joint(evidence, pairs)[:2]) @ pairs.counts
            prior = (self._offsets().square() @ penalties).sum() + self.weights.square().sum()
            return (prior / 2 - likelihood) / n_given + _MISS_PENALTY * self.shared[2].sigmoid()

        minimize(loss, [self.weights, self.shared, self.own])


def _swap_scores(model: _Model, pairs: TagVotes, n_rows: int) -> Tensor:
    """Return how likely each pair is part of a swap, in which a doubtful tag was given in place of a probable one."""
    absent = model.probabilities * ~pairs.given
    likeliest = _highest_of_row(absent, pairs, n_rows)
    extra = model.scores * pairs.given * (2 * likeliest).clamp(max=1)
    missing = _highest_of_row(extra, pairs, n_rows) * absent * (absent == likeliest)
    return extra + missing


def _agreement(pairs: TagVotes, prevalence: Tensor) -> tuple[float, bool]:
    """Return the correlation of the votes with the tags beyond each tag's prevalence, and whether it is clearly
    positive.
    """
    base = prevalence[pairs.tags]
    votes, tags = pairs.votes[:, 1:].mean(1) - base, pairs.given.float() - base
    products = votes * tags * pairs.counts
    correlation = products.sum() / ((votes.square() @ pairs.counts) * (tags.square() @ pairs.counts)).sqrt()
    by_row = sums_by(pairs.rows, products)
    return float(correlation.nan_to_num().clamp(0, 1)), bool(by_row.sum() > INFORMATIVE_ERRORS * by_row.norm())


def score_tags(
    geometry: Geometry, given: Entries, n_tags: int, is_labeled: Tensor, trusted: Tensor, unknown: Entries
) -> EntryPosterior | None:
    """Return the probability that each tag is wrong, or None if the rows do not predict each other's tags.

    ``given`` lists the tags that are present, and ``unknown`` those that are neither judged nor used. The (n,) masks
    say which rows have a label, and which are never flagged.
    """
    n_rows = len(is_labeled)
    n_given, n_unknown = (np.bincount(entries.positions, minlength=n_tags) for entries in (given, unknown))
    n_known = (max(int(is_labeled.sum()), len(np.unique(given.rows))) - n_unknown).clip(min=n_given)
    prevalence = torch.tensor(n_given + 0.5).float().div(torch.tensor(n_known + 1)).to(trusted.device)
    pairs = vote_on_tags(Regressor(geometry, is_labeled.float()), given, unknown, is_labeled, n_tags)
    agreement, is_informative = _agreement(pairs, prevalence)
    if not is_informative:
        return None

    # A row's other tags tell much of one that was added or missed. They mislead where one replaced another.
    of_other_rows, of_other_tags = _evidence(pairs, prevalence, n_rows)
    is_strong = agreement >= _MIN_AGREEMENT
    min_missed, min_added = (shares(pairs, n_tags) * is_strong for shares in (missed_shares, added_shares))
    min_rates = min_missed.clamp(min=_MIN_MISSED), min_added
    with_tags = _Model(torch.cat([of_other_rows, of_other_tags], 1), pairs, prevalence, min_rates)
    without = _Model(of_other_rows, pairs, prevalence, min_rates)
    scores = with_tags.scores.maximum(_swap_scores(without, pairs, n_rows)) * ~trusted[pairs.rows]

    pairs, scores = pairs[scores > _MIN_SCORE], scores[scores > _MIN_SCORE]
    entries = EntryScores(
        rows=pairs.rows.cpu().numpy(),
        positions=pairs.tags.cpu().numpy(),
        values=(~pairs.given).double().cpu().numpy(),
        scores=scores.cpu().numpy(),
        shares=np.ones(len(scores), dtype=np.float32),
        intervals=np.zeros((len(scores), 0)),
    )
    is_proven = is_strong and (with_tags.shows_noise or without.shows_noise)
    return EntryPosterior(EntryScores.joined([entries]), is_proven, agreement)
