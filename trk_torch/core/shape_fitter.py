"""Fitting several shapes to several designs as one batch."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from trk_torch.core.bounds import SLOPE_LIMIT, packed_bounds
from trk_torch.core.config import Config, TrendName, WarpName
from trk_torch.core.design import Design
from trk_torch.core.kernels import KERNELS
from trk_torch.core.likelihood import Derivatives
from trk_torch.core.newton import Minimum, minimize
from trk_torch.core.parameters import NO_NUGGET, Parameters
from trk_torch.core.penalties import Penalty, Weights
from trk_torch.core.surface import Surface
from trk_torch.core.theta_fitter import USUAL_START, OnFinished

# In ln L. An average gains nothing from finer fits.
_TOLERANCE = 0.01


def finest_theta(n: int) -> float:
    """The theta whose lengthscale is the gap between n evenly spread values of an input."""
    return n * n / 24


class Shape(NamedTuple):
    """One way to model an output, and the nugget that its fit starts from.

    Unless it ``places_levels``, a category's levels are all equally unlike.
    """

    kernel: str
    trend: TrendName
    warp: WarpName
    penalty: Penalty | None
    nugget: float
    places_levels: bool = True

    def __str__(self) -> str:
        warps = {"none": "", "both": ", warped"}.get(self.warp, f", warped {self.warp}")
        return f"{KERNELS[self.kernel].title}, {self.trend} trend{warps}"

    def start(self, design: Design, config: Config) -> Tensor:
        """The ``batch x q`` points that its fits start from."""
        d = design.x.shape[-1]
        # The additive kernel sees each input's distance alone, and the others see their sum.
        usual = USUAL_START / (1 if KERNELS[self.kernel].has_interaction else d)
        log_theta = design.x.new_full((1, d), math.log(config.theta_start or usual))
        level = NO_NUGGET if config.noise == "none" else math.log(self.nugget)
        log_nugget = design.x.new_full((1, 1), level if design.noise is None else 0.0)
        return design.start(log_theta, log_nugget).pack()[:, 0]

    def bounds(self, design: Design, config: Config) -> Tensor:
        """Their ``2 x batch x q`` bounds."""
        # Beyond the usual bound, only what the rows can resolve: the rest would pass for signal.
        (low, high), usual = config.theta_bounds, Config().theta_bounds[1]
        high = min(high, max(usual, 2 * low, finest_theta(design.x.shape[-2])))
        own = replace(
            config, kernel=self.kernel, warp=self.warp, theta_bounds=(low, high), theta_start=None
        )
        bounds = packed_bounds(design, own)
        named = Parameters.unpack(bounds, design.x.shape[-1])
        if self.trend == "constant":  # In one batch with shrunk slopes, its own are shrunk away.
            named.learned.log_slope.fill_(-SLOPE_LIMIT)
        for part in () if self.places_levels else named.placing or ():
            part.zero_()
        return bounds


class ShapeFitter(Surface):
    """``K`` shapes, on ``F`` designs each. The ``K * F`` designs and members go shape by shape."""

    def __init__(self, designs: Design, shapes: Sequence[Shape], config: Config) -> None:
        self.folds, self.shapes = len(designs.x) // len(shapes), shapes
        self.members = torch.arange(len(designs.x), device=designs.x.device)
        kernels = [shape.kernel for shape in shapes for _ in range(self.folds)]
        super().__init__(designs, config, kernels)

    def descend(
        self, start: Tensor, bounds: Tensor, steps: int, on_finished: OnFinished = None
    ) -> Minimum:
        """Take at most ``steps`` from each shape's ``K x q`` start, within ``2 x K x q`` bounds."""
        shape = self.members // self.folds
        weights = Weights.of([each.penalty for each in self.shapes], self.design.x)
        lower, upper = torch.where(start == NO_NUGGET, NO_NUGGET, bounds)[:, shape]

        def evaluate(members: Tensor, points: Tensor) -> Derivatives:
            likelihood = Derivatives(*self.each(self.derivatives, members, points))
            own = shape.take(members)
            return self.penalized(
                likelihood, members, points, weights.map(lambda part: part.index_select(0, own))
            )

        return minimize(
            evaluate,
            start[shape].clamp(lower, upper),
            lower,
            upper,
            tolerance=max(self.config.tolerance, _TOLERANCE),
            max_iterations=min(steps, self.config.max_iterations),
            on_finished=on_finished,
        )

    def without_idle_nuggets(self, points: Tensor) -> Tensor:
        """Under noise="auto", interpolate wherever that is as likely as the fitted nugget."""
        if self.config.noise != "auto" or self.design.noise is not None:
            return points
        exact = points.clone()
        self.unpack(exact).log_nugget.fill_(NO_NUGGET)
        values, _ = self.each(self.value, self.members.repeat(2), torch.cat([points, exact]))
        fitted, without = values.view(2, -1, 1)
        return torch.where(without < fitted + _TOLERANCE, exact, points)
