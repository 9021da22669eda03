"""Config.auto(): fit a few shapes, and average them by their held-out errors.

Each shape is fitted on all the rows, and then again on each fold, starting from there. Its weight
falls steeply with its held-out error in the output's own units. So a shape that is
clearly best takes over, and shapes that the folds cannot tell apart share the prediction, which
is more accurate than picking one by luck.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from trk_torch.core.config import Config
from trk_torch.core.design import Design, Scaling
from trk_torch.core.kernels import KERNELS
from trk_torch.core.newton import Minimum
from trk_torch.core.penalties import JointlyRobust, Penalty, Pooling
from trk_torch.core.shape_fitter import Shape, ShapeFitter
from trk_torch.core.theta_fitter import OnFinished
from trk_torch.data.sample import Sample
from trk_torch.tuning.folds import FOLDS, Fold, dealt_folds, enough, level_folds, pad
from trk_torch.tuning.progress import progress_bar
from trk_torch.tuning.validation import GSCVResult, fold_widths, squared_scores

# The first is the safe one, for data too small to cross-validate. The penalties and the starting
# nuggets differ so that the shapes do not all fall into the same local optimum.
SHAPES = (
    Shape("matern52", "constant", "none", JointlyRobust(), 1e-2),
    Shape("matern52", "constant", "both", JointlyRobust(), 1e-2),
    Shape("matern52", "auto", "both", Pooling(1.0), 1e-2),
    Shape("rbf", "constant", "none", Pooling(0.02), 1e-8),
    Shape("additive", "auto", "none", Pooling(0.1), 1e-8),
    Shape("additive", "auto", "inputs", JointlyRobust(), 1e-2),
    Shape("additive", "auto", "both", Pooling(0.1), 1e-4),
)
# The most Newton steps from a shape's own start, and from its fit on similar rows.
_STEPS, _WARM_STEPS = 30, 5
# On m held-out rows, a weight goes as the error to the power of -_SHARPNESS sqrt(m).
_SHARPNESS = 1.3
# The norm of those errors. Squares follow one wild row, and absolute values forgive a wild shape.
_NORM = 1.5
_LEAST_WEIGHT = 0.03
# On this many held-out rows, calibration doubles the variance for its own uncertainty.
_FEW_ROWS = 15
# With more rows, the shapes first compete on this many, and only the best go on.
_PILOT_ROWS = 200


@dataclass(frozen=True, eq=False)
class ShapeResult(GSCVResult):
    """How ``C`` shapes did on ``F`` folds. ``candidates`` are their penalties.

    Attributes:
        shapes: Their names.
        weights: ``C`` shares of the prediction.
        average_rmse: The held-out error of the average, weighted in each fold by the other folds.
    """

    shapes: tuple[str, ...]
    weights: Tensor
    average_rmse: float

    @property
    def best_index(self) -> int:
        return int(self.weights.argmax())

    @property
    def rmse(self) -> float:
        """The average's cross-validated error."""
        return self.average_rmse


class FittedAverage(NamedTuple):
    """``K`` shapes with their fits and weights, and the factor on their variances."""

    shapes: tuple[Shape, ...]
    found: Minimum
    weights: Tensor
    variance_scale: float = 1.0
    tuning: ShapeResult | None = None

    @property
    def lead(self) -> Shape:
        """The shape with the greatest weight."""
        return self.shapes[int(self.weights.argmax())]


def stack_averages(averages: Sequence[FittedAverage]) -> tuple[list[str], Tensor, Tensor]:
    """The kernels, ``m x K x q`` points and ``m x K`` weights of several outputs' averages.

    Each kernel gets as many places as any output needs. A spare place has no weight, and a point
    with a large nugget, which no kernel fails on.
    """
    used = [[k for k, weight in enumerate(a.weights.tolist()) if weight] for a in averages]
    counts = [Counter(a.shapes[k].kernel for k in ks) for a, ks in zip(averages, used, strict=True)]
    kernels = [name for name in KERNELS for _ in range(max(count[name] for count in counts))]
    like = averages[0].found.point
    points = like.new_zeros(len(averages), len(kernels), like.shape[-1])
    weights = like.new_zeros(points.shape[:-1])
    for output, (average, kept) in enumerate(zip(averages, used, strict=True)):
        free: list[str | None] = list(kernels)
        for k in kept:
            place = free.index(average.shapes[k].kernel)
            free[place] = None
            points[output, place], weights[output, place] = (
                average.found.point[k],
                average.weights[k],
            )
    return kernels, points, weights


