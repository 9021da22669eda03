"""The two ways to combine a likelihood with a penalty.

Both are given on the scale of -ln L, to be minimised, and are equal when P = 0:

    "log":       -ln L + P
    "additive":  (n / 2) (ln(psi + P) + 1 + ln 2 pi),   psi = exp(-2 ln L / n - 1 - ln 2 pi)

Under plain maximum likelihood psi is sigma^2 det(R)^(1/n).
"""

import torch
from torch import Tensor

from trk_torch.core.likelihood import LOG_TWO_PI, Derivatives
from trk_torch.core.parameters import Parameters
from trk_torch.core.penalties import Weights


def psi(negative_log_likelihood: Tensor, count: Tensor | int) -> Tensor:
    """The paper's objective psi, from -ln L of ``count`` points."""
    return torch.exp(2 * negative_log_likelihood / count - 1 - LOG_TWO_PI)


def penalize(value: Tensor, penalty: Tensor, count: Tensor | int, objective: str) -> Tensor:
    """The objective, from ``value`` = -ln L of ``count`` points and the penalty's value."""
    if objective == "log":
        return value + penalty
    return value + 0.5 * count * torch.log1p(penalty / psi(value, count))


def penalize_derivatives(
    likelihood: Derivatives, parameters: Parameters, weights: Weights, count: Tensor, objective: str
) -> Derivatives:
    """``penalize`` with derivatives, for one batch dimension."""
    value, gradient, curvature, rounding, sigma2 = likelihood
    penalty, slope, bend = weights.derivatives(parameters.log_theta)
    bend = torch.diag_embed(bend) - weights.pooling.unsqueeze(-1) / slope.shape[-1]
    if objective == "additive":
        unpenalized = psi(value, count)
        share = (unpenalized / (unpenalized + penalty)).unsqueeze(-1)
        rate = (0.5 * count / (unpenalized + penalty)).unsqueeze(-1)
        gradient, slope = share * gradient, rate * slope
        curvature, bend = share.unsqueeze(-1) * curvature, rate.unsqueeze(-1) * bend
        rounding = share.squeeze(-1) * rounding
    gradient, curvature = gradient.clone(), curvature.clone()
    Parameters.unpack(gradient).log_theta.add_(slope)
    Parameters.unpack(Parameters.unpack(curvature).log_theta.mT).log_theta.add_(bend)
    return Derivatives(
        penalize(value, penalty, count, objective), gradient, curvature, rounding, sigma2
    )
