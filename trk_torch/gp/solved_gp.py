"""The state of a Kriging model as a GPyTorch module."""

import math
from contextlib import nullcontext
from typing import Any, NamedTuple, cast

import torch
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.models import ExactGP
from torch import Tensor

from trk_torch.core.bounds import warp_limits
from trk_torch.core.config import Config
from trk_torch.core.design import Design, Scaling
from trk_torch.core.levels import Levels
from trk_torch.core.likelihood import degrees_of_freedom, evaluate
from trk_torch.core.parameters import NO_NUGGET, Parameters
from trk_torch.core.theta_fitter import USUAL_START
from trk_torch.core.tracing import contents, is_recorded, is_transformed, untraced
from trk_torch.data.repeats import find_repeats
from trk_torch.data.sample import check_conflicts
from trk_torch.gp.modules import (
    LinearTrend,
    NuggetLikelihood,
    NuggetNoise,
    ProfiledScaleKernel,
    ThetaKernel,
    Trend,
)
from trk_torch.gp.shapes import Shapes, kernel_codes
from trk_torch.surrogate.prediction import Columns
from trk_torch.surrogate.solution import Solution, State

_FIRST_NUGGET = 1e-3


class _Solved(NamedTuple):
    """A solution, with the values and the data's versions that it was solved for."""

    values: list[Any]
    solution: Solution