class _HeldOut(NamedTuple):
    """The predictions of ``K`` shapes for the ``t`` test rows of ``F`` folds, standardised.

    Attributes:
        errors: ``F x K x t`` in the output's own units; zero in padding.
        residuals: ``F x K x t`` errors of the warped output.
        variances: ``F x K x t`` part of their variances that calibration scales.
        known: ``F x K x t`` part from known noise, which it does not.
        tested: ``F x t`` mask.
        theta: ``K x F x d``.
    """

    errors: Tensor
    residuals: Tensor
    variances: Tensor
    known: Tensor
    tested: Tensor
    theta: Tensor

    def weights(self, folds: Tensor) -> Tensor:
        """The ``batch x K`` weights on the evidence of ``batch x F`` masks of folds."""
        count = folds @ self.tested.sum(-1, keepdim=True)
        # Errors at the level of rounding are all equally good.
        error = (folds @ self.errors.abs().pow(_NORM).sum(-1) / count) ** (1 / _NORM) + 1e-10
        weights = (-_SHARPNESS * count.sqrt() * error.log()).softmax(-1)
        weights = weights * (weights >= _LEAST_WEIGHT)
        return weights / weights.sum(-1, keepdim=True)

    def nested_weights(self) -> Tensor:
        """Each fold's ``F x K x 1`` weights from the others, which cannot flatter its errors."""
        folds = len(self.errors)
        others = 1 - torch.eye(folds, dtype=self.errors.dtype, device=self.errors.device)
        return self.weights(others + (folds == 1)).unsqueeze(-1)

    def calibration(self) -> float:
        """The least factor on the variances, from 1 up, at which the average is not surprised.

        An output's score is the standard normal value with its probability under the average. The
        scores' mean square has to be at most 1. Few rows say little of the tails, and get more.
        """
        factors = torch.logspace(0, 2, 101, dtype=self.errors.dtype, device=self.errors.device)
        z = self.residuals * (factors.view(-1, 1, 1, 1) * self.variances + self.known).rsqrt()
        weights = self.nested_weights()
        tails = torch.minimum(*((weights * torch.special.ndtr(side)).sum(-2) for side in (z, -z)))
        squares = squared_scores(torch.special.ndtri(tails), 1.0)[:, self.tested > 0]
        least = float(factors[(squares.mean(-1) > 1)[:-1].sum()])
        return least * (1 + (_FEW_ROWS / squares.shape[-1]) ** 2)


def candidate_shapes(config: Config, penalty: Penalty | str | None = "auto") -> tuple[Shape, ...]:
    """``SHAPES``, with whatever is not "auto" put in."""
    fixed = {
        "kernel": config.kernel,
        "trend": config.trend,
        "warp": config.warp,
        "penalty": penalty,
    }
    changes: dict[str, Any] = {name: value for name, value in fixed.items() if value != "auto"}
    return tuple(dict.fromkeys(shape._replace(**changes) for shape in SHAPES))


@torch.inference_mode()
def fit_average(
    sample: Sample, shapes: tuple[Shape, ...], progress: bool | None
) -> tuple[FittedAverage, tuple[str, ...]]:
    """Fit and weight the shapes. Also say where the validation departs from the usual."""
    sample = sample.in_own_order()
    config, design, n = sample.config, sample.whole(), len(sample.y)
    start = torch.stack([shape.start(design, config) for shape in shapes])
    bounds = torch.cat([shape.bounds(design, config) for shape in shapes], 1)
    folds, notes = level_folds(sample)
    sites = len(sample.repeats.site.unique())
    if sites < FOLDS:
        found = ShapeFitter(design, shapes[:1], config).descend(start[:1], bounds[:, :1], _STEPS)
        note = f"Too few distinct rows ({sites}) to cross-validate, so the shape is {shapes[0]}."
        return FittedAverage(shapes[:1], found, start.new_ones(1)), (note,)
    folds = folds or enough(dealt_folds(sample, FOLDS))

    with progress_bar(None, "Choosing the shape", progress) as bar:
        if large := n > 1.5 * _PILOT_ROWS:
            kept, start = _pilot(design, shapes, start, bounds, config, bar.update)
            shapes, start, bounds = tuple(shapes[k] for k in kept), start[kept], bounds[:, kept]
        fitter = ShapeFitter(design, shapes, config)
        found = fitter.descend(start, bounds, 2 * _WARM_STEPS if large else _STEPS, bar.update)
        found = found._replace(point=fitter.without_idle_nuggets(found.point))
        # So many rows hardly flatter the few parameters, and a refit would cost the most.
        steps = 0 if large else _WARM_STEPS
        held_out, _ = _hold_out(
            design, folds, shapes, found.point, bounds, steps, config, bar.update
        )

    weights = held_out.weights(torch.ones_like(held_out.tested[:, :1].T))[0]
    weights[weights.argmax()] += 1e-15  # Even in a tie, one shape leads in any order.
    unit = Scaling.of(sample.X, sample.y, torch.ones_like(sample.y)).y_scale
    tuning = _result(shapes, held_out, weights, unit)
    scale = held_out.calibration() if config.calibrate else 1.0
    return FittedAverage(shapes, found, weights, scale, tuning), notes


