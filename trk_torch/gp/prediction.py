"""Point-wise predictions for any number of points."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from botorch.posteriors import GPyTorchPosterior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from trk_torch.core.config import check_number
from trk_torch.core.design import Scaling
from trk_torch.core.mixture import Mixture
from trk_torch.core.tracing import is_recorded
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
        """The lower and upper ends of the central interval that has this probability.

        Under a learned shape it need not be symmetric about the mean.
        """
        if check_number("level", level, 0, 1, above=True) == 1:
            raise ValueError("level=1 has no finite interval. Pass a probability such as 0.95.")
        z = NormalDist().inv_cdf((1 + level) / 2)
        if self._quantile is not None:
            return self._quantile(-z), self._quantile(z)
        return self.mean - z * self.std, self.mean + z * self.std


def predict(model: KrigingGP, X: Tensor, observation_noise: bool, as_array: bool) -> Prediction:
    """Predict at checked ``batch x k x d`` points, in chunks, leaving the model's mode alone."""
    system, average = model._solve(), model._average()
    scaling, several = model._scaling, model.num_outputs > 1
    if hasattr(model, "input_transform"):
        X = model.input_transform.preprocess_transform(X)
    model._check_levels(X)
    points = X.unsqueeze(-3) if several else X
    batch = torch.broadcast_shapes(points.shape[:-2], model.train_targets.shape[:-1])
    shapes = 1 if average is None else len(average.shapes.kernels)
    width = batch.numel() * shapes * max(*system.design.basis.shape[-2:], X.shape[-1])
    size = max(256, _CHUNK_ENTRIES.get(X.device.type, _ACCELERATOR_CHUNK_ENTRIES) // width)
    chunks = map(scaling.inputs, [points] if is_recorded() else points.split(size, -2))
    mixture = None
    if average is None:
        mean, variance = _joined(map(system.mean_and_variance, chunks))
        noise = model._new_noise() if observation_noise else 0.0
        variance = variance * model.covar_module.outputscale.unsqueeze(-1) + noise
    else:
        parts = [
            model._observed(average, x, local=True)[1] if observation_noise else average.at(x)
            for x in chunks
        ]
        mean, variance = _joined(part.moments() for part in parts)
        variance = variance * scaling.y_scale.square()
        mixture = Mixture.joined(parts)
    mean = mean * scaling.y_scale + scaling.y_mean
    variance, transform = variance.expand_as(mean), getattr(model, "outcome_transform", None)
    columns = _Columns(several, as_array)
    if transform is None and mixture is None:
        return Prediction(*(columns.given(columns.of(part)) for part in (mean, variance.sqrt())))

    quantile = partial(_normal_quantile, mean, variance)
    if mixture is not None:
        quantile = partial(_mixture_quantile, mixture, scaling)
    mean, std = columns.of(mean), columns.of(variance.sqrt())
    if transform is not None:
        if several:
            covariance = DiagLinearOperator(variance.flatten(-2))
            normal: KrigingNormal = MultitaskKrigingNormal(mean, covariance, interleaved=False)
        else:
            normal = KrigingNormal(mean.squeeze(-1), DiagLinearOperator(variance))
        posterior: Any = transform.untransform_posterior(GPyTorchPosterior(normal), X=X)
        mean, std = posterior.mean, posterior.variance.sqrt()
    in_units = partial(_quantile_in_units, quantile, columns, transform, X)
    return Prediction(columns.given(mean), columns.given(std), in_units)


def _joined(pairs: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    first, second = (torch.cat(parts, -1) for parts in zip(*pairs, strict=True))
    return first, second


class _Columns(NamedTuple):
    """Turns the model's ``batch x k`` values into columns, and those into what the caller gets."""

    several: bool
    as_array: bool

    def of(self, values: Tensor) -> Tensor:
        return values.mT if self.several else values.unsqueeze(-1)

    def given(self, columns: Tensor) -> Any:
        values = columns if self.several else columns.squeeze(-1)
        return values.detach().cpu().numpy() if self.as_array else values


def _normal_quantile(mean: Tensor, variance: Tensor, z: float) -> Tensor:
    return mean + z * variance.sqrt()


def _mixture_quantile(mixture: Mixture, scaling: Scaling, z: float) -> Tensor:
    return mixture.quantile(z) * scaling.y_scale + scaling.y_mean


def _quantile_in_units(
    quantile: Callable[[float], Tensor], columns: _Columns, transform: Any, X: Tensor, z: float
) -> Any:
    values = columns.of(quantile(z))
    return columns.given(values if transform is None else transform.untransform(values, X=X)[0])
