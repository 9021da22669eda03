"""Universal-Kriging prediction, in standardised units.

With k the correlations between a point and the data, f its trend basis, r = y - F beta and
u = F'R^-1 k - f:

    mean = f'beta + k'R^-1 r
    covariance / sigma^2 = k(x, x') - k'R^-1 k' + u'(F'R^-1 F)^-1 u'

The nugget's floor is counted in every variance. Nothing smaller can be resolved in float64, and
it keeps joint covariances positive definite.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.design import LEAST_RESIDUAL, Design, trend_basis
from trk_torch.core.kernels import Kernel, KernelNames, kernel_named
from trk_torch.core.levels import kernel_points
from trk_torch.core.likelihood import (
    added_diagonal,
    degrees_of_freedom,
    factorize_raising_floor,
    profile,
    reshape,
)
from trk_torch.core.linalg import invert_lower, solve_triangular, times
from trk_torch.core.parameters import Parameters, Placing
from trk_torch.core.shared_outputs import unit_warp
from trk_torch.core.tracing import is_followed
from trk_torch.core.warps import Warp

# The share of the output's variance from which the floor is no longer mere rounding.
_FLOOR_AS_NOISE = 1e-4
# Likewise for one row's residual, in standard deviations of the output.
CLEAR_MISS = 0.01
# k (``batch x q x n``) and f (``batch x q x p``) at q points.
Features = tuple[Tensor, Tensor]


class KrigingSystem(NamedTuple):
    """The solved Kriging system of ``batch`` members.

    Attributes:
        design: The shaped data.
        kernel: The correlation function's name, or one for each of the last batch dimension.
        root_theta: ``batch x 1 x d`` square roots of theta.
        floor: ``batch`` nugget floor that was used.
        cholesky_factor: ``batch x n x n`` L.
        trend_factor: ``batch x p x p`` lower triangle G, with G G' = F'R^-1 F.
        orthonormal_trend: ``batch x p x n`` G^-1 F' L^-T.
        sigma2: ``batch`` process variance.
        beta: ``batch x p`` trend coefficients.
        weights: ``batch x n`` R^-1 r.
        interaction: ``batch x 1``, for the kernel of a learned shape.
        warps: Those of its inputs and its output. Means and variances are of the warped output.
        added: ``batch x n`` noise of each row over sigma^2, beyond the floor.
        placing: The parameters of the design's levels, if it has any.
        data_points: The design's x as the kernel takes it. Older pickles lack it.
    """

    design: Design
    kernel: KernelNames
    root_theta: Tensor
    floor: Tensor
    cholesky_factor: Tensor
    trend_factor: Tensor
    orthonormal_trend: Tensor
    sigma2: Tensor
    beta: Tensor
    weights: Tensor
    interaction: Tensor | None = None
    warps: tuple[Warp, Warp] | None = None
    added: Tensor | None = None
    placing: Placing | None = None
    data_points: Tensor | None = None

    @classmethod
    def solve(
        cls,
        design: Design,
        parameters: Parameters,
        config: Config,
        kernel: KernelNames | None = None,
    ) -> Self:
        """Solve an unshaped design's system, by default with the configuration's kernel."""
        shaped, warps = reshape(design, parameters)
        return cls._of_shaped(shaped, parameters, config, kernel)._replace(warps=warps)

    @classmethod
    def conditioned(
        cls,
        design: Design,
        parameters: Parameters,
        config: Config,
        kernel: KernelNames | None,
        sigma2: Tensor | None,
        given: Tensor | None = None,
    ) -> Self:
        """The same for outputs with a larger batch than x, which share its factorisations.

        sigma^2 is held, as for fantasies, or if it is None, estimated for each output.

        ``given`` has ``batch x n`` variances for some rows, and NaN where the nugget applies.
        """
        shaped, warps = reshape(design, parameters)
        if given is not None and warps is not None and sigma2 is not None:
            relative = (
                given.nan_to_num(0) * warps[1].slope(design.y).square() / sigma2.unsqueeze(-1)
            )
            own = parameters.log_nugget.exp() * design.rows
            shaped = shaped._replace(noise=torch.where(given.isnan(), own, relative))
            parameters = parameters._replace(log_nugget=torch.zeros_like(parameters.log_nugget))
        x, basis = shaped.x, shaped.basis
        if shaped.noise is not None:  # Under a warp it differs between fantasies.
            batch = torch.broadcast_shapes(x.shape[:-2], shaped.noise.shape[:-1])
            x, basis = x.expand(*batch, -1, -1), basis.expand(*batch, -1, -1)
        blank = shaped._replace(x=x, basis=basis, y=x.new_zeros(x.shape[:-1]))
        system = cls._of_shaped(blank, parameters, config, kernel).with_outputs(shaped.y)
        return system._replace(
            sigma2=system._spread(config) if sigma2 is None else sigma2, warps=warps
        )

    @classmethod
    def _of_shaped(
        cls, design: Design, parameters: Parameters, config: Config, kernel: KernelNames | None
    ) -> Self:
        kernel = kernel or config.kernel
        factor, floor = factorize_raising_floor(design, parameters, kernel)
        trend_factor = factor.triangle[..., :-1, :-1].mT
        # One point says nothing about the spread, so it is taken to be the output's own scale.
        _, sigma2 = profile(design, parameters, factor, config)
        sigma2 = torch.where((design.rows.sum(-1) > 1) | (design.noise is not None), sigma2, 1.0)
        beta = solve_triangular(trend_factor.mT, factor.triangle[..., :-1, -1:], upper=True)
        residual = factor.whitened[..., -1:] - factor.whitened[..., :-1] @ beta
        return cls(
            design,
            kernel,
            parameters.root_theta,
            floor,
            factor.cholesky_factor,
            trend_factor,
            solve_triangular(trend_factor, factor.whitened[..., :-1].mT),
            sigma2,
            beta.squeeze(-1),
            solve_triangular(factor.cholesky_factor.mT, residual, upper=True).squeeze(-1),
            parameters.interaction,
            added=added_diagonal(design, parameters),
            placing=parameters.placing,
            data_points=kernel_points(
                design.x, parameters.root_theta, design.levels, parameters.placing
            ),
        )

    @property
    def floor_is_noise(self) -> Tensor:
        """``batch``; true where sigma^2 is so large that the floor smooths the data."""
        return self.floor * self.sigma2 > _FLOOR_AS_NOISE

    @property
    def misses(self) -> Tensor:
        """``batch x n`` distances that the floor puts between the mean and the outputs.

        A learned shape may keep a nugget too faint to be noise, and then that counts too.
        """
        gap = self.floor.unsqueeze(-1)
        if self.warps is not None and self.added is not None:
            gap = gap + self.added * (self.added * self.sigma2.unsqueeze(-1) < _FLOOR_AS_NOISE)
        return self.weights.abs() * gap

    def with_outputs(self, y: Tensor, beta: Tensor | None = None) -> Self:
        """Solve for other outputs (``samples x batch x n``), keeping the factors and sigma^2.

        Beta is estimated again unless it is given.
        """
        whitened = solve_triangular(self.cholesky_factor, y.unsqueeze(-1)).squeeze(-1)
        if beta is None:
            along = torch.einsum("...pn,...n->...p", self.orthonormal_trend, whitened)
            beta = solve_triangular(self.trend_factor.mT, along.unsqueeze(-1), upper=True)[..., 0]
        else:
            along = torch.einsum("...pq,...p->...q", self.trend_factor, beta)
        residual = whitened - torch.einsum("...pn,...p->...n", self.orthonormal_trend, along)
        weights = solve_triangular(self.cholesky_factor.mT, residual.unsqueeze(-1), upper=True)
        return self._replace(design=self.design._replace(y=y), beta=beta, weights=weights[..., 0])

    def _spread(self, config: Config) -> Tensor:
        """The estimate of sigma^2 from the weights and beta."""
        design = self.design
        squares = times(self.cholesky_factor.mT, self.weights).square().sum(-1) + LEAST_RESIDUAL**2
        squares = squares + ((1 - design.free_terms) * self.beta.square()).sum(-1)
        return torch.where(
            design.rows.sum(-1) > 1, squares / degrees_of_freedom(design, config), 1.0
        )

    def with_shared(
        self, test: Design, parameters: Parameters, config: Config
    ) -> tuple[Self, Tensor]:
        """Solve for each of the design's ``outputs``, and give the test's: ``m x batch x t``."""
        assert self.design.outputs is not None
        assert test.outputs is not None
        Y, warps = self.design.outputs, self.warps
        if (warp := unit_warp(parameters)) and warps:
            Y, warps = (
                warp(Y),
                (warps[0], Warp(*(part[..., 0] if part.dim() else part for part in warp))),
            )
        system = self.with_outputs(Y.movedim(-1, 0) * self.design.rows)
        return system._replace(sigma2=system._spread(config), warps=warps), test.outputs.movedim(
            -1, 0
        )

    def warped(self, x: Tensor) -> Tensor:
        """``batch x q x d`` points as the kernel and the trend see them."""
        return x if self.warps is None else self.warps[0](x, of_inputs=True)

    @property
    def correlation(self) -> Kernel:
        """The correlation function, of ``points``."""
        return kernel_named(self.kernel, self.design.levels)

    def points(self, x: Tensor | None = None) -> Tensor:
        """Warped points, or else the data, as the kernel takes them."""
        if x is None and self.data_points is not None:
            return self.data_points
        return kernel_points(
            self.design.x if x is None else x, self.root_theta, self.design.levels, self.placing
        )

    def features(self, x: Tensor) -> Features:
        """Those of ``batch x q x d`` warped points. k is not masked."""
        terms = self.design.terms
        k = self.correlation(self.points(x), self.points(), self.interaction)
        return k, trend_basis(x, terms.shape[-1]) * terms.unsqueeze(-2)

    def mean(self, k: Tensor, f: Tensor) -> Tensor:
        """The ``batch x q`` mean at the points with these features. Masked rows have no weight."""
        return times(k, self.weights) + times(f, self.beta)

    def covariance_roots(self, k: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        """V (``batch x n x q``) and U (``batch x p x q``) of the covariance's -V'V + U'U."""
        rows = self.design.rows.unsqueeze(-2)
        k = k * rows if is_followed(k, self.weights) or k.is_inference() else k.mul_(rows)
        explained = solve_triangular(self.cholesky_factor, k.mT)
        along = torch.einsum("...pn,...nq->...pq", self.orthonormal_trend, explained)
        return explained, along - solve_triangular(self.trend_factor, f.mT)

    def mean_and_variance(
        self, x: Tensor, features: Features | None = None
    ) -> tuple[Tensor, Tensor]:
        """The mean and the variance over sigma^2, each ``batch x q``."""
        features = features or self.features(self.warped(x))
        variance = relative_variance(*self.covariance_roots(*features), self.floor.unsqueeze(-1))
        return self.mean(*features), variance

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each row's residual when it is left out, and that residual's variance over sigma^2.

        Beta is estimated again without the row, and theta is not (Dubrule's identity). Both are
        ``batch x n``, and NaN in a masked row or one that the trend cannot do without.
        """
        inverse = invert_lower(self.cholesky_factor)
        trend = self.orthonormal_trend
        along = trend @ inverse
        precision = (inverse - trend.mT @ along).square().sum(-2)
        if self.design.shrunk is not None:
            beta = solve_triangular(self.trend_factor.mT, along, upper=True)
            precision = precision + (beta.square() * self.design.shrunk.unsqueeze(-1)).sum(-2)
        defined = (self.design.rows > 0) & (precision > 1e-16 * inverse.square().sum(-2))
        variance = torch.where(defined, 1 / precision, torch.nan)
        return self.weights * variance, variance


def relative_variance(explained: Tensor, trend: Tensor, floor: Tensor) -> Tensor:
    """The ``batch x q`` variance over sigma^2, from ``KrigingSystem.covariance_roots``."""
    return (1 - explained.square().sum(-2) + trend.square().sum(-2)).clamp_min(0) + floor
