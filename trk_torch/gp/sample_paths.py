"""Pathwise (Matheron) samples that include the trend's uncertainty.

BoTorch's own update is simple Kriging, which would hold beta fixed in every path.
"""

import math
from typing import Any

import torch
from botorch.sampling.pathwise.features import KernelFeatureMap
from botorch.sampling.pathwise.paths import GeneralizedLinearPath, SamplePath
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from botorch.sampling.pathwise.utils import get_input_transform
from gpytorch.models import ExactGP
from torch import Tensor

from trk_torch.core.design import Scaling
from trk_torch.core.kriging_system import KrigingSystem
from trk_torch.gp.kriging_gp import KrigingGP
from trk_torch.gp.modules import NuggetLikelihood

# What stretching adds to the mean squared length of a frequency.
_STRETCH = 12.0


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
    model._solve()  # The stock sampler reads sigma^2 from the kernel.
    paths = DrawKernelFeaturePaths.dispatch(ExactGP)(model, **options)
    if model.config.kernel == "rbf" and "map_generator" not in options:
        _sample_the_tail(paths)
    return paths


def _sample_the_tail(paths: GeneralizedLinearPath) -> None:
    """Stretch half of the Fourier frequencies, and weight all of them to keep the kernel.

    What a close fit leaves uncertain comes from high frequencies, which a plain draw rarely holds.
    """
    assert isinstance(paths.feature_map, KernelFeatureMap)
    frequencies = paths.feature_map.weight
    count, d = frequencies.shape[-2:]
    variance = 1 + _STRETCH / d
    frequencies[..., count // 2 :, :] *= math.sqrt(variance)
    log_ratio = 0.5 * (frequencies.square().sum(-1) * (1 - 1 / variance) - d * math.log(variance))
    importance = 2 * torch.sigmoid(-log_ratio)
    paths.weight = paths.weight * importance.sqrt().tile(2)  # A sine and a cosine for each.


def _update_paths(
    model: KrigingGP,
    likelihood: NuggetLikelihood,
    *,
    sample_values: Tensor,
    target_values: Tensor | None = None,
) -> KrigingPath:
    predictor, scaling = model._solve(), model._scaling
    targets = model.train_targets if target_values is None else target_values
    noise = likelihood.noise.detach().sqrt() * torch.randn_like(sample_values)
    residuals = (targets - sample_values - noise) / scaling.y_scale * predictor.design.rows
    return KrigingPath(predictor.with_outputs(residuals), scaling, get_input_transform(model))


DrawKernelFeaturePaths.add((KrigingGP,), _prior_paths)
GaussianUpdate.add((KrigingGP, NuggetLikelihood), _update_paths)
