"""Scores numbers, in rounds that predict each value from the other rows and then fit the noise model."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from lightning_lvo.filtering.entries.fitting import INFORMATIVE_ERRORS, PROOF, EntryPosterior
from lightning_lvo.filtering.entries.number_model import NumberModel
from lightning_lvo.filtering.graph.regressor import Geometry, Regressor
from lightning_lvo.tasks.entries import Entries, EntryScores

_ROUNDS = 3
_MAX_FITTED = 10_000
# From this many median deviations on, a value has little say at first.
_FAR = 10.0
# Unless their ranks show noise, at most this share of the values is taken to be wrong.
_MAX_UNSHOWN_NOISE = 0.01
# Errors that neighbors share, such as a sensor's drift, stand out from the linear fit alone. That orders the rows
# whose score is below this, which is too low to flag.
_MAX_DRIFT_SCORE = 0.15
# The share of the right values that lie within their interval.
_COVERAGE = 0.9
_RATES = (0.0, 0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)
# The correlations that are tried have these spreads: sqrt(1 - correlation^2).
_SPREADS = tuple(0.99 * 0.93**power for power in range(50))


def _median_deviation(values: Tensor) -> Tensor:
    """Return the median distance from the median. If most values are the same, it is taken over the others."""
    distances = (values - values.median()).abs()
    usual = distances.median()
    return usual if usual > 0 else distances[distances > 0].median()


def _rank_bounds(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the share of the ``values`` that lie below each one, and the share up to and including it."""
    ordered = values.sort().values
    below, up_to = (torch.searchsorted(ordered, values, right=right) for right in (False, True))
    return below.double() / len(values), up_to.double() / len(values)


def _mid_ranks(values: Tensor) -> Tensor:
    """Return the rank of each value, scaled to lie between 0 and 1. Equal values get the mean of their ranks."""
    return torch.stack(_rank_bounds(values)).mean(0)


def _ranks_show_noise(values: Tensor, predictions: Tensor) -> bool:
    """Return whether a Gaussian copula fits clearly better if some ``values`` are unrelated to ``predictions``.

    Student's t has one shape, and wrong values can make up any other. So where the features are weak, or many rows
    share a value, the noise model would take the shape of the values for noise. Ranks are uniform whatever that shape
    is.
    """
    below, up_to = _rank_bounds(values)
    predicted = ndtri(_mid_ranks(predictions))
    bounds = ndtri(below), ndtri(up_to)
    rates = below.new_tensor(_RATES)[:, None]

    def likelihoods(spread: float) -> Tensor:
        low, high = (ndtr((bound - (1 - spread**2) ** 0.5 * predicted) / spread) for bound in bounds)
        right = ((high - low) / (up_to - below)).clamp(min=1e-12)
        return torch.log((1 - rates) * right + rates).sum(1)

    by_rate = torch.stack([likelihoods(spread) for spread in _SPREADS]).amax(0)
    return bool(by_rate.max() - by_rate[0] > PROOF)


def _rank_correlation(first: Tensor, second: Tensor) -> float:
    return float(torch.corrcoef(torch.stack([_mid_ranks(first), _mid_ranks(second)]))[0, 1].nan_to_num())


def _rounded(values: Tensor, precision: Tensor) -> np.ndarray:
    """Round ``values`` to a hundredth of the median ``precision``, or a little finer."""
    decimals = 2 - math.floor(math.log10(float(precision.median())))
    rounded: np.ndarray = values.cpu().numpy().round(decimals)
    return rounded


def _score_output(
    geometry: Geometry, raw: Tensor, is_known: Tensor, trusted: Tensor, output: int
) -> EntryPosterior | None:
    """Score the (n,) ``raw`` values of one output. Return None if the rows do not predict each other's values."""
    rows = is_known.nonzero()[:, 0]
    if len(raw[rows].unique()) < 2:
        return None
    middle, unit = raw[rows].median(), _median_deviation(raw[rows])
    values = torch.where(is_known, (raw - middle) / unit, 0).clamp(-1e9, 1e9)
    model = NumberModel(values, is_known, float((0 - middle) / unit))
    fitted = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu")[:_MAX_FITTED]]

    trust = is_known / (1 + (values / _FAR) ** 4)
    evidence = model.evidence(Regressor(geometry, trust.float()))
    # Only this prediction owes nothing to the value itself.
    predictions = evidence.votes[:, 1:3].sum(1)
    agreement = _rank_correlation(values[rows], predictions[rows])
    if agreement * math.sqrt(len(rows)) < INFORMATIVE_ERRORS:
        return None
    is_shown = _ranks_show_noise(values[fitted], predictions[fitted])
    if not is_shown:
        model.max_noise = _MAX_UNSHOWN_NOISE
    for number in range(_ROUNDS):
        if number:
            model.set_usual(values[trust >= trust[rows].median() / 2])
            evidence = model.evidence(Regressor(geometry, trust.float()))
        likelihood = model.fit(evidence, fitted, has_noise=True)
        scores = (1 - model.joint(evidence, slice(None)).softmax(1)[:, 0]) * ~trusted
        center, spread = model.predicted(evidence)
        deviations = (values - center).abs() / spread
        trust = is_known * (1 - scores) / (1 + (deviations / _FAR) ** 2)

    is_proven = is_shown and likelihood - model.fit(evidence, fitted, has_noise=False) > PROOF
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
    """Return the probability that each number is wrong, or None if the rows predict each other in no output.

    Each output is judged by itself. The (n,) masks say which rows have a label, and which are never flagged.
    """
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
