"""The profile likelihood's analytic derivatives.

Let a = R^-1 r / sigma, and let S be R^-1 with the trend projected out. For a parameter of R, the
gradient of -ln L is sum(W * dR) / 2, with W = S - a a' for REML and R^-1 - a a' for ML. The average
information t_k' S t_l / 2, with the change t = dR a, stands in for the Hessian. A parameter that
also moves the residual r adds a' dr / sigma to the gradient, and -sqrt(2) dr / sigma to t, which
is its Gauss-Newton curvature.

Sums over (x_ik - x_jk)^2 are expanded into matrix products, so no n x n x d tensor is formed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.design import EPSILON, Design, trend_gradient
from trk_torch.core.kernels import KernelNames, kernel_named
from trk_torch.core.levels import add_level_penalty
from trk_torch.core.likelihood import (
    Derivatives,
    Evaluation,
    added_diagonal,
    anchors,
    degrees_of_freedom,
    evaluate,
    has_warped_volume,
    trend_volume,
)
from trk_torch.core.linalg import diagonal, invert_lower, lower_gram
from trk_torch.core.parameters import Parameters, Placing, Shaping
from trk_torch.core.shared_outputs import unit_warp
from trk_torch.core.warps import add_warp_penalty

_Pair = tuple[Tensor, Tensor]


class _Solves(NamedTuple):
    """Products of the factors of ``batch`` members.

    Attributes:
        inverse_factor: ``batch x n x n`` L^-1.
        inverse_triangle: ``batch x (p + 1) x (p + 1)`` inverse of the QR factor.
        orthonormal: ``batch x n x (p + 1)`` Q, whose last column is along the whitened residual.
        directions: ``batch x n x (p + 1)`` L^-T Q, with a in place of the last column.
        a: ``batch x n x 1``.
        length: ``batch x 1`` length of the whitened residual over sigma.
    """

    inverse_factor: Tensor
    inverse_triangle: Tensor
    orthonormal: Tensor
    directions: Tensor
    a: Tensor
    length: Tensor

    @classmethod
    def of(cls, here: Evaluation) -> "_Solves":
        factor = here.factor
        length = factor.triangle[:, -1:, -1] * here.sigma2.rsqrt().unsqueeze(-1)
        inverse_factor = invert_lower(factor.cholesky_factor)
        inverse_triangle = invert_lower(factor.triangle.mT).mT
        orthonormal = factor.whitened @ inverse_triangle
        directions = inverse_factor.mT @ orthonormal
        a = directions[..., -1].mul_(length).unsqueeze(-1)
        return cls(inverse_factor, inverse_triangle, orthonormal, directions, a, length)


class _Shared(NamedTuple):
    """For m shared outputs, each over its sigma sqrt(m).

    Attributes:
        a: ``batch x n x m`` R^-1 r.
        beta: ``batch x p x m``.
        one: ``batch x 1 x m``.
    """

    a: Tensor
    beta: Tensor
    one: Tensor


def _shared(here: Evaluation, solves: _Solves, config: Config) -> _Shared | None:
    if here.residuals is None:
        return None
    whitened, beta, squares = here.residuals
    freedom = degrees_of_freedom(here.shaped, config)[:, None, None]
    scale = (freedom / squares.shape[-1] / squares).sqrt()
    return _Shared(solves.inverse_factor.mT @ (whitened * scale), beta * scale, scale)


def _shared_warp_gradient(
    design: Design, parameters: Parameters, shared: _Shared, config: Config
) -> Tensor:
    warp, rows = unit_warp(parameters), design.rows.unsqueeze(-1)
    assert warp is not None
    assert design.outputs is not None
    move, of_slope = warp.changes(design.outputs)
    share = degrees_of_freedom(design, config) / design.rows.sum(-1) / move.shape[-1]
    each = shared.a * shared.one * move - share[:, None, None] * of_slope
    return (each * rows).sum((-2, -1)).unsqueeze(-1)


def likelihood_derivatives(
    design: Design, parameters: Parameters, config: Config, kernel: KernelNames | None = None
) -> Derivatives:
    """-ln L with its gradient and average information, for one batch dimension."""
    kernel = kernel or config.kernel
    here = evaluate(design, parameters, config, kernel)
    solves = _Solves.of(here)
    a, rows = solves.a, design.rows.unsqueeze(-1)
    shared = _shared(here, solves, config)
    removed = solves.directions if config.likelihood == "reml" else a
    if shared is not None:
        removed = torch.cat([removed[..., :-1], shared.a], -1)
    weights = lower_gram(solves.inverse_factor).baddbmm_(removed, removed.mT, alpha=-1)
    weights_diagonal = diagonal(weights) * design.rows

    moves = None if here.warps is None else here.warps[0].changes(design.x)[0] * rows
    gradient, changes = _of_kernel(here, parameters, kernel, weights, a, moves)
    added = added_diagonal(here.shaped, parameters)
    of_noise = weights_diagonal * added
    gradient = gradient._replace(log_nugget=0.5 * of_noise.sum(-1, keepdim=True))
    changes = changes._replace(log_nugget=added.unsqueeze(-1) * a)
    if moves is not None:
        output = _output_warp(design, here, solves, changes.log_nugget, of_noise, config)
        if shared is not None:
            output = _shared_warp_gradient(design, parameters, shared, config), output[1]
        for whole, part in zip((gradient, changes), output, strict=True):
            whole.learned.output_warp.add_(part)
        _add_trend(gradient, changes, here.shaped, solves, shared, moves, config)
    if design.noise is not None:  # Here g also sets sigma^2.
        freedom = degrees_of_freedom(design, config).unsqueeze(-1)
        gradient.log_nugget.add_(0.5 * (solves.length.square() - freedom))

    packed, curvature = gradient.pack(), _information(changes.pack() * rows, here.shaped, solves)
    if parameters.shaping is not None:
        add_warp_penalty(packed, curvature, parameters.shaping)
    if parameters.placing is not None:
        add_level_penalty(packed, curvature, parameters)
    rounding = 4 * EPSILON * weights_diagonal.norm(dim=-1)
    return Derivatives(here.value, packed, curvature, rounding, here.sigma2)


def _of_kernel(
    here: Evaluation,
    parameters: Parameters,
    kernel: KernelNames,
    weights: Tensor,
    a: Tensor,
    moves: Tensor | None,
) -> tuple[Parameters, Parameters]:
    """The gradient and the changes that act through the correlations; zero for the rest.

    ``moves`` are the ``batch x n x d`` derivatives of the inputs in their warps' strengths.
    """
    x, levels, theta = here.shaped.x, here.shaped.levels, parameters.log_theta.exp().unsqueeze(-2)
    d = x.shape[-1]
    if levels is not None and moves is not None:
        moves = torch.cat([levels.numbers(moves), levels.indicators(x)], -1)
        x, theta = levels.placed(x, parameters.placed), levels.widened(theta)
    squares = x * x
    columns = [x, squares] if moves is None else [x, squares, moves, x * moves]
    sums = kernel_named(kernel, levels).sums(
        here.factor.gram, x, weights, torch.stack(columns, -2).mT * a.unsqueeze(-1), a
    )
    of_x, of_squares, *of_moves = sums.products.unbind(-1)
    theta_change = (2 * x * of_x - of_squares).addcmul_(squares, sums.total, value=-1) * theta
    gradient = Parameters(theta.squeeze(-2) * (x * sums.pull).sum(-2), a.new_zeros(len(a), 1))
    changes = Parameters(theta_change, torch.zeros_like(a))
    if moves is None:
        return gradient, changes

    def moving(column: Tensor | slice, moves: Tensor, of_move: Tensor, of_both: Tensor) -> _Pair:
        """The gradient and the changes for parameters that move the rows along some columns."""
        rate, total = 2 * theta[..., column], sums.total[..., column]
        change = x[..., column] * (of_move - moves * total) + moves * of_x[..., column] - of_both
        return (rate * moves * sums.pull[..., column]).sum(-2), rate * change

    of_move, of_both = of_moves
    warps = moving(slice(d), moves[..., :d], of_move[..., :d], of_both[..., :d])
    interactions = 0.5 * sums.interaction_gradient, sums.interaction_change
    gradient, changes = (
        whole._replace(shaping=Shaping(warp, whole.log_nugget.clone(), own, whole.log_nugget))
        for whole, warp, own in zip((gradient, changes), warps, interactions, strict=True)
    )
    if levels is not None:
        of_level, position = of_move[..., d:], parameters.placed.position.unsqueeze(-2)
        positions = moving(levels.column, moves[..., d:], of_level, position * of_level)
        gradient, changes = (
            whole._replace(
                log_theta=levels.summed(whole.log_theta),
                placing=Placing(part, whole.log_theta[..., d:]),
            )
            for whole, part in zip((gradient, changes), positions, strict=True)
        )
    return gradient, changes


def _information(changes: Tensor, design: Design, solves: _Solves) -> Tensor:
    """t_k' S t_l / 2 for ``batch x n x q`` changes."""
    slopes, orthonormal = solves.inverse_factor @ changes, solves.orthonormal
    if design.noise is not None:  # The direction of sigma^2 is not profiled out.
        orthonormal, residual = orthonormal.tensor_split([-1], -1)
        of_nugget = Parameters.unpack(slopes, design.x.shape[-1]).log_nugget
        of_nugget.sub_(residual * solves.length.unsqueeze(-1))
    along = orthonormal.mT @ slopes
    slopes.baddbmm_(orthonormal, along, alpha=-1)
    if design.shrunk is not None:  # The rows that hold the prior have their part of Q too.
        below = anchors(design).unsqueeze(-1) * solves.inverse_triangle[..., : along.shape[-2]]
        slopes = torch.cat([slopes, below @ along], -2)
    return 0.5 * (slopes.mT @ slopes)


