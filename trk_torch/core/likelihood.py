"""The profile likelihood.

The data's covariance is sigma^2 R, where R is the correlation matrix with ``floor + g w_i`` added
to its diagonal, and beta is always profiled out.

- Unknown noise: w_i = 1, so g is the nugget, and sigma^2 is profiled out too.
- No noise: the same, with ln g held at ``NO_NUGGET``.
- Known noise: w_i is the variance of point i, and g = 1 / sigma^2.

Under a learned shape the data is warped first, and the likelihood gains the output's Jacobian and
the penalties on warps and levels. Shrunk slopes are integrated out under their prior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.design import LEAST_RESIDUAL, Design
from trk_torch.core.kernels import Gram, KernelNames, kernel_named
from trk_torch.core.levels import kernel_points, level_penalty
from trk_torch.core.linalg import diagonal, upper_factor
from trk_torch.core.parameters import Parameters
from trk_torch.core.shared_outputs import Residuals, unit_warp
from trk_torch.core.warps import Warp, warp_penalty

_FLOOR_STEPS = 14
LOG_TWO_PI = math.log(2 * math.pi)


class Factor(NamedTuple):
    """R and its factorisations, for ``batch`` members.

    Attributes:
        gram: R, as the kernel made it.
        cholesky_factor: ``batch x n x n`` lower triangle L, with L L' = R.
        whitened: ``batch x n x (p + 1)`` L^-1 [F, y].
        triangle: ``batch x (p + 1) x (p + 1)`` upper QR factor of ``whitened``. Its last
            diagonal entry is the length of the whitened GLS residual.
        failed: ``batch``; true where R is not numerically positive definite.
    """

    gram: Gram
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


def anchors(design: Design) -> Tensor:
    """The diagonal of the rows below L^-1 [F, y]: ``batch x (p + 1)``.

    They give masked terms a unit pivot, shrunk terms their prior, and the residual its floor.
    """
    return torch.nn.functional.pad(1 - design.free_terms, (0, 1), value=LEAST_RESIDUAL)


def reshape(design: Design, parameters: Parameters) -> tuple[Design, tuple[Warp, Warp] | None]:
    """The shaped design, and the warps that made it."""
    if parameters.shaping is None:
        return design, None
    warps = design.warps(parameters.shaping)
    return design.shaped(parameters, warps), warps


def factorize(design: Design, parameters: Parameters, kernel: KernelNames, floor: Tensor) -> Factor:
    """Build and factorise the R of a shaped design, with a ``batch`` nugget floor."""
    points = kernel_points(design.x, parameters.root_theta, design.levels, parameters.placing)
    gram = kernel_named(kernel, design.levels).gram(points, parameters.interaction)
    rows = design.rows
    # A masked row becomes a row of the identity.
    matrix = gram.matrix.mul_(rows.unsqueeze(-1)).mul_(rows.unsqueeze(-2))
    added = torch.addcmul(1 - rows, rows, floor.unsqueeze(-1)) + added_diagonal(design, parameters)
    diagonal(matrix).add_(added)
    cholesky_factor, info = torch.linalg.cholesky_ex(matrix)
    columns = torch.cat([design.basis, design.y.unsqueeze(-1)], -1)
    whitened = torch.linalg.solve_triangular(cholesky_factor, columns, upper=False)
    anchor = torch.diag_embed(anchors(design)).expand(*whitened.shape[:-2], -1, -1)
    triangle = upper_factor(torch.cat([whitened, anchor], -2))
    return Factor(gram, cholesky_factor, whitened, triangle, info != 0)


def factorize_raising_floor(
    design: Design, parameters: Parameters, kernel: KernelNames
) -> tuple[Factor, Tensor]:
    """Factorise, raising a member's nugget floor tenfold until it works. Return the floors too."""
    floor = design.nugget_floor
    for _ in range(_FLOOR_STEPS):
        factor = factorize(design, parameters, kernel, floor)
        if not factor.failed.any():
            return factor, floor
        floor = torch.where(factor.failed, 10 * floor, floor)
    raise ValueError(
        "The correlation matrix cannot be factorised with any nugget, so a parameter or an input "
        "is NaN. If this is a training loop, lower its learning rate."
    )


def degrees_of_freedom(design: Design, config: Config) -> Tensor:
    """n for ML and n - p for REML: ``batch``."""
    count = design.rows.sum(-1)
    return (
        (count - design.free_terms.sum(-1)).clamp_min(1) if config.likelihood == "reml" else count
    )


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


def has_warped_volume(design: Design, config: Config) -> bool:
    """Whether REML would reward a warp merely for shrinking the trend's free terms."""
    free = design.shrunk is None and design.terms.shape[-1] > 1
    return free and config.likelihood == "reml" and config.warp not in ("none", "output")


def trend_volume(design: Design) -> Tensor:
    """The ``batch x p x p`` upper QR factor of F."""
    anchor = torch.diag_embed(1 - design.terms).expand(*design.basis.shape[:-2], -1, -1)
    return upper_factor(torch.cat([design.basis, anchor], -2))


def warp_cost(
    design: Design, shaped: Design, parameters: Parameters, output: Warp, config: Config
) -> Tensor:
    """What warps add to ``profile``'s value. The Jacobian counts once a degree of freedom."""
    share = degrees_of_freedom(design, config) / design.rows.sum(-1)
    if design.outputs is not None and (warp := unit_warp(parameters)):
        log_slopes = warp.slope(design.outputs).log().mean(-1)
    else:
        log_slopes = output.slope(design.y).log()
    cost = warp_penalty(parameters.learned) - share * (log_slopes * design.rows).sum(-1)
    if has_warped_volume(design, config):
        cost = cost - diagonal(trend_volume(shaped)).abs().log().sum(-1)
    return cost


class Evaluation(NamedTuple):
    """-ln L and sigma^2 (each ``batch``), with the shaped design, warps and factors behind them.

    Shared outputs have their ``residuals``, and sigma^2 is that of the design's y.
    """

    value: Tensor
    sigma2: Tensor
    shaped: Design
    warps: tuple[Warp, Warp] | None
    factor: Factor
    residuals: Residuals | None


def evaluate(
    design: Design,
    parameters: Parameters,
    config: Config,
    kernel: KernelNames,
    *,
    insist: bool = False,
) -> Evaluation:
    """The likelihood of an unshaped design. ``insist`` raises the nugget's floor where it must."""
    shaped, warps = reshape(design, parameters)
    if insist:
        factor, _ = factorize_raising_floor(shaped, parameters, kernel)
    else:
        factor = factorize(shaped, parameters, kernel, design.nugget_floor)
    value, sigma2 = profile(shaped, parameters, factor, config)
    residuals = None
    if design.outputs is not None:
        trend = factor.whitened[..., :-1], factor.triangle[..., :-1, :-1]
        residuals = Residuals.of(shaped, unit_warp(parameters), factor.cholesky_factor, *trend)
        ratio = residuals.squares.log().mean((-2, -1)) - factor.triangle[..., -1, -1].square().log()
        value = value + 0.5 * degrees_of_freedom(design, config) * ratio.nan_to_num(0, 0, 0)
    if warps is not None:
        value = value + warp_cost(design, shaped, parameters, warps[1], config)
    if parameters.placing is not None:
        value = value + level_penalty(parameters.placing)
    return Evaluation(value, sigma2, shaped, warps, factor, residuals)
