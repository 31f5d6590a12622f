"""Averages the scores of all views, each weighted by how far it can be believed."""

from dataclasses import dataclass, replace

from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.training.decisions.history import ScoreHistory
from lightning_lvo.training.decisions.rule import proof_of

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
        if self.fixed is None:
            return replace(self, fixed=view.weighing(_weight(view.stats)))
        # Either may have seen the labels after all, as weights from an earlier run have.
        earlier = self.fixed.weighing(_weight(self.fixed.stats, view.stats))
        return replace(self, fixed=earlier.merged(view.weighing(_weight(view.stats, self.fixed.stats))))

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
            weight *= _share_still_seen(view.stats, past.stats) ** 2
        return replace(self, trained=past.weighing(1).merged(view.weighing(weight)), epochs=epochs)

    def fixed_share(self) -> float:
        """Return the weight of the views that never saw the labels, from 0 to 1."""
        if self.fixed is None or self.trained is None:
            return float(self.fixed is not None)
        fixed, trained = _weight(self.fixed.stats), _weight(self.trained.stats, self.fixed.stats)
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


def _weight(stats: ViewStats, other: ViewStats | None = None) -> float:
    """Return a view's weight, from as much of its agreement with the labels as an ``other`` view allows.

    A view that has memorized the labels agrees with all of them. So it loses its agreement as far as it fails to see
    noise that the other view has proven.
    """
    hidden = 0.0 if other is None else proof_of(other) * (1 - _share_still_seen(stats, other))
    return float(max(stats.kappa * (1 - hidden), 0) ** _WEIGHT_POWER)
