"""Tests whether some values are wrong, by their ranks alone.

Student's t has one shape, and wrong values can make up any other. So where the features are weak, or many rows share a
value, the noise model would take the shape of the values for noise. Ranks are uniform whatever that shape is.
"""

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from lightning_lvo.filtering.entries.fitting import PROOF

_RATES = (0.0, 0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)
# The correlations that are tried have these spreads: sqrt(1 - correlation^2).
_SPREADS = tuple(0.99 * 0.93**power for power in range(50))


def _rank_bounds(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the share of the ``values`` that lie below each one, and the share up to and including it."""
    ordered = values.sort().values
    below, up_to = (torch.searchsorted(ordered, values, right=right) for right in (False, True))
    return below.double() / len(values), up_to.double() / len(values)


def mid_ranks(values: Tensor) -> Tensor:
    """Return the rank of each value, scaled to lie between 0 and 1. Equal values get the mean of their ranks."""
    return torch.stack(_rank_bounds(values)).mean(0)


def ranks_show_noise(values: Tensor, predictions: Tensor) -> bool:
    """Return whether a Gaussian copula fits clearly better if some ``values`` are unrelated to ``predictions``."""
    below, up_to = _rank_bounds(values)
    predicted = ndtri(mid_ranks(predictions))
    bounds = ndtri(below), ndtri(up_to)
    rates = below.new_tensor(_RATES)[:, None]

    def likelihoods(spread: float) -> Tensor:
        low, high = (ndtr((bound - (1 - spread**2) ** 0.5 * predicted) / spread) for bound in bounds)
        right = ((high - low) / (up_to - below)).clamp(min=1e-12)
        return torch.log((1 - rates) * right + rates).sum(1)

    by_rate = torch.stack([likelihoods(spread) for spread in _SPREADS]).amax(0)
    return bool(by_rate.max() - by_rate[0] > PROOF)
