"""The penalised likelihood, for torch loops."""

from enum import Enum
from typing import Any, Literal

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from trk_torch.core.config import check_choice
from trk_torch.core.objective import penalize
from trk_torch.core.penalties import Penalty, Weights
from trk_torch.model.penalized_gp import PenalizedGP
from trk_torch.tuning.one_output import PenaltyOption, check_penalty


class _Default(Enum):
    MODELS_OWN = "the model's own"


MODELS_OWN = _Default.MODELS_OWN


class PenalizedMarginalLogLikelihood(ExactMarginalLogLikelihood):
    """The log-likelihood less a penalty P on theta = 1 / (2 lengthscale^2), for each point.

        "log":       (ln L - P) / n
        "additive":  -(ln(psi + P) + 1 + ln 2 pi) / 2,   psi = exp(-2 ln L / n - 1 - ln 2 pi)

    Priors and added loss terms are included as in GPyTorch. For a ``TRKModel``, beta and sigma^2
    are profiled out, theta and psi are in standardised units, and the result is shifted to be a
    density of the raw outputs. For any other exact GP, theta is taken from each kernel's
    lengthscale as it stands, so scale the inputs first.

    Args:
        likelihood: The model's likelihood.
        model: A ``TRKModel``, or any exact GP with lengthscales.
        penalty: A fixed penalty or None. A ``TRKModel`` brings its own.
        objective: "log" or "additive". By default a ``TRKModel``'s own, and otherwise "log".
    """

    def __init__(
        self,
        likelihood: Likelihood,
        model: ExactGP,
        penalty: PenaltyOption | _Default = MODELS_OWN,
        objective: Literal["log", "additive"] | None = None,
    ) -> None:
        super().__init__(likelihood, model)
        self.penalty, self.objective = penalty, objective
        if objective is not None:
            check_choice("objective", objective, ("log", "additive"))
        if penalty is not MODELS_OWN:
            check_penalty(penalty)
        if not isinstance(model, PenalizedGP):
            if not _kernels_with_lengthscale(model):
                raise ValueError(
                    f"{type(model).__name__} has no kernel with a lengthscale, so there is nothing "
                    "to penalise. Use an RBF or Matérn kernel, or ExactMarginalLogLikelihood."
                )
            if not isinstance(penalty, Penalty | None):
                raise ValueError(
                    "Only a TRKModel has or tunes its own penalty. Pass a fixed one, such as "
                    "penalty=Ridge(0.1), or GSCV(...).search(X, y).best."
                )

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> Tensor:
        """The objective to maximise: one value for each of ``batch x n`` targets' members."""
        count = function_dist.event_shape.numel()
        if isinstance(self.model, PenalizedGP):
            value = self._profiled(target)
            return self._add_other_terms(-value, params) / count

        value = -self.likelihood(function_dist, *params).log_prob(target)
        penalty = torch.zeros_like(value)
        if isinstance(self.penalty, Penalty):
            for kernel in _kernels_with_lengthscale(self.model):
                term = self.penalty(0.5 / kernel.lengthscale.squeeze(-2).square(), count)
                # A multitask kernel's batch dimension is no batch dimension of the likelihood.
                penalty = penalty + term.reshape(*term.shape[: value.dim()], -1).sum(-1)
        value = penalize(value, penalty, count, self.objective or "log")
        return self._add_other_terms(-value, params) / count

    def _profiled(self, target: Tensor) -> Tensor:
        model = self.model
        if target.shape != model.train_targets.shape:
            raise ValueError(
                f"target has shape {tuple(target.shape)}. Pass model.train_targets, which has "
                f"shape {tuple(model.train_targets.shape)}."
            )
        penalties: list[Any] = model._penalties() if self.penalty is MODELS_OWN else [self.penalty]
        if untuned := [p for p in penalties if not isinstance(p, Penalty | None)]:
            raise ValueError(
                f"penalty={untuned[0]!r} has not been tuned, and a torch loop cannot tune it. Pass "
                "a fixed one, such as penalty=Ridge(0.1), GSCV(...).search(X, y).best or None, or "
                "fit with fit_gpytorch_mll."
            )
        value, units, design = model._negative_log_likelihood(target)
        parameters = model._fit_parameters()
        shape = model.variance_scale.shape if self.penalty is MODELS_OWN else ()
        weights = Weights.of(penalties, design.x).map(lambda part: part.view(*shape, -1))
        penalty = weights.value(
            parameters.log_theta, design.nugget(parameters), design.rows.sum(-1)
        )
        value = penalize(
            value, penalty, design.rows.sum(-1), self.objective or model.config.objective
        )
        return value + units


def _kernels_with_lengthscale(model: ExactGP) -> list[Kernel]:
    return [part for part in model.modules() if isinstance(part, Kernel) and part.has_lengthscale]