def _output_warp(
    design: Design,
    here: Evaluation,
    solves: _Solves,
    noise_change: Tensor,
    of_noise: Tensor,
    config: Config,
) -> tuple[Tensor, Tensor]:
    """The gradient and the change for the output's strength, which also scales known noise."""
    assert here.warps is not None
    move, of_slope = (part * design.rows for part in here.warps[1].changes(design.y))
    move = move * here.sigma2.rsqrt().unsqueeze(-1)
    share = (degrees_of_freedom(design, config) / design.rows.sum(-1)).unsqueeze(-1)
    gradient, change = solves.a.squeeze(-1) * move - share * of_slope, -math.sqrt(2) * move
    if design.noise is not None:
        gradient, change = (
            gradient + of_noise * of_slope,
            change + 2 * of_slope * noise_change.squeeze(-1),
        )
    return gradient.sum(-1, keepdim=True), change.unsqueeze(-1)


def _add_trend(
    gradient: Parameters,
    changes: Parameters,
    design: Design,
    solves: _Solves,
    shared: _Shared | None,
    moves: Tensor,
    config: Config,
) -> None:
    """Add what acts through F: the inputs' warps, and the variances of shrunk slopes."""
    inverse, last = solves.inverse_triangle[:, :-1].tensor_split([-1], -1)
    beta = -last.mT * solves.length.unsqueeze(-1)  # Over sigma.
    # The gradient in F.
    in_basis = -solves.a * beta if shared is None else -shared.a @ shared.beta.mT
    if config.likelihood == "reml":
        in_basis.baddbmm_(solves.directions[..., :-1], inverse.mT)
    if has_warped_volume(design, config):
        volume = invert_lower(trend_volume(design).mT)
        in_basis -= design.basis @ (volume.mT @ volume)
    terms = design.terms.unsqueeze(-2)
    gradient.learned.input_warp.add_((moves * trend_gradient(design.x, in_basis * terms)).sum(-2))
    changes.learned.input_warp.addcmul_(
        moves, trend_gradient(design.x, beta * terms), value=math.sqrt(2)
    )
    if design.shrunk is not None:
        of_slopes, change = (
            0.5 * (design.basis * in_basis)[..., 1:].sum(-2),
            (design.basis * beta)[..., 1:],
        )
        gradient.log_theta.add_(of_slopes)
        gradient.learned.log_slope.add_(of_slopes.sum(-1, keepdim=True))
        changes.log_theta.add_(change)
        changes.learned.log_slope.add_(change.sum(-1, keepdim=True))
