"""A batch of independent, bounded minimisations by damped Newton steps."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from trk_torch.core.likelihood import Derivatives
from trk_torch.core.linalg import diagonal

_FIRST_RADIUS = 2.0
_WIDEST_RADIUS = 4.0
_SECANT_REACH = 1.0
# The steps that every member takes before it can be given up.
_GRACE = 3


GiveUp = Callable[[Tensor, Tensor, Derivatives, Tensor], Tensor]


class Status(IntEnum):
    """Why a member stopped."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    FAILED = 2


class Minimum(NamedTuple):
    """Where each member of a batch ended.

    Attributes:
        point: ``batch x q`` best point found.
        value: ``batch`` objective there; infinite if no point could be evaluated.
        status: ``batch`` values of ``Status``.
        history: ``batch x steps`` best objective so far, NaN once the member has stopped.
    """

    point: Tensor
    value: Tensor
    status: Tensor
    history: Tensor

    def each(self) -> tuple["Minimum", ...]:
        """Each member as a batch of one."""
        return tuple(Minimum(*own) for own in zip(*(part.split(1) for part in self), strict=True))


def minimize(
    evaluate: Callable[[Tensor, Tensor], Derivatives],
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    tolerance: float,
    max_iterations: int,
    first: Derivatives | None = None,
    give_up: GiveUp | None = None,
    on_finished: Callable[[int], object] | None = None,
    learn_curvature: bool = False,
) -> Minimum:
    """Minimise each member within its box.

    An iteration evaluates one trial point for every unfinished member, and waits for the device
    once, to learn which those are. A member keeps a trial that is lower, and otherwise shortens
    its step. It stops when a step promises less than ``tolerance`` plus its rounding error.

    Args:
        evaluate: Takes the indices of some members and their ``members x q`` points.
        start: ``batch x q`` starting points.
        lower: ``batch x q`` lower bounds.
        upper: ``batch x q`` upper bounds. Equal bounds hold a parameter fixed.
        tolerance: The smallest gain worth a step.
        max_iterations: The most trials for one member.
        first: The evaluation at ``start``, if the caller has it.
        give_up: Takes members' indices, points, evaluations and promised gains, and says which of
            them are not worth finishing.
        on_finished: Told how many members stop in each iteration.
        learn_curvature: Take only the first curvature from ``evaluate``, and then use BFGS.
    """
    members = torch.arange(len(start), device=start.device)
    point, here = start, first or evaluate(members, start)
    radius = torch.full_like(here.value, _FIRST_RADIUS)
    best_point, best_value = point.clone(), here.value.clone()
    status = torch.where(best_value.isfinite(), Status.CONVERGED, Status.FAILED)
    history = [here.value]

    for iteration in range(max_iterations + 1):
        step = _step(point, here.gradient, here.curvature, lower, upper, radius)
        promised = -(step * here.gradient.add(_times(here.curvature, step), alpha=0.5)).sum(-1)
        worthwhile = (promised > here.rounding + tolerance) & (here.value < torch.inf)
        if give_up is not None and iteration >= _GRACE:
            worthwhile &= ~give_up(members, point, here, promised)
        going = worthwhile.nonzero().squeeze(-1)
        if on_finished is not None:  # Even if none has, so that a progress bar's clock runs.
            on_finished(len(members) - len(going))
        if len(going) < len(members):
            members, point, radius, lower, upper, step, promised, *rest = (
                part.index_select(0, going)
                for part in (members, point, radius, lower, upper, step, promised, *here)
            )
            here = Derivatives(*rest)
        if len(members) == 0 or iteration == max_iterations:
            break

        trial_point = (point + step).clamp(lower, upper)
        step = trial_point - point
        trial = evaluate(members, trial_point)
        success, length = (here.value - trial.value) / promised, step.abs().amax(-1)
        wider = torch.addcmul(radius, radius, success > 0.5).clamp_max(_WIDEST_RADIUS)
        radius = torch.where(success > 0.1, wider, length / 2)
        if learn_curvature:  # Even a failed step teaches.
            curvature = _secant(here.curvature, step, trial.gradient - here.gradient)
            curvature = torch.where(
                trial.value.isfinite().view(-1, 1, 1), curvature, here.curvature
            )
            here, trial = (each._replace(curvature=curvature) for each in (here, trial))
        else:
            trial = trial._replace(curvature=_refreshed(here, trial, step, length))
        accept = success > 0
        point, *rest = (
            torch.where(accept.view(-1, *[1] * (new.dim() - 1)), new, old)
            for new, old in zip((trial_point, *trial), (point, *here), strict=True)
        )
        here = Derivatives(*rest)
        best_point.index_copy_(0, members, point)
        best_value.index_copy_(0, members, here.value)
        history.append(torch.full_like(best_value, torch.nan).index_copy_(0, members, here.value))

    status.index_fill_(0, members, Status.ITERATION_LIMIT)
    if on_finished is not None:
        on_finished(len(members))
    return Minimum(best_point, best_value, status, torch.stack(history, -1))


def _refreshed(here: Derivatives, trial: Derivatives, step: Tensor, length: Tensor) -> Tensor:
    """The trial's curvature, corrected by what the steps so far have shown.

    The shorter the step, the more of what earlier steps taught still holds. Over a long one, even
    the gradient's change says little about the curvature at its end.
    """
    fresh = (length / (2 * _SECANT_REACH)).view(-1, 1, 1)
    blended = torch.lerp(here.curvature, trial.curvature, fresh)
    corrected = _secant(blended, step, trial.gradient - here.gradient)
    return torch.where(fresh < 0.5, corrected, trial.curvature)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def _step(
    point: Tensor, gradient: Tensor, curvature: Tensor, lower: Tensor, upper: Tensor, radius: Tensor
) -> Tensor:
    """A Newton step in the parameters that are not pressed against a bound.

    The damping is proportional to the gradient over the radius. It limits steps along flat
    directions, and vanishes at a minimum.
    """
    room = torch.where(gradient > 0, point - lower, upper - point)
    free = (room > 0).to(point.dtype)
    matrix = curvature * (free.unsqueeze(-1) * free.unsqueeze(-2))
    gradient, radius = gradient * free, radius.unsqueeze(-1)
    slope = gradient.abs()
    diagonal(matrix).add_(slope.add(slope.amax(-1, keepdim=True), alpha=0.02) / radius + 1e-9)
    factor = torch.linalg.cholesky_ex(matrix).L
    half = torch.linalg.solve_triangular(factor, -gradient.unsqueeze(-1), upper=False)
    step = torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1)
    return step * (radius / step.abs().amax(-1, keepdim=True)).clamp_max(1)


def _secant(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """Make ``curvature`` agree with the gradient's ``change`` over the step (damped BFGS)."""
    expected = _times(curvature, step)
    modelled = (step * expected).sum(-1, keepdim=True) + 1e-12
    seen = (step * change).sum(-1, keepdim=True)
    trust = torch.where(seen > 0.2 * modelled, 1.0, 0.8 * modelled / (modelled - seen))
    change = torch.lerp(expected, change, trust) * seen.maximum(0.2 * modelled).rsqrt()
    expected = expected * modelled.rsqrt()
    return curvature.addcmul(change.unsqueeze(-1), change.unsqueeze(-2)).addcmul_(
        expected.unsqueeze(-1), expected.unsqueeze(-2), value=-1
    )
