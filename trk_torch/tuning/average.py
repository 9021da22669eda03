"""Config.auto(): fit a few shapes, and average them by their held-out errors.

Each shape is fitted on all the rows, and then again on each fold, starting from there. Its weight
falls steeply with its held-out error in the output's own units. So a shape that is
clearly best takes over, and shapes that the folds cannot tell apart share the prediction, which
is more accurate than picking one by luck.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from trk_torch.core.design import Scaling
from trk_torch.core.kernels import KERNELS
from trk_torch.core.newton import Minimum
from trk_torch.core.penalties import JointlyRobust, Penalty, Pooling
from trk_torch.core.shape_fitter import Shape
from trk_torch.data.sample import Sample
from trk_torch.tuning.evidence import Evidence, ShapeResult
from trk_torch.tuning.progress import progress_bar
from trk_torch.tuning.shape_trials import ShapeTrials, Trial, entries_for

# The first is the safe one, for data too small to cross-validate. The penalties and the starting
# nuggets differ so that the shapes do not all fall into the same local optimum.
SHAPES = (
    Shape("matern52", "constant", "none", JointlyRobust(), 1e-2, places_levels=False),
    Shape("matern52", "constant", "both", JointlyRobust(), 1e-2),
    Shape("matern52", "auto", "both", Pooling(1.0), 1e-2),
    Shape("rbf", "constant", "none", Pooling(0.02), 1e-8),
    Shape("additive", "auto", "none", Pooling(0.1), 1e-8),
    Shape("additive", "auto", "inputs", JointlyRobust(), 1e-2, places_levels=False),
    Shape("additive", "auto", "both", Pooling(0.1), 1e-4, places_levels=False),
)


class FittedAverage(NamedTuple):
    """``K`` shapes with their fits and weights, and the factor on their variances."""

    shapes: tuple[Shape, ...]
    fits: tuple[Minimum, ...]
    weights: Tensor
    variance_scale: float = 1.0
    tuning: ShapeResult | None = None
    evidence: Evidence | None = None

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
    like = averages[0].fits[0].point
    points = like.new_zeros(len(averages), len(kernels), like.shape[-1])
    weights = like.new_zeros(points.shape[:-1])
    for output, (average, kept) in enumerate(zip(averages, used, strict=True)):
        free: list[str | None] = list(kernels)
        for k in kept:
            place = free.index(average.shapes[k].kernel)
            free[place] = None
            points[output, place] = average.fits[k].point[0]
            weights[output, place] = average.weights[k]
    return kernels, points, weights


def candidate_shapes(sample: Sample, penalty: Penalty | str | None = "auto") -> tuple[Shape, ...]:
    """``SHAPES``, with whatever is not "auto" put in."""
    config = sample.config
    fixed = {
        "kernel": config.kernel,
        "trend": config.trend,
        "warp": config.warp,
        "penalty": penalty,
    }
    changes: dict[str, Any] = {name: value for name, value in fixed.items() if value != "auto"}
    if sample.levels is None:
        changes["places_levels"] = True
    return tuple(dict.fromkeys(shape._replace(**changes) for shape in SHAPES))


def with_one_shape(sample: Sample) -> Sample:
    """The sample under the first of its configuration's shapes, on which a coefficient is tuned."""
    first = candidate_shapes(sample)[0]
    return sample._replace(config=replace(sample.config, kernel=first.kernel, warp=first.warp))


@torch.inference_mode()
def fit_averages(
    samples: Sequence[Sample], shapes: tuple[Shape, ...], progress: bool | None
) -> list[FittedAverage]:
    """Fit and weight the shapes for samples of one X. Without folds, the first is fitted alone."""
    samples = [sample.select(sample.own_order()) for sample in samples]
    with progress_bar(None, "Choosing the shape", progress) as bar:
        trials = ShapeTrials(samples, bar.update)
        if not trials.folds:
            fits = trials.fit(entries_for(trials.outputs, shapes[:1]))
            return [FittedAverage(shapes[:1], (fit,), samples[0].y.new_ones(1)) for fit in fits]
        trial = trials.run(entries := entries_for(trials.outputs, shapes))
        if trials.groups.kind == "clusters":
            trial = trial.beside(trials.run_thinned(entries))
        if rough := trials.rough_inputs(trial):
            trial = trial.beside(trials.run_rough(shapes, rough))
    return [_weighted(trial.of(k), sample, trials.held_out) for k, sample in enumerate(samples)]


def _weighted(trial: Trial, sample: Sample, held_out: str) -> FittedAverage:
    evidence, shapes = trial.evidence, tuple(shape for _, shape in trial.entries)
    weights = evidence.weights()
    weights[weights.argmax()] += 1e-15  # Even in a tie, one shape leads in any order.
    unit = Scaling.of(sample.X, sample.y, torch.ones_like(sample.y)).y_scale
    unit = unit if sample.outputs is None else torch.ones_like(unit)
    scale = evidence.calibration() if sample.config.calibrate else 1.0
    return FittedAverage(
        shapes,
        trial.fits,
        weights,
        scale,
        evidence.result(shapes, weights, unit, held_out),
        evidence,
    )
