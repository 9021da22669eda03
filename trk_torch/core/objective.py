"""The two ways to combine a likelihood with a penalty.

Both are given on the scale of -ln L, to be minimised, and are equal when P = 0:

    "log":       -ln L + P
    "additive":  (n / 2) (ln(psi + P) + 1 + ln 2 pi),   psi = exp(-2 ln L / n - 1 - ln 2 pi)

Under plain maximum likelihood psi is sigma^2 det(R)^(1/n).
"""

import torch
from torch import Tensor

from trk_torch.core.likelihood import LOG_TWO_PI, Derivatives
from trk_torch.core.penalties import penalty_derivatives


def psi(negative_log_likelihood: Tensor, count: Tensor | int) -> Tensor:
    """The paper's objective psi, from -ln L of ``count`` points."""
    return torch.exp(2 * negative_log_likelihood / count - 1 - LOG_TWO_PI)


def penalize(value: Tensor, penalty: Tensor, count: Tensor | int, objective: str) -> Tensor:
    """The objective, from ``value`` = -ln L of ``count`` points and the penalty's value."""
    if objective == "log":
        return value + penalty
    return value + 0.5 * count * torch.log1p(penalty / psi(value, count))


def penalize_derivatives(
    likelihood: Derivatives, parameters: Tensor, weights: Tensor, count: Tensor, objective: str
) -> Derivatives:
    """``penalize`` with derivatives, for ``batch x (3 + d)`` penalty weights."""
    value, gradient, curvature, rounding, sigma2 = likelihood
    d = parameters.shape[-1] - 1
    penalty, slope, bend = penalty_derivatives(weights, parameters[:, :d])
    bend = torch.diag_embed(bend) - weights[:, 2:3, None] / d
    if objective == "additive":
        unpenalized = psi(value, count)
        share = (unpenalized / (unpenalized + penalty)).unsqueeze(-1)
        rate = (0.5 * count / (unpenalized + penalty)).unsqueeze(-1)
        gradient, slope = share * gradient, rate * slope
        curvature, bend = share.unsqueeze(-1) * curvature, rate.unsqueeze(-1) * bend
        rounding = share.squeeze(-1) * rounding
    return Derivatives(
        penalize(value, penalty, count, objective),
        gradient + torch.nn.functional.pad(slope, (0, 1)),
        curvature + torch.nn.functional.pad(bend, (0, 1, 0, 1)),
        rounding,
        sigma2,
    )
