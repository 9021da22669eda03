"""The distributions that a Kriging model returns.

GPyTorch floors variances at 1e-10 and adds jitter of 1e-8, whatever the output's units. These
classes do neither, so that outputs near 1e-12 behave like outputs near 1.
"""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    TriangularLinearOperator,
)
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from trk_torch.core.blind_spots import BlindSpots
from trk_torch.core.design import Scaling
from trk_torch.core.kernels import Kernel
from trk_torch.core.kriging_system import KrigingSystem, relative_variance
from trk_torch.core.mixture import Mixture, pool
from trk_torch.surrogate.prediction import marginals
from trk_torch.surrogate.solution import Solution

_NO_SAMPLES = torch.Size()


class KrigingNormal(MultivariateNormal):
    """A multivariate normal whose variance is its covariance's diagonal, however small."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.expand(*self.batch_shape, -1)


class _OnePointNormal(KrigingNormal):
    """That of one point, as acquisition functions mostly ask for. Its root is a square root."""

    def rsample(
        self, sample_shape: torch.Size = _NO_SAMPLES, base_samples: Tensor | None = None
    ) -> Tensor:
        fits = base_samples is not None and base_samples.shape[-self.loc.dim() :] == self.loc.shape
        if not (fits and self.loc.shape[-1] == 1):
            return super().rsample(sample_shape, base_samples)
        assert base_samples is not None
        return torch.addcmul(self.loc, self.variance.sqrt(), base_samples)


def marginal_normal(solution: Solution, X: Tensor) -> KrigingNormal:
    """The posterior of an unbatched model at ``batch x 1 x d`` points, worked out as one set."""
    x = solution.scaling.inputs(X.flatten(0, -2))
    mean, variance, _ = marginals(solution, [x], False)
    return _OnePointNormal(
        mean.view(X.shape[:-1]), DiagLinearOperator(variance.reshape(X.shape[:-1]))
    )


class MultitaskKrigingNormal(MultitaskMultivariateNormal, KrigingNormal):
    """The same for several outputs."""


class SinglePosterior(GPyTorchPosterior):
    """A float64 normal whose moments and samples are handed out as float32."""

    @property
    def mean(self) -> Tensor:
        return super().mean.float()

    @property
    def variance(self) -> Tensor:
        return super().variance.float()

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return super().rsample(sample_shape).float()

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        return super().rsample_from_base_samples(sample_shape, base_samples.double()).float()


class TrainingPrior(MultivariateNormal):
    """The prior at the training inputs, which gives GPyTorch's own MLL the model's likelihood.

    A normal at the present beta and sigma^2 would miss how they follow theta, and any warp.

    Attributes:
        inputs: The training inputs, with any gradient. None if it is the prior elsewhere.
        marginal_of_targets: Gives the noisy training outputs' log density, or None for others.
        of_targets: The same, once the likelihood has added the noise.
    """

    inputs: Tensor | None = None
    marginal_of_targets: Callable[[Tensor], Tensor | None] | None = None
    of_targets: Callable[[Tensor], Tensor | None] | None = None

    def log_prob(self, value: Tensor) -> Tensor:
        own = None if self.of_targets is None else self.of_targets(value)
        return super().log_prob(value) if own is None else own


class _LazyCovariance(LinearOperator):
    """A covariance whose diagonal needs no q x q matrix. Its first part is ``batch x q x any``."""

    kernel: Kernel
    _dense: Tensor | None = None

    @abstractmethod
    def _off_diagonal(self) -> Tensor:
        """The matrix, but for its diagonal."""

    @abstractmethod
    def _resolution(self) -> Tensor:
        """The variance of the nugget's floor."""

    def _size(self) -> torch.Size:
        points = self._args[0]
        return torch.Size((*points.shape[:-1], points.shape[-2]))

    def to_dense(self) -> Tensor:
        if self._dense is None:
            self._dense = self._off_diagonal().diagonal_scatter(self._diagonal(), dim1=-2, dim2=-1)
        return self._dense

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        parts = (
            part.expand(*batch_shape, *part.shape[len(self.batch_shape) :]) for part in self._args
        )
        return type(self)(*parts, kernel=self.kernel)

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
            identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
            for power in range(8):
                jitter = (info > 0)[..., None, None] * self._resolution().detach() * 10.0**power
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


