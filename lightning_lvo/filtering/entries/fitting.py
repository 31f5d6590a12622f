"""Holds what the models of tags and of numbers share: the fit by likelihood, and the form of their result."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_lvo.tasks.entries import EntryScores

_MAX_STEPS = 100
#: Predictions are informative once they agree with the labels by this many standard errors.
INFORMATIVE_ERRORS = 4
#: The gain in log-likelihood that shows a further part of a model to be needed.
PROOF = 8.0


@dataclass(frozen=True)
class EntryPosterior:
    """The result of the noise model of tags or of numbers.

    Attributes:
        entries: The probability that each entry is wrong, and its suggested value.
        is_proven: Whether wrong labels explain the data clearly better than none do.
        agreement: The correlation of the predictions with the labels, from 0 to 1.
    """

    entries: EntryScores
    is_proven: bool
    agreement: float


def minimize(loss: Callable[[], Tensor], parameters: list[Tensor]) -> None:
    """Move ``parameters``, in place, to a minimum of ``loss``, which is a mean over the data."""
    for parameter in parameters:
        parameter.requires_grad_()
    optimizer = torch.optim.LBFGS(
        parameters, max_iter=_MAX_STEPS, tolerance_change=1e-7, history_size=20, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    optimizer.step(closure)
    for parameter in parameters:
        parameter.requires_grad_(False)
