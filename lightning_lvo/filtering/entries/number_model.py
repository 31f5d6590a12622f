"""The noise model of numbers.

A right value follows Student's t around its prediction, with a spread that follows its neighbors'. A wrong one is the
right one in another unit, any other row's value, or a wild one.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Cauchy, StudentT

from lightning_lvo.filtering.entries.fitting import minimize
from lightning_lvo.filtering.graph.regressor import Regressor
from lightning_lvo.filtering.runtime.blocks import blocks

# Slips of the decimal point or of a metric unit. Any other unit gives a wild value, or one like another row's.
_FACTORS = (10.0, 100.0, 1000.0, 0.1, 0.01, 0.001)
# Lengths are in units of the values' median deviation: the smoothing of their density, and the scale of wild values.
_SMOOTHING, _WILD = 0.3, 30.0
_QUANTILES = 200
# No spread is smaller, in the same units. Else a value that many rows share, such as 0, would make all others wrong.
_MIN_SPREAD = 0.05
# Only an error of about this many times its neighbors' can be a wrong value. Else skew would be taken for noise.
_STANDING_OUT = 1.3
# The heaviest tails that right values may have, in degrees of freedom.
_MIN_FREEDOM = 2.0
# Most values are right.
_MAX_NOISE = 0.5


def _log_density(values: Tensor, known: Tensor) -> Tensor:
    """Return the log of the smoothed density of the ``known`` values at ``values``."""
    places = (torch.arange(_QUANTILES, device=known.device) + 0.5) * len(known) / _QUANTILES
    quantiles = known.sort().values[places.long()]
    parts = blocks(len(values), _QUANTILES, values.device)
    sums = torch.cat([(-((values[rows, None] - quantiles) / _SMOOTHING).square() / 2).logsumexp(1) for rows in parts])
    return sums - math.log(_QUANTILES * _SMOOTHING * math.sqrt(2 * math.pi))


@dataclass(frozen=True)
class Evidence:
    """What the other rows say of the value of each of n rows.

    Attributes:
        votes: (n, 5) predictions of the value. The third is the ridge regression's, and the last is a constant.
        signs: (n, 3) predictors of the log of a right value's spread.
        stands_out: (n,) the log of a factor that is near 0 for an error like the neighbors', and near 1 for a far
            larger one.
    """

    votes: Tensor
    signs: Tensor
    stands_out: Tensor

    def __getitem__(self, rows: Tensor) -> "Evidence":
        return Evidence(self.votes[rows], self.signs[rows], self.stands_out[rows])


class NumberModel:
    """The noise model of one output. Its ``values`` are centered and scaled, and the user's 0 lies at ``zero``."""

    def __init__(self, values: Tensor, is_known: Tensor, zero: float) -> None:
        self.max_noise = _MAX_NOISE
        self.values = values
        step = float(values[is_known].unique().diff().median())  # As between two ratings.
        self.min_spread = max(_MIN_SPREAD, min(step, 1) / 2)
        self.set_usual(values[is_known])
        self.factors = values.new_tensor((1.0, *_FACTORS))
        self.unscaled = (values[:, None] - zero) / self.factors + zero
        self.is_ruled_out = (values[:, None] == zero) & (self.factors != 1)  # Zero is the same in every unit.
        self.vote_weights = values.new_tensor([0.5, 0.0, 0.5, 0.0, 0.0])
        self.sign_weights = values.new_tensor([0.7, 0.0, -0.2])
        self.tails = values.new_zeros(())
        self.noise_logits = values.new_tensor([-5.0] * len(_FACTORS) + [-3.0, -5.0])

    def set_usual(self, usual: Tensor) -> None:
        """Set the densities of the two kinds of unrelated value: another row's, which is like ``usual``, and a wild
        one.
        """
        wild = Cauchy(0, usual.new_tensor(_WILD), validate_args=False).log_prob(self.values)
        self.elsewhere = torch.stack([_log_density(self.values, usual), wild], 1)

    def evidence(self, regressor: Regressor) -> Evidence:
        """Return what ``regressor`` predicts of each value and of its spread from the other rows."""
        targets = self.values.float()[:, None]
        linear = regressor.by_ridge(targets)
        near, far = regressor.by_graph(torch.cat([targets, linear], 1))
        votes = torch.cat([near[:, :1], far[:, :1], linear, near[:, 1:], torch.ones_like(linear)], 1).double()
        center = votes @ self.vote_weights
        errors_around = regressor.by_graph((self.values - center).abs().float()[:, None])[1, :, 0].double()
        signs = [(errors_around.clamp(min=0) + self.min_spread).log(), center.asinh(), torch.ones_like(center)]
        relative_errors = (self.values - center).abs() / signs[0].exp()
        return Evidence(votes, torch.stack(signs, 1), -((_STANDING_OUT / relative_errors) ** 4).log1p().clamp(max=1e3))

    def predicted(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """Return the center and the spread of a right value at each row."""
        spread = (evidence.signs @ self.sign_weights).clamp(-20, 20).exp() + self.min_spread
        return evidence.votes @ self.vote_weights, spread

    def joint(self, evidence: Evidence, rows: Tensor | slice) -> Tensor:
        """Return the joint log-density of each value at ``rows`` and each way that it can arise. The first way is being
        right.
        """
        center, spread = (part[:, None] for part in self.predicted(evidence))
        freedom = _MIN_FREEDOM + 4 * self.tails.clamp(max=3).exp()
        spread = spread.maximum(self.min_spread / self.factors)
        right = StudentT(freedom, validate_args=False)
        scaled = right.log_prob((self.unscaled[rows] - center) / spread) - (spread * self.factors).log()
        densities = torch.cat([scaled.masked_fill(self.is_ruled_out[rows], -1e3), self.elsewhere[rows]], 1)
        densities[:, 1:] += evidence.stands_out[:, None]
        noise = self.max_noise * torch.nn.functional.pad(self.noise_logits, (1, 0)).softmax(0)[1:].clamp(min=1e-20)
        return densities + torch.cat([1 - noise.sum(0, keepdim=True), noise]).log()

    def fit(self, evidence: Evidence, rows: Tensor, has_noise: bool) -> float:
        """Fit the model to ``rows``, with wrong values allowed only if ``has_noise``, and return the log-likelihood."""
        evidence = evidence[rows]
        parameters = [self.vote_weights, self.sign_weights, self.tails]

        def loss() -> Tensor:
            prior = sum(parameter.square().sum() for parameter in parameters) / 10 / len(rows)
            return prior - self.joint(evidence, rows).logsumexp(1).mean()

        if not has_noise:
            self.noise_logits = torch.full_like(self.noise_logits, -40)
        minimize(loss, [*parameters, self.noise_logits] if has_noise else parameters)
        return -float(loss()) * len(rows)
