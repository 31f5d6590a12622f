"""What a view says about the labels as a whole. A view is one set of features for the training rows."""

import math
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

#: The surest part of each class's predictions, which counts as deep inside the class.
DEEP_SHARE = 0.2
_CERTAIN = 0.99
# A class that the features cannot tell from another looks like noise, so the bound is a quantile over the classes.
_CLASS_QUANTILE = 0.25
#: A measurement counts once it is this many standard errors from zero.
STANDARD_ERRORS = 2


@dataclass(frozen=True)
class ViewStats:
    """The statistics of one view. Each is a share of the labels.

    Attributes:
        noise_rate: The mean score.
        noise_lower_bound: A lower bound on the share of labels that contradict the most confident predictions.
        noise_rate_upper: The share that the leave-one-out prediction contradicts. An uncertain one counts in part.
        error_rate: How often the noise model expects that prediction itself to be wrong.
        kappa: Cohen's kappa between the prediction and the labels.
    """

    noise_rate: float
    noise_lower_bound: float
    noise_rate_upper: float
    error_rate: float
    kappa: float

    @classmethod
    def of_predictions(
        cls, codes: np.ndarray, predicted: np.ndarray, is_confident: np.ndarray, rates: tuple[float, float, float]
    ) -> "ViewStats":
        """Return the statistics of the leave-one-out predictions for n rows.

        Args:
            codes: The rows' labels, with -1 for none.
            predicted: The class that the other labels predict for each row, with -1 for none.
            is_confident: Whether each prediction is so sure that only a wrong label contradicts it.
            rates: The noise rate, its upper estimate, and how often the noise model expects a prediction to be right.
        """
        noise_rate, noise_rate_upper, strength = rates
        has_prediction = (codes >= 0) & (predicted >= 0)
        given, predicted, confident = codes[has_prediction], predicted[has_prediction], is_confident[has_prediction]
        error_rate = _error_rate(strength, given)
        lower_bound = _lower_bound(predicted[confident], given[confident], error_rate)
        return cls(noise_rate, lower_bound, noise_rate_upper, error_rate, kappa(predicted, given))

    def blended(self, other: "ViewStats", share: float) -> "ViewStats":
        """Return the weighted mean with ``other``, which has the weight ``share``."""
        pairs = zip(astuple(self), astuple(other), strict=True)
        return ViewStats(*(mine + share * (theirs - mine) for mine, theirs in pairs))


def are_confident(confidence_rank: Any, probability: Any) -> Any:
    """Return whether each prediction is deep inside its class, or all but certain. Arrays and tensors both serve.

    Wrong labels contradict even those predictions. Hard samples do not.
    """
    return (confidence_rank < DEEP_SHARE) | (probability > _CERTAIN)


def _error_rate(strength: float, given: np.ndarray) -> float:
    """Return the prediction's error rate, raised for a small set, where the fit to its own labels flatters it."""
    fitted = 1 - strength
    one_for_each_class = len(np.unique(given)) / len(given)
    return min(1.0, fitted + one_for_each_class, 2 * fitted)  # Classes that lie well apart need no such allowance.


def kappa(predicted: np.ndarray, given: np.ndarray) -> float:
    """Return Cohen's kappa of two arrays of class codes."""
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
