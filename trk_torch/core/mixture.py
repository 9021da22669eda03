"""The distribution of an output under several shapes, each a normal of its own warped output.

A shape predicts its centre mapped back, which is its median. Under a strong warp the true mean
would follow the variance, and a wide interval would spoil the prediction.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from trk_torch.core.design import EPSILON
from trk_torch.core.kriging_system import KrigingSystem
from trk_torch.core.warps import Warp

# The Gauss-Hermite rule of seven points, for the standard normal.
_ROOTS = (1.1544053947399682, 2.366759410734541, 3.750439717725742)
_ROOT_WEIGHTS = (0.2401231786050127, 0.030757123967586496, 0.000548268855972217)
NODES = (0.0, *_ROOTS, *(-root for root in _ROOTS))
NODE_WEIGHTS = (16 / 35, *_ROOT_WEIGHTS, *_ROOT_WEIGHTS)
_BISECTIONS = 30
_GOLDEN = (math.sqrt(5) - 1) / 2


class Mixture(NamedTuple):
    """Outputs at k points, in standardised units, under K shapes.

    Attributes:
        weights: ``batch x K x 1`` probability of each shape.
        warp: Each shape's warp of the output.
        centre: ``batch x K x k`` mean of the warped function.
        variance: ``batch x K x k`` its variance.
        noise: The variance that a nugget adds to the warped output, or None.
        known: ``batch x 1 x k`` variance that is added to the output itself, or None: measured
            noise, and effects that the design hides.
    """

    weights: Tensor
    warp: Warp
    centre: Tensor
    variance: Tensor
    noise: Tensor | None = None
    known: Tensor | None = None

    @classmethod
    def of(
        cls, system: KrigingSystem, weights: Tensor, centre: Tensor, relative: Tensor
    ) -> "Mixture":
        """From the means and the variances over sigma^2 of a system of ``batch x K`` shapes."""
        assert system.warps is not None
        return cls(weights, system.warps[1], centre, relative * system.sigma2.unsqueeze(-1))

    @staticmethod
    def joined(parts: Sequence["Mixture"]) -> "Mixture":
        """One mixture of all the points of several."""
        if len(parts) == 1:
            return parts[0]
        fields: dict[str, Any] = {
            name: torch.cat([getattr(part, name).expand_as(part.centre) for part in parts], -1)
            for name in ("centre", "variance", "noise", "known")
            if getattr(parts[0], name) is not None
        }
        return parts[0]._replace(**fields)

    def parts(self) -> tuple[Tensor, Tensor]:
        """Each shape's prediction, and its mean squared error about that: ``batch x K x k``."""
        rule = self.centre.new_tensor([NODES, NODE_WEIGHTS]).view(2, -1, *[1] * self.centre.dim())
        nodes, weights = rule.unbind()
        values = self.warp.inverse(self.centre + nodes * self._warped_variance.sqrt())
        median = values[NODES.index(0)]
        variance = (weights * (values - median).square()).sum(0) + EPSILON**2
        return median, variance if self.known is None else variance + self.known

    @property
    def _warped_variance(self) -> Tensor:
        return self.variance if self.noise is None else self.variance + self.noise

    def moments(self) -> tuple[Tensor, Tensor]:
        """The ``batch x k`` prediction, and its variance with the shapes' disagreement."""
        return pool(self.weights, *self.parts())

    @property
    def _deviation(self) -> Tensor:
        """That of each warped output, with the known variance carried through the warp."""
        variance = self._warped_variance
        if self.known is not None:
            variance = variance + self.known * self.warp.slope(self.warp.inverse(self.centre)) ** 2
        return variance.sqrt()

    def sample(self, z: Tensor) -> Tensor:
        """Outputs from ``samples x batch x k`` standard normal draws. The shapes take turns."""
        turn = (_GOLDEN * torch.arange(1, len(z) + 1, dtype=z.dtype, device=z.device)).frac()
        turn, ends = turn.view(-1, *[1] * z.dim()), self.weights.cumsum(-2)
        chosen = (turn >= ends - self.weights) & (turn < ends)
        return (chosen * self.warp.inverse(self.centre + z.unsqueeze(-2) * self._deviation)).sum(-2)

    def cdf(self, y: Tensor) -> Tensor:
        """The probabilities of outputs below ``batch x k`` values."""
        z = (self.warp(y.unsqueeze(-2)) - self.centre) / self._deviation
        return (self.weights * torch.special.ndtr(z)).sum(-2)

    def quantile(self, z: float) -> Tensor:
        """The ``batch x k`` outputs whose probability is that of z under the standard normal."""
        deviation = self._deviation
        each = self.warp.inverse(self.centre + z * deviation)
        if each.shape[-2] == 1:
            return each.squeeze(-2)

        def excess(y: Tensor) -> Tensor:
            below = torch.special.ndtr((self.warp(y) - self.centre) / deviation)
            return (self.weights * below).sum(-2, keepdim=True) - NormalDist().cdf(z)

        with torch.no_grad():
            unused = self.weights == 0
            low = each.masked_fill(unused, torch.inf).amin(-2, keepdim=True)
            high = each.masked_fill(unused, -torch.inf).amax(-2, keepdim=True)
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                above = excess(middle) > 0
                low, high = torch.where(above, low, middle), torch.where(above, middle, high)
            y = (low + high) / 2
            heights = torch.exp(-0.5 * ((self.warp(y) - self.centre) / deviation).square())
            density = (self.weights * heights * self.warp.slope(y) / deviation).sum(
                -2, keepdim=True
            )
        # This adds zero, with the gradient of the implicit function.
        step = excess(y) * math.sqrt(2 * math.pi) / density.clamp_min(EPSILON)
        return (y - (step - step.detach())).squeeze(-2)


def pool(weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of a mixture of ``batch x K x k`` parts."""
    mean = (weights * means).sum(-2, keepdim=True)
    return mean.squeeze(-2), (weights * (variances + (means - mean).square())).sum(-2)
