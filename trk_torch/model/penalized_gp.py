"""What a model knows: its names, its penalties, and what its fit found."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.levels import Levels
from trk_torch.core.parameters import NO_NUGGET
from trk_torch.core.penalties import Penalty, decode, encode
from trk_torch.data.categories import Categories, Level, check_levels, find_levels
from trk_torch.data.checks import as_tensor, labels
from trk_torch.data.failures import Failures, row_numbers
from trk_torch.data.messages import Message
from trk_torch.data.training import TrainingData
from trk_torch.gp.kriging_gp import KrigingGP
from trk_torch.surrogate.prediction import Prediction
from trk_torch.tuning.batch import PenaltyOption, Report, check_penalty

# Every number of the code of a penalty that is still to be tuned.
_UNTUNED = -1.0


class PenalizedGP(KrigingGP):
    """The state of a ``TRKModel``, which its summary, its file and its likelihood read."""

    penalty_code: Tensor
    _groups: Tensor | None = None
    # The names of levels, and notes on how the data was read.
    _named: Categories | None = None
    _data_notes: tuple[Message, ...] = ()
    _failures: Failures | None = None

    def _assemble(
        self,
        data: TrainingData,
        penalty: Any,
        config: Config,
        d: int | None = None,
        levels: Levels | None = None,
    ) -> None:
        """Create the modules and buffers, for outputs that are already transformed."""
        X = data.X
        KrigingGP.__init__(self, X, data.Y, data.Y_var, config, d or X.shape[-1], levels)
        self._named, self._data_notes, self._failures = data.categories, data.notes, data.failures
        self.input_names, self.output_names = data.input_names, data.output_names
        self._groups, self._single, self._warned = data.groups, data.single, False
        self.register_buffer(
            "penalty_code", X.new_zeros(*self._aug_batch_shape, len(encode(None, self._width)))
        )
        self._set_penalty(penalty)

    @property
    def input_labels(self) -> tuple[str, ...]:
        """``input_names``, or x1, x2, ... if there are none."""
        return labels(self.input_names, "x", self.original_inputs.shape[-1])

    @property
    def levels(self) -> dict[str, tuple[Level, ...]]:
        """Each category's levels. In a tensor, a level that is text is its place here."""
        return {self.input_labels[k]: levels for k, levels in self._categories.items()}

    @property
    def failed_inputs(self) -> Tensor:
        """The ``f x d`` inputs of the runs that lack any output, under ``on_missing="omit"``."""
        X, missing = self.original_inputs, self.train_targets.isnan()
        partly = X[missing.any(-2) if self.num_outputs > 1 else missing]
        return (
            partly if self._failures is None else torch.cat([self._failures.inputs.to(X), partly])
        )

    @property
    def _table_rows(self) -> list[int]:
        """The number that each of the model's rows had in the user's table."""
        return row_numbers(
            self.train_targets.shape[-1], self._failures.rows if self._failures else ()
        )

    @property
    def _categories(self) -> Categories:
        """The same by the inputs' numbers. A state_dict brings levels, but not their names."""
        if self._levels is None:
            return {}
        named, X = self._named or {}, self.original_inputs
        return {
            k: named.get(k) or find_levels(X[..., k].cpu().numpy(), "")[0]
            for k in self._levels.column.unique().tolist()
        }

    def _check_levels(self, X: Tensor) -> None:
        if (levels := self._levels) is not None:
            check_levels(X, levels, self.input_labels, self._categories)

    @property
    def _theta_labels(self) -> tuple[str, ...]:
        """``input_labels``, unless a transform changes the number of inputs."""
        names = self.input_labels
        return names if len(names) == self._width else labels(None, "feature", self._width)

    @property
    def output_labels(self) -> tuple[str, ...]:
        """``output_names``, or else y, or y1, y2, ..."""
        return labels(self.output_names, "y", self.num_outputs)

    # What the fit found

    @property
    def theta(self) -> Tensor:
        """Theta on standardised inputs: ``d``, or ``m x d`` for several outputs. Settable."""
        return self.covar_module.base_kernel.log_theta.detach().exp()

    @theta.setter
    def theta(self, value: Any) -> None:
        self.covar_module.base_kernel.set_theta(self._like("theta", value, self.theta))
        self._keep_lead()

    @property
    def nugget(self) -> Tensor:
        """What is added to the correlation's diagonal, apart from known noise. Settable."""
        floor = (solution := self._solved()).of_lead(solution.system.floor)
        if self._known_noise is not None:
            return floor
        return floor + self._fit_parameters().log_nugget.detach().squeeze(-1).exp()

    @nugget.setter
    def nugget(self, value: Any) -> None:
        nugget = self._like("nugget", value, self.variance_scale)
        if self._known_noise is not None or not ((nugget >= 0) & (nugget <= 10)).all():
            raise ValueError("nugget must be from 0 to 10, in a model without known variances.")
        excess = (nugget - self._design().nugget_floor).clamp_min(0).log().clamp_min(NO_NUGGET)
        self.likelihood.noise_covar.raw_nugget.data.copy_(excess.unsqueeze(-1))
        self._keep_lead()

    def _keep_lead(self) -> None:
        """A value that is set by hand describes the whole model, so an average ends."""
        if self._shapes is not None:
            self._shapes.keep_lead()
        self._solved()

    @property
    def beta(self) -> Tensor:
        """The trend's coefficients in standardised units, intercept first: ``p``, or ``m x p``."""
        return self._solved().beta

    @property
    def sigma2(self) -> Tensor:
        """The process variance that predictions use, in the units of y squared."""
        self._solved()
        return self.covar_module.outputscale.clone()

    @property
    def penalty(self) -> Any:
        """The penalty, or how it will be tuned. A tuple for several outputs or a batch."""
        return self._per_output(self._penalties())

    @property
    def tuning(self) -> Any:
        """The result of the search for the penalty, or None. A tuple for several outputs."""
        return self._per_output([report and report.tuning for report in self._reports])

    @property
    def history(self) -> Any:
        """The objective after each step of the final descent. A tuple for several outputs."""
        return self._per_output([report and report.history for report in self._reports])

    def _per_output(self, values: list[Any]) -> Any:
        return tuple(values) if self.variance_scale.dim() else values[0]

    def _member(self, tensor: Tensor, index: int, dims: int) -> Tensor:
        """One output's part of a tensor that has ``dims`` dimensions after its batch."""
        tail, batch = tensor.shape[tensor.dim() - dims :], self.train_targets.shape[:-1]
        return tensor.detach().expand((*batch, *tail)).reshape(-1, *tail)[index]

    def _like(self, name: str, value: Any, like: Tensor) -> Tensor:
        tensor = as_tensor(name, value, like.device)
        try:
            return tensor.expand_as(like)
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}. Pass a number or {tuple(like.shape)}."
            ) from None

    def _penalties(self) -> list[PenaltyOption]:
        codes = self.penalty_code.view(len(self._options), -1).tolist()
        pairs = zip(codes, self._options, strict=True)
        return [option if _UNTUNED in code else decode(code) for code, option in pairs]

    @property
    def _shares_shape(self) -> bool:
        """Whether several outputs were fitted as one, so that their reports are not their own."""
        return all(report is not None and report.shared for report in self._reports)

    @property
    def _is_tuned(self) -> bool:
        return all(isinstance(penalty, Penalty | None) for penalty in self._penalties())

    def _set_penalty(self, penalty: Any) -> None:
        count = self.variance_scale.numel()
        options = list(penalty) if isinstance(penalty, list | tuple) else [penalty]
        if len(options) not in (1, self.num_outputs, count):
            raise ValueError(
                f"penalty has {len(options)} entries. Pass one, or one for each of the "
                f"{self.num_outputs} outputs."
            )
        for option in options:
            check_penalty(option)
        self._options: list[PenaltyOption] = options * (count // len(options))
        self._reports: list[Report | None] = [None] * count
        self._write_penalties(self._options)

    def _write_penalties(self, penalties: Sequence[PenaltyOption]) -> None:
        d, untuned = self._width, (_UNTUNED,) * self.penalty_code.shape[-1]
        codes = [encode(p, d) if isinstance(p, Penalty | None) else untuned for p in penalties]
        self.penalty_code.copy_(self.penalty_code.new_tensor(codes).view_as(self.penalty_code))

    def leave_one_out(self) -> Prediction:
        """Predict each training row from the others, with beta estimated again and theta kept.

        The deviation includes the noise, and everything is after any outcome transform. A copy of
        an earlier row gets NaN, as does a missing output.
        """
        return Prediction(*map(self._columns.given, self._left_out()))

    def subset_output(self, idcs: list[int]) -> Self:
        model, m = super().subset_output(idcs), self.num_outputs
        kept = [first + index for first in range(0, len(self._options), m) for index in idcs]
        model._options = [self._options[index] for index in kept]
        model._reports = [self._reports[index] for index in kept]
        model.output_names = self.output_names and tuple(self.output_names[i] for i in idcs)
        return model
