"""The profile likelihood's analytic derivatives."""

import torch

from trk_torch.core.config import Config
from trk_torch.core.design import EPSILON, Design
from trk_torch.core.kernels import KERNELS
from trk_torch.core.likelihood import (
    Derivatives,
    added_diagonal,
    degrees_of_freedom,
    factorize,
    profile,
)
from trk_torch.core.linalg import diagonal, invert_lower, lower_gram
from trk_torch.core.parameters import Parameters


def likelihood_derivatives(design: Design, parameters: Parameters, config: Config) -> Derivatives:
    """-ln L with its analytic gradient and average information, for one batch dimension.

    Let a = R^-1 r / sigma, and let S be R^-1 with the trend projected out. The gradient is
    sum(W * dR) / 2, with W = S - a a' for REML and R^-1 - a a' for ML. The average information
    (dR_k a)' S (dR_l a) / 2 stands in for the Hessian. Sums over (x_ik - x_jk)^2 are expanded
    into matrix products, so no n x n x d tensor is formed.
    """
    factor = factorize(design, parameters, config.kernel, design.nugget_floor)
    value, sigma2 = profile(design, parameters, factor, config)
    standard_length = factor.triangle[:, -1:, -1] * sigma2.rsqrt().unsqueeze(-1)

    inverse_factor = invert_lower(factor.cholesky_factor)
    orthonormal = factor.whitened @ invert_lower(factor.triangle.mT).mT
    directions = inverse_factor.mT @ orthonormal
    a = directions[..., -1].mul_(standard_length).unsqueeze(-1)
    removed = directions if config.likelihood == "reml" else a
    weights = lower_gram(inverse_factor).baddbmm_(removed, removed.mT, alpha=-1)
    weights_diagonal = diagonal(weights) * design.rows

    decay = KERNELS[config.kernel].decay(factor.distance, factor.matrix)
    if decay is not factor.matrix:
        decay.mul_(design.rows.unsqueeze(-1)).mul_(design.rows.unsqueeze(-2))
    diagonal(decay).zero_()
    x, d = design.x, design.x.shape[-1]
    squares = x * x
    theta, added = parameters.log_theta.exp(), added_diagonal(design, parameters)
    weights.mul_(decay)
    theta_gradient = theta * (x * (weights @ x - x * weights.sum(-1, keepdim=True))).sum(-2)
    nugget_gradient = 0.5 * (weights_diagonal * added).sum(-1, keepdim=True)

    sums = decay @ (torch.cat([x, squares, design.rows.unsqueeze(-1)], -1) * a)
    of_x, of_squares, of_ones = sums.split_with_sizes([d, d, 1], -1)
    theta_slopes = (2 * x * of_x - of_squares).addcmul_(squares, of_ones, value=-1)
    changes = Parameters(theta_slopes * theta.unsqueeze(-2), added.unsqueeze(-1) * a)
    slopes = inverse_factor @ changes.pack()
    if design.noise is not None:
        # Here g also sets sigma^2, whose direction is therefore not profiled out.
        freedom = degrees_of_freedom(design, config).unsqueeze(-1)
        nugget_gradient += 0.5 * (standard_length.square() - freedom)
        orthonormal, residual = orthonormal.split_with_sizes([design.terms.shape[-1], 1], -1)
        Parameters.unpack(slopes, d).log_nugget.sub_(residual * standard_length.unsqueeze(-1))
    slopes.baddbmm_(orthonormal, orthonormal.mT @ slopes, alpha=-1)
    return Derivatives(
        value,
        Parameters(theta_gradient, nugget_gradient).pack(),
        0.5 * (slopes.mT @ slopes),
        4 * EPSILON * weights_diagonal.norm(dim=-1),
        sigma2,
    )