def _pilot(
    design: Design,
    shapes: tuple[Shape, ...],
    start: Tensor,
    bounds: Tensor,
    config: Config,
    on_finished: OnFinished,
) -> tuple[list[int], Tensor]:
    """The shapes that are worth fitting on many rows, and every shape's fit on a few of them."""
    n = design.x.shape[-2]
    train = np.linspace(0, n - 1, _PILOT_ROWS).astype(np.int64)
    rest = np.setdiff1d(np.arange(n), train)
    fold = train, rest[:: math.ceil(len(rest) / (2 * _PILOT_ROWS))]
    held_out, points = _hold_out(design, [fold], shapes, start, bounds, _STEPS, config, on_finished)
    weights = held_out.weights(start.new_ones(1, 1))[0]
    best = weights.argsort(descending=True)[: max(1, len(shapes) * _PILOT_ROWS // n)]
    return sorted(best[weights[best] > 0].tolist()), points


def _hold_out(
    design: Design,
    folds: Sequence[Fold],
    shapes: Sequence[Shape],
    start: Tensor,
    bounds: Tensor,
    steps: int,
    config: Config,
    on_finished: OnFinished,
) -> tuple[_HeldOut, Tensor]:
    """Refit on each fold and predict its test rows. Also return the ``K * F`` fitted points."""
    train, test = (
        design.keep(*pad(rows, width, start.device))
        for rows, width in zip(zip(*folds, strict=True), fold_widths(folds), strict=True)
    )
    fitter = ShapeFitter(train, shapes, config)
    points = start.repeat_interleave(len(folds), 0)
    if steps:
        points = fitter.descend(start, bounds, steps, on_finished).point

    def predict(members: Tensor, points: Tensor) -> tuple[Tensor, ...]:
        system, own = fitter.system(members, points), test.take(members % len(folds))
        centre, relative = system.mean_and_variance(own.x)
        assert system.warps is not None
        _, warp = system.warps
        variances = (relative + design.nugget(fitter.unpack(points))) * system.sigma2.unsqueeze(-1)
        known = 0 * own.y if own.noise is None else own.noise * warp.slope(own.y).square()
        return (own.y - warp.inverse(centre)) * own.rows, warp(own.y) - centre, variances, known

    parts = (
        part.unflatten(0, (len(shapes), -1)).transpose(0, 1)
        for part in fitter.each(predict, fitter.members, points)
    )
    theta = fitter.unpack(points).log_theta.exp().unflatten(0, (len(shapes), -1))
    return _HeldOut._make((*parts, test.rows, theta)), points


def _result(
    shapes: Sequence[Shape], held_out: _HeldOut, weights: Tensor, unit: Tensor
) -> ShapeResult:
    tested, penalties = held_out.tested, tuple(shape.penalty for shape in shapes)
    scores = (unit * held_out.errors).square().sum(-1).T / tested.sum(-1)
    squares = squared_scores(
        held_out.residuals, held_out.variances + held_out.known
    ) * tested.unsqueeze(1)
    errors = (held_out.nested_weights() * held_out.errors).sum(-2)[tested > 0]
    return ShapeResult(
        penalties[int(weights.argmax())],
        penalties,
        scores.cpu(),
        held_out.theta.cpu(),
        (squares.sum((0, 2)) / tested.sum()).cpu(),
        tuple(map(str, shapes)),
        weights.cpu(),
        float(unit * errors.square().mean().sqrt()),
    )
