"""Point-wise predictions for any number of points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trk_torch.core.config import check_number
from trk_torch.core.design import Scaling
from trk_torch.core.kriging_system import Features
from trk_torch.core.mixture import Mixture
from trk_torch.core.tracing import is_followed, is_recorded
from trk_torch.surrogate.solution import Solution

# The entries of one chunk's correlations with the data. On a CPU they should stay in the cache.
_CHUNK_ENTRIES = {"cpu": 2**18}
_ACCELERATOR_CHUNK_ENTRIES = 2**23
_LEAST_CHUNK = 128


@dataclass(frozen=True, eq=False)
class Prediction:
    """Means and standard deviations: ``k`` for one output, ``k x m`` for several.

    They are tensors if the points were a tensor, and arrays otherwise. Where no gradient is asked
    for, the deviations are computed when they are first read.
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


class Columns(NamedTuple):
    """Turns the model's ``batch x k`` values into columns, and those into what the caller gets."""

    several: bool
    as_array: bool = False

    def of(self, values: Tensor) -> Tensor:
        return values.mT if self.several else values.unsqueeze(-1)

    def back(self, columns: Tensor) -> Tensor:
        return columns.mT if self.several else columns.squeeze(-1)

    def given(self, values: Tensor) -> Any:
        values = values.mT if self.several else values
        return values.detach().cpu().numpy() if self.as_array else values

    def quantile(self, function: Callable[[float], Tensor], z: float) -> Any:
        return self.given(function(z))


class Marginals(NamedTuple):
    """The ``batch x k`` means and variances in y's units, and the outputs at a normal score."""

    mean: Tensor
    variance: Tensor
    quantile: Callable[[float], Tensor]

    def prediction(self, columns: Columns) -> Prediction:
        quantile = partial(columns.quantile, self.quantile)
        return Prediction(columns.given(self.mean), columns.given(self.variance.sqrt()), quantile)


class _MeanFirst(Prediction):
    """The mean costs n operations a point, and the rest n^2, so that waits until it is read."""

    _rest: Callable[[], Prediction]
    _std: Callable[[], Any] | None

    @classmethod
    def of(
        cls, mean: Any, rest: Callable[[], Prediction], std: Callable[[], Any] | None = None
    ) -> Prediction:
        """``std`` is a quicker way to that of ``rest``."""
        prediction = cls.__new__(cls)
        vars(prediction).update(mean=mean, _rest=cache(rest), _std=std)
        return prediction

    @cached_property
    def std(self) -> Any:
        return self._rest().std if self._std is None else self._std()

    @cached_property
    def _quantile(self) -> Any:
        return self._rest()._quantile

    def __repr__(self) -> str:
        return repr(Prediction(self.mean, self.std))

    def __reduce__(self) -> tuple[Any, ...]:
        return Prediction, (self.mean, self.std, self._quantile)


def predict(solution: Solution, X: Tensor, columns: Columns, observation_noise: bool) -> Prediction:
    """Predict at checked ``batch x k x d`` points."""
    chunks, scaling = standard_chunks(solution, X, columns.several), solution.scaling
    if is_followed(X, solution.system.weights):
        return marginals(solution, chunks, observation_noise).prediction(columns)
    features = solution.features(chunks[0]) if len(chunks) == 1 else None
    mean = _joined([solution.mean(features or solution.features(x)) for x in chunks])
    return _MeanFirst.of(
        columns.given(torch.addcmul(scaling.y_mean, mean, scaling.y_scale)),
        lambda: marginals(solution, chunks, observation_noise, features).prediction(columns),
    )


def predict_one(
    solution: Solution, X: Any, several: bool, observation_noise: bool
) -> Prediction | None:
    """The same, sooner, if X is a ``1 x d`` array of finite numbers."""
    if (
        X.shape != (1, solution.scaling.x_mean.shape[-1])
        or X.dtype != np.float64
        or solution.one_point is None
    ):
        return None
    if not math.isfinite(sum(X[0].tolist())):
        return None
    (mean, std), X = solution.one_point(X[0]), X.copy()

    def rest() -> Prediction:
        chunks = standard_chunks(solution, torch.from_numpy(X), several)
        return marginals(solution, chunks, observation_noise).prediction(Columns(several, True))

    def given(values: Any) -> Any:
        return values.swapaxes(-2, -1) if several else values

    adds = observation_noise or (solution.average and solution.average.blind_spots)
    return _MeanFirst.of(given(mean), rest, None if adds else lambda: given(std()))


def standard_chunks(solution: Solution, X: Tensor, several: bool) -> Sequence[Tensor]:
    """Standardised points, in as many parts as keep the work within the cache."""
    x = solution.scaling.inputs(X.unsqueeze(-3) if several else X)
    if is_recorded() or x.shape[-2] <= _LEAST_CHUNK:
        return [x]
    system, sets = solution.system, X.shape[:-2].numel()
    width = max(system.points().shape[:-1].numel(), system.beta.numel()) * sets
    entries = _CHUNK_ENTRIES.get(X.device.type, _ACCELERATOR_CHUNK_ENTRIES)
    return x.split(max(_LEAST_CHUNK, entries // width), -2)


def marginals(
    solution: Solution,
    chunks: Sequence[Tensor],
    observation_noise: bool,
    features: Features | None = None,
) -> Marginals:
    """At ``standard_chunks``. A single chunk may bring its ``features``."""
    system, average, scaling = solution.system, solution.average, solution.scaling
    if average is None:
        means, variances = zip(
            *(system.mean_and_variance(x, features) for x in chunks), strict=True
        )
        variance = _joined(variances) * system.sigma2.unsqueeze(-1)
        variance = variance + solution.new_noise if observation_noise else variance
    else:
        parts = [average.at(x, features) for x in chunks]
        if observation_noise:
            parts = [
                solution.observed(*each, local=True) for each in zip(parts, chunks, strict=True)
            ]
        means, variances = zip(*(part.moments() for part in parts), strict=True)
        variance = _joined(variances)
    mean = torch.addcmul(scaling.y_mean, _joined(means), scaling.y_scale)
    variance = (variance * scaling.y_scale.square()).expand_as(mean)
    if average is None:
        return Marginals(mean, variance, partial(_normal_quantile, mean, variance))
    return Marginals(mean, variance, partial(_mixture_quantile, Mixture.joined(parts), scaling))


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), -1)


def _normal_quantile(mean: Tensor, variance: Tensor, z: float) -> Tensor:
    return mean + z * variance.sqrt()


def _mixture_quantile(mixture: Mixture, scaling: Scaling, z: float) -> Tensor:
    return mixture.quantile(z) * scaling.y_scale + scaling.y_mean
