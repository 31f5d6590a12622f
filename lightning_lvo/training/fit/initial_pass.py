"""The pass before the first step. It scores the labels in features that never saw them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lightning_lvo.exceptions import warn
from lightning_lvo.filtering.search.neighbors import Runner
from lightning_lvo.filtering.search.points import NotFiniteError
from lightning_lvo.training.data.embeddings import Embeddings
from lightning_lvo.training.data.label_places import sample_rows
from lightning_lvo.training.data.train_data import TrainData
from lightning_lvo.training.decisions.passes import PassRunner, Scored
from lightning_lvo.training.decisions.rule import mask_rate
from lightning_lvo.training.decisions.run_state import State
from lightning_lvo.training.decisions.updates import with_fixed_view, with_trained_view
from lightning_lvo.training.distributed.collectives import Collectives
from lightning_lvo.training.embedding.embedder import Embedder
from lightning_lvo.training.embedding.pretrained import is_pretrained

# A randomly initialized model is tried on this many rows first, or this many of each class.
_PROBE_ROWS, _PROBE_ROWS_PER_CLASS = 1000, 20


@dataclass
class InitialPass:
    """Adds views to ``state``. Every rank calls the same methods; only rank 0 has a ``pass_runner`` and the views.

    Attributes:
        scored: The latest view that was of use.
    """

    data: TrainData
    ranks: Collectives
    pass_runner: PassRunner | None
    state: State
    scored: Scored | None = None

    def _on_rank_zero(self, work: Callable[[PassRunner, Runner], bool]) -> bool:
        def run(runner: Runner) -> bool:
            assert self.pass_runner is not None
            return work(self.pass_runner, runner)

        return self.ranks.run_on_rank_zero(run)

    def _add_fixed(self, passes: PassRunner, scored: Scored) -> None:
        self.scored = scored
        if passes.options.uses_noise_model:
            self.state = with_fixed_view(self.state, passes.view_of(self.data, scored))

    def add_features(self, features: Embeddings, name: str) -> bool:
        """Score the user's ``features`` or ``encoder``, and return whether they are of use."""
        self.state = replace(self.state, has_features=True)

        def score(passes: PassRunner, runner: Runner) -> bool:
            scored = Scored(passes.detect(self.data, features, runner), features.rows)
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
        if self._on_rank_zero(lambda *_: is_pretrained(embedder.runner.module)):
            return self._add_model(embedder(rows), is_pretrained=True)
        n_probed = max(_PROBE_ROWS, _PROBE_ROWS_PER_CLASS * len(self.data.labels.classes))
        if len(rows) > 2 * n_probed:
            probe = embedder(np.sort(sample_rows(rows, n_probed)))
            if not self._on_rank_zero(lambda passes, runner: self._usable(passes, probe, runner, False) is not None):
                return False
        return self._add_model(embedder(rows), is_pretrained=False)

    def _add_model(self, embeddings: Embeddings, is_pretrained: bool) -> bool:
        def score(passes: PassRunner, runner: Runner) -> bool:
            scored = self._usable(passes, embeddings, runner, is_pretrained)
            if scored is not None and is_pretrained:
                self._add_fixed(passes, scored)
            elif scored is not None:  # Any later pass outweighs it.
                self.scored = scored
                self.state = with_trained_view(self.state, passes.view_of(self.data, scored), epochs=0)
            return scored is not None

        return self._on_rank_zero(score)

    def _usable(self, passes: PassRunner, embeddings: Embeddings, runner: Runner, is_pretrained: bool) -> Scored | None:
        """Random features are used only where they leave no doubt, since their own errors look like wrong labels."""
        if not (is_pretrained or passes.options.uses_noise_model):
            return None
        try:
            scored = Scored(passes.detect(self.data, embeddings, runner), embeddings.rows)
        except NotFiniteError:
            return None
        if not scored.detection.informative:
            return None
        if is_pretrained:
            return scored
        stats = passes.view_of(self.data, scored).stats
        return scored if mask_rate(stats, memorizing=0) >= stats.noise_rate_upper else None
