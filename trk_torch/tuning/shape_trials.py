"""Fitting shapes to one output, and predicting its held-out rows with them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from trk_torch.core.design import Design
from trk_torch.core.newton import Minimum
from trk_torch.core.parameters import Parameters
from trk_torch.core.shape_fitter import Shape, ShapeFitter, finest_theta
from trk_torch.core.theta_fitter import OnFinished
from trk_torch.data.layout import numbered
from trk_torch.data.sample import Sample
from trk_torch.tuning.evidence import Evidence
from trk_torch.tuning.folds import FOLDS, Fold, Rows, dealt_folds, enough, level_folds, pad

# The most Newton steps from a shape's own start, and from its fit on similar rows.
_STEPS, _WARM_STEPS = 30, 5
# With half as many rows again, the shapes first compete on this many, and only the best go on.
_PILOT_ROWS = 200
# Noise is in doubt if neighbours' residuals are correlated by this many standard errors.
_DOUBT = 4.0


class Trial(NamedTuple):
    """Some shapes, the fit of each as a batch of one, and their held-out predictions."""

    shapes: tuple[Shape, ...]
    fits: tuple[Minimum, ...]
    evidence: Evidence

    def beside(self, other: "Trial") -> "Trial":
        evidence = self.evidence.beside(other.evidence)
        return Trial(self.shapes + other.shapes, self.fits + other.fits, evidence)


class ShapeTrials:
    """A sample without copies, and its folds. There are none if it has too few distinct rows.

    Folds share the whole sample's scaling, so that a fit on all the rows is a start for them. A
    group counts once. Clusters are also split up in further folds, which only vote on the weights,
    since the model has to be good within them too.
    """

    def __init__(self, sample: Sample, on_finished: OnFinished = None) -> None:
        self.sample, self.design, self.on_finished = sample, sample.whole(), on_finished
        self.config, self.rows = sample.config, np.arange(len(sample.y))
        self.groups = sample.grouped(FOLDS)
        sizes, kind = np.bincount(self.groups.labels), self.groups.kind
        self.folds, self.held_out = level_folds(sample), "levels"
        self.shares = torch.ones_like(sample.y)
        self._boxes: dict[Shape, Tensor] = {}
        if not self.folds and len(sample.repeats.site.unique()) >= FOLDS:
            self.folds = enough(dealt_folds(self.groups.labels), self.groups.labels)
            self.held_out = kind if kind == "rows" else f"{len(sizes)} {kind}"
            self.shares = sample.y.new_tensor(1 / sizes[self.groups.labels])
        self.reported = len(self.folds)
        if self.held_out.endswith("clusters"):
            self.folds += enough(dealt_folds(numbered(sample.repeats.site.cpu().numpy())))

    def fit(
        self,
        shapes: Sequence[Shape],
        start: Tensor | None = None,
        rows: Rows | None = None,
        steps: int = _STEPS,
    ) -> tuple[Minimum, ...]:
        """Fit each shape, by default from its own start and on all the rows."""
        fitter = ShapeFitter(
            self.designs([self.rows if rows is None else rows]), shapes, self.config
        )
        start = self._starts(shapes) if start is None else start
        found = fitter.descend(start, self._bounds(shapes), steps, self.on_finished)
        found = found._replace(point=fitter.without_idle_nuggets(found.point))
        return tuple(
            Minimum(*parts) for parts in zip(*(part.split(1) for part in found), strict=True)
        )

    def run(
        self, shapes: tuple[Shape, ...], rows: Rows | None = None, start: Tensor | None = None
    ) -> Trial:
        """Fit the shapes' parameters on some rows, and validate their predictions from all."""
        rows, steps, fold_steps = self.rows if rows is None else rows, _STEPS, _WARM_STEPS
        if len(rows) > 1.5 * _PILOT_ROWS:
            most = max(1, len(shapes) * _PILOT_ROWS // len(rows))
            if start is None:
                shapes, start = self._pilot(shapes, rows, most)
            # So many rows hardly flatter the few parameters, and a refit would cost the most.
            shapes, start, steps, fold_steps = shapes[:most], start[:most], 2 * _WARM_STEPS, 0
        fits = self.fit(shapes, start, rows, steps)
        points = torch.cat([fit.point for fit in fits])
        return Trial(shapes, fits, self._validate(shapes, points, self.folds, rows, fold_steps)[0])

    def run_thinned(self, shapes: tuple[Shape, ...]) -> Trial:
        """Fit on one input of each cluster. A cluster's fine detail can outvote the rest."""
        first = np.unique(self.groups.labels, return_index=True)[1]
        return self.run(shapes, np.flatnonzero(np.isin(self.sample.repeats.site.cpu(), first)))

    def run_rough(self, shapes: tuple[Shape, ...], column: int) -> Trial:
        """Start from a lengthscale of a few rows along one input."""
        shapes = tuple(shape for shape in shapes if shape.trend != "constant") or shapes
        start = self._starts(shapes)
        finest = math.log(finest_theta(len(self.design.x[0, :, column].unique())) / 16)
        Parameters.unpack(start, self.design.x.shape[-1]).log_theta[:, column] = finest
        return self.run(shapes, start=start)

    def rough_input(self, trial: Trial) -> int | None:
        """The input along which what the best shape calls noise runs smoothly, if there is one."""
        best = int(trial.evidence.weights().argmax())
        fitter, point = (
            ShapeFitter(self.design, [trial.shapes[best]], self.config),
            trial.fits[best].point,
        )
        if not fitter.unpack(point).has_nugget:
            return None
        x, levels = self.design.x[0], self.design.levels
        x, order = (x if levels is None else levels.numbers(x)).sort(dim=0, stable=True)
        residuals = fitter.system(fitter.members, point).weights[0][order]
        products = residuals[1:] * residuals[:-1] * (x.diff(dim=0) > 0)
        scores = (products.sum(0) / products.norm(dim=0)).nan_to_num(0)
        return int(scores.argmax()) if scores.max() > _DOUBT else None

    def _pilot(
        self, shapes: tuple[Shape, ...], rows: Rows, most: int
    ) -> tuple[tuple[Shape, ...], Tensor]:
        """The best shapes on a few of the rows, and their fits there."""
        train, test = self.folds[0]
        train = np.intersect1d(train, rows)
        few = train[np.unique(np.linspace(0, len(train) - 1, _PILOT_ROWS).astype(np.int64))]
        if self.held_out == "rows":  # Then any other input will do for a test.
            test = np.flatnonzero(~np.isin(self.groups.labels, self.groups.labels[few]))
        fold = few, test[:: math.ceil(len(test) / (2 * _PILOT_ROWS))]
        evidence, points = self._validate(shapes, self._starts(shapes), [fold], rows, _STEPS)
        weights = evidence.weights()
        best = weights.argsort(descending=True)[:most]
        kept = sorted(best[weights[best] > 0].tolist())
        return tuple(shapes[k] for k in kept), points[kept]

    def _validate(
        self, shapes: Sequence[Shape], start: Tensor, folds: Sequence[Fold], rows: Rows, steps: int
    ) -> tuple[Evidence, Tensor]:
        """Refit on each fold's part of ``rows``, and predict. Also return the ``K * F`` points."""
        trains, tests = zip(*folds, strict=True)
        points = start.repeat_interleave(len(folds), 0)
        if steps:
            parts = self.designs([np.intersect1d(train, rows) for train in trains])
            refit = ShapeFitter(parts, shapes, self.config)
            points = refit.descend(start, self._bounds(shapes), steps, self.on_finished).point
        fitter = ShapeFitter(self.designs(trains), shapes, self.config)
        index, tested = pad(tests, max(map(len, tests)), start.device)
        test, replicated = self.design.keep(index, tested), self.sample.repeats.measure_noise

        def predict(members: Tensor, points: Tensor) -> tuple[Tensor, ...]:
            system, own = fitter.system(members, points), test.take(members % len(folds))
            assert system.warps is not None
            (_, warp), sigma2 = system.warps, system.sigma2.unsqueeze(-1)
            centre, relative = system.mean_and_variance(own.x)
            parameters = fitter.unpack(points)
            nugget = sigma2 * own.nugget(parameters).expand_as(centre)
            known = nugget * replicated if own.noise is None else own.noise * warp.slope(own.y) ** 2
            variances = sigma2 * relative + nugget * (not replicated)
            errors, residuals = own.y - warp.inverse(centre), warp(own.y) - centre
            return errors, residuals, variances, known, parameters.log_theta.exp()

        by_fold = (
            part.unflatten(0, (len(shapes), -1)).transpose(0, 1)
            for part in fitter.each(predict, fitter.members, points)
        )
        votes = (self.shares[index] * tested).unsqueeze(1)
        shares = votes.clone()
        votes[self.reported :], shares[self.reported :] = tested[self.reported :, None], 0
        return Evidence._make((*by_fold, votes, shares)), points

    def designs(self, rows: Sequence[Rows]) -> Design:
        """A design for each set of rows."""
        return self.design.keep(*pad(rows, max(map(len, rows)), self.design.x.device))

    def _starts(self, shapes: Sequence[Shape]) -> Tensor:
        return torch.stack([shape.start(self.design, self.config) for shape in shapes])

    def _bounds(self, shapes: Sequence[Shape]) -> Tensor:
        for shape in shapes:
            if shape not in self._boxes:
                self._boxes[shape] = shape.bounds(self.design, self.config)
        return torch.cat([self._boxes[shape] for shape in shapes], 1)
