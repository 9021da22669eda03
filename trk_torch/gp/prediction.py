"""Point-wise predictions through BoTorch's transforms."""

from collections.abc import Callable
from functools import partial
from typing import Any

from botorch.posteriors import GPyTorchPosterior
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from trk_torch.gp.distributions import KrigingNormal, MultitaskKrigingNormal
from trk_torch.gp.kriging_gp import KrigingGP
from trk_torch.surrogate.prediction import (
    Columns,
    Marginals,
    Prediction,
    marginals,
    predict,
    standard_chunks,
)


def predict_with_transforms(
    model: KrigingGP, X: Tensor, observation_noise: bool, as_array: bool
) -> Prediction:
    """Predict at checked ``batch x k x d`` points, leaving the model's mode alone."""
    solution, columns = model._solved(), Columns(model.num_outputs > 1, as_array)
    if "input_transform" in model._modules:
        X = model.input_transform.preprocess_transform(X)
    model._check_levels(X)
    if "outcome_transform" not in model._modules:
        return predict(solution, X, columns, observation_noise)

    chunks, transform = standard_chunks(solution, X, columns.several), model.outcome_transform
    mean, variance, quantile = marginals(solution, chunks, observation_noise)
    normal = KrigingNormal(mean, DiagLinearOperator(variance))
    if columns.several:
        covariance = DiagLinearOperator(variance.flatten(-2))
        normal = MultitaskKrigingNormal(mean.mT, covariance, interleaved=False)
    posterior: Any = transform.untransform_posterior(GPyTorchPosterior(normal), X=X)
    in_units = partial(_quantile_in_units, quantile, columns, transform, X)
    found = Marginals(columns.back(posterior.mean), columns.back(posterior.variance), in_units)
    return found.prediction(columns)


def _quantile_in_units(
    quantile: Callable[[float], Tensor], columns: Columns, transform: Any, X: Tensor, z: float
) -> Tensor:
    return columns.back(transform.untransform(columns.of(quantile(z)), X=X)[0])
