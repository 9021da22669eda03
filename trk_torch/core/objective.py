"""The two ways to combine a likelihood with a penalty.

Both are given on the scale of -ln L, to be minimised, and are equal when P = 0:

    "log":       -ln L + P
    "additive":  (n / 2) (ln(psi + P) + 1 + ln 2 pi),   psi = exp(-2 ln L / n - 1 - ln 2 pi)

Under plain maximum likelihood psi is sigma^2 det(R)^(1/n).
"""

from operator import attrgetter

import torch
from torch import Tensor

from trk_torch.core.likelihood import LOG_TWO_PI, Derivatives
from trk_torch.core.linalg import diagonal
from trk_torch.core.parameters import Parameters, block
from trk_torch.core.penalties import Slopes, Weights


def psi(negative_log_likelihood: Tensor, count: Tensor | int) -> Tensor:
    """The paper's objective psi, from -ln L of ``count`` points."""
    return torch.exp(2 * negative_log_likelihood / count - 1 - LOG_TWO_PI)


def penalize(value: Tensor, penalty: Tensor, count: Tensor | int, objective: str) -> Tensor:
    """The objective, from ``value`` = -ln L of ``count`` points and the penalty's value."""
    if objective == "log":
        return value + penalty
    return value + 0.5 * count * torch.log1p(penalty / psi(value, count))


def penalize_derivatives(
    likelihood: Derivatives, penalty: Slopes, weights: Weights, count: Tensor, objective: str
) -> Derivatives:
    """``penalize`` with derivatives, for one batch dimension."""
    value, gradient, curvature, rounding, sigma2 = likelihood
    d = penalty.theta_slope.shape[-1]
    slope, bend = torch.zeros_like(gradient), torch.zeros_like(curvature)
    by_name, bends = Parameters.unpack(slope, d), Parameters.unpack(diagonal(bend), d)
    by_name.log_theta.copy_(penalty.theta_slope)
    bends.log_theta.copy_(penalty.theta_bend)
    block(bend, d, attrgetter("log_theta")).sub_(weights.pooling.unsqueeze(-1) / d)
    if penalty.nugget_slope is not None and penalty.nugget_bend is not None:
        by_name.log_nugget.copy_(penalty.nugget_slope)
        bends.log_nugget.copy_(penalty.nugget_bend)
    if objective == "additive":
        unpenalized = psi(value, count)
        share = (unpenalized / (unpenalized + penalty.value)).unsqueeze(-1)
        rate = (0.5 * count / (unpenalized + penalty.value)).unsqueeze(-1)
        gradient, slope = share * gradient, rate * slope
        curvature, bend = share.unsqueeze(-1) * curvature, rate.unsqueeze(-1) * bend
        rounding = share.squeeze(-1) * rounding
    value = penalize(value, penalty.value, count, objective)
    return Derivatives(value, gradient + slope, curvature + bend, rounding, sigma2)