class KrigingCovariance(_LazyCovariance):
    """sigma^2 (k(x, x') - V'V + U'U + floor I).

    Args:
        points: ``batch x q x any`` points, as the kernel takes them.
        explained: ``batch x n x q`` V.
        trend: ``batch x p x q`` U.
        sigma2: ``batch x 1 x 1`` process variance.
        floor: ``batch x 1 x 1`` nugget floor.
        kernel: The correlation function.
    """

    def __init__(
        self,
        points: Tensor,
        explained: Tensor,
        trend: Tensor,
        sigma2: Tensor,
        floor: Tensor,
        kernel: Kernel,
    ) -> None:
        super().__init__(points, explained, trend, sigma2, floor, kernel=kernel)
        self.kernel = kernel

    def _diagonal(self) -> Tensor:
        _, explained, trend, sigma2, floor = self._args
        return sigma2[..., 0] * relative_variance(explained, trend, floor[..., 0])

    def _off_diagonal(self) -> Tensor:
        points, explained, trend, sigma2, _ = self._args
        prior = self.kernel(points, points)
        return sigma2 * (prior - explained.mT @ explained + trend.mT @ trend)

    def _resolution(self) -> Tensor:
        _, _, _, sigma2, floor = self._args
        return sigma2 * floor


class AveragedCovariance(_LazyCovariance):
    """sum_k (G_k C_k G_k + m_k m_k'), over shapes k whose own covariances are sigma^2 C_k.

    Args:
        variance: ``batch x q x 1`` diagonal.
        gains: ``batch x K x q x 1`` diagonals of G, which carry the weights and undo the warps.
        offsets: ``batch x any x q`` m: the shapes' weighted departures, and any hidden effects.
        points: ``batch x K x q x any``, as in ``KrigingCovariance``.
        explained: ``batch x K x n x q``.
        trend: ``batch x K x p x q``.
        floor: ``batch x K x 1 x 1``.
        interaction: ``batch x K x 1``.
        kernel: The shapes' kernels.
    """

    def __init__(self, *parts: Tensor, kernel: Kernel) -> None:
        super().__init__(*parts, kernel=kernel)
        self.kernel = kernel

    def _diagonal(self) -> Tensor:
        return self._args[0].squeeze(-1)

    def _off_diagonal(self) -> Tensor:
        _, gains, offsets, points, explained, trend, _, interaction = self._args
        prior = self.kernel(points, points, interaction)
        own = (prior - explained.mT @ explained + trend.mT @ trend) * (gains * gains.mT)
        return own.sum(-3) + offsets.mT @ offsets

    def _resolution(self) -> Tensor:
        _, gains, *_, floor, _ = self._args
        return (gains.square() * floor).sum(-3)


def kriging_normal(system: KrigingSystem, scaling: Scaling, X: Tensor) -> KrigingNormal:
    """The joint posterior at ``batch x q x d`` points, in the data's units."""
    x = scaling.inputs(X)
    features = system.features(x)
    mean = torch.addcmul(scaling.y_mean, system.mean(*features), scaling.y_scale)
    parts = (
        system.points(x),
        *system.covariance_roots(*features),
        system.sigma2[..., None, None] * scaling.y_scale.square().unsqueeze(-1),
        system.floor[..., None, None],
    )
    points, explained, trend, sigma2, floor = (p.expand(*mean.shape[:-1], -1, -1) for p in parts)
    covariance = KrigingCovariance(points, explained, trend, sigma2, floor, system.correlation)
    return KrigingNormal(mean, covariance)


def averaged_normal(
    system: KrigingSystem,
    weights: Tensor,
    scaling: Scaling,
    X: Tensor,
    blind_spots: BlindSpots | None,
) -> KrigingNormal:
    """The normal with the mean and variance of ``batch x K`` weighted shapes, in the data's units.

    Within a shape, the outputs have the correlation of the warped outputs.
    """
    x, weights = system.warped(scaling.inputs(X).unsqueeze(-3)), weights.unsqueeze(-1)
    features = system.features(x)
    roots, floor = system.covariance_roots(*features), system.floor.unsqueeze(-1)
    relative = relative_variance(*roots, floor)
    means, variances = Mixture.of(system, weights, system.mean(*features), relative).parts()
    mean, variance = pool(weights, means, variances)
    share = weights.sqrt() * scaling.y_scale.unsqueeze(-1)
    gains = (share * (variances / relative).sqrt()).unsqueeze(-1)
    stacked, offsets = means.shape[:-1], share * (means - mean.unsqueeze(-2))
    if blind_spots is not None:
        effects = blind_spots.effects(scaling.inputs(X)).mT.expand(*mean.shape[:-1], -1, -1)
        variance = variance + effects.square().sum(-2)
        offsets = torch.cat([offsets, effects * scaling.y_scale.unsqueeze(-1)], -2)
    assert system.interaction is not None
    covariance = AveragedCovariance(
        (variance * scaling.y_scale.square()).unsqueeze(-1),
        gains,
        offsets,
        *(
            part.expand(*stacked, -1, -1)
            for part in (system.points(x), *roots, floor.unsqueeze(-1))
        ),
        system.interaction.expand(*stacked, -1),
        kernel=system.correlation,
    )
    return KrigingNormal(torch.addcmul(scaling.y_mean, mean, scaling.y_scale), covariance)
