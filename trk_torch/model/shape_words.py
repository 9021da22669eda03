"""A learned shape in plain words."""

import math

from trk_torch.core.kernels import KERNELS
from trk_torch.core.parameters import Parameters
from trk_torch.gp.shapes import Average
from trk_torch.model.penalized_gp import PenalizedGP

# A weaker warp changes the slope by less than a quarter across the range.
_NOTABLE = 0.2
# A warp is the plain logarithm if its strength is within this factor of the logarithm's.
_NEAR_LOGARITHM = 1.5


def describe(model: PenalizedGP, average: Average, index: int) -> list[str]:
    """The summary's lines for one output: the shapes, and the leading one's trend and warps."""
    d, used = len(model._theta_labels), average.shapes
    weights, points = (
        model._member(used.weights, index, 1),
        model._member(used.parameters.pack(), index, 2),
    )
    order = [k for k in weights.argsort(descending=True, stable=True).tolist() if weights[k]]
    shares = []
    for k in order:
        shaping = Parameters.unpack(points[k], d).learned
        warped = " with warps" * bool(shaping.input_warp.any() or shaping.output_warp.any())
        shares.append(f"{weights[k]:.0%} {KERNELS[used.kernels[k]].title} kernel{warped}")
    lines = [f"shape     {shares[0]}", *(f"          {share}" for share in shares[1:])]
    if len(shares) > 1:
        lines.append(
            "          (the trend, warps, penalty, sigma^2 and theta below are the first's)"
        )
    if model.config.trend == "auto":
        slopes = model._member(model.beta, index, 1)[1:]
        lines.append(f"trend     {'linear' if slopes.norm() > _NOTABLE / 2 else 'nearly constant'}")

    lead = Parameters.unpack(points[order[0]], d).learned
    columns = (
        *model._member(model._inputs(), index, 2).T,
        model._member(model.train_targets, index, 1),
    )
    names = (*model._theta_labels, model.output_labels[index % model.num_outputs])
    verbs = ["acts"] * d + ["is modelled"]
    strengths = (*lead.input_warp.tolist(), float(lead.output_warp))
    said = [
        f"{name} {verb} {_through(name, strength, float(values.min()), float(values.max()))}"
        for name, verb, strength, values in zip(names, verbs, strengths, columns, strict=True)
        if abs(strength) > _NOTABLE
    ]
    if model.config.warp != "none":
        lines += [f"{'' if k else 'warps':<10}{text}" for k, text in enumerate(said or ["none"])]
    return lines


def _through(name: str, strength: float, low: float, high: float) -> str:
    """The warp of a column with this range."""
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
