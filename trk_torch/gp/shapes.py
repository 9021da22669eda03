"""The state that a learned shape adds to a model.

The GPyTorch modules and the trainable parameters are those of the leading shape, which has the
greatest weight. The other shapes of an average stay as they were fitted.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from gpytorch.module import Module
from torch import Tensor
from torch.nn import Parameter

from trk_torch.core.bounds import INTERACTION_LIMIT, PLACING_BOUNDS, SLOPE_LIMIT
from trk_torch.core.config import Config
from trk_torch.core.kernels import KERNELS
from trk_torch.core.levels import Levels
from trk_torch.core.parameters import Parameters, Placing, Shaping
from trk_torch.gp.modules import bounded
from trk_torch.surrogate.average import Ensemble, lead_mask

# A state_dict holds these options as positions here: append, and never reorder.
_OPTIONS = {
    "trend": ("auto", "constant", "linear", "quadratic"),
    "warp": ("auto", "none", "inputs", "output", "both"),
    "outputs": ("auto", "separate", "shared"),
}


def kernel_codes(names: Sequence[str]) -> list[float]:
    """Kernels' positions in ``KERNELS``."""
    return [float(list(KERNELS).index(name)) for name in names]


class Shapes(Module):
    """The parameters of the leading shape that ``Shaping`` and ``Placing`` name, and these buffers.

    Attributes:
        options: ``batch x 6`` codes of the configuration's trend, warp, outputs and kernel (-1 is
            "auto"), and its bounds on theta.
        x_range: ``batch x 2 x d`` least value and span of each standardised input.
        y_range: ``batch x 2 x 1``, the same for the output.
        input_limit: ``batch x d`` greatest strength of each of the leading shape's input warps.
        output_limit: ``batch x 1``, the same for its output warp.
        kernels: ``batch x K`` codes of the shapes' kernels, the same in every batch member.
        points: ``batch x K x q`` packed parameters. The leading shape's are not read.
        weights: ``batch x K``.
        held_sigma2: ``batch x K`` standardised sigma^2 of a conditioned model.
        given: ``batch x n`` variances that conditioning was given, NaN in other rows; or None.
        level_column, level_value: ``L`` inputs and values of the levels, if there are any.
    """

    options: Tensor
    x_range: Tensor
    y_range: Tensor
    input_limit: Tensor
    output_limit: Tensor
    kernels: Tensor
    points: Tensor
    weights: Tensor
    held_sigma2: Tensor
    given: Tensor | None
    _levels: Levels | None = None

    def __init__(self, config: Config, start: Parameters, levels: Levels | None) -> None:
        super().__init__()
        log_theta, shaping = start.log_theta, Shaping.neutral(start.log_theta)
        batch, d, placing = log_theta.shape[:-1], log_theta.shape[-1], None
        if levels is not None:
            self._levels = levels
            self.register_buffer("level_column", levels.column.to(log_theta))
            self.register_buffer("level_value", levels.value.clone())
            # Not at zero, where positions have no gradient.
            line = torch.linspace(
                -0.1, 0.1, len(levels.value), dtype=torch.float64, device=log_theta.device
            )
            placing = Placing(line.repeat(*batch, 1), log_theta.new_zeros(*batch, len(line)))
        start = start._replace(shaping=shaping, placing=placing)
        for name, value in _by_name(start).items():
            self.register_parameter(name, Parameter(value))
        kernel = -1.0 if config.kernel == "auto" else kernel_codes([config.kernel])[0]
        codes = [*(names.index(getattr(config, name)) for name, names in _OPTIONS.items()), kernel]
        self.register_buffer(
            "options",
            log_theta.new_tensor([*codes, *config.theta_bounds]).expand(*batch, -1).clone(),
        )
        sizes = {"x_range": (2, d), "y_range": (2, 1), "input_limit": (d,), "output_limit": (1,)}
        for name, size in sizes.items():
            self.register_buffer(name, log_theta.new_ones(*batch, *size))
        self.register_buffer("given", None, persistent=False)
        first = "matern52" if config.kernel == "auto" else config.kernel
        point = start.pack().unsqueeze(-2)
        self.hold([first], point, log_theta.new_ones(*batch, 1))

    @staticmethod
    def config_in(state: dict[str, Tensor], prefix: str, config: Config) -> Config:
        """``config`` with the shape of a state_dict. One without ``shapes`` is of a plain model."""
        if (codes := state.get(prefix + "shapes.options")) is not None:
            *named, kernel, low, high = codes.reshape(-1, codes.shape[-1])[0].tolist()
            pairs = zip(_OPTIONS.items(), named, strict=True)
            options: dict[str, Any] = {name: names[int(code)] for (name, names), code in pairs}
            name = "auto" if kernel < 0 else list(KERNELS)[int(kernel)]
            return replace(config, kernel=name, theta_bounds=(low, high), **options)
        if config.is_plain or prefix + "output_mean" not in state:
            return config
        plain, auto = Config(), Config.auto()
        learned: dict[str, list[Any]] = {
            "trend": [auto.trend],
            "kernel": [auto.kernel, "additive"],
            "outputs": [auto.outputs],
            "theta_bounds": [auto.theta_bounds],
        }
        usual = {
            name: getattr(plain, name) for name in learned if getattr(config, name) in learned[name]
        }
        return replace(config, warp=plain.warp, **usual)

    @staticmethod
    def levels_in(state: dict[str, Tensor], prefix: str, d: int) -> Levels | None:
        """The levels of a state_dict."""
        if (column := state.get(prefix + "shapes.level_column")) is None:
            return None
        return Levels.of(column.long(), state[prefix + "shapes.level_value"].double(), d)

    @property
    def levels(self) -> Levels | None:
        """The levels, on the module's device."""
        if self._levels is not None and self._levels.value.device != self.weights.device:
            self._levels = self._levels.to(self.weights.device)
        return self._levels

    def hold(self, kernels: Sequence[str], points: Tensor, weights: Tensor) -> None:
        """Take on K shapes."""
        codes = weights.new_tensor(kernel_codes(kernels)).expand_as(weights)
        parts = {"kernels": codes, "points": points, "weights": weights}
        for name, value in (parts | {"held_sigma2": torch.zeros_like(weights)}).items():
            self.register_buffer(name, value.detach().clone())

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        for name in ("kernels", "points", "weights", "held_sigma2"):  # K is the state's.
            if prefix + name in state and state[prefix + name].dim() == getattr(self, name).dim():
                setattr(self, name, self.weights.new_zeros(state[prefix + name].shape))
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def shaping(self) -> Shaping:
        """The leading shape's parameters within their bounds, with their gradient."""
        limits: tuple[Any, ...] = (
            self.input_limit,
            self.output_limit,
            INTERACTION_LIMIT,
            SLOPE_LIMIT,
        )
        parts = (getattr(self, name) for name in Shaping._fields)
        return Shaping(*(bounded(p, -limit, limit) for p, limit in zip(parts, limits, strict=True)))

    @property
    def placing(self) -> Placing | None:
        """The same for its levels."""
        if self._levels is None:
            return None
        parts = zip(Placing._fields, PLACING_BOUNDS, strict=True)
        return Placing(*(bounded(getattr(self, name), *ends) for name, ends in parts))

    def set_parameters(self, parameters: Parameters) -> None:
        for name, value in _by_name(parameters).items():
            getattr(self, name).data.copy_(value)

    def keep_lead(self) -> None:
        """Drop the other shapes from the average."""
        self.weights = lead_mask(self.weights).to(self.weights)

    @property
    def ensemble(self) -> Ensemble:
        """The buffers that predictions need."""
        return Ensemble._make(getattr(self, name) for name in Ensemble._fields)


def _by_name(parameters: Parameters) -> dict[str, Tensor]:
    """The parts that ``Shapes`` holds."""
    placing = parameters.placing
    return parameters.learned._asdict() | ({} if placing is None else placing._asdict())
