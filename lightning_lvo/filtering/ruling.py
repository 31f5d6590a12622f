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
class Forecast:
    """What all the other labels predict at each label, before that label is heard.

    Attributes:
        classes: The most probable class; -1 where no other label arrives.
        probability: Its probability.
        place: The share of the rows with that prediction which are surer of it.
        doubt: The probability of any class but the given one.
        agreement: How much more than chance two of the labels around it agree.
    """

    classes: Tensor
    probability: Tensor
    place: Tensor
    doubt: Tensor
    agreement: Tensor

    def at(self, rows: Tensor) -> "Forecast":
        """The forecast for ``rows``."""
        return Forecast(*(values[rows] for values in vars(self).values()))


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
        forecast: The noise model's leave-one-out prediction, if it made one.
    """

    flagged: Tensor
    scores: Tensor
    suggested: Tensor
    confidence: Tensor
    tally: Tally
    informative: bool
    strength: float = 1.0
    forecast: Forecast | None = None
