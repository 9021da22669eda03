"""The box that a design's parameters stay in."""

import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.design import Design
from trk_torch.core.kernels import KERNELS
from trk_torch.core.parameters import NUGGET_BOUNDS, PRECISION_BOUNDS, Parameters, Placing, Shaping
from trk_torch.core.warps import INPUT_LIMIT, OUTPUT_LIMIT

# Wide enough to switch a term off, and no wider than float64 can resolve.
INTERACTION_LIMIT, SLOPE_LIMIT = 9.0, 30.0
# Those of each part of a ``Placing``, likewise.
PLACING_BOUNDS = ((-10.0, 10.0), (-25.0, 5.0))
# Where more of the outputs are equal, the Jacobian would reward a spike at their value.
_TIED_SHARE = 0.2


def plain_bounds(design: Design, config: Config) -> Tensor:
    """The ``2 x (d + 1)`` lower and upper bounds of theta and g."""
    x, noise = design.x, NUGGET_BOUNDS if design.noise is None else PRECISION_BOUNDS
    theta, nugget = x.new_tensor([config.theta_bounds, noise]).unsqueeze(-1)
    return Parameters(theta.expand(-1, x.shape[-1]), nugget).pack()


def warp_limits(design: Design, warp: str) -> tuple[Tensor, Tensor]:
    """The greatest strength of each input's warp (``batch x d``) and the output's (``batch x 1``).

    A category, or an input with two values, has nothing to warp.
    """
    x, rows = design.x, design.rows > 0
    x = x if design.levels is None else design.levels.numbers(x)
    low, high = x.amin(-2, keepdim=True), x.amax(-2, keepdim=True)
    inner = ((x > low) & (x < high) & rows.unsqueeze(-1)).any(-2)
    Y = design.y.unsqueeze(-2) if design.outputs is None else design.outputs.mT
    ordered = Y.masked_fill(~rows.unsqueeze(-2), torch.nan).sort(-1).values
    places = torch.arange(ordered.shape[-1], device=x.device)
    run_starts = (places * (ordered != ordered.roll(1, -1))).cummax(-1).values
    untied = ((places + 1 - run_starts).amax((-2, -1)) <= _TIED_SHARE * rows.sum(-1)).unsqueeze(-1)
    return (
        inner.to(x) * INPUT_LIMIT * (warp not in ("none", "output")),
        untied.to(x) * OUTPUT_LIMIT * (warp not in ("none", "inputs")),
    )


def packed_bounds(design: Design, config: Config) -> Tensor:
    """The ``2 x batch x q`` lower and upper bounds, for one batch dimension and one kernel."""
    plain = plain_bounds(design, config).log().unsqueeze(1).expand(-1, len(design.x), -1)
    if design.x_range is None:
        return plain
    inputs, output = warp_limits(design, config.warp)
    interaction = INTERACTION_LIMIT * KERNELS[config.kernel].has_interaction
    slope = SLOPE_LIMIT * (design.shrunk is not None)
    limits = inputs, output, *(torch.full_like(output, limit) for limit in (interaction, slope))
    shaping = Shaping(*(torch.stack([-limit, limit]) for limit in limits))
    bounds = Parameters.unpack(plain, design.x.shape[-1])._replace(shaping=shaping)
    if design.levels is not None:
        ends = plain.new_tensor(PLACING_BOUNDS)[..., None, None]
        placing = ends.expand(-1, -1, len(design.x), len(design.levels.value))
        bounds = bounds._replace(placing=Placing(*placing))
    return bounds.pack()
