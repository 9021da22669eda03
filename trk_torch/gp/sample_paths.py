"""Pathwise (Matheron) samples that include the trend's uncertainty.

BoTorch's own update is simple Kriging, which would hold beta fixed in every path. Under
a learned shape, each path follows one shape, drawn by its weight, and is mapped back exactly.
"""

import math
from typing import Any

import torch
from botorch.sampling.pathwise.features import KernelFeatureMap
from botorch.sampling.pathwise.paths import GeneralizedLinearPath, SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.sampling.pathwise.utils import get_input_transform, get_output_transform
from gpytorch.models import ExactGP
from torch import Tensor

from trk_torch.core.design import Scaling
from trk_torch.core.kriging_system import KrigingSystem
from trk_torch.gp.kriging_gp import KrigingGP
from trk_torch.gp.modules import NuggetLikelihood
from trk_torch.surrogate.average import Average

# What stretching adds to the mean squared length of a frequency.
_STRETCH = 12.0
_FREQUENCIES = 1024


class KrigingPath(SamplePath):
    """The universal-Kriging means of several sets of residuals."""

    def __init__(self, predictor: KrigingSystem, scaling: Scaling, input_transform: Any) -> None:
        super().__init__()
        self.predictor, self.scaling = predictor, scaling
        self.input_transform, self.output_transform = input_transform, None

    def forward(self, x: Tensor) -> Tensor:
        features = self.predictor.features(self.scaling.inputs(x))
        return self.predictor.mean(*features) * self.scaling.y_scale

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """A Kriging model is no ensemble, so there is nothing to set."""


def _prior_paths(model: KrigingGP, **options: Any) -> SamplePath:
    model._solved()  # The stock sampler reads sigma^2 from the kernel.
    paths = DrawKernelFeaturePaths.dispatch(ExactGP)(model, **options)
    if model.config.kernel == "rbf" and "map_generator" not in options:
        _sample_the_tail(paths)
    return paths


def _sample_the_tail(paths: GeneralizedLinearPath) -> None:
    assert isinstance(paths.feature_map, KernelFeatureMap)
    importance = _stretch(paths.feature_map.weight)
    paths.weight = paths.weight * importance.sqrt().tile(2)  # A sine and a cosine for each.


def _stretch(draws: Tensor) -> Tensor:
    """Stretch half of some standard normal frequencies, and return weights that keep the kernel.

    What a close fit leaves uncertain comes from high frequencies, which a plain draw rarely holds.
    """
    count, d = draws.shape[-2:]
    variance = 1 + _STRETCH / d
    draws[..., count // 2 :, :] *= math.sqrt(variance)
    log_ratio = 0.5 * (draws.square().sum(-1) * (1 - 1 / variance) - d * math.log(variance))
    return 2 * torch.sigmoid(-log_ratio)


def _update_paths(
    model: KrigingGP,
    likelihood: NuggetLikelihood,
    *,
    sample_values: Tensor,
    target_values: Tensor | None = None,
) -> KrigingPath:
    predictor, scaling = (solution := model._solved()).system, solution.scaling
    targets = model.train_targets if target_values is None else target_values
    noise = likelihood.noise.detach().sqrt() * torch.randn_like(sample_values)
    residuals = (
        (targets.nan_to_num(0) - sample_values - noise) / scaling.y_scale * predictor.design.rows
    )
    return KrigingPath(predictor.with_outputs(residuals), scaling, get_input_transform(model))


class AveragedPath(SamplePath):
    """``samples x batch`` draws from the posterior of a learned shape."""

    def __init__(self, model: KrigingGP, average: Average, sample_shape: torch.Size) -> None:
        super().__init__()
        self.input_transform = get_input_transform(model)
        self.output_transform = get_output_transform(model)
        self.scaling, system = model._solved().scaling, average.system
        design, like = system.design, system.weights
        assert system.interaction is not None
        assert system.added is not None
        width = system.points().shape[-1]
        draws = like.new_empty(*system.root_theta.shape[:-2], _FREQUENCIES, width)
        importance, self.system = _stretch(draws.normal_()), system
        self.frequencies, weights = system.correlation.frequencies(
            math.sqrt(2) * draws, system.interaction
        )

        def normal(deviation: Tensor) -> Tensor:
            size = (*sample_shape, *like.shape[:-1], deviation.shape[-1])
            return like.new_empty(size).normal_() * deviation * system.sigma2.sqrt().unsqueeze(-1)

        self.amplitudes = normal((importance * weights / _FREQUENCIES).sqrt().tile(2))
        self.slopes = normal(0 * design.terms if design.shrunk is None else design.shrunk)
        prior = self._prior(design.x, design.basis) + normal(system.added.sqrt())
        self.system = system.with_outputs((design.y - prior) * design.rows)
        shares = average.shapes.weights.expand(like.shape[:-1])
        self.chosen = (
            torch.distributions.OneHotCategorical(shares).sample(sample_shape).unsqueeze(-1)
        )
        self.blind_spots = hidden = average.blind_spots
        size = 0 if hidden is None else hidden.size.shape[-1]
        self.multiples = like.new_empty(*sample_shape, *like.shape[:-2], 1, size).normal_()

    def _prior(self, x: Tensor, basis: Tensor) -> Tensor:
        angles, product = self.system.points(x) @ self.frequencies.mT, "...qn,...n->...q"
        waves = torch.einsum(product, torch.cat([angles.sin(), angles.cos()], -1), self.amplitudes)
        return waves + torch.einsum(product, basis, self.slopes)

    def forward(self, x: Tensor) -> Tensor:
        assert self.system.warps is not None
        x = self.scaling.inputs(x)
        hidden = (
            0
            if self.blind_spots is None
            else (self.blind_spots.effects(x) * self.multiples).sum(-1)
        )
        x = self.system.warped(x.unsqueeze(-3))
        correlations, basis = self.system.features(x)
        values = self.system.warps[1].inverse(
            self._prior(x, basis) + self.system.mean(correlations, basis)
        )
        return (
            (self.chosen * values).sum(-2) + hidden
        ) * self.scaling.y_scale + self.scaling.y_mean

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The shapes are drawn from, so there is nothing to set."""


def _posterior_paths(model: KrigingGP, *, sample_shape: torch.Size, **samplers: Any) -> SamplePath:
    if (average := model._solved().average) is None:
        return DrawMatheronPaths.dispatch(ExactGP)(model, sample_shape=sample_shape, **samplers)
    return AveragedPath(model, average, sample_shape)


DrawMatheronPaths.add((KrigingGP,), _posterior_paths)
DrawKernelFeaturePaths.add((KrigingGP,), _prior_paths)
GaussianUpdate.add((KrigingGP, NuggetLikelihood), _update_paths)
