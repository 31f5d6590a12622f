"""The paper's Algorithm 1 (LGC_LVOf): remove the label with the least support, again and again."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class LOOScores:
    """Holds for each label its score (the paper's -Q), the strongest other class, and its share of the votes."""

    scores: Tensor
    suggested: Tensor
    confidence: Tensor

    def keeping(self, rows: Tensor, earlier: "LOOScores") -> "LOOScores":
        """Return these values, with those of ``earlier`` at ``rows``. A removed label keeps the score that it went
        with.
        """
        pairs = zip(vars(self).values(), vars(earlier).values(), strict=True)
        return LOOScores(*(now.index_put((rows,), before[rows]) for now, before in pairs))


def normalized(own: Tensor, total: Tensor, rival: Tensor, rival_votes: Tensor) -> LOOScores:
    """Return the scores from each label's votes: those for its ``own`` class, their ``total``, and those for its
    ``rival``.

    A label that no other label reaches has the score 0.
    """
    reached = total > 0
    scores = torch.where(reached, 1 - own / total, 0).clamp_(0, 1)
    return LOOScores(scores, rival, torch.where(reached, rival_votes / total, 0).clamp_(0, 1))


def _read_votes(votes: Tensor, given: Tensor) -> LOOScores:
    rival_votes, rival = votes.scatter(1, given[:, None], -1).max(1)
    return normalized(votes.gather(1, given[:, None])[:, 0], votes.sum(1), rival, rival_votes)


def remove_one_by_one(
    propagation: Tensor, given: Tensor, trusted: Tensor, budget: int, threshold: float
) -> tuple[Tensor, LOOScores]:
    """Run Algorithm 1. Return the removed labels in order, and the scores of all labels.

    ``propagation`` is the (l, l) submatrix of P at the labels, whose classes are ``given``. A ``trusted`` label is
    never removed. It stops after ``budget`` removals, or when no score reaches ``threshold``.
    """
    influence = propagation.T.clone(memory_format=torch.contiguous_format).fill_diagonal_(0)
    votes = influence.new_zeros(int(given.max()) + 1, len(given)).index_add_(0, given, influence).T  # F = P Y
    labeled = torch.ones_like(trusted)
    removed = given.new_zeros(0)
    loo_scores = _read_votes(votes, given)
    while len(removed) < budget:
        score, worst = torch.where(labeled & ~trusted, loo_scores.scores, 0).max(0)
        if score <= 0 or score < threshold:
            break
        labeled[worst] = False
        removed = torch.cat([removed, worst[None]])
        # Summing the class again equals subtracting the label's column, without the rounding error left behind.
        votes[:, given[worst]] = influence[labeled & (given == given[worst])].sum(0)
        loo_scores = _read_votes(votes, given).keeping(removed, loo_scores)
    return removed, loo_scores
