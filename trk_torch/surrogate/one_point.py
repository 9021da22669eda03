"""The prediction at a single point, in NumPy.

There the arithmetic is nothing beside the cost of calling torch about a hundred times. These are
``core``'s formulas again, with their constants worked out beforehand.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from trk_torch.core.design import EPSILON, Scaling
from trk_torch.core.kriging_system import KrigingSystem
from trk_torch.core.linalg import invert_lower, solve_by_products
from trk_torch.core.mixture import NODE_WEIGHTS, NODES
from trk_torch.core.warps import TAIL, Warp

Array = NDArray[np.float64]
_RULE = np.array([NODES, NODE_WEIGHTS])


def _matern52(squares: Array, rho: Array) -> Array:
    s = np.sqrt(10 * squares.sum(-2))
    return (1 + s + s * s / 3) * np.exp(-s)


def _matern32(squares: Array, rho: Array) -> Array:
    s = np.sqrt(6 * squares.sum(-2))
    return (1 + s) * np.exp(-s)


# Of each input's ``d x n`` part of D.
_KERNELS: dict[str, Callable[[Array, Array], Array]] = {
    "rbf": lambda squares, rho: np.exp(-squares.sum(-2)),
    "matern52": _matern52,
    "matern32": _matern32,
    "additive": lambda squares, rho: (1 - rho + rho * np.exp(-squares)).prod(-2),
}


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.detach().numpy())


def _input_warp(warp: Warp) -> Callable[[Array], Array]:
    low, span, strength, _, rate = (_array(part.mT) for part in warp)
    least, most = np.minimum(1 + rate, 1) / TAIL - 1, np.maximum(1 + rate, 1) * TAIL - 1
    rise, run, ratio = rate / span, span / strength, strength / rate

    def warped(x: Array) -> Array:
        excess = (x - low) * rise
        curved = np.minimum(np.maximum(excess, least), most)
        beyond = (excess - curved) / (1 + curved)
        if beyond.any():
            past = np.minimum(beyond, 0)
            beyond += (1 - (1 + curved) * ratio) * past * past / (1 - past)
        return low + run * (np.log1p(curved) + beyond)

    return warped


def _output_unwarp(warp: Warp) -> Callable[[Array], Array]:
    low, span, strength, _, rate = (_array(part[..., 0]) for part in warp)
    least, most = np.minimum(strength, 0) - math.log(TAIL), np.maximum(strength, 0) + math.log(TAIL)
    rise, run = strength / span, span / rate

    def unwarped(centre: Array) -> Array:
        log = (centre - low) * rise
        curved = np.minimum(np.maximum(log, least), most)
        excess = np.expm1(curved)
        return low + run * (excess + (1 + excess) * (log - curved))

    return unwarped


class OnePoint:
    """Predicts for the ``batch`` members of a system that it ``covers``, in the data's units."""

    @staticmethod
    def covers(system: KrigingSystem) -> bool:
        names = [system.kernel] if isinstance(system.kernel, str) else system.kernel
        linear = system.beta.shape[-1] <= system.root_theta.shape[-1] + 1
        faint = system.warps is not None and bool(system.warps[0].faint.any())
        plain = system.design.levels is None and system.weights.is_cpu and not faint
        return plain and linear and set(names) <= set(_KERNELS)

    def __init__(self, system: KrigingSystem, scaling: Scaling, shares: Tensor | None) -> None:
        self.system, self.has_shapes = system, shares is not None
        self.x_mean, self.x_scale = (
            _array(scaling.x_mean[..., None]),
            _array(scaling.x_scale[..., None]),
        )
        self.y_mean, self.y_scale = _array(scaling.y_mean), _array(scaling.y_scale)
        self.shares = np.ones(1) if shares is None else _array(shares)
        self.root_theta, self.points = (
            self._stacked(system.root_theta.mT, 2),
            self._stacked(system.points().mT, 2),
        )
        self.terms = self._stacked(system.design.terms, 1)
        self.weights, self.beta = self._stacked(system.weights, 1), self._stacked(system.beta, 1)
        self.warps = system.warps and (
            _input_warp(system.warps[0]),
            _output_unwarp(system.warps[1]),
        )
        names = [system.kernel] if isinstance(system.kernel, str) else list(system.kernel)
        rho = (
            self.root_theta
            if system.interaction is None
            else _array(system.interaction.sigmoid()[..., None])
        )
        self.runs: list[tuple[Any, ...]] = []
        for name in dict.fromkeys(names):  # A model keeps each kernel's shapes together.
            own = np.s_[..., names.index(name) : names.index(name) + names.count(name), :, :]
            self.runs.append((_KERNELS[name], own, rho[own]))

    def _stacked(self, tensor: Tensor, dims: int) -> Array:
        """A field with ``dims`` after its batch, and an axis for the shapes in any case."""
        return _array(tensor if self.has_shapes else tensor.unsqueeze(-1 - dims))

    def __call__(self, X: Array) -> tuple[Array, Callable[[], Array]]:
        """The ``batch x 1`` means at ``d`` inputs, and a function for their deviations."""
        x = (X[:, None] - self.x_mean) / self.x_scale
        x = self.warps[0](x) if self.warps else x
        squares = np.square(x * self.root_theta - self.points)
        k = np.concatenate([kernel(squares[own], rho) for kernel, own, rho in self.runs], -2)
        f = np.empty((*k.shape[:-1], self.terms.shape[-1]))
        f[..., 0], f[..., 1:] = 1, x[..., : f.shape[-1] - 1, 0]
        f = f * self.terms
        centre = (k * self.weights).sum(-1) + (f * self.beta).sum(-1)
        medians = self.warps[1](centre) if self.warps else centre
        mean = (medians * self.shares).sum(-1, keepdims=True)

        def std() -> Array:
            variance = self._variance(k, f)
            if self.warps:
                nodes, weights = _RULE.reshape(2, -1, *[1] * centre.ndim)
                values = self.warps[1](centre + nodes * np.sqrt(variance))
                variance = (weights * np.square(values - medians)).sum(0) + EPSILON**2
            pooled = (self.shares * (variance + np.square(medians - mean))).sum(-1, keepdims=True)
            return np.sqrt(pooled) * self.y_scale

        return mean * self.y_scale + self.y_mean, std

    @cached_property
    def _factors(self) -> list[Array]:
        system = self.system
        triangles = system.cholesky_factor, system.trend_factor
        matrices = *triangles, *map(invert_lower, triangles), system.orthonormal_trend
        rest = (system.design.rows, 1), (system.floor, 0), (system.sigma2, 0)
        return [self._stacked(*each) for each in (*((matrix, 2) for matrix in matrices), *rest)]

    def _variance(self, k: Array, f: Array) -> Array:
        lower, trend_lower, inverse, trend_inverse, orthonormal, rows, floor, sigma2 = self._factors
        explained = solve_by_products(lower, inverse, (k * rows)[..., None])
        trend = orthonormal @ explained - solve_by_products(
            trend_lower, trend_inverse, f[..., None]
        )
        relative = 1 - np.square(explained).sum((-2, -1)) + np.square(trend).sum((-2, -1))
        return sigma2 * (np.maximum(relative, 0) + floor)
