"""Scores a view on all ranks. Each judges its own shard; a set too small for that is judged on rank 0."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lightning_lvo.exceptions import NotFiniteError
from lightning_lvo.filtering.classes.cuts import MIN_CUT
from lightning_lvo.filtering.graph.neighbors import Runner, run_share
from lightning_lvo.filtering.inputs import first_of_each
from lightning_lvo.filtering.options import Options
from lightning_lvo.filtering.report import GRAPH_NEIGHBORS
from lightning_lvo.filtering.runtime.shards import deal, joined, n_shards
from lightning_lvo.training.data.train_data import Embeddings, TrainData
from lightning_lvo.training.decisions.views import Scored, score_view
from lightning_lvo.training.distributed.collectives import Collectives

#: A function that takes the rows of every rank, and returns the embeddings of this rank's.
Embed = Callable[[list[np.ndarray]], Embeddings]
#: A shard on a rank of its own has at least this many labels.
RANK_SHARD_SIZE = 10_000


def _without_graph(scored: Scored) -> Scored:
    """Return ``scored`` with neighbors for the suspects only, whose cards on the page show them."""
    detection = scored.detection
    neighbors = np.where(detection.scores[:, None] >= MIN_CUT, detection.neighbors[:, :GRAPH_NEIGHBORS], -1)
    return replace(scored, detection=replace(detection, neighbors=neighbors))


@dataclass(frozen=True)
class Scorer:
    """Embeds and scores rows of ``data``. Every rank must make the same calls."""

    data: TrainData
    options: Options
    ranks: Collectives

    def shards(self, rows: np.ndarray) -> list[np.ndarray]:
        """Divide ``rows`` into at most one shard for each rank. Annotators are judged on all their answers, in one."""
        labels = self.data.labels_at(rows)
        count = min(self.ranks.size, n_shards(labels, self.options, RANK_SHARD_SIZE))
        if count == 1 or self.data.labels.samples.annotations is not None:
            return [rows]
        groups = None if self.data.groups is None else first_of_each(self.data.groups.codes[rows])
        return [rows[positions] for positions in deal(labels, count, groups)]

    def __call__(self, rows: np.ndarray, embed: Embed) -> Scored | None:
        """Return the view of ``rows`` on rank 0. It is None on the other ranks, and if the embeddings hold NaN."""
        ranks = self.ranks
        shards = self.shards(rows)
        count = len(shards)
        parts = [np.array_split(shard, len(range(first, ranks.size, count))) for first, shard in enumerate(shards)]
        mine = ranks.run_on_all(lambda: embed([parts[rank % count][rank // count] for rank in range(ranks.size)]))
        team_rows = ranks.all_gather(mine.rows)[ranks.rank % count :: count]
        embeddings = Embeddings(np.concatenate(team_rows), ranks.gather(mine.vectors, count))
        del mine

        if count == 1:
            results: list[Scored | None] = [None]
            ranks.run_on_rank_zero(lambda runner: results.append(self._scored(embeddings, runner)))
            return results[-1]
        own = ranks.run_on_all(lambda: self._scored(embeddings, run_share) if ranks.rank < count else None)
        # Rank 0 keeps the graph of its own shard, for the page's map.
        results = ranks.gather_objects(_without_graph(own) if own and ranks.rank else own)[:count]
        return ranks.run_on_all(lambda: self._joined(results))

    def _scored(self, embeddings: Embeddings, runner: Runner) -> Scored | None:
        try:
            return score_view(self.data, embeddings, self.options, runner)
        except NotFiniteError:
            return None

    def _joined(self, results: list[Scored | None]) -> Scored | None:
        parts = [part for part in results if part is not None]
        if not parts or len(parts) < len(results):
            return None
        rows = np.sort(np.concatenate([part.rows for part in parts]))
        placed = ((np.searchsorted(rows, part.rows), part.detection) for part in parts)
        return Scored(joined(placed, self.data.labels_at(rows).codes), rows)
