"""The noise model of numbers.

A right value follows Student's t around its prediction, with a spread that follows its neighbors'. A wrong one is the
right one in another unit, any other row's value, or a wild one.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_lvo.filtering.blocks import blocks
from lightning_lvo.filtering.entries.fitting import INFORMATIVE_ERRORS, EntryPosterior, minimize
from lightning_lvo.filtering.regressor import Geometry, Regressor
from lightning_lvo.tasks.entries import Entries, EntryScores

# Slips of the decimal point or of a metric unit. Any other unit gives a wild value, or one like another row's.
_FACTORS = (10.0, 100.0, 1000.0, 0.1, 0.01, 0.001)
_ROUNDS = 3
_MAX_FITTED = 10_000
# Lengths are in units of the values' median deviation: the smoothing of their density, the scale of wild values, and
# the distance from which a value has little say at first.
_SMOOTHING, _WILD, _FAR = 0.3, 30.0, 10.0
_QUANTILES = 200
# No spread is smaller, in the same units. Else a value that many rows share, such as 0, would make all others wrong.
_MIN_SPREAD = 0.05
# Only an error of about this many times its neighbors' can be a wrong value. Else skew would be taken for noise.
_STANDING_OUT = 1.3
# The heaviest tails that right values may have, in degrees of freedom.
_MIN_FREEDOM = 2.0
# Most values are right.
_MAX_NOISE = 0.5
# The gain in log-likelihood over a model without wrong values that shows noise.
_PROOF = 8.0
# Errors that neighbors share, such as a sensor's drift, stand out from the linear fit alone. That orders the rows
# whose score is below this, which is too low to flag.
_MAX_DRIFT_SCORE = 0.15
# The share of the right values that lie within their interval.
_COVERAGE = 0.9


def _median_deviation(values: Tensor) -> Tensor:
    """Where most values are the same, that of the others."""
    distances = (values - values.median()).abs()
    usual = distances.median()
    return usual if usual > 0 else distances[distances > 0].median()


def _log_t(values: Tensor, freedom: Tensor) -> Tensor:
    constant = torch.lgamma((freedom + 1) / 2) - torch.lgamma(freedom / 2) - (freedom * math.pi).log() / 2
    return constant - (freedom + 1) / 2 * (values.square() / freedom).log1p()


def _log_density(values: Tensor, known: Tensor) -> Tensor:
    """The smoothed density of the ``known`` values."""
    places = (torch.arange(_QUANTILES, device=known.device) + 0.5) * len(known) / _QUANTILES
    quantiles = known.sort().values[places.long()]
    parts = blocks(len(values), _QUANTILES, values.device)
    sums = torch.cat([(-((values[rows, None] - quantiles) / _SMOOTHING).square() / 2).logsumexp(1) for rows in parts])
    return sums - math.log(_QUANTILES * _SMOOTHING * math.sqrt(2 * math.pi))


@dataclass(frozen=True)
class _Evidence:
    """For n rows: the (n, 5) ``votes`` on a value, the third of them linear; (n, 3) ``signs`` of its log-spread;
    and the (n,) log of how far it ``stands_out`` from its neighbors' errors, from 0 to 1.
    """

    votes: Tensor
    signs: Tensor
    stands_out: Tensor

    def __getitem__(self, rows: Tensor) -> "_Evidence":
        return _Evidence(self.votes[rows], self.signs[rows], self.stands_out[rows])


class _Model:
    """Works on ``values`` that are centered and scaled, among which the user's zero lies at ``zero``."""

    def __init__(self, values: Tensor, is_known: Tensor, zero: float) -> None:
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
        """Another row's value is one of the ``usual`` ones. Any other is wild."""
        wild = _log_t(self.values / _WILD, usual.new_ones(())) - math.log(_WILD)
        self.elsewhere = torch.stack([_log_density(self.values, usual), wild], 1)

    def evidence(self, regressor: Regressor) -> _Evidence:
        """All of it comes from the other rows."""
        targets = self.values.float()[:, None]
        linear = regressor.by_ridge(targets)
        near, far = regressor.by_graph(torch.cat([targets, linear], 1))
        votes = torch.cat([near[:, :1], far[:, :1], linear, near[:, 1:], torch.ones_like(linear)], 1).double()
        center = votes @ self.vote_weights
        errors_around = regressor.by_graph((self.values - center).abs().float()[:, None])[1, :, 0].double()
        signs = [(errors_around.clamp(min=0) + self.min_spread).log(), center.asinh(), torch.ones_like(center)]
        relative_errors = (self.values - center).abs() / signs[0].exp()
        return _Evidence(votes, torch.stack(signs, 1), -((_STANDING_OUT / relative_errors) ** 4).log1p().clamp(max=1e3))

    def predicted(self, evidence: _Evidence) -> tuple[Tensor, Tensor]:
        """The center and the spread of a right value."""
        spread = (evidence.signs @ self.sign_weights).clamp(-20, 20).exp() + self.min_spread
        return evidence.votes @ self.vote_weights, spread

    def joint(self, evidence: _Evidence, rows: Tensor | slice) -> Tensor:
        """(r, j) the log-density of each value together with each way to come by it. The first is being right."""
        center, spread = (part[:, None] for part in self.predicted(evidence))
        freedom = _MIN_FREEDOM + 4 * self.tails.clamp(max=3).exp()
        spread = spread.maximum(self.min_spread / self.factors)
        scaled = _log_t((self.unscaled[rows] - center) / spread, freedom) - (spread * self.factors).log()
        densities = torch.cat([scaled.masked_fill(self.is_ruled_out[rows], -1e3), self.elsewhere[rows]], 1)
        densities[:, 1:] += evidence.stands_out[:, None]
        noise = _MAX_NOISE * torch.nn.functional.pad(self.noise_logits, (1, 0)).softmax(0)[1:].clamp(min=1e-20)
        return densities + torch.cat([1 - noise.sum(0, keepdim=True), noise]).log()

    def fit(self, evidence: _Evidence, rows: Tensor, has_noise: bool) -> float:
        """Returns the log-likelihood."""
        evidence = evidence[rows]
        parameters = [self.vote_weights, self.sign_weights, self.tails]

        def loss() -> Tensor:
            prior = sum(parameter.square().sum() for parameter in parameters) / 10 / len(rows)
            return prior - self.joint(evidence, rows).logsumexp(1).mean()

        if not has_noise:
            self.noise_logits = torch.full_like(self.noise_logits, -40)
        minimize(loss, [*parameters, self.noise_logits] if has_noise else parameters)
        return -float(loss()) * len(rows)


