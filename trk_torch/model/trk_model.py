"""The model that users hold."""

import copy
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset
from gpytorch import Module
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.data.categories import named_levels
from trk_torch.data.checks import (
    Device,
    check_config,
    check_values,
    labels,
    prediction_points,
    select_columns,
)
from trk_torch.data.failures import numbered_as
from trk_torch.data.messages import FitWarning, Wording
from trk_torch.data.sample import check_size, without_zero_noise
from trk_torch.data.training import TrainingData, data_with_gaps, training_data
from trk_torch.gp import sample_paths  # noqa: F401 (it registers itself with BoTorch)
from trk_torch.gp.prediction import predict_with_transforms
from trk_torch.model import export, storage, summary
from trk_torch.model.mll import MODELS_OWN, PenalizedMarginalLogLikelihood
from trk_torch.model.overview import is_wide, overview
from trk_torch.model.penalized_gp import PenalizedGP
from trk_torch.model.training import fit_model
from trk_torch.surrogate.prediction import Prediction, predict_one
from trk_torch.surrogate.solution import Solution
from trk_torch.tuning.batch import (
    PenaltyOption,
)


class TRKModel(PenalizedGP):
    """Theta-regularized Kriging (Xie and Lu, 2024), as a GPyTorch and a BoTorch model.

        y(x) = f(x)'beta + z(x),   cov(z(x), z(x')) = sigma^2 exp(-sum_k theta_k (x_k - x'_k)^2)

    by default, on standardised inputs. Theta maximises the likelihood less a penalty, beta and
    sigma^2 follow from it, and predictions include the uncertainty of beta. Each output and batch
    member has its own theta and penalty, unless outputs share a shape. The model is always float64.

    Args:
        train_X: ``batch x n x d`` inputs.
        train_Y: ``batch x n x m`` or ``batch x n`` outputs.
        train_Yvar: Known noise variances in the shape of ``train_Y``. Zeros mean no noise.
        outcome_transform: A BoTorch transform. The model standardises by itself without one.
        input_transform: Likewise. It cannot have trainable parameters.
        penalty: A fixed penalty or None, or a way to tune one when fitting: a ``GSCV``, a
            family's name or "auto". A list gives one for each output.
        config: The other options.
        cat_dims: The columns of ``train_X`` whose values are the levels of a category.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        outcome_transform: OutcomeTransform | None = None,
        input_transform: InputTransform | None = None,
        *,
        penalty: PenaltyOption | Sequence[PenaltyOption] = "auto",
        config: Config = Config(),
        cat_dims: Sequence[int] | None = None,
    ) -> None:
        names = ("train_X", "train_Y", "train_Yvar")
        data = training_data(
            train_X, train_Y, train_Yvar, None, names, categorical=cat_dims, config=config
        )
        self._build(data, outcome_transform, input_transform, penalty, config)
        if isinstance(train_X, Tensor) and train_X.requires_grad:
            self._features = train_X.double() + 0  # Never a Parameter, which would register.
        self._warn(stacklevel=3)

    @torch.inference_mode(False)
    def _build(
        self,
        data: TrainingData,
        outcome_transform: Any,
        input_transform: Any,
        penalty: Any,
        config: Config,
    ) -> None:
        check_config(config)
        X, Y, Y_var, *_ = data
        check_size(data, config)
        transformed = X
        if input_transform is not None:
            if any(parameter.requires_grad for parameter in input_transform.parameters()):
                raise ValueError(
                    "input_transform has trainable parameters, which TRKModel does not fit. Freeze "
                    "them with requires_grad_(False). In place of BoTorch's Warp, pass "
                    "config=Config(warp='inputs'). For a network, pass its features as train_X."
                )
            transformed = input_transform.to(X)(X)
            check_values("transformed X", labels(None, "x", transformed.shape[-1]), transformed)
        if outcome_transform is not None:
            Y, Y_var = outcome_transform.to(X).train()(Y, Y_var, X=transformed)
            outcome_transform.eval()
            outputs = labels(data.output_names, "y", Y.shape[-1])
            check_values("transformed y", outputs, Y.masked_fill(data.Y.isnan(), 0))
            if Y_var is not None:
                check_values("transformed y_var", outputs, Y_var, math.inf)
        Y_var, config = without_zero_noise(Y_var, config)
        levels = data._replace(Y=Y).levels(config, transformed)
        self._assemble(
            data._replace(Y=Y, Y_var=Y_var), penalty, config, transformed.shape[-1], levels
        )
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform
        if input_transform is not None:
            self.input_transform = input_transform
        with numbered_as(self._table_rows):
            self._standardize()

    @classmethod
    def _fitted(
        cls,
        data: TrainingData,
        penalty: Any,
        config: Config,
        progress: bool | None = None,
        transforms: tuple[Any, Any] = (None, None),
        previous: Self | None = None,
    ) -> Self:
        """Build and fit a model of checked data, keeping its one warning for after the fit."""
        model = cls.__new__(cls)
        model._build(data, *transforms, penalty, config)
        model._fit(progress, previous)
        return model

    @classmethod
    def construct_inputs(
        cls,
        training_data: SupervisedDataset,
        penalty: Any = "auto",
        config: Config = Config(),
        categorical_features: Sequence[int] = (),
    ) -> dict[str, Any]:
        """The constructor's arguments, for Ax. Its ``model_options`` may hold the next two."""
        own = {"penalty": penalty, "config": config, "cat_dims": categorical_features or None}
        return super().construct_inputs(training_data) | own

    # Using the model

    def predict(self, X: Any, observation_noise: bool = False) -> Prediction:
        """Predict at ``k x d`` points. A data frame's columns are matched by name.

        Args:
            X: The points.
            observation_noise: Include the noise of a new observation in the deviation.
        """
        plain = "input_transform" not in self._modules and "outcome_transform" not in self._modules
        if plain and type(X) is np.ndarray and X.shape[:1] == (1,):
            quick = predict_one(self._solved(), X, self.num_outputs > 1, observation_noise)
            if quick is not None:
                return quick
        train_X = self.original_inputs
        points = prediction_points(
            X, train_X.shape[-1], self.input_names, train_X.device, self._categories
        )
        return predict_with_transforms(
            self, points, observation_noise, as_array=not isinstance(X, Tensor)
        )

    def summary(self, wording: Wording = Wording()) -> str:
        """The penalty, theta for each input, the noise, the cross-validated error and warnings.

        Of more than four outputs it is an overview, which names the worst.
        """
        return (overview if is_wide(self) else summary.summarize)(self, wording)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, for ``trk_torch.load``. A failure leaves the old one."""
        storage.save(self, path)

    def to_module(self) -> torch.nn.Module:
        """A plain module from ``k x d`` points to ``predict``'s mean and standard deviation.

        It holds a copy of the fit, has no GPyTorch inside, and passes ``torch.export``.
        """
        return export.to_module(self)

    # Fitting

    def refit(
        self,
        X: Any,
        y: Any,
        *,
        y_var: Any = None,
        retune: bool = False,
        groups: Any = None,
        on_missing: Literal["raise", "omit"] = "raise",
    ) -> Self:
        """A new model of new data, fitted cheaply from this one's theta and penalty.

        Args:
            X: All the inputs, old and new.
            y: All the outputs.
            y_var: Their known noise variances.
            retune: Choose the penalty and the calibration again, as a first fit does. An average
                of shapes always does, as does a model with categories.
            groups: As in ``trk_torch.fit``.
            on_missing: Likewise.
        """
        X, categories = select_columns(X, self.input_names), self._categories
        data = data_with_gaps(
            named_levels(X, categories),
            y,
            y_var,
            self.theta.device,
            on_missing,
            groups,
            categorical=list(categories) or None,
        )
        shape = (*data.X.shape[:-2], data.X.shape[-1], data.Y.shape[-1])
        if shape != (*self.batch_shape, len(self.input_labels), self.num_outputs):
            raise ValueError("X and y need the same columns and batch shape as before, or use fit.")
        data = data._replace(
            input_names=data.input_names or self.input_names,
            output_names=data.output_names or self.output_names,
        )
        outcome, inputs = (
            copy.deepcopy(getattr(self, name)).train() if hasattr(self, name) else None
            for name in ("outcome_transform", "input_transform")
        )
        afresh = (
            retune
            or self.config.averages
            or data.categories
            or not self._is_tuned
            or self._shares_shape
        )
        previous = None if afresh else self
        return self._fitted(data, self._options, self.config, None, (outcome, inputs), previous)

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` runs: the same fit as ``trk_torch.fit``, with any MLL class."""
        if unused := [name for name, value in options.items() if value not in (None, {})]:
            message = f"TRKModel has its own optimiser and ignores {', '.join(unused)}. See Config."
            warnings.warn(message, FitWarning, stacklevel=3)
        if any(Module.named_priors(self)):
            raise ValueError(
                "fit_gpytorch_mll would ignore the priors on this TRKModel. Train it in a torch "
                "loop with PenalizedMarginalLogLikelihood, which includes them."
            )
        if isinstance(mll, PenalizedMarginalLogLikelihood):
            if mll.penalty is not MODELS_OWN:
                self._set_penalty(mll.penalty)
            self.config = replace(self.config, objective=mll.objective or self.config.objective)
        self._fit(None)
        return mll.eval()

    def compute_custom_loss(self, mll: MarginalLogLikelihood) -> Tensor:
        """The loss for BoTorch's generic optimisers, penalised even under a stock MLL class."""
        if not isinstance(mll, PenalizedMarginalLogLikelihood):
            mll = PenalizedMarginalLogLikelihood(self.likelihood, self)
        return -mll(self.forward(*self.train_inputs), self.train_targets)

    def _fit(self, progress: bool | None, previous: Self | None = None) -> None:
        fit_model(self, progress, previous)
        self._warn(stacklevel=5)

    def _publish(self, solution: Solution) -> None:
        super()._publish(solution)
        system = solution.system
        if not self._warned and (system.floor > system.design.nugget_floor).any():
            self._warned = True
            warnings.warn(FitWarning(summary.raised_nugget(system.floor.max())), stacklevel=2)

    def _warn(self, stacklevel: int) -> None:
        """Say, once in the model's life, where it departs from what was asked."""
        if not self._warned and (notes := summary.notes(self)):
            self._warned = True
            warnings.warn(FitWarning(*notes), stacklevel=stacklevel)


def load(path: str | os.PathLike[str], device: Device = None) -> TRKModel:
    """Read a model that ``TRKModel.save`` wrote, onto ``device`` (by default the CPU)."""
    return storage.load_into(TRKModel.__new__(TRKModel), path, device)
