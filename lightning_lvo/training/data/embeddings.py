"""One view of some rows, as the embedding pass or the user's features give it."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Embeddings:
    """(r, d) ``vectors``, and their (r,) ``rows`` in the dataset. A sequence has a vector for each tagged token."""

    rows: np.ndarray
    vectors: Tensor
