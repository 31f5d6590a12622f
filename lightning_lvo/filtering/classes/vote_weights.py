"""Fits how much each kind of evidence counts, by the likelihood of the noisy labels."""

import torch
from torch import Tensor

# A few coefficients need no more rows than this. Labels come in hash order, so the first ones are a random sample.
_MAX_ROWS = 6000
# Keeps the coefficients finite where the evidence separates the classes perfectly.
_PENALTY = 0.1
_MAX_STEPS, _MAX_HALVINGS = 20, 8
# A gain in log-likelihood, over all rows, too small to matter.
_CONVERGED = 0.02


def fit_coefficients(
    evidence: Tensor, offsets: Tensor, noise: Tensor, start: Tensor, least: Tensor
) -> tuple[Tensor, float]:
    """Return the (e,) coefficients under which the given labels are most likely, and that log-likelihood.

    True classes are taken to follow softmax(coefficients . evidence + offsets).

    Args:
        evidence: (e, l, K) e kinds of evidence for the K candidate classes of l labels.
        offsets: (l, K) the part of the logits that is not fitted.
        noise: (l, K) the probability that a sample of each candidate class would get the given label.
        start: (e,) the first guess.
        least: (e,) lower bounds, toward which the penalty pulls.
    """
    # Classes first: reductions over a short last axis are slow.
    evidence = evidence[:, :_MAX_ROWS].transpose(1, 2).contiguous()
    offsets = offsets[:_MAX_ROWS].T.contiguous()
    noise = noise[:_MAX_ROWS].T.contiguous()

    def evaluate(coefficients: Tensor) -> tuple[float, Tensor]:
        """Return the penalized log-likelihood, and its derivative by the logits."""
        prediction = (torch.tensordot(coefficients, evidence, 1) + offsets).softmax(0)
        joint = prediction * noise
        likelihood = joint.sum(0).clamp_(min=1e-30)
        value = likelihood.log().double().sum() - _PENALTY / 2 * (coefficients - least).square().sum()
        return float(value), joint / likelihood - prediction

    coefficients = start
    value, slope = evaluate(coefficients)
    for _ in range(_MAX_STEPS):
        # Newton's step, with the outer product of the rows' gradients as the curvature (BHHH).
        gradients = (evidence * slope).sum(1).double()
        curvature = gradients @ gradients.T
        curvature.diagonal().add_(_PENALTY)
        ascent = gradients.sum(1) - _PENALTY * (coefficients - least)
        free = (coefficients > least) | (ascent > 0)
        step = torch.zeros_like(coefficients)
        step[free] = torch.linalg.solve(curvature[free][:, free], ascent[free]).float()
        for _ in range(_MAX_HALVINGS):
            trial = (coefficients + step).clamp_(min=least)
            new_value, new_slope = evaluate(trial)
            if new_value > value:
                break
            step /= 2
        else:
            break
        gain = new_value - value
        coefficients = trial
        value = new_value
        slope = new_slope
        if gain < _CONVERGED:
            break
    return coefficients, value
