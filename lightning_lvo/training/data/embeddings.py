"""What the embedding pass hands to the judge."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class LogitStats:
    """From the logits of r rows: by how much they prefer another class to the given one, and that one's probability."""

    margins: np.ndarray
    beliefs: np.ndarray


@dataclass(frozen=True)
class Embeddings:
    """The network's view of r rows.

    Attributes:
        rows: (r,) their numbers in the dataset.
        vectors: (r, d) float32.
        logit_columns: (r, 2) the two columns of an :class:`LogitStats`; NaN where the logits are not known.
    """

    rows: np.ndarray
    vectors: Tensor
    logit_columns: Tensor

    def logit_stats(self) -> LogitStats | None:
        """What the logits say, if they are known."""
        columns = self.logit_columns.cpu().double().numpy().T
        return LogitStats(*columns) if np.isfinite(columns).all() else None
