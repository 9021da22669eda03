"""Kriging behind GPyTorch's and BoTorch's interfaces: the prior, the posterior and conditioning."""

import copy
from functools import partial
from typing import Any, Self

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin
from botorch.models.utils import add_output_dim, fantasize
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DiagLinearOperator
from torch import Tensor

from trk_torch.core.kriging_system import CLEAR_MISS
from trk_torch.core.warps import Warp
from trk_torch.data.checks import check_rows
from trk_torch.data.repeats import find_repeats
from trk_torch.gp.distributions import (
    KrigingNormal,
    MultitaskKrigingNormal,
    SinglePosterior,
    TrainingPrior,
    averaged_normal,
    kriging_normal,
    marginal_normal,
)
from trk_torch.gp.hooked_gp import HookedGP


class KrigingGP(HookedGP, FantasizeMixin):
    """The part of ``TRKModel`` that knows nothing of penalties or fitting."""

    @property
    def _supports_cache_root(self) -> bool:
        """BoTorch's cached root would hand float64 samples to a float32 script."""
        return not self._single

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at the present beta and sigma^2: the leading shape's, of its warped output.

        BoTorch's ``loo_cv`` calls this in eval mode, and conditions the result at a fixed trend.
        So there, each training row gets its distribution given the others, which no conditioning
        changes.
        """
        self._solved()
        inputs, features = self._inputs(), self._features
        if self.training:
            x = self.transform_inputs(x)
        prior = self._prior(x)
        if x.shape in (inputs.shape, inputs.shape[-2:]) and bool((x == inputs).all()):
            if not (self.training or gpytorch.settings.prior_mode.on()):
                prior = self._given_the_others(prior)
            if not x.requires_grad and features is not None:
                x = self.transform_inputs(
                    features.unsqueeze(-3) if self.num_outputs > 1 else features
                )
            prior.inputs = x.expand_as(inputs) if x.requires_grad else inputs
            if not self.held_sigma2.any():
                prior.marginal_of_targets = partial(self._log_density, prior.inputs)
        return prior

    def _given_the_others(self, prior: TrainingPrior) -> TrainingPrior:
        (mean, std), noise = self._left_out(), self.likelihood.noise.detach()
        copy = (self._design().rows == 0) & ~self.train_targets.isnan()
        mean = torch.where(copy, self.train_targets, torch.where(mean.isnan(), prior.mean, mean))
        variance = torch.where(std.isnan(), prior.variance * ~copy + noise, std.square())
        # The likelihood adds its noise back, which is the leading shape's and may be the greater.
        return TrainingPrior(mean, DiagLinearOperator(variance - noise))

    def _left_out(self) -> tuple[Tensor, Tensor]:
        """The ``batch x n`` mean and deviation of each training output, given the others."""
        system, average = (solution := self._solved()).system, solution.average
        residuals, variances = system.leave_one_out()
        if average is None:
            mean = self.train_targets - residuals * self.output_scale
            std = (variances * system.sigma2.unsqueeze(-1)).sqrt() * self.output_scale
        else:
            mean, variance = average.mixture(system.design.y - residuals, variances).moments()
            mean, std = (
                mean * self.output_scale + self.output_mean,
                variance.sqrt() * self.output_scale,
            )
        return mean, std

    def _prior(self, x: Tensor) -> TrainingPrior:
        if (shapes := self._shapes) is not None:
            scaling, strength = self._scaling, shapes.shaping.input_warp.unsqueeze(-2)
            low, span = shapes.x_range.split(1, -2)
            standard = scaling.inputs(x)
            moved = Warp.of(low, span, strength)(standard, of_inputs=True) - standard
            x = x + moved * scaling.x_scale * (strength != 0)
        return TrainingPrior(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Tensor) -> MultivariateNormal:
        """The prior in train mode. In eval mode, the universal-Kriging posterior."""
        x = x.double().unsqueeze(-1) if x.dim() == 1 else x.double()
        if self.training or gpytorch.settings.prior_mode.on():
            return super().__call__(x)
        if x.shape[-1] != (d := self.train_inputs[0].shape[-1]):
            raise ValueError(f"X has {x.shape[-1]} columns. Pass the model's {d} inputs.")
        self._check_levels(x)
        system, average = (solution := self._solved()).system, solution.average
        if x.shape[-2] == 1 and self.train_targets.dim() == 1:
            return marginal_normal(solution, x)
        if average is None:
            return kriging_normal(system, solution.scaling, x)
        return averaged_normal(
            system, average.shapes.weights, solution.scaling, x, average.blind_spots
        )

    # BoTorch

    def posterior(  # type: ignore[override]  # BoTorch's own bases disagree.
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """The posterior at ``batch x q x d`` points. See BoTorch's ``Model.posterior``.

        It is computed in float64, and gives float32 if both X and the training inputs are.
        """
        if self.training:
            self.eval()
        transformed = x = self.transform_inputs(X)
        several = self.num_outputs > 1
        if several:
            x, _ = add_output_dim(x, self._input_batch_shape)
        normal = self(x)
        mean, covariance = normal.mean, normal.lazy_covariance_matrix
        if observation_noise is not False:
            if isinstance(observation_noise, Tensor):
                noise = self._columns.back(observation_noise)
            else:
                scaling = (solution := self._solved()).scaling
                noise = solution.noise_at(scaling.inputs(x)) * scaling.y_scale.square()
            covariance = covariance + DiagLinearOperator(noise.to(mean).expand_as(mean))
        transform = getattr(self, "outcome_transform", None)
        if several and output_indices is not None:
            mean = mean[..., output_indices, :]
            covariance = covariance[..., output_indices, :, :]
            transform = transform and transform.subset_output(output_indices)
        if several and mean.shape[-2] > 1:
            covariance = BlockDiagLinearOperator(covariance)
            normal = MultitaskKrigingNormal(mean.mT, covariance, interleaved=False)
        elif several:
            normal = KrigingNormal(mean.squeeze(-2), covariance[..., 0, :, :])
        elif observation_noise is not False:
            normal = KrigingNormal(mean, covariance)
        posterior = GPyTorchPosterior(normal)
        if transform is not None:
            posterior = transform.untransform_posterior(posterior, X=transformed)
        if posterior_transform is not None:
            if any(buffer.dtype == torch.float32 for buffer in posterior_transform.buffers()):
                posterior_transform = copy.deepcopy(posterior_transform).double()
            posterior = posterior_transform(posterior=posterior, X=transformed)
        if self._single and X.dtype == torch.float32 and type(posterior) is GPyTorchPosterior:
            return SinglePosterior(posterior.distribution)
        return posterior

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Any:
        """A model that has also seen ``batch x q x d`` X and ``samples x batch x q x m`` Y."""
        if self.training:
            self.eval()
        if noise is not None:
            kwargs["noise"] = noise.double()
        return super().condition_on_observations(X.double(), Y.double(), **kwargs)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, noise: Tensor | None = None) -> Self:
        """Exact Gaussian conditioning: theta, sigma^2 and the scaling stay, and beta is re-solved.

        Args:
            inputs: ``batch x q x d`` points, after any input transform.
            targets: ``samples x batch x q`` outputs, after any outcome transform.
            noise: ``batch x q`` variances. By default they are the model's own, on average.
        """
        x = (inputs if torch.is_tensor(inputs) else inputs[0]).double()
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        if x.shape[-2] != targets.shape[-1] or not (
            x.isfinite().all() and targets.isfinite().all()
        ):
            raise ValueError("X and Y need the same number of rows, with no NaN or infinity.")
        solution = self.eval()._solved() if self.training else self._solved()
        system, average = solution.system, solution.average
        assert self._masks is not None
        rows, terms = self._masks
        shared = (self.train_inputs, self.train_targets, self._masks, self._original_train_inputs)
        model = copy.deepcopy(self, {id(part): part for part in (*shared, self._known_noise)})

        X, y = _append(self.train_inputs[0], x, -2), _append(self.train_targets, targets, -1)
        batch = torch.broadcast_shapes(X.shape[:-2], y.shape[:-1])
        model.train_inputs = (X.expand(*batch, -1, -1),)
        model.train_targets = y.expand(*batch, -1)
        model._masks = torch.nn.functional.pad(rows, (0, x.shape[-2]), value=1.0), terms
        model.held_sigma2 = solution.of_lead(system.sigma2).detach().clone()
        model._aug_batch_shape = batch
        model._input_batch_shape = batch[:-1] if self.num_outputs > 1 else batch

        module, known = model.likelihood.noise_covar, self._known_noise
        if (shapes := model._shapes) is not None:
            assert average is not None
            shapes.held_sigma2.index_copy_(-1, average.shapes.places, system.sigma2.detach())
            if known is None and (noise is not None or shapes.given is not None):
                old = torch.full_like(rows, torch.nan) if shapes.given is None else shapes.given
                new = rows.new_full((1,), torch.nan) if noise is None else noise.detach()
                shapes.given = _append(old, new.expand(*new.shape[:-1], x.shape[-2]), -1)
        elif known is None and noise is not None:
            known = (module.sigma2 * module.log_nugget.detach().exp()).expand_as(rows)
            module.raw_nugget.data = -model.held_sigma2.log().unsqueeze(-1)
            model.variance_scale.fill_(1)
        if known is not None:
            noise = known.mean(-1, keepdim=True) if noise is None else noise.detach()
            module.known = _append(known, noise.expand(*noise.shape[:-1], x.shape[-2]), -1)
        seen = model._solved()
        missed = seen.of_lead(seen.system.misses, 1) > CLEAR_MISS
        if fantasize.off() and missed.any():
            repeats = find_repeats(
                model.train_inputs[0].detach(), model.train_targets, module.known
            )
            check_rows(
                "Y",
                ["y"],
                (missed & repeats.conflict)[..., -x.shape[-2] :, None],
                "another output at an input that the model interpolates,",
                "Pass their noise variance, or call refit to estimate the noise.",
            )
        return model

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy that has only the outputs ``idcs``."""
        if not idcs or not all(0 <= index < self.num_outputs for index in idcs):
            raise ValueError(f"idcs={idcs} is not usable. Use outputs 0 to {self.num_outputs - 1}.")
        model = copy.deepcopy(self)
        if self.num_outputs == 1:
            return model

        def pick(tensor: Tensor, axis: int) -> Tensor:
            tensor = tensor.index_select(axis, torch.tensor(idcs, device=tensor.device))
            return tensor if len(idcs) > 1 else tensor.squeeze(axis)

        axis = self.variance_scale.dim() - 1
        for name, tensor in (*model.named_parameters(), *model.named_buffers()):
            if "_transform." not in name and ".level_" not in name:
                tensor.data = pick(tensor.data, -2 if name.endswith((".known", ".given")) else axis)
        model.train_inputs = (pick(self.train_inputs[0], -3),)
        model.train_targets = pick(self.train_targets, -2)
        if self._original_train_inputs is not None:
            model._original_train_inputs = pick(self._original_train_inputs, -3)
        if self._masks is not None:
            model._masks = pick(self._masks[0], -2), pick(self._masks[1], -2)
        model._num_outputs, model._aug_batch_shape = len(idcs), model.train_targets.shape[:-1]
        kernel = model.covar_module
        kernel.batch_shape = kernel.base_kernel.batch_shape = model.variance_scale.shape
        if hasattr(self, "outcome_transform"):
            model.outcome_transform = self.outcome_transform.subset_output(idcs)
        model._solved()
        return model


def _append(old: Tensor, new: Tensor, dim: int) -> Tensor:
    """Concatenate along ``dim``, broadcasting the dimensions before it."""
    batch = torch.broadcast_shapes(old.shape[:dim], new.shape[:dim])
    return torch.cat([part.expand(*batch, *part.shape[dim:]).to(old) for part in (old, new)], dim)
