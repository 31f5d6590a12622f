"""What a judge returns: Algorithm 1 and the noise model answer in the same form."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Tally:
    """``amounts`` of rows have each pair of a ``true`` and a ``given`` class. The three broadcast together."""

    true: Tensor
    given: Tensor
    amounts: Tensor


@dataclass(frozen=True)
class Ruling:
    """A judgment on the r rows of ``Claims.rows``, with classes as the claims number them.

    Attributes:
        flagged: (f,) positions among those rows, worst first.
        scores: (r,) how suspect each label is, from 0 to 1.
        suggested: (r,) the strongest class other than the given one; -1 where there is none.
        confidence: (r,) the probability of that class.
        tally: What the noise matrix is counted from.
        informative: Whether the other labels predict a label clearly better than chance.
        strength: How often the noise model expects its leave-one-out prediction to be the true class.
        noise_floor: The share of labels that contradict the surest predictions.
    """

    flagged: Tensor
    scores: Tensor
    suggested: Tensor
    confidence: Tensor
    tally: Tally
    informative: bool
    strength: float = 1.0
    noise_floor: float = 0.0
