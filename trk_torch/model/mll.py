"""The penalised likelihood, for torch loops."""

from enum import Enum
from typing import Any, Literal

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from trk_torch.core.config import check_choice
from trk_torch.core.design import Design
from trk_torch.core.objective import penalize
from trk_torch.core.penalties import Penalty, Weights
from trk_torch.gp.distributions import TrainingPrior
from trk_torch.model.penalized_gp import PenalizedGP
from trk_torch.tuning.batch import PenaltyOption, check_penalty
from trk_torch.tuning.fold_models import thetas_of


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
            if not thetas_of(model):
                raise ValueError(
                    f"{type(model).__name__} has no kernel with a lengthscale, so there is nothing "
                    "to penalise. Use an RBF or Matérn kernel, or ExactMarginalLogLikelihood."
                )
            if not isinstance(penalty, Penalty | None):
                raise ValueError(
                    "Only a TRKModel has or tunes its own penalty. Pass a fixed one, such as "
                    "penalty=Ridge(0.1), or GSCV(...).search(X, y, model=...).best."
                )

    def forward(
        self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        """The objective to maximise: one value for each of ``batch x n`` targets' members.

        Keywords, such as ``noise``, go to the likelihood. They and missing outputs are treated
        as GPyTorch's own class treats them.
        """
        count, model = function_dist.event_shape.numel(), self.model
        ours = isinstance(model, PenalizedGP) and not kwargs
        if ours and (model._are_targets(target) or not target.isnan().any()):
            return self._add_other_terms(-self._profiled(function_dist, target), params) / count

        total = count * super().forward(function_dist, target, *params, **kwargs)
        others = self._add_other_terms(torch.zeros_like(total), params)
        penalty, objective = torch.zeros_like(total), self.objective or "log"
        if isinstance(model, PenalizedGP):
            penalty = self._own_penalty(model._design())
        elif isinstance(self.penalty, Penalty):
            for theta in thetas_of(model):
                term = self.penalty(theta, count)
                # A multitask kernel's batch dimension is no batch dimension of the likelihood.
                penalty = penalty + term.reshape(*term.shape[: total.dim()], -1).sum(-1)
        return (others - penalize(others - total, penalty, count, objective)) / count

    def _profiled(self, prior: MultivariateNormal, target: Tensor) -> Tensor:
        model = self.model
        if target.shape != model.train_targets.shape:
            raise ValueError(
                f"target has shape {tuple(target.shape)}. Pass model.train_targets, which has "
                f"shape {tuple(model.train_targets.shape)}."
            )
        inputs = prior.inputs if isinstance(prior, TrainingPrior) else None
        if isinstance(prior, TrainingPrior) and inputs is None:
            raise ValueError(
                "The model was called on inputs other than its training inputs. For features that "
                "change in each step, call model.set_train_data(features) first."
            )
        value, units, design = model._negative_log_likelihood(target, inputs)
        objective = self.objective or model.config.objective
        return penalize(value, self._own_penalty(design), design.rows.sum(-1), objective) + units

    def _own_penalty(self, design: Design) -> Tensor:
        model = self.model
        penalties: list[Any] = model._penalties() if self.penalty is MODELS_OWN else [self.penalty]
        if untuned := [p for p in penalties if not isinstance(p, Penalty | None)]:
            raise ValueError(
                f"penalty={untuned[0]!r} has not been tuned, and a torch loop cannot tune it. Pass "
                "a fixed one, such as penalty=Ridge(0.1), GSCV(...).search(X, y).best or None, or "
                "fit with fit_gpytorch_mll."
            )
        parameters = model._fit_parameters()
        shape = model.variance_scale.shape if self.penalty is MODELS_OWN else ()
        weights = Weights.of(penalties, design.x).map(lambda part: part.view(*shape, -1))
        return weights.value(parameters.log_theta, design.nugget(parameters), design.rows.sum(-1))
