"""Averages the scores of all views, each weighted by how far it can be believed."""

from dataclasses import dataclass, replace

from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.training.decisions.history import ScoreHistory

# Weights go with this power of a view's agreement with the labels, so that a clearly better view dominates.
_WEIGHT_POWER = 6


@dataclass(frozen=True)
class Views:
    """The scores of a run so far, from its two kinds of view.

    Attributes:
        fixed: The mean of the views that never saw the labels: the user's features, and a pretrained model before its
            first step.
        trained: The mean of the model's own views as it trains.
        epochs: How many epochs the model had trained at its latest view.
    """

    fixed: ScoreHistory | None = None
    trained: ScoreHistory | None = None
    epochs: int = 0

    def with_fixed(self, view: ScoreHistory) -> "Views":
        """Return these views and one more that never saw the labels."""
        view = view.weighing(view.stats.kappa**_WEIGHT_POWER)
        return replace(self, fixed=view if self.fixed is None else self.fixed.merged(view))

    def with_trained(self, view: ScoreHistory, epochs: int, may_memorize: bool) -> "Views":
        """Return these views and that of the model after ``epochs``.

        If the model ``may_memorize``, a view that sees less noise than the earlier ones counts for less.
        """
        past = self.trained
        if past is None:
            return replace(self, trained=view, epochs=epochs)
        # A pass after twice the epochs weighs as much as all the earlier ones.
        weight = min(1.0, abs(epochs - self.epochs) / max(self.epochs, 1))
        if may_memorize:
            weight *= _share_still_seen(view.stats, past.stats)
        return replace(self, trained=past.weighing(1).merged(view.weighing(weight)), epochs=epochs)

    def fixed_share(self) -> float:
        """Return the weight of the views that never saw the labels, from 0 to 1."""
        if self.fixed is None or self.trained is None:
            return float(self.fixed is not None)
        fixed = max(self.fixed.stats.kappa, 0) ** _WEIGHT_POWER
        trained = _honest_kappa(self.trained.stats, self.fixed.stats) ** _WEIGHT_POWER
        return float(fixed / (fixed + trained + 1e-30))

    def pooled(self) -> ScoreHistory | None:
        """Return the weighted mean of all views, or None if there is no view yet."""
        if self.fixed is None or self.trained is None:
            return self.fixed or self.trained
        share = self.fixed_share()
        return self.fixed.weighing(share).merged(self.trained.weighing(1 - share))


def _share_still_seen(latest: ViewStats, earlier: ViewStats) -> float:
    """Return the share of the noise in the ``earlier`` views that the ``latest`` one still sees, at most 1."""
    return latest.noise_rate / earlier.noise_rate if latest.noise_rate < earlier.noise_rate else 1.0


def _honest_kappa(trained: ViewStats, fixed: ViewStats) -> float:
    """Return the trained view's agreement with the labels, less what it may have gained by memorizing wrong ones."""
    return max(0.0, trained.kappa - max(0.0, fixed.noise_rate - trained.noise_rate))
