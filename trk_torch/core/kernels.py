"""Correlation functions. Each owns its formula and its derivative; to add one, add it here.

They are functions of D = sum_k theta_k (x_k - x'_k)^2. With theta = 1 / (2 l^2), GPyTorch's scaled
distance is r = sqrt(2 D).
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor


def distance(left: Tensor, right: Tensor) -> Tensor:
    """sqrt(D) between points that are already multiplied by sqrt(theta).

    Differences are taken directly. Expanding the square would be faster, but its rounding
    error exceeds the nugget once theta is large.
    """
    return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist")


class Kernel(ABC):
    """A correlation function.

    Attributes:
        nu: Its smoothness if it is one of GPyTorch's Matérn family, where infinity is the RBF.
    """

    nu: float | None = None

    @abstractmethod
    def at(self, root: Tensor) -> Tensor:
        """The correlation at ``root`` = sqrt(D), which the caller may change in place."""

    @abstractmethod
    def decay(self, root: Tensor, correlation: Tensor) -> Tensor:
        """Minus the derivative in D, given ``at``'s argument and result. It may reuse either."""

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """The ``batch x n x k`` correlations of points that are multiplied by sqrt(theta)."""
        return self.at(distance(left, right))


class RBF(Kernel):
    """exp(-D)."""

    nu = math.inf

    def at(self, root: Tensor) -> Tensor:
        if root.requires_grad:
            return torch.exp(-root * root).clone()
        return root.mul_(root).neg_().exp_()  # Fresh memory costs more than the arithmetic.

    def decay(self, root: Tensor, correlation: Tensor) -> Tensor:
        return correlation


class Matern52(Kernel):
    """(1 + s + s^2 / 3) exp(-s), with s = sqrt(10 D)."""

    nu = 2.5

    def at(self, root: Tensor) -> Tensor:
        s = math.sqrt(10) * root
        return (1 + s + s * s / 3) * torch.exp(-s)

    def decay(self, root: Tensor, correlation: Tensor) -> Tensor:
        s = math.sqrt(10) * root
        return torch.exp(-s) * ((5 / 3) * (1 + s))


class Matern32(Kernel):
    """(1 + s) exp(-s), with s = sqrt(6 D)."""

    nu = 1.5

    def at(self, root: Tensor) -> Tensor:
        s = math.sqrt(6) * root
        return (1 + s) * torch.exp(-s)

    def decay(self, root: Tensor, correlation: Tensor) -> Tensor:
        return 3 * torch.exp(-math.sqrt(6) * root)


KERNELS: dict[str, Kernel] = {"rbf": RBF(), "matern52": Matern52(), "matern32": Matern32()}
