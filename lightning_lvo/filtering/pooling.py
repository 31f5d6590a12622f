"""How much to believe each kind of evidence: a few coefficients, fitted to the noisy labels by likelihood."""

import torch
from torch import Tensor

# A few coefficients need no more rows than this. Claims come in hash order, so the first ones are a random sample.
_MAX_ROWS = 6000
# Keeps the coefficients finite where the evidence separates the classes perfectly.
_PENALTY = 0.1
_MAX_STEPS, _MAX_HALVINGS = 20, 8
# A gain in log-likelihood, over all rows, too small to matter.
_CONVERGED = 0.02


def fit_coefficients(evidence: Tensor, offsets: Tensor, log_noise: Tensor, start: Tensor, prior: Tensor) -> Tensor:
    """Maximize the likelihood of the given labels, if true classes follow softmax(coefficients . evidence + offsets).

    Args:
        evidence: (e, l, K), e kinds of evidence for K candidate classes of l labels.
        offsets: (l, K), or (1, K).
        log_noise: (l, K), the log-probability that each candidate would be labeled as given.
        start: (e,) the first guess.
        prior: (e,) what the penalty pulls toward.
    """
    # Classes first: reductions over a short last axis are slow.
    evidence = evidence[:, :_MAX_ROWS].transpose(1, 2).contiguous()
    offsets, log_noise = offsets[:_MAX_ROWS].T.contiguous(), log_noise[:_MAX_ROWS].T.contiguous()

    def evaluate(coefficients: Tensor) -> tuple[float, Tensor]:
        """The penalized log-likelihood, and its derivative by the logits."""
        prediction = (torch.tensordot(coefficients, evidence, 1) + offsets).softmax(0)
        joint = prediction * log_noise.exp()
        likelihood = joint.sum(0).clamp_(min=1e-30)
        value = likelihood.log().double().sum() - _PENALTY / 2 * (coefficients - prior).square().sum()
        return float(value), joint / likelihood - prediction

    coefficients = start
    value, slope = evaluate(coefficients)
    for _ in range(_MAX_STEPS):
        # Newton's step, with the outer product of the rows' gradients as the curvature (BHHH).
        gradients = (evidence * slope).sum(1).double()
        curvature = gradients @ gradients.T
        curvature.diagonal().add_(_PENALTY)
        step = torch.linalg.solve(curvature, gradients.sum(1) - _PENALTY * (coefficients - prior)).float()
        for _ in range(_MAX_HALVINGS):
            new_value, new_slope = evaluate(coefficients + step)
            if new_value > value:
                break
            step /= 2
        else:
            break
        coefficients, gain, value, slope = coefficients + step, new_value - value, new_value, new_slope
        if gain < _CONVERGED:
            break
    return coefficients
