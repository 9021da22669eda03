"""Monotone warps of an input or an output, and the penalty on their strengths.

A value is scaled to u in [0, 1] by the training range. With a strength a and c = exp(a) - 1,

    w(u) = ln(1 + c u) / a

is the identity at a = 0, a shifted logarithm for a > 0, and its mirror image for a < 0. It keeps
the range's ends in place, and depends neither on units nor on where zero is. Beyond the data it
goes on until its slope is three times the steepest within them, or a third of the flattest, and is
straight from there. So it and its inverse are finite everywhere. On the steep side an input's warp
returns to slope 1, since a point just past the data would otherwise land many ranges away.
"""

import math
from operator import attrgetter
from typing import NamedTuple, Self

import torch
from torch import Tensor

from trk_torch.core.linalg import diagonal
from trk_torch.core.parameters import Parameters, Shaping, block

INPUT_LIMIT, OUTPUT_LIMIT = 7.0, 12.0
TAIL = 3.0
# Below this strength the formula cancels, and its first-order series takes over.
_FAINT = 1e-7
# The penalty is 1.5 ln(1 + 2 e^2) for each input's departure e from the inputs' mean strength and
# for that mean, and b^2 / 8 for the output's strength.
_POWER, _SHARPNESS, _OUTPUT_WEIGHT = 1.5, 2.0, 1 / 8


class Warp(NamedTuple):
    """Warps whose fields broadcast against the values.

    Attributes:
        low: The least training value.
        span: The width of the training range.
        strength: a, or where that is faint, a number small enough to give the identity.
        faint: a where it is faint, and otherwise zero.
        rate: c.
    """

    low: Tensor
    span: Tensor
    strength: Tensor
    faint: Tensor
    rate: Tensor

    @classmethod
    def of(cls, low: Tensor, span: Tensor, strength: Tensor) -> Self:
        is_faint = strength.abs() < _FAINT
        plain = torch.where(is_faint, 1e-30, strength)
        return cls(low, span, plain, strength * is_faint, plain.expm1())

    def __call__(self, values: Tensor, *, of_inputs: bool = False) -> Tensor:
        u = (values - self.low) / self.span
        excess = self.rate * u
        curved = self._curved(excess)
        beyond = (excess - curved) / (1 + curved)
        if of_inputs:
            past, unwarped = beyond.clamp_max(0), (1 + curved) * (self.strength / self.rate)
            beyond = beyond + (1 - unwarped) * past.square() / (1 - past)
        w = (curved.log1p() + beyond) / self.strength
        return torch.addcmul(self.low, self.span, w.addcmul(self.faint, u * (1 - u), value=0.5))

    def inverse(self, warped: Tensor) -> Tensor:
        """The values that give ``warped``."""
        log = (warped - self.low) * (self.strength / self.span)
        reach = math.log(TAIL)
        curved = log.clamp(self.strength.clamp_max(0) - reach, self.strength.clamp_min(0) + reach)
        excess = curved.expm1()
        return self.low + excess.addcmul(1 + excess, log - curved) * (self.span / self.rate)

    def slope(self, values: Tensor) -> Tensor:
        """The derivative in the values."""
        u = (values - self.low) / self.span
        return self.rate / self.strength / (1 + self._curved(self.rate * u)) + self.faint * (
            0.5 - u
        )

    def changes(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives in a of the warped values and of ln slope, within the training range."""
        u, is_faint = (values - self.low) / self.span, self.strength.abs() < _FAINT
        excess, top = self.rate * u, 1 + self.rate
        share = u * top / (1 + excess)
        of_value = (share - excess.log1p() / self.strength) / self.strength
        of_slope = top / self.rate - 1 / self.strength - share
        return (
            self.span * torch.where(is_faint, 0.5 * u * (1 - u), of_value),
            torch.where(is_faint, 0.5 - u, of_slope),
        )

    def _curved(self, excess: Tensor) -> Tensor:
        """c u, held to the stretch where the warp is a logarithm."""
        top = 1 + self.rate
        return excess.clamp(top.clamp_max(1) / TAIL - 1, top.clamp_min(1) * TAIL - 1)


def warp_penalty(shaping: Shaping) -> Tensor:
    """The ``batch`` penalty, in ln L. Inputs tend to need the same warp, and none is likeliest."""
    inputs = _POWER * (_SHARPNESS * _departures(shaping).square()).log1p().sum(-1)
    return inputs + _OUTPUT_WEIGHT * shaping.output_warp.square().squeeze(-1)


def add_warp_penalty(gradient: Tensor, curvature: Tensor, shaping: Shaping) -> None:
    """Add the penalty's gradient, and the curvature of a parabola above it, in place."""
    d, departures = shaping.input_warp.shape[-1], _departures(shaping)
    stiffness = 2 * _POWER * _SHARPNESS / (1 + _SHARPNESS * departures.square())
    identity = torch.eye(d + 1, d, dtype=departures.dtype, device=departures.device)
    change = identity - (2 * identity.sum(-1, keepdim=True) - 1) / d  # Of the departures, in a.
    slopes = Parameters.unpack(gradient, d).learned
    slopes.input_warp.add_((stiffness * departures) @ change)
    slopes.output_warp.add_(shaping.output_warp, alpha=2 * _OUTPUT_WEIGHT)
    bend = change.T @ (stiffness.unsqueeze(-1) * change)
    block(curvature, d, attrgetter("shaping.input_warp")).add_(bend)
    Parameters.unpack(diagonal(curvature), d).learned.output_warp.add_(2 * _OUTPUT_WEIGHT)


def _departures(shaping: Shaping) -> Tensor:
    """Each input's strength less their mean, and then the mean."""
    mean = shaping.input_warp.mean(-1, keepdim=True)
    return torch.cat([shaping.input_warp - mean, mean], -1)