def _rank_correlation(first: Tensor, second: Tensor) -> float:
    def ranks(values: Tensor) -> Tensor:
        ordered = values.sort().values
        return (torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True)).double()

    return float(torch.corrcoef(torch.stack([ranks(first), ranks(second)]))[0, 1].nan_to_num())


def _rounded(values: Tensor, precision: Tensor) -> np.ndarray:
    """To a hundredth of the usual ``precision``, or a little finer."""
    decimals = 2 - math.floor(math.log10(float(precision.median())))
    rounded: np.ndarray = values.cpu().numpy().round(decimals)
    return rounded


def _score_output(
    geometry: Geometry, raw: Tensor, is_known: Tensor, trusted: Tensor, output: int
) -> EntryPosterior | None:
    rows = is_known.nonzero()[:, 0]
    if len(raw[rows].unique()) < 2:
        return None
    middle, unit = raw[rows].median(), _median_deviation(raw[rows])
    values = torch.where(is_known, (raw - middle) / unit, 0).clamp(-1e9, 1e9)
    model = _Model(values, is_known, float((0 - middle) / unit))
    fitted = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")[:_MAX_FITTED]]

    trust = is_known / (1 + (values / _FAR) ** 4)
    evidence = model.evidence(Regressor(geometry, trust.float()))
    # Only this prediction owes nothing to the value itself.
    agreement = _rank_correlation(values[rows], evidence.votes[rows, 1:3].sum(1))
    if agreement * math.sqrt(len(rows)) < INFORMATIVE_ERRORS:
        return None
    for number in range(_ROUNDS):
        if number:
            model.set_usual(values[trust >= trust[rows].median() / 2])
            evidence = model.evidence(Regressor(geometry, trust.float()))
        likelihood = model.fit(evidence, fitted, has_noise=True)
        scores = (1 - model.joint(evidence, slice(None)).softmax(1)[:, 0]) * ~trusted
        center, spread = model.predicted(evidence)
        deviations = (values - center).abs() / spread
        trust = is_known * (1 - scores) / (1 + (deviations / _FAR) ** 2)

    is_proven = likelihood - model.fit(evidence, fitted, has_noise=False) > _PROOF
    errors = (values - evidence.votes[:, 2]).abs()[rows]
    drift = _MAX_DRIFT_SCORE * (errors / (errors + 3 * errors.median())).nan_to_num() ** 2 * ~trusted[rows]
    scores = scores[rows].maximum(drift)
    right = deviations[rows][scores <= max(0.5, float(scores.median()))].sort().values
    reach = (right[int(_COVERAGE * len(right))] * spread[rows]).clamp(min=1e-12) * unit
    center = center[rows] * unit + middle
    entries = EntryScores(
        rows=rows.cpu().numpy(),
        positions=np.full(len(rows), output),
        values=_rounded(center, reach),
        scores=scores.float().cpu().numpy(),
        shares=np.ones(len(rows), dtype=np.float32),
        intervals=_rounded(torch.stack([center - reach, center + reach], 1), reach),
    )
    return EntryPosterior(entries, is_proven, agreement)


def score_numbers(
    geometry: Geometry, given: Entries, n_outputs: int, is_labeled: Tensor, trusted: Tensor
) -> EntryPosterior | None:
    """Each output is judged by itself. None if the rows predict none of each other's."""
    outputs = []
    for output in range(n_outputs):
        column = np.full(len(trusted), np.nan)
        column[given.rows[given.positions == output]] = given.values[given.positions == output]
        raw = torch.tensor(column, device=trusted.device)
        outputs.append(_score_output(geometry, raw, is_labeled & ~raw.isnan(), trusted, output))
    scored = [one for one in outputs if one is not None]
    if not scored:
        return None
    return EntryPosterior(
        EntryScores.joined([one.entries for one in scored]),
        any(one.is_proven for one in scored),
        float(np.mean([one.agreement for one in scored])),
    )
