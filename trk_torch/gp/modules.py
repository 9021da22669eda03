"""The GPyTorch modules of a Kriging model, all in the data's own units.

Only the lengthscales and the nugget are parameters. Beta and sigma^2 follow from them, and the
model writes them into these modules whenever it solves its system.
"""

import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import LinearMean, Mean
from gpytorch.module import Module
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import Parameter

from trk_torch.core.config import Config
from trk_torch.core.design import count_terms, trend_basis
from trk_torch.core.kernels import KERNELS
from trk_torch.core.levels import Levels, kernel_points
from trk_torch.core.parameters import NO_NUGGET, NUGGET_BOUNDS, PRECISION_BOUNDS, Placing
from trk_torch.gp.distributions import TrainingPrior

_LOG_TWO = math.log(2)


def bounded(value: Tensor, low: Any, high: Any) -> Tensor:
    """Clamp, but let through a gradient that leads back inside, so that no optimiser is stuck."""
    clamped = value.detach().clamp(low, high)
    if not (value.requires_grad and torch.is_grad_enabled()):
        return clamped
    excess, change = value.detach() - clamped, value - value.detach()
    change.register_hook(lambda grad: None if grad is None else grad * (grad * excess >= 0))
    return clamped + change


class _ThetaLengthscale(Module):
    """A kernel whose ``raw_lengthscale`` is ln l on standardised inputs, kept within bounds."""

    def __init__(self, bounds: tuple[float, float], **options: Any) -> None:
        super().__init__(**options)
        del self.raw_lengthscale_constraint
        self._constraints.clear()
        self.theta_bounds = bounds
        self.register_buffer("input_scale", torch.ones_like(self.raw_lengthscale))

    @property
    def log_theta(self) -> Tensor:
        """ln theta = -ln 2 - 2 ln l: ``batch x d``."""
        low, high = map(math.log, self.theta_bounds)
        return bounded(-_LOG_TWO - 2 * self.raw_lengthscale.squeeze(-2), low, high)

    def set_log_theta(self, value: Tensor) -> None:
        self.raw_lengthscale.data.squeeze(-2).copy_(-0.5 * (value.detach() + _LOG_TWO))

    def set_theta(self, theta: Tensor) -> None:
        """Set theta, which must lie within the bounds."""
        low, high = self.theta_bounds
        if not ((theta >= low * (1 - 1e-6)) & (theta <= high * (1 + 1e-6))).all():
            raise ValueError(
                f"theta would run from {theta.min():g} to {theta.max():g}, outside its bounds "
                f"[{low:g}, {high:g}]. Change it, or widen Config(theta_bounds=...)."
            )
        self.set_log_theta(theta.log())

    @property
    def lengthscale(self) -> Tensor:
        return self.input_scale * torch.exp(-0.5 * (self.log_theta + _LOG_TWO)).unsqueeze(-2)

    @lengthscale.setter
    def lengthscale(self, value: Tensor | float) -> None:
        value = torch.as_tensor(value, dtype=torch.float64, device=self.input_scale.device)
        self.set_theta(0.5 * (self.input_scale / value).square().squeeze(-2))


class ThetaRBFKernel(_ThetaLengthscale, RBFKernel):
    """k = exp(-sum_k theta_k (x_k - x'_k)^2) on standardised inputs."""


class ThetaMaternKernel(_ThetaLengthscale, MaternKernel):
    """A Matérn kernel with theta_k = 1 / (2 l_k^2) on standardised inputs."""


class ThetaKernel(_ThetaLengthscale, Kernel):
    """Any of ``core.kernels``. The model writes each member's ``code`` and ``interaction``.

    With categories, it also writes the ``levels``, and the parts of their ``Placing``.
    """

    has_lengthscale = True
    levels: Levels | None = None

    def __init__(self, bounds: tuple[float, float], name: str, **options: Any) -> None:
        super().__init__(bounds, **options)
        code = torch.full(
            (*self.batch_shape, 1), float(list(KERNELS).index(name) if name in KERNELS else 0)
        )
        self.register_buffer("code", code, persistent=False)
        self.register_buffer("interaction", torch.zeros_like(code), persistent=False)

    def _points(self, x: Tensor) -> Tensor:
        scaled, root_theta = x / self.input_scale, (0.5 * self.log_theta).exp().unsqueeze(-2)
        if self.levels is None:
            return scaled * root_theta
        placing = Placing(self.position, self.log_own)
        return kernel_points(self.levels.coded(x, scaled), root_theta, self.levels, placing)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        left, right = self._points(x1), self._points(x2)
        if diag and x1.equal(x2):
            return torch.ones_like(left[..., 0])
        matrix = sum(
            (self.code.unsqueeze(-1) == code)
            * kernel.over(self.levels)(left, right, self.interaction)
            for code, kernel in enumerate(KERNELS.values())
            if (self.code == code).any()
        )
        assert isinstance(matrix, Tensor)
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