class SolvedGP(BatchedMultiOutputGPyTorchModel, ExactGP):
    """A model's data and parameters, and the solved system that is kept in step with them.

    As in BoTorch, several outputs become the last batch dimension. The training data and the
    modules are in the data's own units; standardisation happens between them and the core. Unless
    the configuration is a plain one, the model has ``shapes``, and its system a last batch
    dimension for them.

    Attributes:
        variance_scale: ``batch`` factor on sigma^2, from calibration.
        held_sigma2: ``batch`` standardised sigma^2 of a conditioned model, or 0 to estimate it.
    """

    train_inputs: tuple[Tensor]
    train_targets: Tensor
    prediction_strategy: _Solved | None
    likelihood: NuggetLikelihood
    output_mean: Tensor
    output_scale: Tensor
    variance_scale: Tensor
    held_sigma2: Tensor
    # The constructor's inputs, if they carry a gradient and the model has not left train mode.
    _features: Tensor | None = None
    # Whether the training inputs were float32.
    _single: bool = False
    # Present only if they were given, as BoTorch expects.
    input_transform: InputTransform
    outcome_transform: OutcomeTransform

    def __init__(
        self,
        X: Tensor,
        Y: Tensor,
        Y_var: Tensor | None,
        config: Config,
        d: int,
        levels: Levels | None,
    ) -> None:
        """``d`` and the ``levels`` are those of the inputs after any input transform."""
        self._set_dimensions(train_X=X, train_Y=Y)
        X, y, y_var = self._transform_tensor_args(X, Y, Y_var)
        batch = self._aug_batch_shape
        exact = y_var is None and config.noise == "none"
        level = NO_NUGGET if exact else math.log(_FIRST_NUGGET) if y_var is None else 0.0
        noise = NuggetNoise(X.new_full((*batch, 1), level), y_var, trainable=not exact)
        ExactGP.__init__(self, X, y, NuggetLikelihood(noise))
        self._take_shape(config, d, levels)
        self.register_buffer("output_mean", X.new_zeros(*batch, 1))
        self.register_buffer("output_scale", X.new_ones(*batch, 1))
        self.register_buffer("variance_scale", X.new_ones(batch))
        self.register_buffer("held_sigma2", X.new_zeros(batch))

    def _take_shape(self, config: Config, d: int, levels: Levels | None) -> None:
        """Create the modules that depend on the trend, the kernel, the warps and the levels."""
        X, batch = self.train_inputs[0], self.likelihood.noise_covar.raw_nugget.shape[:-1]
        self.config = config
        with X.device:
            trend = LinearTrend if config.trend in ("linear", "auto") else Trend
            self.mean_module = trend(config.trend, d, batch).double()
            self.covar_module = ProfiledScaleKernel(config, d, batch, levels is not None).double()
        start = math.log(config.theta_start or USUAL_START / d)
        self.covar_module.base_kernel.set_log_theta(X.new_tensor(start))
        self._modules.pop("shapes", None)
        if levels is not None or not config.is_plain:
            plain = self._fit_parameters().map(Tensor.detach)
            self.shapes = Shapes(config, plain, levels and levels.to(X.device))
        # The masks of rows and trend terms. They follow from the data, when first needed.
        self._masks: tuple[Tensor, Tensor] | None = None

    @property
    def _scaling(self) -> Scaling:
        trend = self.mean_module
        return Scaling(
            trend.input_mean, trend.input_scale, self.output_mean, self.output_scale, self._levels
        )

    @property
    def _levels(self) -> Levels | None:
        return self._shapes and self._shapes.levels

    def _check_levels(self, X: Tensor) -> None:
        """Raise if transformed points hold a level that the model does not know."""
        raise NotImplementedError

    @property
    def _columns(self) -> Columns:
        return Columns(self.num_outputs > 1)

    @property
    def _width(self) -> int:
        """The number of inputs after any input transform."""
        return self.mean_module.input_mean.shape[-1]

    @property
    def _shapes(self) -> Shapes | None:
        return cast(Shapes | None, self._modules.get("shapes"))

    @property
    def _known_noise(self) -> Tensor | None:
        return self.likelihood.noise_covar.known

    def _fit_parameters(self) -> Parameters:
        """The core's parameters, with their gradient."""
        plain = self.covar_module.base_kernel.log_theta, self.likelihood.noise_covar.log_nugget
        shapes = self._shapes
        return (
            Parameters(*plain)
            if shapes is None
            else Parameters(*plain, shapes.shaping, shapes.placing)
        )

    def _set_fit_parameters(self, parameters: Parameters) -> None:
        self.covar_module.base_kernel.set_log_theta(parameters.log_theta)
        self.likelihood.noise_covar.raw_nugget.data.copy_(parameters.log_nugget)
        if self._shapes is not None:
            self._shapes.set_parameters(parameters)

    def _inputs(self) -> Tensor:
        """The training inputs after any input transform, whatever the mode."""
        if hasattr(self, "input_transform") and not self._has_transformed_inputs:
            return self.input_transform.preprocess_transform(self.train_inputs[0])
        return self.train_inputs[0]

    @property
    def original_inputs(self) -> Tensor:
        """The ``batch x n x d`` training inputs as they were given."""
        X = self._original_train_inputs if self._has_transformed_inputs else self.train_inputs[0]
        assert X is not None
        return (X.select(-3, 0) if self.num_outputs > 1 else X).detach()

    def _rows(self, X: Tensor) -> Tensor:
        """The mask of the rows that have their output, and are not copies."""
        y, y_var = self.train_targets, self._known_noise
        if y.shape[-1] != X.shape[-2] or (y_var is not None and y_var.shape[-1] != y.shape[-1]):
            raise ValueError(
                "The training inputs, targets and variances have different lengths. Build a new "
                "model for new data, or call refit."
            )
        repeats = find_repeats(X.detach(), y.detach(), y_var)
        check_conflicts(repeats, y_var, self.config)
        return (~(repeats.copy | y.isnan())).to(X.dtype)

    def _standardize(self) -> None:
        """Measure the training data's means and deviations, and forget any conditioning."""
        X = self._inputs()
        scaling = Scaling.of(X, self.train_targets, self._rows(X))
        for name in ("x_mean", "x_scale", "y_mean", "y_scale"):
            getattr(self._scaling, name).copy_(getattr(scaling, name))
        self.covar_module.base_kernel.input_scale.copy_(scaling.x_scale)
        self.held_sigma2.zero_()
        self._masks = self.prediction_strategy = None
        if (shapes := self._shapes) is not None:
            design = self._design()
            shapes.x_range, shapes.y_range = design.ranges()
            shapes.input_limit, shapes.output_limit = warp_limits(design, self.config.warp)
            shapes.given = None

    def _shared_inputs(self) -> Tensor:
        """Fantasies share their inputs, and should share one factorisation."""
        X = self._inputs()
        return X[tuple(slice(None if stride else 1) for stride in X.stride()[:-2])]

    def _design(self, y: Tensor | None = None, X: Tensor | None = None) -> Design:
        """The standardised training data, or other outputs or inputs in its place."""
        X = self._shared_inputs() if X is None else X
        self._check_levels(X)
        rows, trend = self._masks or (self._rows(X), self.config.trend)
        y = self.train_targets if y is None else y
        design = Design.of(X, y, self._known_noise, rows, self._scaling, trend)
        self._masks = rows, design.terms
        return design

    def _state(self, y: Tensor | None = None, X: Tensor | None = None) -> State:
        """The model in plain tensors, with their gradient. y and X are as in ``_design``."""
        ensemble = self._shapes and self._shapes.ensemble
        variances = self.variance_scale, self.held_sigma2
        return State(
            self.config,
            self._design(y, X),
            self._scaling,
            self._fit_parameters(),
            *variances,
            ensemble,
        )

    def _solved(self) -> Solution:
        """The solution for the parameters' present values, which also updates the modules."""
        with untraced() if is_recorded() else nullcontext():
            values, solved = self._values(), self.prediction_strategy
            return solved.solution if solved and solved.values == values else self._solve(values)

    def _values(self) -> list[Any]:
        """GPyTorch's cache is not cleared when a parameter is edited, so ours compares values."""
        parts = [
            self.covar_module.base_kernel.raw_lengthscale,
            self.likelihood.noise_covar.raw_nugget,
            self.variance_scale,
            self.held_sigma2,
        ]
        if (shapes := self._shapes) is not None:
            parts += [*shapes._parameters.values(), shapes.weights]
        if is_transformed(parts[0]) and not is_recorded():
            return [object()]  # They cannot be read, and equal no others.
        data = (self.train_inputs[0], self.train_targets)
        return [*contents(parts), *(0 if part.is_inference() else part._version for part in data)]

    def _solve(self, values: list[Any]) -> Solution:
        # What is cached must be usable under autograd later, even if this is inference mode.
        tracking = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            solution = self._state().copied().solve()
            self.prediction_strategy = _Solved(values, solution)
            self._publish(solution)
        return solution

    def _publish(self, solution: Solution) -> None:
        """Write beta, sigma^2 and the floor into the modules, in the data's units."""
        system, of_lead = solution.system, solution.of_lead
        coefficients = solution.beta * self.output_scale
        coefficients[..., :1] += self.output_mean
        self.mean_module.coefficients = coefficients
        sigma2 = of_lead(system.sigma2).detach().unsqueeze(-1) * self.output_scale.square()
        self.covar_module.sigma2 = sigma2.squeeze(-1)
        self.likelihood.noise_covar.sigma2 = sigma2
        self.likelihood.noise_covar.floor = of_lead(system.floor).unsqueeze(-1)
        kernel, average = self.covar_module.base_kernel, solution.average
        if average is not None and isinstance(kernel, ThetaKernel):
            lead, codes = solution.state.parameters, kernel_codes(average.shapes.kernels)
            kernel.code = of_lead(sigma2.new_tensor(codes)).unsqueeze(-1)
            kernel.interaction, kernel.levels = lead.learned.interaction, self._levels
            for name, value in lead.placing._asdict().items() if lead.placing else ():
                kernel.register_buffer(name, value, persistent=False)

    def _negative_log_likelihood(
        self, target: Tensor, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Design]:
        """The leading shape's -ln L in standardised units, what the units add, and the design."""
        state = self._state(target, X)
        config, design = state.config, state.design
        if state.ensemble is None:
            value = evaluate(design, state.parameters, config, config.kernel, insist=True).value
        else:
            leads = state.ensemble.select(state.parameters, lead_only=True)
            each = evaluate(state.stacked(), leads.parameters, config, leads.kernels, insist=True)
            value, design = leads.of_lead(each.value), design.shapeable(config.trend)
        units = degrees_of_freedom(design, config) * self.output_scale.squeeze(-1).log()
        return value, units, design

    def _are_targets(self, target: Tensor) -> bool:
        """Whether these are the training outputs, with the same ones missing."""
        own, target = self.train_targets, target.double()
        return own.shape == target.shape and target.allclose(own, 0, 0, equal_nan=True)

    def _log_density(self, X: Tensor, target: Tensor) -> Tensor | None:
        """ln L, if these are the training outputs."""
        if not self._are_targets(target):
            return None
        value, units, _ = self._negative_log_likelihood(target, X)
        return -(value + units)
