"""The likelihood of m outputs that share R, each with its own beta and sigma^2.

It is the mean of their profile likelihoods, so a penalty weighs as much as it does for one. With
A the columns R^-1 r_j / (sigma_j sqrt(m)), A A' takes the place of a a' in the gradient.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from trk_torch.core.design import LEAST_RESIDUAL, Design
from trk_torch.core.parameters import Parameters
from trk_torch.core.warps import Warp


def unit_warp(parameters: Parameters) -> Warp | None:
    """The warp of ``batch x n x m`` outputs in [0, 1]."""
    if parameters.shaping is None:
        return None
    strength = parameters.shaping.output_warp.unsqueeze(-1)
    return Warp.of(strength.new_zeros(()), strength.new_ones(()), strength)


class Residuals(NamedTuple):
    """Each output's generalised least squares, after its warp.

    Attributes:
        whitened: ``batch x n x m`` L^-1 r.
        beta: ``batch x p x m``.
        squares: ``batch x 1 x m`` r'R^-1 r, with what a prior on beta adds.
    """

    whitened: Tensor
    beta: Tensor
    squares: Tensor

    @classmethod
    def of(
        cls, design: Design, warp: Warp | None, lower: Tensor, trend: Tensor, triangle: Tensor
    ) -> Self:
        """From a shaped design, L, L^-1 F and its ``batch x p x p`` upper QR factor."""
        assert design.outputs is not None
        Y = design.outputs if warp is None else warp(design.outputs) * design.rows.unsqueeze(-1)
        whitened = torch.linalg.solve_triangular(lower, Y, upper=False)
        orthonormal = torch.linalg.solve_triangular(triangle, trend, upper=True, left=False)
        along = orthonormal.mT @ whitened
        beta = torch.linalg.solve_triangular(triangle, along, upper=True)
        whitened = whitened - orthonormal @ along
        prior = (1 - design.free_terms).unsqueeze(-2) @ beta.square()
        return cls(
            whitened, beta, whitened.square().sum(-2, keepdim=True) + prior + LEAST_RESIDUAL**2
        )
