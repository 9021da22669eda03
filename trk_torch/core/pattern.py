"""A batch of independent pattern searches, as in DACE (Lophaven, Nielsen and Søndergaard, 2002)."""

from collections.abc import Callable

import torch
from torch import Tensor

from trk_torch.core.newton import Minimum, Status


def pattern_search(
    evaluate: Callable[[Tensor, Tensor], Tensor], start: Tensor, lower: Tensor, upper: Tensor
) -> Minimum:
    """Search over positive parameters by multiplicative steps, for two to four sweeps.

    The number of sweeps is part of the method: it does not run to convergence.

    Args:
        evaluate: Takes the indices of some members and their ``members x q`` points, and returns
            their objective values.
        start: ``batch x q`` starting points.
        lower: ``q`` lower bounds.
        upper: ``q`` upper bounds.
    """
    size, q = start.shape
    point = start.clone()
    value = evaluate(torch.arange(size, device=start.device), point)
    everyone = torch.ones_like(value, dtype=torch.bool)
    history = [value.clone()]

    def attempt(trial: Tensor, trying: Tensor) -> Tensor:
        """Move the members that are ``trying`` if their trial is lower; say which moved."""
        members = trying.nonzero().squeeze(-1)
        trial_value = value.clone()
        if len(members):
            trial_value[members] = evaluate(members, trial[members])
        better = trial_value < value
        point.copy_(torch.where(better.unsqueeze(-1), trial, point))
        value.copy_(torch.where(better, trial_value, value))
        history.append(value.clone())
        return better

    exponents = torch.arange(1, q + 1, dtype=start.dtype, device=start.device) / (q + 2)
    steps = (2**exponents).expand(size, q)
    for _ in range(max(2, min(q, 4))):
        before = point.clone()
        for k in range(q):
            here, step, trial = point[:, k].clone(), steps[:, k], point.clone()
            at_lower, at_upper = here == lower[k], here == upper[k]
            inwards = torch.where(at_lower, here * step.sqrt(), here / step.sqrt())
            inside = ~(at_lower | at_upper)
            trial[:, k] = torch.where(inside, here * step, inwards).clamp(lower[k], upper[k])
            moved = attempt(trial, everyone)
            trial[:, k] = (here / step).clamp(lower[k], upper[k])
            attempt(trial, inside & ~moved)

        stride = point / before
        moving = (stride != 1).any(-1)
        shrink = torch.where(moving, 0.25, torch.full_like(value, 0.2))
        while moving.any():
            trial = (point * stride).clamp(lower, upper)
            moving = attempt(trial, moving) & ((trial != lower) & (trial != upper)).all(-1)
            stride = stride.square()
        steps = steps.roll(-1, -1) ** shrink.unsqueeze(-1)

    status = torch.where(value.isfinite(), Status.CONVERGED, Status.FAILED)
    return Minimum(point, value, status, torch.stack(history, -1))
