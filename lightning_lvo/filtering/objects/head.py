"""A small network that says, of each patch, which object lies there.

It is fitted in seconds on the frozen features, once for each fold of the pictures. No picture is predicted by a network
that has seen its labels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from lightning_lvo.filtering.objects.maps import FeatureMaps
from lightning_lvo.tasks.entry_task import Label
from lightning_lvo.tasks.objects import Grid

_N_FOLDS = 3
# These bound the time and the memory of the fit, however large the dataset is.
_MAX_PICTURES, _MAX_PATCHES = 1000, 150_000
# A patch is described by this many principal axes, and by this many of each patch one or two steps away.
_N_AXES, _N_NEAR_AXES = 128, 24
_STEPS_AWAY = [(step * down, step * right) for step in (1, 2) for down, right in ((0, 1), (1, 0), (0, -1), (-1, 0))]
_N_HIDDEN, _BATCH_SIZE, _LEARNING_RATE, _WEIGHT_DECAY = 256, 256, 3e-3, 0.1
# A fit ends after this many steps, or on few patches after this many epochs.
_MAX_STEPS, _MAX_EPOCHS = 1000, 30


@dataclass(frozen=True)
class Targets:
    """What the labels say of each patch of one picture.

    Attributes:
        shares: The share of each class, shape (n_patches, n_classes). A patch that says nothing has only zeros.
        numbers: The numbers to regress, shape (n_patches, n_numbers).
        weights: How much each patch's numbers count.
        chances: The chance that a patch is among those that the head is fitted on.
    """

    shares: np.ndarray
    numbers: np.ndarray
    weights: np.ndarray
    chances: np.ndarray


def _fitted(inputs: Tensor, shares: Tensor, numbers: Tensor, weights: Tensor) -> list[Tensor]:
    """Return the weights and biases of two layers that predict the ``shares`` and the ``numbers``."""
    generator = torch.Generator().manual_seed(0)
    n_classes = shares.shape[1]
    layers = []
    for n_in, n_out in ((inputs.shape[1], _N_HIDDEN), (_N_HIDDEN, n_classes + numbers.shape[1])):
        layers += [torch.randn(n_out, n_in, generator=generator) / math.sqrt(3 * n_in), torch.zeros(n_out)]
    optimizer = torch.optim.AdamW([layer.requires_grad_() for layer in layers], weight_decay=_WEIGHT_DECAY, fused=True)
    n_steps = min(_MAX_STEPS, _MAX_EPOCHS * math.ceil(len(inputs) / _BATCH_SIZE))
    with torch.enable_grad():
        for step in range(n_steps):
            batch = torch.randint(len(inputs), (_BATCH_SIZE,), generator=generator)
            outputs = _outputs(layers, inputs[batch])
            errors = (outputs[:, n_classes:] - numbers[batch]).abs().sum(1)
            loss = functional.cross_entropy(outputs[:, :n_classes], shares[batch]) + (errors * weights[batch]).mean()
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * (1 - step / n_steps)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return [layer.detach() for layer in layers]


def _outputs(layers: list[Tensor], inputs: Tensor) -> Tensor:
    return functional.linear(functional.linear(inputs, *layers[:2]).relu(), *layers[2:])


class PatchHead:
    """Fits the head.

    Args:
        maps: The feature maps and the labels.
        groups: Each picture's source. The pictures of one source share a fold.
        targets_of: Returns the targets for a label, on a map of a given size.
    """

    def __init__(self, maps: FeatureMaps, groups: np.ndarray, targets_of: Callable[[Label, Grid], Targets]) -> None:
        rng = np.random.default_rng(0)
        rows = np.sort(rng.permutation(maps.labeled_rows)[:_MAX_PICTURES])
        self._folds = np.searchsorted(np.unique(groups[rows]), groups) % _N_FOLDS
        most = _MAX_PATCHES // len(rows)
        some = []
        for _, _, values in maps.at(rows):
            patches = values.flatten(0, 1)
            some.append(patches[rng.permutation(len(patches))[: most // 5]])
        self._fit_axes(torch.cat(some))

        columns = []
        for row, label, values in maps.at(rows):
            targets = targets_of(label, (values.shape[0], values.shape[1]))
            drawn = rng.permutation(np.flatnonzero(rng.random(len(targets.chances)) < targets.chances))[:most]
            own = (targets.shares[drawn], targets.numbers[drawn], targets.weights[drawn])
            folds = torch.full((len(drawn),), self._folds[row])
            columns.append([folds, self._inputs(values)[drawn], *(torch.tensor(one).float() for one in own)])
        folds, *table = map(torch.cat, zip(*columns, strict=True))
        self._n_classes = table[1].shape[1]
        self._layers = [_fitted(*(column[folds != fold] for column in table)) for fold in range(_N_FOLDS)]

    def _fit_axes(self, patches: Tensor) -> None:
        """Find the principal axes, scaled halfway to equal variance so that the small ones count too."""
        self._mean = patches.mean(0)
        centered = (patches - self._mean).double()
        variances, axes = torch.linalg.eigh(centered.T @ centered / len(patches))
        axes = (axes / variances.clamp(min=1e-6 * float(variances[-1]) + 1e-30) ** 0.25).flip(1)[:, :_N_AXES]
        self._axes = (axes / (centered @ axes).square().mean().sqrt().clamp(min=1e-12)).float()

    def _inputs(self, values: Tensor) -> Tensor:
        own = (values - self._mean) @ self._axes
        height, width = own.shape[:2]
        rows, columns = torch.arange(height), torch.arange(width)
        near = [
            own[..., :_N_NEAR_AXES][(rows + down).clamp(0, height - 1)][:, (columns + right).clamp(0, width - 1)]
            for down, right in _STEPS_AWAY
        ]
        return torch.cat([own, *near], 2).flatten(0, 1)

    def predict(self, row: int, values: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Return the probability of each class, and the regressed numbers, for each patch of the picture in ``row``."""
        outputs = _outputs(self._layers[self._folds[row]], self._inputs(values))
        return outputs[:, : self._n_classes].softmax(1).numpy(), outputs[:, self._n_classes :].numpy()
