"""A learned shape in plain words."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from trk_torch.core.kernels import KERNELS
from trk_torch.core.levels import kernel_points
from trk_torch.core.parameters import Parameters
from trk_torch.data.categories import Level, level_values
from trk_torch.data.messages import listed
from trk_torch.model.penalized_gp import PenalizedGP
from trk_torch.surrogate.average import Average

# A weaker warp changes the slope by less than a quarter across the range.
_NOTABLE = 0.2
# A warp is the plain logarithm if its strength is within this factor of the logarithm's.
_NEAR_LOGARITHM = 1.5


def _in_order(
    model: PenalizedGP, average: Average, index: int
) -> list[tuple[float, str, Parameters]]:
    """The weight, kernel and parameters of each of one output's shapes, from the leading one."""
    used = average.shapes
    weights, points = (
        model._member(used.weights, index, 1),
        model._member(used.parameters.pack(), index, 2),
    )
    order = [k for k in weights.argsort(descending=True, stable=True).tolist() if weights[k]]
    return [
        (float(weights[k]), used.kernels[k], Parameters.unpack(points[k], model._width))
        for k in order
    ]


def shares(model: PenalizedGP, average: Average, index: int) -> list[str]:
    """A line for each of one output's shapes."""
    lines: list[str] = []
    for weight, kernel, (_, _, shaping, _) in _in_order(model, average, index):
        assert shaping is not None
        warped = " with warps" * bool(shaping.input_warp.any() or shaping.output_warp.any())
        lines.append(
            f"{'' if lines else 'shape':<10}{weight:.0%} {KERNELS[kernel].title} kernel{warped}"
        )
    return lines


def describe(model: PenalizedGP, average: Average, index: int) -> list[str]:
    """The summary's lines for one output: the shapes, and the leading one's trend and warps."""
    d, lines = model._width, shares(model, average, index)
    _, kernel, parameters = _in_order(model, average, index)[0]
    if len(lines) > 1:
        lines.append(
            "          (the trend, warps, penalty, sigma^2 and theta below are the first's)"
        )
    if model.config.trend == "auto":
        slopes = model._member(model.beta, index, 1)[1:]
        lines.append(f"trend     {'linear' if slopes.norm() > _NOTABLE / 2 else 'nearly constant'}")

    lead = parameters.learned
    columns = (
        *model._member(model._inputs(), index, 2).T,
        model._member(model.train_targets, index, 1),
    )
    names = (*model._theta_labels, model.output_labels[index % model.num_outputs])
    verbs = ["acts"] * d + ["is modelled"]
    strengths = (*lead.input_warp.tolist(), float(lead.output_warp))
    present = ~columns[-1].isnan()
    said = [
        f"{name} {verb} {_through(name, strength, values[present])}"
        for name, verb, strength, values in zip(names, verbs, strengths, columns, strict=True)
        if abs(strength) > _NOTABLE
    ]
    if model.config.warp != "none":
        lines += [f"{'' if k else 'warps':<10}{text}" for k, text in enumerate(said or ["none"])]
    said = _level_lines(model, kernel, parameters)
    return lines + [f"{'' if k else 'levels':<10}{text}" for k, text in enumerate(said)]


def _level_lines(model: PenalizedGP, kernel: str, lead: Parameters) -> list[str]:
    """Each category's levels in the order of their positions, and how alike they are."""
    lines, levels = [], model._levels
    given, transformed = model.original_inputs.flatten(0, -2), model._inputs().detach()
    transformed = (transformed.select(-3, 0) if model.num_outputs > 1 else transformed).flatten(
        0, -2
    )
    for k, names in model._categories.items():
        assert levels is not None
        # One run, in each level of this category.
        rows = (given[:, k] - given.new_tensor(level_values(names))[:, None]).abs().argmin(-1)
        X = transformed[:1].repeat(len(names), 1)
        X[:, k] = transformed[rows, k]
        x = levels.coded(X, torch.zeros_like(X))
        at = kernel_points(x, lead.root_theta, levels, lead.placing)
        alike = KERNELS[kernel].over(levels)(at, at, lead.interaction)
        ordered = listed([names[i] for i in at[:, k].argsort().tolist()], 20)
        lines += [f"{model.input_labels[k]}: {ordered}", *_likeness(names, alike)]
    return lines


def _likeness(names: Sequence[Level], correlations: Tensor) -> list[str]:
    pairs = sorted((float(correlations[a, b]), a, b) for a in range(len(names)) for b in range(a))
    if not pairs or pairs[-1][0] - pairs[0][0] < 5e-4:
        return [f"  correlation {value:.3f} between any two" for value, _, _ in pairs[:1]]
    shown = (f"{value:.3f} ({names[b]} and {names[a]})" for value, a, b in (pairs[0], pairs[-1]))
    return [f"  correlation from {' to '.join(shown)}"]


def _through(name: str, strength: float, values: Tensor) -> str:
    """The warp of a column with these values."""
    low, high = float(values.min()), float(values.max())
    if (
        low > 0
        and high > low
        and 1 / _NEAR_LOGARITHM < strength / math.log(high / low) < _NEAR_LOGARITHM
    ):
        return "through its logarithm"
    origin = low - (high - low) / math.expm1(strength)
    if strength < 0:
        return f"through log({origin:.4g} - {name}), which stretches its high values"
    shift = f"{'-' if origin > 0 else '+'} {abs(origin):.4g}"
    return f"through log({name} {shift}), which stretches its low values"
