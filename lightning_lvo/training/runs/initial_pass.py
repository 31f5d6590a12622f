"""The pass before the first step. It scores the labels in features that never saw them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.classes.view_stats import ViewStats
from lightning_lvo.tasks import EntryTask
from lightning_lvo.training.data.samples.label_places import sample_rows
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.passes import PassRunner
from lightning_lvo.training.decisions.rule import mask_rate
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.updates import with_fixed_view, with_trained_view
from lightning_lvo.training.decisions.views import Scored
from lightning_lvo.training.embedding.embedder import Embedder
from lightning_lvo.training.embedding.pretrained import is_pretrained
from lightning_lvo.training.runs.scoring import Embed, Scorer

# A randomly initialized model is tried on this many rows first, or this many of each class.
_PROBE_ROWS, _PROBE_ROWS_PER_CLASS = 1000, 20


@dataclass
class InitialPass:
    """Adds views to ``state``. Every rank calls the same methods; only rank 0 has a ``pass_runner`` and the views.

    Attributes:
        scored: The latest view that was of use.
    """

    data: TrainData
    scorer: Scorer
    pass_runner: PassRunner | None
    state: State
    scored: Scored | None = None

    def _on_rank_zero(self, work: Callable[[PassRunner], bool]) -> bool:
        return self.scorer.ranks.run_on_rank_zero(lambda _: work(cast(PassRunner, self.pass_runner)))

    def _add_fixed(self, passes: PassRunner, scored: Scored) -> None:
        self.scored = scored
        if passes.options.uses_noise_model:
            self.state = with_fixed_view(self.state, passes.view_of(self.data, scored))

    def add_features(self, embed: Embed, name: str) -> bool:
        """Score the user's ``features`` or ``encoder``, and return whether they are of use."""
        self.state = replace(self.state, has_features=True)
        scored = self.scorer(self.data.rows, embed)

        def score(passes: PassRunner) -> bool:
            assert scored is not None  # They were checked to be finite.
            if scored.detection.informative:
                self._add_fixed(passes, scored)
            else:
                warn(
                    f"The vectors from `{name}` say nothing about the labels, so LVOCallback gives them no weight. "
                    "Check that they suit the data, and that row i belongs to sample i of the training set."
                )
            return scored.detection.informative

        return self._on_rank_zero(score)

    def add_model(self, embedder: Embedder) -> bool:
        """Score the untrained model's own features, and return whether they are of use."""
        rows = self.data.rows
        if self._on_rank_zero(lambda _: is_pretrained(embedder.runner.module)):
            return self._add_model(self.scorer(rows, embedder.own_share), is_pretrained=True)
        if not self.scorer.options.uses_noise_model or isinstance(self.data.labels.task, EntryTask):
            return False
        n_probed = max(_PROBE_ROWS, _PROBE_ROWS_PER_CLASS * len(self.data.labels.classes))
        if len(rows) > 2 * n_probed:
            probe = self.scorer(np.sort(sample_rows(rows, n_probed)), embedder.own_share)
            if not self._on_rank_zero(lambda _: leaves_no_doubt(self.data, probe)):
                return False
        return self._add_model(self.scorer(rows, embedder.own_share), is_pretrained=False)

    def _add_model(self, scored: Scored | None, is_pretrained: bool) -> bool:
        def add(passes: PassRunner) -> bool:
            if scored is None or not (
                scored.detection.informative if is_pretrained else leaves_no_doubt(self.data, scored)
            ):
                return False
            if is_pretrained:
                self._add_fixed(passes, scored)
            else:  # It counts as the first of the model's passes.
                self.scored = scored
                self.state = with_trained_view(self.state, passes.view_of(self.data, scored), epochs=0)
            return True

        return self._on_rank_zero(add)


def leaves_no_doubt(data: TrainData, scored: Scored | None) -> bool:
    """Random features are used only then, since their own errors look like wrong labels."""
    if scored is None or not scored.detection.informative:
        return False
    stats = ViewStats.of(scored.detection, data.labels_at(scored.rows).codes)
    return mask_rate(stats, memorizing=0) >= stats.noise_rate_upper
