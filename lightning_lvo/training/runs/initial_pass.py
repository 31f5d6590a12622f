"""The pass before the first step. It scores the labels in features that never saw them."""

from dataclasses import dataclass, replace

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.tasks import EntryTask
from lightning_lvo.training.data.samples.label_places import sample_rows
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.rule import RuleInput, is_strong, mask_rate
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.updates import with_fixed_view, with_trained_view
from lightning_lvo.training.decisions.views import Scored
from lightning_lvo.training.embedding.embedder import Embedder
from lightning_lvo.training.embedding.pretrained import is_pretrained
from lightning_lvo.training.runs.passes import view_of
from lightning_lvo.training.runs.scoring import Embed, Scorer
from lightning_lvo.training.settings import Settings

# A randomly initialized model is tried on this many rows first, or on this many of each class if that is more.
_PROBE_ROWS, _PROBE_ROWS_PER_CLASS = 1000, 20


def _is_tested(data: TrainData, stats: ViewStats) -> bool:
    """Return whether random features predict well, and a review shows how far their scores can be believed."""
    return bool(data.labels.samples.teaching.any()) and is_strong(stats)


def is_of_use(data: TrainData, scored: Scored | None, is_random: bool) -> bool:
    """Return whether a view should count. One of a randomly initialized model (``is_random``) must show more.

    The errors of random features look like wrong labels. So they count only if they prove so much noise that the rule
    would mask every label that they contradict, or if a review tells those errors from wrong labels.
    """
    if scored is None or not scored.detection.informative or len(data.labels.classes) < 2:
        return False
    if not is_random:
        return True
    stats = scored.detection.view_stats(data.labels_at(scored.rows).codes)
    return _is_tested(data, stats) or mask_rate(RuleInput(stats), len(data.rows)) >= stats.noise_rate_upper


@dataclass
class InitialPass:
    """Adds views to ``state``. Every rank calls the same methods, and only rank 0 gets the views.

    Attributes:
        scored: The latest view that was of use.
    """

    scorer: Scorer
    settings: Settings
    state: State
    scored: Scored | None = None

    def add_features(self, embed: Embed) -> bool:
        """Score the user's ``features`` or ``encoder``, which ``embed`` reads, and return whether they are of use."""
        self.state = replace(self.state, has_features=True)
        is_added = self._add(self.scorer.data.rows, embed, is_random=False)
        if not is_added and self.scorer.ranks.rank == 0:
            name = "features" if self.settings.encoder is None else "encoder"
            warn(
                f"The vectors from `{name}` say nothing about the labels, so LVOCallback gives them no weight. "
                "Check that they suit the data, and that row i belongs to sample i of the training set."
            )
        return is_added

    def add_model(self, embedder: Embedder) -> bool:
        """Score the untrained model's own features, and return whether they are of use."""
        data, ranks = self.scorer.data, self.scorer.ranks
        if ranks.run_on_rank_zero(lambda _: is_pretrained(embedder.runner.module)):
            return self._add(data.rows, embedder.own_share, is_random=False)
        if not self.settings.options.uses_noise_model or isinstance(data.labels.task, EntryTask):
            return False
        n_probed = max(_PROBE_ROWS, _PROBE_ROWS_PER_CLASS * len(data.labels.classes))
        if len(data.rows) > 2 * n_probed:
            probe = self.scorer(np.sort(sample_rows(data.rows, n_probed)), embedder.own_share)
            if not ranks.run_on_rank_zero(lambda _: is_of_use(data, probe, is_random=True)):
                return False
        return self._add(data.rows, embedder.own_share, is_random=True)

    def _add(self, rows: np.ndarray, embed: Embed, is_random: bool) -> bool:
        data, scored = self.scorer.data, self.scorer(rows, embed)

        def add() -> bool:
            if scored is None or not is_of_use(data, scored, is_random):
                return False
            self.scored = scored
            if not self.settings.options.uses_noise_model:
                return True
            view = view_of(data, scored, self.settings)
            if is_random and not _is_tested(data, view.stats):  # It counts as the first of the model's passes.
                self.state = with_trained_view(self.state, view, epochs=0)
            else:
                self.state = with_fixed_view(self.state, view)
            return True

        return self.scorer.ranks.run_on_rank_zero(lambda _: add())
