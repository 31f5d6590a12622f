"""What a run shows of itself: how much of the disagreement is noise, and whether the network memorizes."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_lvo.filtering.result import DetectionResult
from lightning_lvo.training.data.embeddings import LogitStats
from lightning_lvo.training.decisions.control import Memorizing

# Wrong labels contradict even the surest fifth of each class's predictions, and those beyond doubt. Hard ones do not.
_SUREST_SHARE, _BEYOND_DOUBT = 0.2, 0.99
# The floor is a lower quartile over classes, since a class that is not yet learned looks like noise.
_FLOOR_QUANTILE = 0.25
# People's mistakes gather where classes overlap, and come to several times the floor.
_FLOORS_IN_REACH = 7.0
# Noise in a few classes leaves the floor at zero. It shows in the mean over all classes, which is trusted less.
_MEANS_IN_REACH = 1.5
# The network has learned the classes once it fits the labels about as well as they predict each other.
_CAUGHT_UP = 0.97
# Noise that falls below this share of its peak is being hidden by the network.
_FADED = 0.5
_UNSURE = 0.1
# Flags are clear-cut when the unsure scores number at most this share of them.
_MAX_UNSURE = 0.2


def is_unsure(scores: np.ndarray) -> np.ndarray:
    """Which scores lean neither way."""
    return (scores > _UNSURE) & (scores < 1 - _UNSURE)


def is_clear_cut(scores: np.ndarray, n_flags: int) -> bool:
    """Whether few scores are unsure beside the flags. A small count is given its standard error."""
    return bool(is_unsure(scores).sum() <= _MAX_UNSURE * n_flags + n_flags**0.5)


@dataclass(frozen=True)
class NoiseStats:
    """All but the flags and ``passes`` are shares of the labels.

    Attributes:
        passes: How many passes have given evidence.
        rate: The mean score, as the latest passes see it.
        noise_lower_bound: The lower quartile, over classes, of the labels that contradict the surest predictions.
        max_mask_rate: The most noise that those account for; its peak since the network may be memorizing.
        peak_rate: The highest ``rate`` since then, as far as ``max_mask_rate`` covered it.
        upper: The noise rate if every disagreement is a wrong label; its peak once the network hides noise.
        caught_up: Whether the network has learned the classes.
        faded: Whether the latest pass sees clearly less noise than the peak.
        memorizing: Whether the control group has shown that the network learns suspect labels one by one.
        guarded: Whether the flags are clear-cut, and the network did not train on them.
    """

    passes: int = 0
    rate: float = 0.0
    noise_lower_bound: float = 0.0
    max_mask_rate: float = 0.0
    peak_rate: float = 0.0
    upper: float = 0.0
    caught_up: bool = False
    faded: bool = False
    memorizing: bool = False
    guarded: bool = False

    @property
    def hides_noise(self) -> bool:
        """Whether the latest pass understates the noise."""
        return (self.memorizing or self.faded) and not self.guarded

    @property
    def noise_rate(self) -> float:
        """The mean score for the run so far."""
        return max(self.rate, self.peak_rate) if self.hides_noise else self.rate

    def after(
        self,
        detection: DetectionResult,
        codes: np.ndarray,
        logit_stats: LogitStats | None,
        coverage: float,
        finding: Memorizing,
        acted: bool,
    ) -> "NoiseStats":
        """With a pass added that judged the labels ``codes``, which are the share ``coverage`` of all.

        ``finding`` is what its control group showed, and ``acted`` whether any label was withheld before it.
        """
        heard = (codes >= 0) & (detection.predicted >= 0)
        contradicted = (detection.predicted != codes)[heard]
        sure = ((detection.confidence_rank < _SUREST_SHARE) | (detection.predicted_probability > _BEYOND_DOUBT))[heard]
        noise_lower_bound, least_mean = _lower_bounds(detection.predicted[heard][sure], contradicted[sure])
        fits = logit_stats is None or (logit_stats.margins[heard] < 0).sum() >= _CAUGHT_UP * (~contradicted).sum()
        caught_up = self.caught_up or bool(fits)
        memorizing = self.memorizing or finding is Memorizing.SHOWN

        seen = float(detection.scores[codes >= 0].mean())
        rate = self.rate + coverage * (seen - self.rate) if self.passes else seen
        max_mask_rate = max(_FLOORS_IN_REACH * noise_lower_bound, _MEANS_IN_REACH * least_mean * caught_up)
        # Noise also seems to fall while hard classes are learned. A peak stands only if memorizing may be the cause.
        is_learning = not self.caught_up or finding is Memorizing.RULED_OUT
        past = NoiseStats() if is_learning and not self.memorizing else self
        faded = max_mask_rate < _FADED * past.max_mask_rate
        return NoiseStats(
            passes=self.passes + 1,
            rate=rate,
            noise_lower_bound=noise_lower_bound,
            max_mask_rate=max(max_mask_rate, past.max_mask_rate),
            peak_rate=max(min(rate, max_mask_rate), past.peak_rate),
            upper=max(detection.noise_rate_upper, self.upper if memorizing or faded else 0.0),
            caught_up=caught_up,
            faded=faded,
            memorizing=memorizing,
            guarded=acted and is_clear_cut(detection.scores, len(detection.flagged)),
        )


def _lower_bounds(predicted: np.ndarray, contradicted: np.ndarray) -> tuple[float, float]:
    """The share of contradicted predictions, at the least: its lower quartile over classes, and its mean."""
    if not len(predicted):
        return 0.0, 0.0
    sizes = np.bincount(predicted)
    shares = np.bincount(predicted, contradicted)[sizes > 0] / sizes[sizes > 0]

    def at_least(share: float) -> float:
        return max(0.0, share - 2 * math.sqrt(share * (1 - share) / len(predicted)))

    return at_least(float(np.quantile(shares, _FLOOR_QUANTILE))), at_least(float(contradicted.mean()))