class ProfiledScaleKernel(ScaleKernel):
    """sigma^2 times the correlation."""

    def __init__(
        self, config: Config, d: int, batch_shape: torch.Size, mixed: bool = False
    ) -> None:
        options = {"ard_num_dims": d, "batch_shape": batch_shape}
        nu = None if mixed or config.kernel == "auto" else KERNELS[config.kernel].nu
        if nu is None:
            base: Module = ThetaKernel(config.theta_bounds, config.kernel, **options)
        elif nu == math.inf:
            base = ThetaRBFKernel(config.theta_bounds, **options)
        else:
            base = ThetaMaternKernel(config.theta_bounds, nu=nu, **options)
        super().__init__(base, batch_shape=batch_shape)
        del self.raw_outputscale, self.raw_outputscale_constraint
        self._constraints.clear()
        self.register_buffer("sigma2", torch.ones(batch_shape), persistent=False)

    @property
    def lengthscale(self) -> Tensor:
        """The base kernel's, where scripts for ``SingleTaskGP`` look for it."""
        return self.base_kernel.lengthscale

    @lengthscale.setter
    def lengthscale(self, value: Tensor | float) -> None:
        self.base_kernel.lengthscale = value

    @property
    def outputscale(self) -> Tensor:
        return self.sigma2

    @outputscale.setter
    def outputscale(self, value: Tensor | float) -> None:
        raise ValueError(
            "outputscale is computed from theta and the data. Set model.theta instead."
        )


class Trend(Mean):
    """f(x)'beta, where f is a polynomial basis of the standardised inputs."""

    def __init__(self, trend: str, d: int, batch_shape: torch.Size) -> None:
        Mean.__init__(self)  # LinearMean's constructor would draw from the global generator.
        self.register_buffer("input_mean", torch.zeros(*batch_shape, 1, d))
        self.register_buffer("input_scale", torch.ones(*batch_shape, 1, d))
        coefficients = torch.zeros(*batch_shape, count_terms(trend, d))
        self.register_buffer("coefficients", coefficients, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        basis = trend_basis((x - self.input_mean) / self.input_scale, self.coefficients.shape[-1])
        return (basis @ self.coefficients.unsqueeze(-1)).squeeze(-1)


class LinearTrend(Trend, LinearMean):
    """A linear trend, with ``LinearMean``'s attributes."""

    @property
    def weights(self) -> Tensor:
        return self.coefficients[..., 1:, None] / self.input_scale.mT

    @property
    def bias(self) -> Tensor:
        return self.coefficients[..., :1] - (self.input_mean @ self.weights).squeeze(-1)


class NuggetNoise(Module):
    """Noise of variance sigma^2 (floor + g), or the known variances plus sigma^2 floor.

    ``raw_nugget`` is ln g. With known variances, g stands for 1 / sigma^2 in standardised units.
    """

    def __init__(self, log_nugget: Tensor, known: Tensor | None, trainable: bool) -> None:
        super().__init__()
        self.raw_nugget = Parameter(log_nugget, requires_grad=trainable)
        self.register_buffer("known", known, persistent=False)
        self.register_buffer("sigma2", torch.ones_like(log_nugget), persistent=False)
        self.register_buffer("floor", torch.zeros_like(log_nugget), persistent=False)

    @property
    def log_nugget(self) -> Tensor:
        """ln g: ``batch x 1``."""
        highest = (NUGGET_BOUNDS if self.known is None else PRECISION_BOUNDS)[1]
        return bounded(self.raw_nugget, NO_NUGGET, math.log(highest))

    @property
    def noise(self) -> Tensor:
        """The variance of each training point (``batch x n``), or of all (``batch x 1``)."""
        if self.known is None:
            return self.sigma2 * (self.floor + self.log_nugget.exp())
        return self.sigma2 * self.floor + self.known

    @property
    def new_noise(self) -> Tensor:
        """The variance of a new observation: ``batch x 1``."""
        return self.noise.contiguous().mean(-1, keepdim=True)

    def forward(
        self, *points: Tensor, shape: torch.Size | None = None, noise: Tensor | None = None
    ) -> DiagLinearOperator:
        shape = points[0].shape[:-1] if shape is None else shape
        if noise is None:
            noise = self.noise if self.noise.shape[-1] == shape[-1] else self.new_noise
        return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, shape)))


class NuggetLikelihood(GaussianLikelihood):
    """A Gaussian likelihood whose noise is tied to sigma^2."""

    def __init__(self, noise_covar: NuggetNoise) -> None:
        super(GaussianLikelihood, self).__init__(noise_covar=noise_covar)

    def marginal(
        self, function_dist: MultivariateNormal, *points: Any, **options: Any
    ) -> MultivariateNormal:
        noisy = super().marginal(function_dist, *points, **options)
        if isinstance(function_dist, TrainingPrior) and not options:
            noisy.of_targets = function_dist.marginal_of_targets
        return noisy

    @property
    def noise(self) -> Tensor:
        return self.noise_covar.noise

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        raise ValueError(
            "noise is the nugget times sigma^2, which is computed from the data. Set model.nugget, "
            "or pass known variances as train_Yvar."
        )
