"""What the embedding pass hands to the judge."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Embedded:
    """The network's view of r rows.

    Attributes:
        rows: (r,) their numbers in the dataset.
        vectors: (r, d) float32.
        opinions: (r, 2) from the logits: by how much they prefer another class to the given one, and the given one's
            probability. NaN where the logits are not known.
    """

    rows: np.ndarray
    vectors: Tensor
    opinions: Tensor
