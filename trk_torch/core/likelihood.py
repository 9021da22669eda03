"""The profile likelihood.

The data's covariance is sigma^2 R, where R is the correlation matrix with ``floor + g w_i`` added
to its diagonal, and beta is always profiled out.

- Unknown noise: w_i = 1, so g is the nugget, and sigma^2 is profiled out too.
- No noise: the same, with ln g held at ``NO_NUGGET``.
- Known noise: w_i is the variance of point i, and g = 1 / sigma^2.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.design import Design
from trk_torch.core.kernels import KERNELS, distance
from trk_torch.core.linalg import diagonal, upper_factor
from trk_torch.core.parameters import Parameters

# The least length of the whitened residual. It keeps sigma^2 positive when the trend is exact.
LEAST_RESIDUAL = 1e-13
LOG_TWO_PI = math.log(2 * math.pi)


class Factor(NamedTuple):
    """R and its factorisations, for ``batch`` members.

    Attributes:
        distance: ``batch x n x n`` scaled distances, for the kernel's derivative.
        matrix: ``batch x n x n`` R.
        cholesky_factor: ``batch x n x n`` lower triangle L, with L L' = R.
        whitened: ``batch x n x (p + 1)`` L^-1 [F, y].
        triangle: ``batch x (p + 1) x (p + 1)`` upper QR factor of ``whitened``. Its last
            diagonal entry is the length of the whitened GLS residual.
        failed: ``batch``; true where R is not numerically positive definite.
    """

    distance: Tensor
    matrix: Tensor
    cholesky_factor: Tensor
    whitened: Tensor
    triangle: Tensor
    failed: Tensor


class Derivatives(NamedTuple):
    """A function of q parameters to minimise, at one point for each member.

    Attributes:
        value: ``batch``; infinite where it could not be computed.
        gradient: ``batch x q``.
        curvature: ``batch x q x q`` positive semi-definite estimate of the Hessian.
        rounding: ``batch`` estimate of the rounding error in ``value``.
        sigma2: ``batch`` process variance.
    """

    value: Tensor
    gradient: Tensor
    curvature: Tensor
    rounding: Tensor
    sigma2: Tensor


def added_diagonal(design: Design, parameters: Parameters) -> Tensor:
    """g w: ``batch x n``."""
    return parameters.log_nugget.exp() * (design.rows if design.noise is None else design.noise)


def factorize(design: Design, parameters: Parameters, kernel: str, floor: Tensor) -> Factor:
    """Build and factorise R with a ``batch`` nugget floor."""
    points = design.x * (0.5 * parameters.log_theta.unsqueeze(-2)).exp()
    root = distance(points, points)
    rows = design.rows
    # A masked row becomes a row of the identity.
    matrix = KERNELS[kernel].at(root).mul_(rows.unsqueeze(-1)).mul_(rows.unsqueeze(-2))
    added = torch.addcmul(1 - rows, rows, floor.unsqueeze(-1)) + added_diagonal(design, parameters)
    diagonal(matrix).add_(added)
    cholesky_factor, info = torch.linalg.cholesky_ex(matrix)
    columns = torch.cat([design.basis, design.y.unsqueeze(-1)], -1)
    whitened = torch.linalg.solve_triangular(cholesky_factor, columns, upper=False)
    # One extra row for each column gives masked terms a unit pivot and the residual its floor.
    pivots = torch.nn.functional.pad(1 - design.terms, (0, 1), value=LEAST_RESIDUAL)
    anchor = torch.diag_embed(pivots).expand(*whitened.shape[:-2], -1, -1)
    triangle = upper_factor(torch.cat([whitened, anchor], -2))
    return Factor(root, matrix, cholesky_factor, whitened, triangle, info != 0)


def degrees_of_freedom(design: Design, config: Config) -> Tensor:
    """n for ML and n - p for REML: ``batch``."""
    count = design.rows.sum(-1)
    return (count - design.terms.sum(-1)).clamp_min(1) if config.likelihood == "reml" else count


def profile(
    design: Design, parameters: Parameters, factor: Factor, config: Config
) -> tuple[Tensor, Tensor]:
    """-ln L (infinite where the factorisation failed) and sigma^2, in standardised units."""
    freedom, pivots = degrees_of_freedom(design, config), diagonal(factor.triangle).abs()
    squares = pivots[..., -1].square()
    sigma2 = (
        squares / freedom if design.noise is None else torch.exp(-parameters.log_nugget.squeeze(-1))
    )
    roots = diagonal(factor.cholesky_factor)
    if config.likelihood == "reml":
        roots = torch.cat([roots, pivots[..., :-1]], -1)
    twice = torch.addcmul(squares / sigma2, freedom, sigma2.log() + LOG_TWO_PI)
    value = roots.log().sum(-1).add(twice, alpha=0.5).nan_to_num(math.inf, math.inf, math.inf)
    return value.masked_fill(factor.failed, math.inf), sigma2
