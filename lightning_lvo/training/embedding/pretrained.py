"""Tells a pretrained network from a randomly initialized one, by its weights alone.

The labels cannot tell: weak features on right labels look just like good features on wrong ones.
"""

import math

from torch import Tensor, nn

# Independent random entries have no singular value beyond sigma (sqrt(rows) + sqrt(columns)), the edge of the
# Marchenko-Pastur law. Small matrices overshoot it by a tenth; training raises the largest value severalfold.
_BEYOND_THE_EDGE = 1.3
# Training may show only in a matrix as a whole, as in DINOv2, so only the very widest are cut down.
_MIN_SIDE, _MAX_SIDE, _MAX_MATRICES = 16, 4096, 9
_POWER_STEPS = 20


def _largest_singular_value(matrix: Tensor) -> Tensor:
    """Return an estimate from below, by power iteration. A full decomposition of a wide matrix would take seconds."""
    vector = matrix[matrix.norm(dim=1).argmax()]
    for _ in range(_POWER_STEPS):
        vector = nn.functional.normalize(matrix.T @ nn.functional.normalize(matrix @ vector, dim=0), dim=0)
    largest: Tensor = (matrix @ vector).norm()
    return largest


def _is_trained(matrix: Tensor) -> bool:
    matrix = matrix[:_MAX_SIDE, :_MAX_SIDE].detach().cpu().float()
    matrix = matrix - matrix.mean()
    edge = matrix.std() * sum(map(math.sqrt, matrix.shape))
    return bool(_largest_singular_value(matrix) > _BEYOND_THE_EDGE * edge)  # NaN compares as False.


def is_pretrained(module: nn.Module) -> bool:
    """Return whether most of the largest weight matrices have been trained. Embedding tables are left out."""
    tables = {id(layer.weight) for layer in module.modules() if isinstance(layer, (nn.Embedding, nn.EmbeddingBag))}
    weights = [weight for name, weight in module.named_parameters() if "weight" in name and id(weight) not in tables]
    local = [getattr(weight, "to_local", weight.detach)() for weight in weights if weight.ndim >= 2]
    matrices = [weight.flatten(1) for weight in local if weight.is_floating_point() and not weight.is_meta]
    largest = sorted((m for m in matrices if min(m.shape) >= _MIN_SIDE), key=Tensor.numel, reverse=True)[:_MAX_MATRICES]
    return 2 * sum(map(_is_trained, largest)) > len(largest)
