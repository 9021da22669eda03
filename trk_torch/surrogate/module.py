"""A solved model as a plain torch module, made of operations that any runtime has."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from trk_torch.core.blind_spots import BlindSpots
from trk_torch.core.design import Scaling
from trk_torch.core.kriging_system import KrigingSystem, relative_variance
from trk_torch.core.linalg import invert_lower, solve_by_products
from trk_torch.core.mixture import Mixture


class Parts(NamedTuple):
    """All that predictions need. The batch is the outputs, if there are several.

    Attributes:
        system: The solved system.
        scaling: From the inputs as they are given, and to the outputs.
        weights: ``batch x K`` weights of a learned shape.
        blind_spots: What the design hides.
        logged: Whether the outputs' logarithm was modelled.
    """

    system: KrigingSystem
    scaling: Scaling
    weights: Tensor | None
    blind_spots: BlindSpots | None
    logged: bool


class _Held(NamedTuple):
    """The name of the buffer that holds a tensor."""

    name: str


class Surrogate(torch.nn.Module):
    """Maps ``k x d`` points to the mean and the standard deviation, each ``k`` or ``k x m``.

    It computes in float64, and answers in the points' type. Do not cast it to float32.

    Attributes:
        levels: Each category's levels, as in ``TRKModel.levels``. An unknown one gives NaN.
    """

    def __init__(self, parts: Parts, levels: dict[str, Any]) -> None:
        super().__init__()
        system, self.levels = parts.system, levels
        inverses = invert_lower(system.cholesky_factor), invert_lower(system.trend_factor)
        self.layout = self._hold((parts, *inverses), "part")

    def _hold(self, value: Any, name: str) -> Any:
        if isinstance(value, Tensor):
            self.register_buffer(name, value.detach().clone(memory_format=torch.contiguous_format))
            return _Held(name)
        if not isinstance(value, tuple):
            return value
        fields = getattr(value, "_fields", range(len(value)))
        return _like(
            value, [self._hold(v, f"{name}_{f}") for f, v in zip(fields, value, strict=True)]
        )

    def _fetch(self, value: Any) -> Any:
        if isinstance(value, _Held):
            return getattr(self, value.name)
        return (
            _like(value, [self._fetch(part) for part in value])
            if isinstance(value, tuple)
            else value
        )

    def forward(self, X: Tensor) -> tuple[Tensor, Tensor]:
        (system, scaling, weights, blind_spots, logged), inverse, trend_inverse = self._fetch(
            self.layout
        )
        x = scaling.inputs(X.double())
        k, f = system.features(x if weights is None else system.warped(x.unsqueeze(-3)))
        explained = solve_by_products(
            system.cholesky_factor, inverse, (k * system.design.rows.unsqueeze(-2)).mT
        )
        trend = system.orthonormal_trend @ explained - solve_by_products(
            system.trend_factor, trend_inverse, f.mT
        )
        mean, variance = (
            system.mean(k, f),
            relative_variance(explained, trend, system.floor.unsqueeze(-1)),
        )
        if weights is None:
            variance = variance * system.sigma2.unsqueeze(-1)
        else:
            mean, variance = Mixture.of(system, weights.unsqueeze(-1), mean, variance).moments()
        if blind_spots is not None:
            variance = variance + blind_spots.effects(x).square().sum(-1)
        mean, variance = (
            mean * scaling.y_scale + scaling.y_mean,
            variance * scaling.y_scale.square(),
        )
        if logged:
            mean = (mean + variance / 2).exp()
            variance = variance.expm1() * mean.square()
        return mean.transpose(0, -1).to(X.dtype), variance.sqrt().transpose(0, -1).to(X.dtype)


def _like(value: Any, parts: list[Any]) -> Any:
    return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
