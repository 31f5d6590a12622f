"""What a view says about the labels as a whole. A view is one set of features for the training rows."""

import math
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from lightning_lvo.filtering.result import DetectionResult

# Wrong labels contradict even the most confident fifth of each class's predictions, and those that are all but
# certain. Hard samples do not.
_CONFIDENT_SHARE, _CERTAIN = 0.2, 0.99
# A class that the features cannot tell from another looks like noise, so the bound is a quantile over the classes.
_CLASS_QUANTILE = 0.25
#: A measurement counts once it is this many standard errors from zero.
STANDARD_ERRORS = 2


@dataclass(frozen=True)
class ViewStats:
    """All are shares of the labels.

    Attributes:
        noise_rate: The mean score.
        noise_lower_bound: The labels that contradict the most confident predictions, at the least.
        noise_rate_upper: The labels that the leave-one-out prediction contradicts; an uncertain one counts in part.
        error_rate: How often the noise model expects that prediction itself to be wrong.
        kappa: How much of the way from chance to certainty it agrees with the labels (Cohen's kappa).
    """

    noise_rate: float
    noise_lower_bound: float
    noise_rate_upper: float
    error_rate: float
    kappa: float

    @classmethod
    def of(cls, detection: "DetectionResult", codes: np.ndarray) -> "ViewStats":
        """From an informative ``detection`` on the labels ``codes``."""
        if detection.stats is not None:
            return detection.stats
        has_prediction = (codes >= 0) & (detection.predicted >= 0)
        given = codes[has_prediction]
        predicted = detection.predicted[has_prediction]
        is_confident = (detection.confidence_rank < _CONFIDENT_SHARE) | (detection.predicted_probability > _CERTAIN)
        confident = is_confident[has_prediction]
        error_rate = _error_rate(detection.strength, given)
        return cls(
            noise_rate=float(detection.scores[codes >= 0].mean()),
            noise_lower_bound=_lower_bound(predicted[confident], given[confident], error_rate),
            noise_rate_upper=detection.noise_rate_upper,
            error_rate=error_rate,
            kappa=kappa(predicted, given),
        )

    def blended(self, other: "ViewStats", share: float) -> "ViewStats":
        """The mean, in which ``other`` has this ``share``."""
        pairs = zip(astuple(self), astuple(other), strict=True)
        return ViewStats(*(mine + share * (theirs - mine) for mine, theirs in pairs))


def _error_rate(strength: float, given: np.ndarray) -> float:
    """The noise model is fitted to these same labels, which flatters it on a small set."""
    fitted = 1 - strength
    one_for_each_class = len(np.unique(given)) / len(given)
    return min(1.0, fitted + one_for_each_class, 2 * fitted)  # Classes that lie well apart need no such allowance.


def kappa(predicted: np.ndarray, given: np.ndarray) -> float:
    """Cohen's kappa of two arrays of class codes."""
    n_classes = max(predicted.max(), given.max()) + 1
    chance = np.bincount(predicted, minlength=n_classes) @ np.bincount(given, minlength=n_classes) / len(given) ** 2
    return float(((predicted == given).mean() - chance) / (1 - chance))


def _lower_bound(predicted: np.ndarray, given: np.ndarray, error_rate: float) -> float:
    sizes = np.bincount(predicted)
    by_class = np.bincount(predicted, predicted != given)[sizes > 0] / sizes[sizes > 0]

    def at_least(share: float) -> float:
        return share - STANDARD_ERRORS * math.sqrt(share * (1 - share) / len(predicted))

    in_most_classes = at_least(float(np.quantile(by_class, _CLASS_QUANTILE)))
    in_a_few_classes = at_least(float((predicted != given).mean())) - error_rate
    return max(0.0, in_most_classes, in_a_few_classes)
