"""From a model's data and parameters to its solved system."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from trk_torch.core.blind_spots import BlindSpots, find_blind_spots
from trk_torch.core.config import Config
from trk_torch.core.design import Design, Scaling
from trk_torch.core.kriging_system import Features, KrigingSystem
from trk_torch.core.mixture import Mixture
from trk_torch.core.parameters import Parameters
from trk_torch.surrogate.average import Average, Ensemble
from trk_torch.surrogate.one_point import OnePoint
from trk_torch.surrogate.run_noise import RunNoise, measure_run_noise


class State(NamedTuple):
    """All that decides a model's predictions. Several outputs are the last of ``batch``.

    Attributes:
        config: The options.
        design: The standardised data.
        scaling: How it was standardised.
        parameters: Those of the leading shape.
        variance_scale: ``batch`` factor on sigma^2, from calibration.
        held_sigma2: ``batch`` standardised sigma^2 of a conditioned model, or 0 to estimate it.
        ensemble: The shapes, unless the model is a plain one.
    """

    config: Config
    design: Design
    scaling: Scaling
    parameters: Parameters
    variance_scale: Tensor
    held_sigma2: Tensor
    ensemble: Ensemble | None

    def copied(self) -> "State":
        """With its own parameters and buffers, so that a solution outlives any change to them."""

        def own(part: Any) -> Any:
            return part.detach().clone() if isinstance(part, Tensor) else part

        ensemble = self.ensemble and Ensemble._make(map(own, self.ensemble))
        scaling, parameters = Scaling._make(map(own, self.scaling)), self.parameters.map(own)
        return self._replace(scaling=scaling, parameters=parameters, ensemble=ensemble)

    def stacked(self) -> Design:
        """The design with a last batch dimension for the shapes."""
        assert self.ensemble is not None
        ranges = self.ensemble.x_range, self.ensemble.y_range
        return self.design.shapeable(self.config.trend, ranges).with_shape_axis()

    def solve(self) -> "Solution":
        config, design, parameters, ensemble = (
            self.config,
            self.design,
            self.parameters,
            self.ensemble,
        )
        held, scale, kernel, given, used = self.held_sigma2, self.variance_scale, None, None, None
        if ensemble is not None:
            used, design = ensemble.select(parameters), self.stacked()
            parameters, kernel, scale = used.parameters, used.kernels, scale.unsqueeze(-1)
            held = ensemble.held_sigma2.index_select(-1, used.places)
            if ensemble.given is not None:
                given = (ensemble.given / self.scaling.y_scale.square()).unsqueeze(-2)
        scaling, inputs = self.scaling, self.design
        if self.held_sigma2.any():
            system = KrigingSystem.conditioned(design, parameters, config, kernel, held, given)
        elif self._is_shared(design, parameters):
            design, inputs = _of_first(design), _of_first(inputs)
            scaling = scaling._replace(x_mean=scaling.x_mean[:1], x_scale=scaling.x_scale[:1])
            first = parameters.map(lambda part: part[:1])
            if parameters.shaping is not None:
                first = first._replace(
                    shaping=first.learned._replace(output_warp=parameters.shaping.output_warp)
                )
            system = KrigingSystem.conditioned(design, first, config, kernel, None)
        else:
            system = KrigingSystem.solve(design, parameters, config, kernel)
        if not self.held_sigma2.any():
            system = system._replace(sigma2=system.sigma2 * scale)
        average = used and Average(
            system, used, design.nugget(parameters), self._blind_spots(inputs)
        )
        return Solution(self, system, scaling, average)

    def _is_shared(self, design: Design, parameters: Parameters) -> bool:
        """Whether the outputs of one data set have the same correlations and trend basis."""
        if self.config.outputs == "separate" or design.noise is not None or design.x.requires_grad:
            return False
        if self.variance_scale.dim() != 1 or len(self.variance_scale) < 2:
            return False
        if parameters.shaping is not None:
            blank = torch.zeros_like(parameters.shaping.output_warp)
            parameters = parameters._replace(shaping=parameters.shaping._replace(output_warp=blank))
        parts = (
            parameters.pack(),
            design.x,
            design.rows,
            design.terms,
            self.scaling.x_mean,
            self.scaling.x_scale,
        )
        return all(bool((part == part[:1]).all()) for part in parts)

    def _blind_spots(self, design: Design) -> BlindSpots | None:
        if not (self.config.averages and self.config.calibrate):
            return None
        x, rows = design.x, design.rows.unsqueeze(-1)
        x = x if design.levels is None else design.levels.numbers(x)
        if (rows == 0).any():  # The first row in use stands in for the others.
            rows = rows.expand(*x.shape[:-1], 1)
            x = torch.where(rows > 0, x, x.take_along_dim(rows.argmax(-2, keepdim=True), -2))
        return find_blind_spots(x)


def _of_first(design: Design) -> Design:
    """With the first output's inputs for all."""
    shared = ("x", "basis", "rows", "terms", "x_range", "shrunk")
    parts = zip(design._fields, design, strict=True)
    return Design._make(
        part[:1] if name in shared and isinstance(part, Tensor) else part for name, part in parts
    )


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved state. Its methods take and give standardised values.

    Under a learned shape there is an ``average``, and the system has a last batch dimension for
    its shapes.
    """

    state: State
    system: KrigingSystem
    scaling: Scaling
    average: Average | None

    def of_lead(self, tensor: Tensor, dims: int = 0) -> Tensor:
        """The leading shape's part of a field of the system, with ``dims`` after its batch."""
        return tensor if self.average is None else self.average.shapes.of_lead(tensor, dims)

    @property
    def beta(self) -> Tensor:
        """The ``batch x p`` trend coefficients of the leading shape."""
        return self.of_lead(self.system.beta * self.system.design.terms, 1).detach()

    def features(self, x: Tensor) -> Features:
        """Those of ``batch x k x d`` points."""
        system = self.system
        return system.features(x if self.average is None else system.warped(x.unsqueeze(-3)))

    def mean(self, features: Features) -> Tensor:
        """The ``batch x k`` predictions, which need no variance."""
        centre, warps = self.system.mean(*features), self.system.warps
        if self.average is None or warps is None:
            return centre
        return (self.average.shapes.weights.unsqueeze(-1) * warps[1].inverse(centre)).sum(-2)

    @cached_property
    def one_point(self) -> OnePoint | None:
        """A quick way to predict at a single point, if there is one."""
        if not OnePoint.covers(self.system):
            return None
        return OnePoint(self.system, self.scaling, self.average and self.average.shapes.weights)

    @property
    def new_noise(self) -> Tensor:
        """The ``batch x 1`` variance of a new run under the leading shape, or the mean known."""
        design, sigma2 = self.state.design, self.of_lead(self.system.sigma2).detach().unsqueeze(-1)
        noise = sigma2 * (
            self.of_lead(self.system.floor).unsqueeze(-1) + design.nugget(self.state.parameters)
        )
        if design.noise is None:
            return noise
        return noise + design.noise.sum(-1, keepdim=True) / design.rows.sum(-1, keepdim=True)

    @cached_property
    def _run_noise(self) -> RunNoise | None:
        """An average's measured noise. Fantasies are no measurements."""
        state = self.state
        if not state.config.averages or state.variance_scale.shape != state.design.y.shape[:-1]:
            return None
        with torch.inference_mode(False):
            return measure_run_noise(state.design)

    def observed(self, function: Mixture, x: Tensor, *, local: bool) -> Mixture:
        """An average's distribution of a new run, from that of the function at the points.

        Known noise is that near each point if ``local``, and otherwise its mean, as in BoTorch.
        """
        assert self.average is not None
        known = self.state.design.noise is not None
        if (local or not known) and self._run_noise is not None:
            return self.average.observed(function, self._run_noise(x))
        mean = self.new_noise.expand_as(function.centre[..., 0, :]) if known else None
        return self.average.observed(function, mean)

    def noise_at(self, x: Tensor) -> Tensor:
        """The variance that a new run adds at the points: ``batch x k``, or ``batch x 1``."""
        if self.average is None:
            return self.new_noise
        function = self.average.at(x)
        run = self.observed(function, x, local=False)
        return (run.moments()[1] - function.moments()[1]).clamp_min(0)
