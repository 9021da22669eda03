"""Point-wise predictions for any number of points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from trk_torch.core.config import check_number
from trk_torch.gp.distributions import KrigingNormal, MultitaskKrigingNormal
from trk_torch.gp.kriging_gp import KrigingGP

# The entries of one chunk's correlations with the data. On a CPU they should stay in the cache.
_CHUNK_ENTRIES = {"cpu": 2**19}
_ACCELERATOR_CHUNK_ENTRIES = 2**23


@dataclass(frozen=True, eq=False)
class Prediction:
    """Means and standard deviations: ``k`` for one output, ``k x m`` for several.

    They are tensors if the points were a tensor, and arrays otherwise.
    """

    mean: Any
    std: Any
    _quantile: Callable[[float], Any] | None = field(default=None, repr=False)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of the central interval that has this probability."""
        if check_number("level", level, 0, 1, above=True) == 1:
            raise ValueError("level=1 has no finite interval. Pass a probability such as 0.95.")
        z = NormalDist().inv_cdf((1 + level) / 2)
        if self._quantile is not None:
            return self._quantile(-z), self._quantile(z)
        return self.mean - z * self.std, self.mean + z * self.std


def predict(model: KrigingGP, X: Tensor, observation_noise: bool, as_array: bool) -> Prediction:
    """Predict at checked ``batch x k x d`` points, in chunks, leaving the model's mode alone."""
    system, scaling, several = model._solve(), model._scaling, model.num_outputs > 1
    if hasattr(model, "input_transform"):
        X = model.input_transform.preprocess_transform(X)
    sigma2 = model.covar_module.outputscale.unsqueeze(-1)
    noise = model.likelihood.noise_covar.new_noise.detach() if observation_noise else 0.0
    points = X.unsqueeze(-3) if several else X
    batch = torch.broadcast_shapes(points.shape[:-2], model.train_targets.shape[:-1])
    width = batch.numel() * max(*system.design.basis.shape[-2:], X.shape[-1])
    size = max(256, _CHUNK_ENTRIES.get(X.device.type, _ACCELERATOR_CHUNK_ENTRIES) // width)
    mean, variance = X.new_empty(*batch, X.shape[-2]), X.new_empty(*batch, X.shape[-2])
    for start in range(0, X.shape[-2], size):
        part = slice(start, start + size)
        x = scaling.inputs(points[..., part, :])
        mean[..., part], variance[..., part] = system.mean_and_variance(x)
    mean, variance = mean * scaling.y_scale + scaling.y_mean, variance * sigma2 + noise
    mean, std = (part.mT if several else part.unsqueeze(-1) for part in (mean, variance.sqrt()))

    def in_kind(values: Tensor) -> Any:
        values = values if several else values.squeeze(-1)
        return values.detach().cpu().numpy() if as_array else values

    if not hasattr(model, "outcome_transform"):
        return Prediction(in_kind(mean), in_kind(std))
    transform = model.outcome_transform
    if several:
        covariance = DiagLinearOperator(variance.flatten(-2))
        normal: KrigingNormal = MultitaskKrigingNormal(mean, covariance, interleaved=False)
    else:
        normal = KrigingNormal(mean.squeeze(-1), DiagLinearOperator(variance))
    posterior: Any = transform.untransform_posterior(GPyTorchPosterior(normal), X=X)
    return Prediction(
        in_kind(posterior.mean),
        in_kind(posterior.variance.sqrt()),
        lambda z: in_kind(transform.untransform(mean + z * std, X=X)[0]),
    )
