"""The scores of the labeled rows, in the one form that Algorithm 1 and the noise model share."""

from dataclasses import dataclass, fields

from torch import Tensor


@dataclass(frozen=True)
class PairCounts:
    """``amounts`` of rows have each pair of a ``true`` and a ``given`` class. The three broadcast together."""

    true: Tensor
    given: Tensor
    amounts: Tensor


@dataclass(frozen=True)
class LOOPrediction:
    """What all the other labels predict at each label, without that label.

    Attributes:
        classes: The most probable class; -1 where no other label arrives.
        probability: Its probability.
        confidence_rank: The share of the rows with that prediction which are surer of it.
        error_probability: The probability of any class but the given one.
        agreement: How much more than chance two of the labels around it agree.
    """

    classes: Tensor
    probability: Tensor
    confidence_rank: Tensor
    error_probability: Tensor
    agreement: Tensor

    def at(self, rows: Tensor) -> "LOOPrediction":
        """The prediction for ``rows``."""
        return LOOPrediction(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True)
class LabelScores:
    """The scores of the r rows of ``UniqueLabels.rows``, with classes as the labels number them.

    Attributes:
        flagged: (f,) positions among those rows, worst first.
        scores: (r,) how suspect each label is, from 0 to 1.
        suggested: (r,) the strongest class other than the given one; -1 where there is none.
        confidence: (r,) the probability of that class.
        pair_counts: What the noise matrix is counted from.
        informative: Whether the other labels predict a label clearly better than chance.
        strength: How often the noise model expects its leave-one-out prediction to be the true class.
        loo: The noise model's leave-one-out prediction, if it made one.
    """

    flagged: Tensor
    scores: Tensor
    suggested: Tensor
    confidence: Tensor
    pair_counts: PairCounts
    informative: bool
    strength: float = 1.0
    loo: LOOPrediction | None = None
