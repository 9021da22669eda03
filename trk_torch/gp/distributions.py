"""The distributions that a Kriging model returns.

GPyTorch floors variances at 1e-10 and adds jitter of 1e-8, whatever the output's units. These
classes do neither, so that outputs near 1e-12 behave like outputs near 1.
"""

import warnings
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator, LinearOperator, TriangularLinearOperator
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from trk_torch.core.design import Scaling
from trk_torch.core.kernels import KERNELS
from trk_torch.core.kriging_system import KrigingSystem, relative_variance


class KrigingNormal(MultivariateNormal):
    """A multivariate normal whose variance is its covariance's diagonal, however small."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.expand(*self.batch_shape, -1)


class MultitaskKrigingNormal(MultitaskMultivariateNormal, KrigingNormal):
    """The same for several outputs."""


class KrigingCovariance(LinearOperator):
    """sigma^2 (k(x, x') - V'V + U'U + floor I). Its diagonal needs no q x q matrix.

    Args:
        points: ``batch x q x d`` standardised points times sqrt(theta).
        explained: ``batch x n x q`` V.
        trend: ``batch x p x q`` U.
        sigma2: ``batch x 1 x 1`` process variance.
        floor: ``batch x 1 x 1`` nugget floor.
        kernel: The correlation function's name.
    """

    def __init__(
        self,
        points: Tensor,
        explained: Tensor,
        trend: Tensor,
        sigma2: Tensor,
        floor: Tensor,
        kernel: str,
    ) -> None:
        super().__init__(points, explained, trend, sigma2, floor, kernel=kernel)
        self.kernel = kernel
        self._dense: Tensor | None = None

    def _size(self) -> torch.Size:
        points = self._args[0]
        return torch.Size((*points.shape[:-1], points.shape[-2]))

    def _diagonal(self) -> Tensor:
        _, explained, trend, sigma2, floor = self._args
        return sigma2[..., 0] * relative_variance(explained, trend, floor[..., 0])

    def to_dense(self) -> Tensor:
        if self._dense is None:
            points, explained, trend, sigma2, _ = self._args
            prior = KERNELS[self.kernel](points, points)
            matrix = sigma2 * (prior - explained.mT @ explained + trend.mT @ trend)
            self._dense = matrix.diagonal_scatter(self._diagonal(), dim1=-2, dim2=-1)
        return self._dense

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        parts = (part.expand(*batch_shape, *part.shape[-2:]) for part in self._args)
        return type(self)(*parts, kernel=self.kernel)  # type: ignore[misc]

    def _getitem(self, *indices: Any) -> LinearOperator:
        return DenseLinearOperator(self.to_dense())._getitem(*indices)

    def _get_indices(self, *indices: Any) -> Tensor:
        return DenseLinearOperator(self.to_dense())._get_indices(*indices)

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        """The Cholesky factor. Where rounding prevents it, a multiple of the floor is added."""
        matrix = self.to_dense()
        factor, info = torch.linalg.cholesky_ex(matrix)
        if info.any():
            _, _, _, sigma2, floor = self._args
            identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
            for power in range(8):
                jitter = (info > 0)[..., None, None] * sigma2.detach() * floor * 10.0**power
                matrix = matrix + jitter * identity
                factor, info = torch.linalg.cholesky_ex(matrix)
                if not info.any():
                    break
            else:
                raise NotPSDError("The posterior covariance has no factor. Check X for NaN.")
            warnings.warn(
                f"Added {10**power} times the nugget's floor to a posterior covariance that "
                "rounding had made singular.",
                NumericalWarning,
                stacklevel=2,
            )
        return TriangularLinearOperator(factor.mT if upper else factor, upper=upper)


def kriging_normal(system: KrigingSystem, scaling: Scaling, X: Tensor) -> KrigingNormal:
    """The joint posterior at ``batch x q x d`` points, in the data's units."""
    x = scaling.inputs(X)
    features = system.features(x)
    mean = torch.addcmul(scaling.y_mean, system.mean(*features), scaling.y_scale)
    parts = (
        x * system.root_theta,
        *system.covariance_roots(*features),
        system.sigma2[..., None, None] * scaling.y_scale.square().unsqueeze(-1),
        system.floor[..., None, None],
    )
    points, explained, trend, sigma2, floor = (p.expand(*mean.shape[:-1], -1, -1) for p in parts)
    covariance = KrigingCovariance(points, explained, trend, sigma2, floor, system.kernel)
    return KrigingNormal(mean, covariance)
