"""Correlation as a function of D = sum_k theta_k (x_k - x'_k)^2.

With theta = 1 / (2 l^2), GPyTorch's scaled distance is r = sqrt(2 D).
"""

import math

import torch
from torch import Tensor

_MATERN_RATE = {"matern52": math.sqrt(10), "matern32": math.sqrt(6)}


def distance(left: Tensor, right: Tensor) -> Tensor:
    """sqrt(D) between points that are already multiplied by sqrt(theta).

    Differences are taken directly. Expanding the square would be faster, but its rounding
    error exceeds the nugget once theta is large.
    """
    return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist")


def correlation(kernel: str, root: Tensor) -> Tensor:
    """The correlation at ``root`` = sqrt(D), as a tensor that the caller may change in place.

    Outside autograd, the RBF overwrites ``root``: fresh memory costs more than the arithmetic.
    """
    if kernel == "rbf":
        return (
            torch.exp(-root * root).clone() if root.requires_grad else root.mul_(root).neg_().exp_()
        )
    scaled = _MATERN_RATE[kernel] * root
    polynomial = 1 + scaled if kernel == "matern32" else 1 + scaled + scaled * scaled / 3
    return polynomial * torch.exp(-scaled)


def matern_decay(kernel: str, root: Tensor) -> Tensor:
    """Minus a Matérn correlation's derivative in D. The RBF's is the correlation itself."""
    scaled = _MATERN_RATE[kernel] * root
    return torch.exp(-scaled) * (3.0 if kernel == "matern32" else (5 / 3) * (1 + scaled))
